"""The nuisance models of a trial's outcome, whose predictions are taken out of it to lower its variance."""

import math
from typing import Any

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.observational import examiners_models
from chisel_torch.core.outcome import OutcomeValues, adjusting_terms
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.batches import take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import CLIP, NO_CLIP, Tabulator, rows_at_once
from chisel_torch.designs.assignments.base import Contrast
from chisel_torch.errors import InputError
from chisel_torch.statistics import outcomes
from chisel_torch.statistics.estimators import Estimator, cross_fitted_arms, is_classifier
from chisel_torch.statistics.weighting import weighted_variance

_NAMED = ("model", "intercept", "ipw")
#: The fit without a clip must cut the residual variance to this share, which noise alone seldom does.
_WORTH_NO_CLIP = 0.95


class Nuisance:
    """Cross-fits models of masked outcomes, and shows them to no one but the examiner.

    Args:
        kind: "model", "intercept", "ipw", or a scikit-learn estimator to cross-fit.
    """

    def __init__(self, study: Study, outcome: OutcomeValues, mask: Mask, kind: Any, seed: int) -> None:
        if not (kind in _NAMED if isinstance(kind, str) else isinstance(kind, Estimator)):
            raise InputError(f"outcome is one of {_NAMED} or a scikit-learn estimator, not {kind!r}.")
        if not isinstance(kind, str) and not (study.confounders or study).schema.is_table:
            raise InputError(
                "An estimator of the outcome needs a table. Encode the study, or use outcome='model'."
            )
        if is_classifier(kind) and (not outcome.binary or study.design.estimand.is_relative):
            raise InputError(
                "A classifier of the outcome needs a difference in one of 0 or 1. Use a regressor."
            )
        self.kind = kind
        self.confounding = examiners_models(study, kind) if study.design.assignment.is_observational else None
        self._study = study
        self._outcome = outcome
        self._mask = mask
        self._seed = seed

    @property
    def can_regress(self) -> bool:
        """Whether the outcome is regressed on the covariates.

        An estimated outcome is not, so that survival in the whole population is Kaplan and Meier's.
        """
        study = self._study
        has_columns = study.schema.is_table or study.design.adjustment.adjusts
        return self.kind == "model" and has_columns and self._outcome.known is not None

    def residuals(
        self,
        rows: np.ndarray,
        y: np.ndarray,
        contrast: Contrast,
        predicted: np.ndarray | None,
        regress: bool,
        control_factor: float = 1.0,
    ) -> np.ndarray:
        """What the models leave of the outcomes ``y`` of ``rows``.

        Args:
            predicted: per row of the study, what a scorer's model of revealed rows says to subtract.
            regress: cross-fit a regression in the place of such a model, or on what it leaves.
            control_factor: what each control outcome in ``y`` has been multiplied by.
        """
        assert contrast.treatment is not None and contrast.propensity is not None
        if self.confounding is not None:
            control, treated = self.confounding.arms[rows].T
            return y - outcomes.aipw_offset(control_factor * control, treated, contrast.propensity)
        rng = stream(self._seed, "folds")
        fold = self._folds(rng)[rows]
        if not isinstance(self.kind, str):
            x = take(self._study.x, rows)
            x = Tabulator.fit(x, self._study.schema, as_given=True).dense(x)
            if self._study.design.adjustment.adjusts:
                x = np.c_[x, adjusting_terms(self._study, rows)]
            counted_arm = np.where(contrast.weight > 0, contrast.treatment, math.nan)
            arms = cross_fitted_arms(self.kind, x, y, counted_arm, fold, draw_seed(rng))
            return y - outcomes.aipw_offset(arms[:, 0], arms[:, 1], contrast.propensity)
        if predicted is not None:
            y = y - predicted[rows]
        if regress and self.can_regress:
            # Weighted so, least squares minimizes the variance of the pseudo-outcomes.
            weight = contrast.pseudo_outcomes(contrast.weight) ** 2
            y = y - self._regression(rows, y, weight, fold, modelled=predicted is not None)
        return y - outcomes.cross_fitted_centre(
            y, contrast.treatment, contrast.propensity, fold, contrast.weight
        )

    def explained(self) -> float:
        """The share of the outcome's variance that the covariates predict. It takes no notice of the arms."""
        rows = self._study.order
        y = self._outcome.of_all.values[rows]
        fold = self._folds(stream(self._seed, "folds"))[rows]
        predicted = self._regression(rows, y, np.ones(len(y)), fold)
        return float(1 - (y - predicted).var() / y.var())

    def _folds(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's fold. Rows that may depend on one another share theirs."""
        group = self._mask.groups
        return self._mask.units.per_row(rng.permutation(group.max() + 1)[group] % outcomes.FOLDS)

    def _with_adjusting(
        self, rows: np.ndarray, y: np.ndarray, weight: np.ndarray, fold: np.ndarray
    ) -> np.ndarray:
        """``_regression`` with the covariates that only adjust, which no scorer's model has taken out."""
        study = self._study
        z = adjusting_terms(study, rows)
        if study.schema.is_table:
            x = take(study.x, rows)
            z = np.c_[z, Tabulator.fit(x, study.schema)(x)]
        return (z @ outcomes.cross_fitted_slopes(z, y, weight, fold).astype(np.float32))[
            np.arange(len(rows)), fold
        ]

    def _regression(
        self, rows: np.ndarray, y: np.ndarray, weight: np.ndarray, fold: np.ndarray, modelled: bool = False
    ) -> np.ndarray:
        """Each row's ``y`` as a sparse regression on the other folds predicts it, up to a constant.

        Inputs are clipped, as an outlier would sway the fit. But a long tail, such as last period's revenue,
        may predict the outcome all the way out, so the fit without a clip is taken where it leaves less.

        Args:
            modelled: whether ``y`` is what a scorer's model left. It stands for the fit with the clip.
        """
        study = self._study
        if study.design.adjustment.adjusts:
            return self._with_adjusting(rows, y, weight, fold)
        size = rows_at_once(study.schema)
        some = stream(self._seed, "baseline").permutation(len(rows))[:size]
        x = take(study.x, rows[some])
        tabulator = Tabulator.fit(x, study.schema)
        z = tabulator(x, NO_CLIP)

        def fitted(clip: float) -> np.ndarray:
            slopes = outcomes.cross_fitted_slopes(z.clip(-clip, clip), y[some], weight[some], fold[some])
            if not slopes.any():
                return np.zeros(len(rows))
            parts = np.array_split(rows, math.ceil(len(rows) / size))
            by_fold = [tabulator(take(study.x, part), clip) @ slopes.astype(np.float32) for part in parts]
            return np.concatenate(by_fold)[np.arange(len(rows)), fold]

        clipped = np.zeros(len(rows)) if modelled else fitted(CLIP)
        if np.abs(z[:, : tabulator.n_numeric]).max(initial=0) <= CLIP:
            return clipped
        whole = fitted(NO_CLIP)
        # Each fold lacks some of the largest values, so one common slope is fitted on top.
        whole = whole * max(outcomes.slope(whole, y, weight), 0.0)
        left = weighted_variance(y - whole, weight)
        return whole if left < _WORTH_NO_CLIP * weighted_variance(y - clipped, weight) else clipped
