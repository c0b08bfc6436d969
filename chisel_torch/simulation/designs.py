"""Scenarios with follow-up times, several treated arms, or survey weights."""

from functools import partial

import numpy as np

from chisel_torch.simulation.base import Draw, Scenario
from chisel_torch.simulation.synthetic import Rng

#: Each kind's rates of censoring under control and treatment. Each leaves about 40% of all rows censored.
_CENSORING = {
    "random": lambda x: (0.81, 0.81),
    "arm": lambda x: (0.25, 1.85),
    "covariate": lambda x: (0.76, 0.88 * np.exp(x[:, 0])),
    "step": lambda x: (0.76, np.where(x[:, 0] > 0.3, 2.4, 0.49)),
    "none": lambda x: (1e-12, 1e-12),
}


def censored(
    rng: Rng,
    n: int,
    censoring: str = "random",
    measure: str = "survival",
    level: float = 0.0,
    slope: float = 0.0,
) -> Draw:
    """Exponential times with a horizon of 1. The first covariate is prognostic, and may drive censoring too.

    Args:
        level, slope: treatment lowers the log hazard by ``level + slope * x[:, 1]``.
    """
    x, arm = rng.standard_normal((n, 5)), rng.integers(2, size=n)
    rates = 0.7 * np.exp(0.8 * x[:, :1] - np.outer(level + slope * x[:, 1], [0, 1]))
    means = np.exp(-rates) if measure == "survival" else -np.expm1(-rates) / rates
    control, treated = _CENSORING[censoring](x)
    ends = rng.exponential(size=n) / rates[np.arange(n), arm]
    leaves = rng.exponential(size=n) / np.where(arm, treated, control)
    options = {"horizon": 1.0, "measure": measure}
    effect = means[:, 1] - means[:, 0]
    return Draw(x, np.minimum(ends, leaves), effect, arm * 1.0, 0.5, event=ends <= leaves, options=options)


def several_arms(
    rng: Rng, n: int, arms: int = 3, helped: str = "different", strength: float = 0.0, equal: bool = True
) -> Draw:
    """Each treated arm helps where a covariate is high, and harms elsewhere.

    Args:
        helped: "different" gives each arm its own covariate. With "same" they share one, and with "doses"
            they share one but differ in strength. With "index" they share the sum of six.
        equal: whether the arms are of one size. Otherwise the last is three times as large as the first.
    """
    x = rng.standard_normal((n, 10))
    chances = np.ones(arms + 1) if equal else np.r_[2.0, np.linspace(1, 3, arms)]
    chances /= chances.sum()
    arm = rng.choice(arms + 1, n, p=chances)
    marker = x[:, :6].sum(axis=1, keepdims=True) / 6**0.5 if helped == "index" else x
    effect = strength * (marker[:, np.arange(arms) * (helped == "different")] - 0.5)
    effect *= np.linspace(2 / 3, 4 / 3, arms) if helped == "doses" else 1.0
    y = x[:, -1] + np.c_[np.zeros(n), effect][np.arange(n), arm] + rng.standard_normal(n)
    return Draw(x, y, effect, arm, dict(enumerate(chances.tolist())), options={"choose_arm": True})


def surveyed(rng: Rng, n: int, spread: float = 0.0, level: float = 0.0, slope: float = 0.0) -> Draw:
    """A group that no covariate marks is half of the rows, and a fifth of the population. Only it gains.

    Its effect is 0.4 and that of the rest -0.1, so rows gain 0.15 on average, and the population nothing.

    Args:
        spread: the standard deviation of a further factor in the log weights.
        level, slope: add ``level + slope * x[:, 0]`` to the effect.
    """
    x, arm, oversampled = rng.standard_normal((n, 5)), rng.integers(2, size=n), rng.random(n) < 0.5
    weights = np.where(oversampled, 1.0, 4.0) * rng.lognormal(0, spread, n)
    effect = level + slope * x[:, 0]
    y = arm * (effect + np.where(oversampled, 0.4, -0.1)) + rng.standard_normal(n)
    return Draw(x, y, effect, arm * 1.0, 0.5, weights=weights)


DESIGNS = {
    "null-censored": Scenario(censored, 2000, null=True),
    "null-arms": Scenario(several_arms, 2000, null=True),
    "null-weights": Scenario(surveyed, 2000, null=True),
    "censored": Scenario(partial(censored, level=-0.1, slope=0.4), 2000),
    "arms": Scenario(partial(several_arms, strength=0.3), 3000),
    "weights": Scenario(partial(surveyed, level=-0.1, slope=0.35), 2000),
}
