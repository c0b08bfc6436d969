"""An increasing map from a network's own output to the effect, which leaves its ranking alone."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import isotonic_regression

from chisel_torch.scorers.models import Prediction
from chisel_torch.storage.records import stored

#: Few enough that each has many rows.
_KNOTS = 12
#: The least rise for one standard deviation of the output, in spreads, so that no two outputs come to tie.
_LEAST_SLOPE = 0.2


@stored("calibration")
@dataclass(frozen=True)
class Calibration:
    """Straight lines through the ``knots`` and their ``values``, and on past both ends."""

    knots: np.ndarray
    values: np.ndarray
    spread: float

    @classmethod
    def fit(cls, output: np.ndarray, layer: Prediction) -> "Calibration":
        """Match the mean of the layer's effect among rows of like output."""
        assert layer.spread is not None
        spread = float(np.sqrt(np.mean(layer.spread**2)))
        edges = np.quantile(output, np.linspace(0, 1, _KNOTS + 1)[1:-1], method="lower")
        _, group, sizes = np.unique(np.searchsorted(edges, output), return_inverse=True, return_counts=True)
        knots, means = (np.bincount(group, each) / sizes for each in (output, layer.effect))
        if len(knots) < 2:
            return cls(knots[0] + np.array([0.0, 1.0]), means[0] + np.array([0.0, 1.0]), spread)
        line = _LEAST_SLOPE * spread * knots / output.std()
        return cls(knots, line + isotonic_regression(means - line, weights=sizes).x, spread)

    def __call__(self, output: torch.Tensor) -> torch.Tensor:
        """It computes in float64, which some devices lack, so a model calls it on the host."""
        output = output.double()
        knots = output.new_tensor(self.knots)
        values = output.new_tensor(self.values)
        piece = (output[:, None] > knots[1:-1]).sum(1)
        slopes = values.diff() / knots.diff()
        return (values[piece] + slopes[piece] * (output - knots[piece])).float()
