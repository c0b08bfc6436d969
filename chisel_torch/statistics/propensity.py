"""Penalized linear and logistic regressions, for the propensity and the outcome of observational data."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logit

#: The penalties that leave-one-out chooses among, for standardized columns.
_PENALTIES = np.logspace(0.5, 4.5, 9)
#: Enough rows to choose a penalty by.
_MOST_ROWS = 4000
#: A row with a lower chance of one arm has too large a weight for a normal approximation.
_LEAST_CHANCE = 0.05


class Line(NamedTuple):
    """A linear function of standardized columns."""

    slopes: np.ndarray
    intercept: float

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return z @ self.slopes + self.intercept


def best_penalty(z: np.ndarray, y: np.ndarray) -> float:
    """The penalty under which a ridge regression predicts best, by leave-one-out.

    It is scikit-learn's ``RidgeCV`` in a tenth of the time, as every reveal of observational data needs it.
    """
    if len(y) <= 2:
        return float(_PENALTIES[-1])
    some = slice(None, None, math.ceil(len(y) / _MOST_ROWS))
    components = _principal_components(z[some].astype(float))
    centred = (y[some] - y[some].mean())[:, None]
    squares = components**2
    inverse = 1 / (squares.sum(axis=0)[:, None] + _PENALTIES)
    residual = centred - components @ (inverse * (components.T @ centred))
    leverage = squares @ inverse + 1 / len(centred)
    return float(_PENALTIES[np.linalg.norm(residual / (1 - leverage), axis=0).argmin()])


def _principal_components(z: np.ndarray) -> np.ndarray:
    """Each row's score on every component, from the smaller of the two Gram matrices."""
    z = z - z.mean(axis=0)
    if len(z) > z.shape[1]:
        return z @ np.linalg.eigh(z.T @ z).eigenvectors
    values, vectors = np.linalg.eigh(z @ z.T)
    return vectors * np.sqrt(values.clip(0))


def ridge(z: np.ndarray, y: np.ndarray, penalty: float) -> Line:
    from sklearn.linear_model import Ridge

    fit = Ridge(penalty).fit(z, y)
    return Line(fit.coef_, float(fit.intercept_))


def log_odds(z: np.ndarray, treatment: np.ndarray, penalty: float) -> Line:
    """A logistic regression that shrinks about as much as a ridge regression with this ``penalty``."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    share = (treatment.sum() + 0.5) / (len(treatment) + 1)
    if not (len(treatment) and np.ptp(treatment)):
        return Line(np.zeros(z.shape[1]), float(logit(share)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = LogisticRegression(C=1 / (penalty * share * (1 - share))).fit(z, treatment)
    return Line(fit.coef_[0], float(fit.intercept_[0]))


def least_chance(propensity: np.ndarray, treatment: np.ndarray) -> float:
    """The chance of an arm under which a row counts as having had none.

    It is lower where an arm is rare for everyone, its own members included.
    """
    rarer = float(treatment.mean() < 0.5)
    own = np.where(rarer, propensity, 1 - propensity)[treatment == rarer]
    return min(_LEAST_CHANCE, float(np.median(own)) / 4) if len(own) else _LEAST_CHANCE
