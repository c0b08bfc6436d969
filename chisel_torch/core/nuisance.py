"""The nuisance models of a trial's outcome, whose predictions are taken out of it to lower its variance."""

import math
from typing import Any

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.outcome import OutcomeValues
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.covariates import take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator, rows_at_once
from chisel_torch.designs.assignments.base import Contrast
from chisel_torch.errors import InputError
from chisel_torch.statistics import outcomes
from chisel_torch.statistics.estimators import Estimator, cross_fitted_arms, is_classifier

_NAMED = ("model", "intercept", "ipw")


class Nuisance:
    """Cross-fits models of masked outcomes, and shows them to no one but the examiner.

    Args:
        kind: "model", "intercept", "ipw", or a scikit-learn estimator to cross-fit.
    """

    def __init__(self, study: Study, outcome: OutcomeValues, mask: Mask, kind: Any, seed: int) -> None:
        if not (kind in _NAMED if isinstance(kind, str) else isinstance(kind, Estimator)):
            raise InputError(f"outcome is one of {_NAMED} or a scikit-learn estimator, not {kind!r}.")
        if not isinstance(kind, str) and not study.schema.is_table:
            raise InputError(
                "An estimator of the outcome needs a table. Encode the study, or use outcome='model'."
            )
        if is_classifier(kind) and not outcome.binary:
            raise InputError("A classifier of the outcome needs it to be 0 or 1. Use a regressor.")
        self.kind = kind
        self._study = study
        self._outcome = outcome
        self._mask = mask
        self._seed = seed

    @property
    def can_regress(self) -> bool:
        """Whether the outcome is regressed on the covariates where no scorer has given a model.

        An estimated outcome is not, so that survival in the whole population is Kaplan and Meier's.
        """
        return self.kind == "model" and self._study.schema.is_table and self._outcome.known is not None

    def residuals(
        self, rows: np.ndarray, contrast: Contrast, predicted: np.ndarray | None, regress: bool
    ) -> np.ndarray:
        """What the models leave of the outcomes of ``rows``.

        Args:
            predicted: per row of the study, what a scorer's model of revealed rows says to subtract.
            regress: without such a model, cross-fit a regression in its place.
        """
        assert contrast.treatment is not None and contrast.propensity is not None
        rng = stream(self._seed, "folds")
        fold = self._folds(rng)[rows]
        y = self._outcome.of_all.values[rows]
        if not isinstance(self.kind, str):
            x = take(self._study.x, rows)
            x = Tabulator.fit(x, self._study.schema, as_given=True).dense(x)
            counted_arm = np.where(contrast.weight > 0, contrast.treatment, math.nan)
            arms = cross_fitted_arms(self.kind, x, y, counted_arm, fold, draw_seed(rng))
            return y - outcomes.aipw_offset(arms[:, 0], arms[:, 1], contrast.propensity)
        if predicted is not None:
            y = y - predicted[rows]
        elif regress and self.can_regress:
            # Weighted so, least squares minimizes the variance of the pseudo-outcomes.
            y = y - self._regression(rows, contrast.pseudo_outcomes(contrast.weight) ** 2, fold)
        return y - outcomes.cross_fitted_centre(
            y, contrast.treatment, contrast.propensity, fold, contrast.weight
        )

    def explained(self) -> float:
        """The share of the outcome's variance that the covariates predict. It takes no notice of the arms."""
        y = self._outcome.of_all.values
        fold = self._folds(stream(self._seed, "folds"))
        predicted = self._regression(np.arange(len(y)), np.ones(len(y)), fold)
        return float(1 - (y - predicted).var() / y.var())

    def _folds(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's fold. Rows that may depend on one another share theirs."""
        group = self._mask.blocks.numbered()
        return self._mask.units.per_row(rng.permutation(group.max() + 1)[group] % outcomes.FOLDS)

    def _regression(self, rows: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Each row's outcome as a sparse regression on the other folds predicts it, up to a constant."""
        study = self._study
        size = rows_at_once(study.schema)
        some = stream(self._seed, "baseline").permutation(len(rows))[:size]
        x = take(study.x, rows[some])
        y = self._outcome.of_all.values[rows[some]]
        tabulator = Tabulator.fit(x, study.schema)
        slopes = outcomes.cross_fitted_slopes(tabulator(x), y, weight[some], fold[some])
        if not slopes.any():
            return np.zeros(len(rows))
        parts = np.array_split(rows, math.ceil(len(rows) / size))
        by_fold = [tabulator(take(study.x, part)) @ slopes.astype(np.float32) for part in parts]
        return np.concatenate(by_fold)[np.arange(len(rows)), fold]
