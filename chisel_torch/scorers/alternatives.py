"""The regions that a model's posterior finds plausible, each as a score."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from chisel_torch.results.scores import Readout
from chisel_torch.scorers.models import Gain
from chisel_torch.storage.records import stored


@stored("alternative")
@dataclass(frozen=True)
class Alternative(Readout):
    """A gain that is moved this ``part`` of the way to that of one posterior draw, less a ``floor``.

    Attributes:
        draw: counted from 1, as 0 is the posterior mean.
    """

    model: Gain
    draw: int = 0
    part: float = 0.0
    floor: float = 0.0

    def outputs(self, x: Any) -> np.ndarray:
        """The gain by the posterior mean, and then by each draw."""
        gain = self.model(x)[:, None]
        deviations = self.model.model.deviations(x)
        return gain if deviations is None else np.c_[gain, gain + self.model.sign * deviations]

    def read(self, outputs: Any) -> Any:
        return (1 - self.part) * outputs[:, 0] + self.part * outputs[:, self.draw] - self.floor

    def on_tensors(self, x: torch.Tensor) -> Any:
        gain = self.model.on_tensors(x) - self.floor
        if not self.draw:
            return gain
        return (
            gain + self.part * self.model.sign * self.model.model.deviations_on_tensors(x)[:, self.draw - 1]
        )

    @property
    def movable(self) -> bool:
        return self.model.movable

    def on_device(self, device: Any) -> Self:
        return replace(self, model=self.model.on_device(device))
