"""The examiner's cross-fitted models of observational data, and the bias that is allowed for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from chisel_torch.statistics.estimators import fit_estimator, predict_mean
from chisel_torch.statistics.outcomes import FOLDS
from chisel_torch.statistics.propensity import best_penalty, least_chance, log_odds, ridge

#: Shrinkage leaves confounding in, and noise does not. So the outcome's last regression is hardly penalized.
_LIGHT_PENALTY = 10.0
#: That needs so many rows a column. With fewer, its noise would cost more than it saves.
_ROWS_A_COLUMN = 5
#: Boosting runs for at least the first of these, and on to the second while it still gains.
_TREES = (60, 300)
#: Trees read only so many columns: those that the linear models use most.
_TREE_COLUMNS = 120
#: The correlation that is allowed for between the errors of the two models (docs/observational.md).
ALLOWED_CORRELATION = 0.35
#: Propensities are clipped at this part of the least chance, which few rows of a region then pass.
_CLIP = 0.6
#: Folds learn from one another, which can double the variance. So this is about 2.5 standard errors.
_FOLLOWING_Z_SCORE = 3.5


@dataclass(frozen=True)
class Confounding:
    """What models that did not see a row's fold say of it.

    Attributes:
        propensity: clipped, so that no weight is huge.
        arms: the outcome under control and under treatment, (rows, 2).
        extreme: whether the row seems to have had no real chance of one arm.
        allowance: how much bias in an effect is allowed for.
        by_proxy: whether the arm follows the embedding of a text or an image.
    """

    propensity: np.ndarray
    arms: np.ndarray
    extreme: np.ndarray
    allowance: float
    by_proxy: bool = False

    def of_rows(self, rows: np.ndarray) -> "Confounding":
        """The same of the rows at these positions."""
        return replace(
            self, propensity=self.propensity[rows], arms=self.arms[rows], extreme=self.extreme[rows]
        )


def cross_fit(
    z: np.ndarray, y: np.ndarray, treatment: np.ndarray, fold: np.ndarray, of_propensity: Any, of_outcome: Any
) -> Confounding:
    """Fit both models on standardized columns. Each is the user's estimator, or None for the default.

    The bias of a doubly robust score is the mean product of the two models' errors. Each is taken to be
    as large as the gap between a linear and a flexible model, and their product is bounded by Cauchy-Schwarz.
    """
    z = z.astype(float)
    linear, flexible = _propensities(z, treatment, fold, of_propensity)
    propensity = expit(flexible)
    if of_propensity is None:
        both = np.c_[linear, flexible]
        propensity = expit(log_odds(both, treatment, 1.0)(both))
    least = least_chance(propensity, treatment)
    extreme = np.minimum(propensity, 1 - propensity) < least / 2
    propensity = propensity.clip(_CLIP * least, 1 - _CLIP * least)

    arms, outcome_gap = _outcomes(z, y, treatment, fold, of_outcome)
    gaps = np.c_[expit(linear) - expit(flexible), outcome_gap] ** 2 / (propensity * (1 - propensity))[:, None]
    sizes = gaps[~extreme].mean(axis=0) if not extreme.all() else np.zeros(2)
    return Confounding(propensity, arms, extreme, ALLOWED_CORRELATION * math.sqrt(sizes.prod()))


def _propensities(
    z: np.ndarray, treatment: np.ndarray, fold: np.ndarray, own: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The log odds by a logistic regression, and by boosting or else the user's ``own`` estimator."""
    penalty = best_penalty(z, treatment)
    linear = np.zeros(len(z))
    flexible = np.zeros(len(z))
    trees = _Trees(classifies=True)
    for held in (fold == k for k in range(FOLDS) if (fold == k).any()):
        line = log_odds(z[~held], treatment[~held], penalty)
        linear[held] = line(z[held])
        used = _leading(line.slopes) if own is None else slice(None)
        x = z[~held][:, used]
        fit = (
            trees.fit(x, treatment[~held])
            if own is None
            else fit_estimator(own, x, treatment[~held], 0, None)
        )
        flexible[held] = logit(predict_mean(fit, z[held][:, used]).clip(1e-4, 1 - 1e-4))
    return linear, flexible


def _outcomes(
    z: np.ndarray, y: np.ndarray, treatment: np.ndarray, fold: np.ndarray, own: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each arm's outcome; and the gap between a linear and a flexible model of the arm that was seen."""
    is_narrow = _ROWS_A_COLUMN * z.shape[1] <= len(z)
    penalty = best_penalty(_with_arm(z, treatment), y)
    arms = np.zeros((len(z), 2))
    gap = np.zeros(len(z))
    trees = _Trees(classifies=False)
    for held in (fold == k for k in range(FOLDS) if (fold == k).any()):
        known = _with_arm(z[~held], treatment[~held])
        under = [_with_arm(z[held], np.full(held.sum(), arm)) for arm in (0.0, 1.0)]
        seen = np.arange(held.sum()), treatment[held].astype(int)
        line = ridge(known, y[~held], penalty)
        linear = np.column_stack([line(each) for each in under])
        if own is not None:
            fits = (
                fit_estimator(own, z[rows], y[rows], 0, None)
                for rows in (~held & (treatment == arm) for arm in (0, 1))
            )
            flexible = arms[held] = np.column_stack([predict_mean(fit, z[held]) for fit in fits])
        else:
            # Trees would credit a part of the effect to what predicts the arm, so the line's is taken out.
            effect = np.r_[np.zeros(z.shape[1]), line.slopes[-1]]
            used = np.union1d(_leading(line.slopes), [z.shape[1]])
            fit = trees.fit(known[:, used], y[~held] - known @ effect)
            left = y[~held] - known @ effect - fit.predict(known[:, used])
            rest = ridge(known, left, _LIGHT_PENALTY if is_narrow else max(penalty / 10, _LIGHT_PENALTY))
            flexible = np.column_stack([fit.predict(each[:, used]) + each @ effect for each in under])
            arms[held] = flexible + np.column_stack([rest(each) for each in under])
        gap[held] = (linear - flexible)[seen]
    return arms, gap


def _with_arm(z: np.ndarray, treatment: np.ndarray) -> np.ndarray:
    """The arm is a last column, so large that no penalty shrinks its slope."""
    return np.c_[z, 1000.0 * treatment]


def _leading(slopes: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-np.abs(slopes), kind="stable")[:_TREE_COLUMNS])


class _Trees:
    """Boosted trees, whose number is chosen in the first fit, by the rows of that fit alone."""

    def __init__(self, classifies: bool) -> None:
        self._classifies = classifies
        self._count: int | None = None

    def fit(self, x: np.ndarray, y: np.ndarray) -> Any:
        from sklearn.dummy import DummyRegressor
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        if not np.ptp(y):
            return DummyRegressor().fit(x, y)
        kind = HistGradientBoostingClassifier if self._classifies else HistGradientBoostingRegressor
        options = {
            "max_depth": 3,
            "learning_rate": 0.12,
            "max_bins": 32,
            "max_features": 0.5,
            "random_state": 0,
        }
        if self._count is None:
            can_stop = len(y) >= 100 and (not self._classifies or min(y.sum(), (1 - y).sum()) >= 10)
            trial = kind(max_iter=_TREES[1], early_stopping=True, validation_fraction=0.2, **options)
            self._count = max(trial.fit(x, y).n_iter_, _TREES[0]) if can_stop else _TREES[0]
        return kind(max_iter=self._count, early_stopping=False, **options).fit(x, y)


def follows(treatment: np.ndarray, z: np.ndarray, others: np.ndarray, fold: np.ndarray) -> bool:
    """Whether the columns ``z`` predict the arm in held-out folds, beyond what the ``others`` do linearly."""
    known = np.c_[others, np.ones(len(z))]
    left = treatment - known @ np.linalg.lstsq(known, treatment)[0]
    z = z - known @ np.linalg.lstsq(known, z)[0]
    predicted = np.zeros(len(z))
    for held in (fold == k for k in np.unique(fold)):
        predicted[held] = ridge(z[~held], left[~held], float(len(z)))(z[held])
    products = left * predicted
    return bool(products.sum() > _FOLLOWING_Z_SCORE * np.linalg.norm(products))


def robustness(distance: float, residual: np.ndarray, riesz_size: float) -> float:
    """The robustness value of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis ("Long Story Short").

    Args:
        distance: from the bound to the cutoff.
        residual: what the model leaves of each outcome, scaled so that its mean square is the weighted one.
        riesz_size: the mean square of the Riesz representer.
    """
    ratio = distance**2 / max(float(np.mean(residual**2)) * riesz_size, 1e-300)
    return 2 / (1 + math.sqrt(1 + 4 / ratio)) if ratio else 0.0


def partial_shares(z: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each column, the share of what the others leave of ``target`` that it explains, linearly."""
    z = z - z.mean(axis=0)
    inverse = np.linalg.inv(z.T @ z + np.eye(z.shape[1]))
    slopes = inverse @ (z.T @ target)
    left = target - target.mean() - z @ slopes
    explained = slopes**2 / np.diag(inverse)
    return explained / (explained + left @ left + 1e-300)
