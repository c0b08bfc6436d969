"""A model of the effect that is fitted from sums by bin, and so from any number of rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from chisel_torch.data.tabulate import Tabulator
from chisel_torch.results.precision import evaluating
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.binned.susie import posterior
from chisel_torch.scorers.binned.terms import BinnedTerms, SumsByBin, judged_terms
from chisel_torch.scorers.models import Model, Prediction, TensorPrediction
from chisel_torch.scorers.tuning import LAYER
from chisel_torch.storage.records import stored

#: A term whose mean weight is under this many standard errors, and which no draw has, is dropped.
_NEGLIGIBLE = 0.01


@stored("binned model")
@dataclass(frozen=True, eq=False)
class BinnedModel(Model, Frozen):
    """A sum of a few terms.

    Attributes:
        weights: of the terms and then of a constant: the mean and then draws, (terms + 1, 1 + draws).
        of_outcomes: a model of fewer rows, which is enough for the outcomes in each arm.
    """

    tabulator: Tabulator
    terms: BinnedTerms
    weights: torch.Tensor
    of_outcomes: Model

    @classmethod
    def fit(
        cls,
        tabulator: Tabulator,
        sample: np.ndarray,
        sums_of: SumsByBin,
        noise: float,
        of_outcomes: Model,
        rng: np.random.Generator,
    ) -> "BinnedModel":
        """From sums over all rows, of a signal whose mean is the effect.

        Args:
            sample: the standardized inputs of some of those rows, which show how the terms are correlated.
            noise: the signal's standard deviation in a row of weight 1.
        """
        judged, total, level = judged_terms(sums_of, sample.shape[1])
        error = noise / math.sqrt(total)
        values = judged.terms(torch.from_numpy(sample)).numpy()
        values -= values.mean(axis=0)
        values /= np.linalg.norm(values, axis=0).clip(1e-20)
        correlation = (values.T @ values).astype(float)
        np.fill_diagonal(correlation, 1.0)
        z_scores = judged.covariance / judged.spread / error
        weights = posterior(z_scores, correlation, judged.prior, LAYER.draws, rng)
        kept = (np.abs(weights[:, 0]) > _NEGLIGIBLE) | weights[:, 1:].any(axis=1)
        weights = weights[kept] * (error / judged.spread[kept])[:, None]
        constant = level + error * np.r_[0, rng.standard_normal(LAYER.draws)] - judged.mean[kept] @ weights
        stacked = torch.from_numpy(np.r_[weights, constant[None]]).float()
        return cls(tabulator, judged.terms.only(kept), stacked, of_outcomes)

    def _effects(self, z: torch.Tensor) -> torch.Tensor:
        return self.terms(z) @ self.weights[:-1] + self.weights[-1]

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray]:
        with evaluating():
            effects = self._effects(torch.from_numpy(self.tabulator(x))).numpy()
        deviations = effects[:, 1:] - effects[:, :1]
        return Prediction(effects[:, 0].copy(), np.sqrt(np.square(deviations).mean(axis=1))), deviations

    def predict(self, x: Any) -> Prediction:
        return self.predict_with_draws(x)[0]._replace(outcomes=self.of_outcomes.predict(x).outcomes)

    def on_tensors(self, x: torch.Tensor) -> TensorPrediction:
        spread = self.deviations_on_tensors(x).square().mean(1).sqrt()
        return TensorPrediction(self._effects(self.tabulator.on_tensors(x))[:, 0], spread)

    def deviations_on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        effects = self._effects(self.tabulator.on_tensors(x))
        return effects[:, 1:] - effects[:, :1]
