"""Fit and call a user's scikit-learn estimator."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd


@runtime_checkable
class Estimator(Protocol):
    """Anything that is fitted as in scikit-learn."""

    def fit(self, x: Any, y: Any) -> Any: ...


def is_classifier(estimator: Any) -> bool:
    """Whether it predicts probabilities. A pipeline has that method only if its last step does."""
    return hasattr(estimator, "predict_proba")


def _rows(x: Any, rows: np.ndarray) -> Any:
    if isinstance(x, pd.DataFrame):
        return x.iloc[rows]
    return [x[row] for row in rows] if isinstance(x, list) else x[rows]


def cross_fitted_arms(
    estimator: Any, x: np.ndarray, y: np.ndarray, treatment: np.ndarray, fold: np.ndarray, seed: int
) -> np.ndarray:
    """Each arm's outcome, (n, 2), predicted by a scikit-learn estimator fitted on the other folds."""
    predictions = np.zeros((len(y), 2))
    for held in np.unique(fold):
        for arm in (0, 1):
            train = (fold != held) & (treatment == arm)
            if train.any():
                fitted = fit_estimator(estimator, x[train], y[train], seed)
                predictions[fold == held, arm] = predict_mean(fitted, x[fold == held])
    return predictions


def fit_estimator(estimator: Any, x: Any, y: np.ndarray, seed: int, weight: np.ndarray | None = None) -> Any:
    """Fit a clone of a scikit-learn estimator, seeding each part that would use the global generator.

    One that takes no ``sample_weight`` is fitted on rows drawn in proportion to their weights.
    """
    from sklearn import base
    from sklearn.dummy import DummyRegressor
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    options = {}
    if weight is not None and np.ptp(weight) > 0:
        name, last = estimator.steps[-1] if isinstance(estimator, Pipeline) else ("", estimator)
        if has_fit_parameter(last, "sample_weight"):
            options[f"{name}__sample_weight".removeprefix("__")] = weight / weight.mean()
        else:
            rows = weight.cumsum().searchsorted((np.arange(len(y)) + 0.5) * weight.mean())
            x = _rows(x, rows)
            y = y[rows]
    if base.is_classifier(estimator) and len(np.unique(y)) < 2:
        return DummyRegressor().fit(x, y)
    fresh = base.clone(estimator)
    unseeded = [
        key for key, value in fresh.get_params().items() if key.endswith("random_state") and value is None
    ]
    return fresh.set_params(**dict.fromkeys(unseeded, seed)).fit(x, y, **options)


def predict_mean(fitted: Any, x: Any) -> np.ndarray:
    """The predicted mean of a regressor, or of a classifier of a 0/1 outcome."""
    values = fitted.predict_proba(x)[:, -1] if is_classifier(fitted) else fitted.predict(x)
    return np.asarray(values).reshape(-1)
