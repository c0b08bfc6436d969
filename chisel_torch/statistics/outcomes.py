"""Pseudo-outcomes: one number a row whose mean over a region is the region's treatment effect."""

from typing import Any

import numpy as np

FOLDS = 5


def ipw(y: Any, treatment: Any, propensity: Any) -> Any:
    """The inverse-probability-weighted outcome, for arrays or tensors."""
    return y * (treatment - propensity) / (propensity * (1 - propensity))


def offset(control: np.ndarray, treated: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """What to subtract from ``y`` so that its IPW outcome is the AIPW outcome of these arm predictions."""
    return propensity * control + (1 - propensity) * treated


def cross_fitted_centre(
    y: np.ndarray, treatment: np.ndarray, propensity: np.ndarray, fold: np.ndarray
) -> np.ndarray:
    """The offset of an intercept for each arm, fitted on the folds other than each row's own."""

    def other_folds(weight: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
        sums, counts = np.bincount(fold, weight * y, FOLDS), np.bincount(fold, weight, FOLDS)
        rest = counts.sum() - counts
        return np.where(rest > 1e-9, (sums.sum() - sums) / np.maximum(rest, 1e-9), fallback)

    pooled = other_folds(np.ones(len(y)), 0.0)
    control = other_folds((1 - treatment) / (1 - propensity), pooled)
    treated = other_folds(treatment / propensity, pooled)
    return offset(control[fold], treated[fold], propensity)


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


def fit_estimator(estimator: Any, x: Any, y: np.ndarray, seed: int) -> Any:
    """Fit a clone of a scikit-learn estimator, seeding each part that would use the global generator."""
    from sklearn.base import clone, is_classifier
    from sklearn.dummy import DummyRegressor

    if is_classifier(estimator) and len(np.unique(y)) < 2:
        return DummyRegressor().fit(x, y)
    fresh = clone(estimator)
    unseeded = [
        key for key, value in fresh.get_params().items() if key.endswith("random_state") and value is None
    ]
    return fresh.set_params(**dict.fromkeys(unseeded, seed)).fit(x, y)


def predict_mean(fitted: Any, x: Any) -> np.ndarray:
    """The predicted mean of a regressor, or of a classifier of a 0/1 outcome."""
    values = fitted.predict_proba(x)[:, -1] if hasattr(fitted, "predict_proba") else fitted.predict(x)
    return np.asarray(values).reshape(-1)
