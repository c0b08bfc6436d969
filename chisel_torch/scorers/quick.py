"""A scorer cheap enough for thousands of simulated runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Model, Prediction, TensorPrediction
from chisel_torch.scorers.policy import for_each_arm
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.storage.records import stored


@stored("quick model")
@dataclass(frozen=True)
class QuickModel(Model, Frozen):
    """A linear function of a numeric array."""

    slopes: np.ndarray
    intercept: float

    def predict(self, x: Any) -> Prediction:
        return Prediction(x @ self.slopes + self.intercept)

    def on_tensors(self, x: torch.Tensor) -> TensorPrediction:
        return TensorPrediction(x.double() @ torch.tensor(self.slopes, device=x.device) + self.intercept)


@dataclass(eq=False)
class QuickScorer(Scorer):
    """The sum of each column's own regression line, for a complete numeric array. It overfits freely."""

    def update(self, chiseler: Chiseler) -> Model:
        if chiseler.schema.form != "array" or len(chiseler.schema.shape) != 1:
            raise InputError("QuickScorer needs a two-dimensional NumPy array. Use the default scorer.")
        return for_each_arm(chiseler, _lines)


def _lines(rows: Rows) -> Model:
    if not len(rows):
        return QuickModel(np.zeros(rows.x.shape[1]), 0.0)
    x = rows.x
    target = pseudo_outcomes(rows)
    weight = row_weights(rows)
    centre = weight @ x / weight.sum()
    mean = np.average(target, weights=weight)
    spread = np.einsum("i,ij,ij->j", weight, x, x) - weight.sum() * centre**2
    slopes = (weight * (target - mean)) @ x / np.where(spread > 1e-9, spread, np.inf)
    return QuickModel(slopes, float(mean - centre @ slopes))
