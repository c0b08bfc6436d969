"""The plain estimand: the average treatment effect or, with one arm, the mean."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.context import Arguments
from chisel_torch.designs.estimands.base import Estimand
from chisel_torch.designs.part import ALL_METHODS


@dataclass(frozen=True)
class Difference(Estimand):
    """The mean under treatment less that under control, on the outcome's own scale."""

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self:
        return cls()

    def excess(self, pseudo_outcomes: np.ndarray, cutoff: float) -> np.ndarray:
        return pseudo_outcomes - cutoff

    def digest(self) -> dict[str, Any]:
        return {}
