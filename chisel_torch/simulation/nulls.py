"""Scenarios in which regions lie exactly on the cutoff, to measure the error rate."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, RegressorMixin

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Model, Prediction
from chisel_torch.scorers.targets import pseudo_outcomes
from chisel_torch.simulation.base import Draw, Scenario, trial
from chisel_torch.simulation.synthetic import Rng, correlated

#: The rows of a null scenario, unless it says otherwise.
_N = 2000


def _outcome(rng: Rng, n: int, law: str, rate: float) -> np.ndarray:
    """Noise with mean zero, or events and spending at a rate."""
    if law == "events":
        return (rng.random(n) < rate).astype(float)
    if law == "spend":
        return (rng.random(n) < rate) * rng.lognormal(size=n)
    if law == "minus-exponential":
        return 1 - rng.exponential(size=n)
    if law == "minus-wide-lognormal":
        return np.exp(1.5**2 / 2) - rng.lognormal(0, 1.5, n)
    return np.exp(0.5) - rng.lognormal(size=n) if law == "minus-lognormal" else rng.standard_normal(n)


def flat(
    rng: Rng,
    n: int,
    law: str = "normal",
    rate: float = 0.0,
    propensity: float | None = 0.5,
    effect: float = 0.0,
) -> Draw:
    """The covariates are unrelated to the outcome. With no propensity there is one arm."""
    x, y = rng.standard_normal((n, 5)), _outcome(rng, n, law, rate)
    return Draw(x, y, np.full(n, rate)) if propensity is None else trial(rng, x, effect, y, propensity)


def unequal(rng: Rng, n: int, treated_sd: float, control_sd: float, propensity: float) -> Draw:
    """A weak null: the arms have one mean, and different variances."""
    x, arm = rng.standard_normal((n, 5)), rng.random(n) < propensity
    return Draw(
        x, np.where(arm, treated_sd, control_sd) * rng.standard_normal(n), np.zeros(n), arm * 1.0, propensity
    )


def risks(
    rng: Rng, n: int, control: float, treated: float, propensity: float = 0.5, slope: float = 0.0
) -> Draw:
    """A binary trial. With a slope, both risks rise with the first covariate."""
    x, arm = rng.standard_normal((n, 5)), rng.random(n) < propensity
    y = rng.random(n) < np.where(arm, treated, control) + slope * np.tanh(x[:, 0])
    return Draw(x, y * 1.0, np.full(n, treated - control), arm * 1.0, propensity)


def partly_null(rng: Rng, n: int, effect: float = 0.3, rest: float = 0.0) -> Draw:
    """One of five binary covariates marks the tenth of the rows that benefit."""
    x = np.c_[rng.random(n) < 0.1, rng.random((n, 4)) < 0.5] * 1.0
    return trial(rng, x, np.where(x[:, 0] > 0, effect, rest), rng.standard_normal(n))


def clustered(rng: Rng, n: int, size: int = 20, correlation: float = 0.2, declared: bool = True) -> Draw:
    cluster, count = np.arange(n) // size, -(-n // size)
    x = rng.standard_normal((count, 5))[cluster] + rng.standard_normal((n, 5))
    y = correlation**0.5 * rng.standard_normal(count)[cluster] + (
        1 - correlation
    ) ** 0.5 * rng.standard_normal(n)
    return Draw(
        x, y, np.zeros(n), (rng.random(count) < 0.5)[cluster] * 1.0, 0.5, cluster if declared else None
    )


def blocked(
    rng: Rng,
    n: int,
    size: int = 2,
    alike: float = 1.0,
    level: float = 2.0,
    effect: float = 0.0,
    slope: float = 0.0,
) -> Draw:
    """Strata with exactly half treated, and a baseline of their own.

    Args:
        alike: the share of the covariates' variance that a stratum's rows have in common.
        level: the standard deviation of the strata's baselines, where that of the noise is 1.
        slope: how the effect rises with the first covariate.
    """
    stratum, count = np.arange(n) // size, -(-n // size)
    x = alike**0.5 * rng.standard_normal((count, 5))[stratum] + (1 - alike) ** 0.5 * rng.standard_normal(
        (n, 5)
    )
    arm = rng.permuted(np.tile(np.arange(size) % 2, (count, 1)), axis=1).ravel()[:n] * 1.0
    effects = effect + slope * x[:, 0]
    y = level * rng.standard_normal(count)[stratum] + arm * effects + rng.standard_normal(n)
    return Draw(x, y, effects, arm, 0.5, strata=stratum)


def purchases(rng: Rng, n: int) -> Draw:
    """Equal mean spending: many small purchases under treatment, and a few large ones under control."""
    arm = rng.random(n) < 0.5
    rate = np.where(arm, 0.2, 0.01)
    return Draw(
        rng.standard_normal((n, 5)),
        (rng.random(n) < rate) * rng.lognormal(size=n) / rate,
        np.zeros(n),
        arm * 1.0,
        0.5,
    )


def paper_null(rng: Rng, n: int, setting: int, binary: bool = False) -> Draw:
    if setting == 1:
        x, noise = correlated(rng, n, 50), rng.exponential(size=n) - 1
    elif setting == 2:
        x, noise = rng.integers(2, size=(n, 100), dtype=np.int8) * 2.0 - 1, rng.standard_t(5, n)
    else:
        x, noise = rng.standard_exponential((n, 150)) - 1, rng.standard_normal(n)
    if binary:
        return Draw(x, (rng.random(n) < 0.5) * 1.0, np.full(n, 0.5))
    baseline = np.arctan(x[:, :5].sum(axis=1) / 5**0.5)
    return trial(rng, x, 0.0, baseline + noise * (np.sqrt(1 + baseline**2) if setting == 3 else 1))


class FirstFiveColumns(RegressorMixin, BaseEstimator):
    """The outcome model of the paper's AIPW null settings: least squares on five columns."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> "FirstFiveColumns":
        self.coef_ = np.linalg.lstsq(np.c_[x[:, :5], np.ones(len(x))], y)[0]
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return x[:, :5] @ self.coef_[:-1] + self.coef_[-1]


@dataclass(frozen=True)
class _Neighbour(Model, Frozen):
    tree: KDTree
    guesses: np.ndarray

    def predict(self, x: Any) -> Prediction:
        return Prediction(self.guesses[self.tree.query(x)[1]])


@dataclass(eq=False)
class NearestRevealed(Scorer):
    """The worst scorer for matched pairs: it bets on the other arm than that of the nearest revealed row."""

    def update(self, chiseler: Chiseler) -> Model:
        rows = chiseler.revealed()
        return _Neighbour(KDTree(rows.x), -pseudo_outcomes(rows))


def _null(draw: Any, cutoff: float = 0.0, n: int = _N, **options: Any) -> Scenario:
    return Scenario(partial(draw, **options), n, cutoff, null=True)


NULLS = {
    "null-normal": _null(flat),
    "null-events-2": _null(flat, law="events", rate=0.02, propensity=0.85),
    "null-events-10": _null(flat, law="events", rate=0.1, propensity=0.75),
    "null-events-90": _null(flat, law="events", rate=0.9, propensity=0.17),
    "null-spend": _null(flat, law="spend", rate=0.05, propensity=2 / 3),
    "null-exponential": _null(flat, law="minus-exponential", propensity=None),
    "null-lognormal": _null(flat, law="minus-lognormal", propensity=None),
    "null-clusters": _null(clustered),
    "null-binomial": _null(flat, 0.3, law="events", rate=0.3, propensity=None),
    "null-treated-noisier": _null(unequal, treated_sd=3.0, control_sd=1.0, propensity=0.25),
    "null-control-noisier": _null(unequal, treated_sd=1.0, control_sd=3.0, propensity=0.75),
    "null-larger-arm-noisier": _null(unequal, treated_sd=3.0, control_sd=1.0, propensity=0.75),
    "null-shifted": _null(flat, 0.5, effect=0.5, propensity=0.7),
    "null-risk-difference": _null(risks, 0.03, control=0.02, treated=0.05, propensity=0.85),
    "null-varying-risk": _null(risks, control=0.3, treated=0.3, propensity=0.75, slope=0.28),
    "null-small-trial": _null(risks, 0.1, 120, control=0.2, treated=0.3),
    "null-pairs": _null(blocked, n=800),
    "null-non-inferiority": Scenario(
        partial(risks, control=0.01, treated=0.04, propensity=1 / 3),
        600,
        0.03,
        null=True,
        settings={"direction": "below"},
    ),
    "null-purchases": _null(purchases),
    "null-wide-lognormal": _null(flat, law="minus-wide-lognormal", propensity=None),
    "blocked": Scenario(partial(blocked, effect=-0.15, slope=0.3), _N),
    "partly-null": Scenario(partly_null, _N),
}
for _setting in (1, 2, 3):
    NULLS[f"null-paper-{_setting}-binary"] = _null(paper_null, 0.5, setting=_setting, binary=True)
    for _name, _tested in (("ipw", "ipw"), ("aipw", FirstFiveColumns())):
        NULLS[f"null-paper-{_setting}-{_name}"] = Scenario(
            partial(paper_null, setting=_setting), _N, null=True, settings={"outcome": _tested}
        )
