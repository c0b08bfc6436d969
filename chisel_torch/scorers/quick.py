"""A scorer cheap enough for thousands of simulated runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.base import Model, Prediction, Scorer, pseudo_outcomes
from chisel_torch.storage.records import stored


@stored("quick model")
@dataclass(frozen=True)
class QuickModel(Model, Frozen):
    slopes: np.ndarray
    intercept: float

    def predict(self, x: Any) -> Prediction:
        return Prediction(x @ self.slopes + self.intercept)


@dataclass(eq=False)
class QuickScorer(Scorer):
    """The sum of each column's own regression line, for a complete numeric array. It overfits freely."""

    def update(self, chiseler: Chiseler) -> Model:
        rows = chiseler.revealed()
        if chiseler.schema.form != "array" or rows.x.ndim != 2:
            raise InputError("QuickScorer needs a two-dimensional NumPy array. Use the default scorer.")
        target, centre = pseudo_outcomes(rows), rows.x.mean(axis=0)
        spread = np.einsum("ij,ij->j", rows.x, rows.x) - len(rows) * centre**2
        slopes = (target - target.mean()) @ rows.x / np.where(spread > 1e-9, spread, np.inf)
        return QuickModel(slopes, float(target.mean() - centre @ slopes))
