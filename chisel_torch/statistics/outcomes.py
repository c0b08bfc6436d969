"""Pseudo-outcomes: one number a row whose mean over a region is the region's treatment effect."""

from typing import Any

import numpy as np

#: Cross-fitting learns from four fifths of the rows, which loses little.
FOLDS = 5
#: The most rows and columns that the outcome is regressed on. More would add time, and little precision.
_REGRESSION_ROWS = 20_000
_REGRESSION_COLUMNS = 40
#: Where a column may bend, in standard deviations; and the most columns whose products are taken.
_KNOTS = (-1.0, -0.3, 0.3, 1.0)
_MULTIPLIED_COLUMNS = 12


def is_binary(y: np.ndarray) -> bool:
    """Whether every value is 0 or 1."""
    return bool(((y == 0) | (y == 1)).all())


def ipw(y: Any, treatment: Any, propensity: Any) -> Any:
    """The inverse-probability-weighted outcome, for arrays or tensors."""
    return y * (treatment - propensity) / (propensity * (1 - propensity))


def aipw_offset(control: np.ndarray, treated: np.ndarray, propensity: np.ndarray) -> np.ndarray:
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
        sums = np.bincount(fold, weight * y, FOLDS)
        counts = np.bincount(fold, weight, FOLDS)
        rest = counts.sum() - counts
        return np.where(rest > 1e-9, (sums.sum() - sums) / np.maximum(rest, 1e-9), fallback)

    pooled = other_folds(np.ones(len(y)), 0.0)
    control = other_folds((1 - treatment) / (1 - propensity), pooled)
    treated = other_folds(treatment / propensity, pooled)
    return aipw_offset(control[fold], treated[fold], propensity)


def cross_fitted_slopes(z: np.ndarray, y: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """For each fold, a regression of ``y`` on the other folds' standardized ``z``, (columns, folds).

    Columns enter in a few rounds, and only if they beat what noise would reach among so many. So covariates
    that tell nothing add no variance.
    """
    slopes = np.zeros((z.shape[1], FOLDS))
    bar = 2 + 2 * np.log(max(z.shape[1], 1))
    for held in range(FOLDS):
        rows = np.flatnonzero((fold != held) & (weight > 0))[:_REGRESSION_ROWS]
        if len(rows) < 10:
            continue
        root = np.sqrt(weight[rows] / weight[rows].sum()).astype(np.float32)
        x, target = ((part[rows] - root**2 @ part[rows]).T * root for part in (z, y.astype(float)))
        sizes = np.einsum("ij,ij->i", x, x) + 1e-12
        left = target
        chosen = np.zeros(0, dtype=int)
        for _ in range(3):
            scores = len(rows) * (x @ left.astype(np.float32)) ** 2 / sizes / (left @ left + 1e-300)
            room = min(_REGRESSION_COLUMNS, len(rows) // 10) - len(chosen)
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


def with_bends(z: np.ndarray, bent: np.ndarray) -> np.ndarray:
    """Standardized columns, and then for those that are ``bent``, hinges, steps and products of two."""
    some = z[:, bent].clip(-3, 3)
    first, second = np.triu_indices(min(some.shape[1], _MULTIPLIED_COLUMNS))
    curves = [curve for knot in _KNOTS for curve in ((some - knot).clip(0), np.tanh(4 * (some - knot)))]
    return np.concatenate([z, *curves, some[:, first] * some[:, second]], axis=1, dtype=z.dtype)


def slope(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
    """The slope of the weighted least-squares line of ``y`` on ``x``, or 0 if ``x`` is constant."""
    centred = x - np.average(x, weights=weight)
    size = weight @ centred**2
    return float(weight @ (centred * y) / size) if size else 0.0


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

    pooled = others(np.ones(len(y)), 0.0)
    count = sizes[stratum] - 1
    levels = np.column_stack([others(1.0 * (arm == each), pooled) for each in range(n_arms)])
    return levels * (count / (count + shrinkage).clip(1))[:, None]
