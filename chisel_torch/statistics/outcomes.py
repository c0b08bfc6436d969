"""Pseudo-outcomes: one number a row whose mean over a region is the region's treatment effect."""

from typing import Any

import numpy as np

FOLDS = 5
#: The most rows and columns that a baseline is fitted on. More would add time, and little precision.
_BASELINE_ROWS, _BASELINE_COLUMNS = 20_000, 40


def ipw(y: Any, treatment: Any, propensity: Any) -> Any:
    """The inverse-probability-weighted outcome, for arrays or tensors."""
    return y * (treatment - propensity) / (propensity * (1 - propensity))


def offset(control: np.ndarray, treated: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """What to subtract from ``y`` so that its IPW outcome is the AIPW outcome of these arm predictions."""
    return propensity * control + (1 - propensity) * treated


def cross_fitted_centre(
    y: np.ndarray,
    treatment: np.ndarray,
    propensity: np.ndarray,
    fold: np.ndarray,
    weights: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The offset of an intercept for each arm, fitted on the folds other than each row's own."""

    def other_folds(weight: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
        weight = weight * weights
        sums, counts = np.bincount(fold, weight * y, FOLDS), np.bincount(fold, weight, FOLDS)
        rest = counts.sum() - counts
        return np.where(rest > 1e-9, (sums.sum() - sums) / np.maximum(rest, 1e-9), fallback)

    pooled = other_folds(np.ones(len(y)), 0.0)
    control = other_folds((1 - treatment) / (1 - propensity), pooled)
    treated = other_folds(treatment / propensity, pooled)
    return offset(control[fold], treated[fold], propensity)


def cross_fitted_slopes(z: np.ndarray, y: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """For each fold, a regression of ``y`` on the other folds' standardized ``z``, (columns, folds).

    Columns enter in a few rounds, and only if they beat what noise would reach among so many. So covariates
    that tell nothing add no variance.
    """
    slopes, bar = np.zeros((z.shape[1], FOLDS)), 2 + 2 * np.log(max(z.shape[1], 1))
    for held in range(FOLDS):
        rows = np.flatnonzero((fold != held) & (weight > 0))[:_BASELINE_ROWS]
        if len(rows) < 10:
            continue
        root = np.sqrt(weight[rows] / weight[rows].sum()).astype(np.float32)
        x, target = ((part[rows] - root**2 @ part[rows]).T * root for part in (z, y.astype(float)))
        sizes, left, chosen = np.einsum("ij,ij->i", x, x) + 1e-12, target, np.zeros(0, dtype=int)
        for _ in range(3):
            scores = len(rows) * (x @ left.astype(np.float32)) ** 2 / sizes / (left @ left + 1e-300)
            room = min(_BASELINE_COLUMNS, len(rows) // 10) - len(chosen)
            new = np.argsort(-scores, kind="stable")[: min(int((scores > bar).sum()), room)]
            if not len(new):
                break
            chosen = np.union1d(chosen, new)
            used = x[chosen].astype(float)
            slopes[chosen, held] = np.linalg.solve(
                used @ used.T + np.eye(len(used)) / len(rows), used @ target
            )
            left = target - slopes[chosen, held] @ used
    return slopes


def stratum_levels(
    y: np.ndarray, arm: np.ndarray, n_arms: int, stratum: np.ndarray, most_shrinkage: np.ndarray
) -> np.ndarray:
    """Each arm's mean among the other rows of a row's stratum, shrunk towards zero, (rows, arms).

    Args:
        y: outcomes that are centred overall.
        most_shrinkage: per row, the most rows' worth of zero to add. Less is added if strata clearly differ.
    """
    sizes = np.bincount(stratum)
    spread = y - (np.bincount(arm, y) / np.bincount(arm).clip(1))[arm]
    between = (np.bincount(stratum, spread) ** 2 - np.bincount(stratum, spread**2)).sum() / max(
        sizes @ (sizes - 1), 1
    )
    shrinkage = np.minimum(max(spread.var() / between - 1, 0.0) if between > 0 else np.inf, most_shrinkage)

    def others(weight: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
        total, count = (np.bincount(stratum, each)[stratum] - each for each in (weight * y, weight))
        return np.where(count > 0, total / count.clip(1), fallback)

    pooled, count = others(np.ones(len(y)), 0.0), sizes[stratum] - 1
    levels = np.column_stack([others(1.0 * (arm == each), pooled) for each in range(n_arms)])
    return levels * (count / (count + shrinkage).clip(1))[:, None]


def cross_fitted_arms(
    estimator: Any, x: Any, y: np.ndarray, treatment: np.ndarray, fold: np.ndarray, seed: int
) -> np.ndarray:
    """Each arm's outcome, (n, 2), predicted by a scikit-learn estimator fitted on the other folds."""
    rows = x.iloc if hasattr(x, "iloc") else x
    predictions = np.zeros((len(y), 2))
    for held in np.unique(fold):
        for arm in (0, 1):
            train = (fold != held) & (treatment == arm)
            if train.any():
                fitted = fit_estimator(estimator, rows[train], y[train], seed)
                predictions[fold == held, arm] = predict_mean(fitted, rows[fold == held])
    return predictions


def fit_estimator(estimator: Any, x: Any, y: np.ndarray, seed: int, weight: np.ndarray | None = None) -> Any:
    """Fit a clone of a scikit-learn estimator, seeding each part that would use the global generator.

    One that takes no ``sample_weight`` is fitted on rows drawn in proportion to their weights.
    """
    from sklearn.base import clone, is_classifier
    from sklearn.dummy import DummyRegressor
    from sklearn.utils.validation import has_fit_parameter

    options = {}
    if weight is not None and np.ptp(weight) > 0:
        name, last = getattr(estimator, "steps", [("", estimator)])[-1]
        if has_fit_parameter(last, "sample_weight"):
            options[f"{name}__sample_weight".removeprefix("__")] = weight / weight.mean()
        else:
            rows = weight.cumsum().searchsorted((np.arange(len(y)) + 0.5) * weight.mean())
            x, y = getattr(x, "iloc", x)[rows] if hasattr(x, "shape") else [x[row] for row in rows], y[rows]
    if is_classifier(estimator) and len(np.unique(y)) < 2:
        return DummyRegressor().fit(x, y)
    fresh = clone(estimator)
    unseeded = [
        key for key, value in fresh.get_params().items() if key.endswith("random_state") and value is None
    ]
    return fresh.set_params(**dict.fromkeys(unseeded, seed)).fit(x, y, **options)


def predict_mean(fitted: Any, x: Any) -> np.ndarray:
    """The predicted mean of a regressor, or of a classifier of a 0/1 outcome."""
    values = fitted.predict_proba(x)[:, -1] if hasattr(fitted, "predict_proba") else fitted.predict(x)
    return np.asarray(values).reshape(-1)
