"""The error of regions that are tested together, on skewed, rare, clustered and censored outcomes."""

from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
from scipy import stats

from benchmarks.common import SEED, chosen_parts, show_simulation
from chisel_torch.scorers import Model, Prediction, Scorer
from chisel_torch.simulation import scenario, simulate
from chisel_torch.strategies import Together

NULLS = [
    "normal",
    "events-2",
    "events-90",
    "spend",
    "exponential",
    "lognormal",
    "purchases",
    "clusters",
    "pairs",
    "weights",
]
#: No overall test takes a part of alpha, so that the family has all of it.
ALONE = Together(0.3)


@dataclass(frozen=True)
class Scattered(Model):
    """Its draws have nothing in common, so its family is as costly as one of its size can be."""

    cutoff: float
    slopes: np.ndarray
    never_changes = True

    def predict(self, x):
        return Prediction(np.full(len(x), self.cutoff), np.ones(len(x)))

    def predict_with_draws(self, x):
        return self.predict(x), x @ self.slopes - 1


class Scattering(Scorer):
    def update(self, chiseler):
        return Scattered(
            chiseler.cutoff, chiseler.rng("draws").standard_normal((*chiseler.schema.shape, 100))
        )


def all_of_alpha(sample, regions, alpha, *rest):
    """The invalid twin of ``joint_bar``."""
    return stats.norm.isf(alpha)


def scattered(seeds):
    nulls = {name: scenario(f"null-{name}") for name in NULLS} | {"censored": scenario("null-censored")}
    nulls["an effect, for the bound"] = scenario("constant", effect=0.25)
    method = {"scattered": {"scorer": Scattering(), "strategy": ALONE}}
    show_simulation(nulls, method, seeds, ["bound_error"])


def twin(seeds):
    method = {"twin": {"scorer": Scattering(), "strategy": ALONE}}
    with patch("chisel_torch.core.family.joint_bar", all_of_alpha):
        table = simulate({"normal": scenario("null-normal")}, method, len(seeds), SEED, progress=False)
    print(table[["scenario", "runs", "error", "error_se"]].round(3).to_string(index=False))


def default(seeds):
    """Every bound of the curve counts. Where there is an effect, each of them is at stake."""
    nulls = {name: scenario(f"null-{name}") for name in ("events-2", "lognormal", "clusters", "censored")}
    nulls["a constant effect"] = scenario("constant", effect=0.4)
    show_simulation(nulls, {"default": {}}, seeds, ["bound_error"])


def shapes(seeds):
    nulls = {"lognormal": scenario("null-lognormal"), "a constant effect": scenario("constant", effect=0.4)}
    methods = {"points": {"shape": "points"}, "a budget": {"max_share": 0.2}}
    show_simulation(nulls, methods, seeds, ["bound_error"])


RUNS = {scattered: 400, twin: 100, default: 500, shapes: 200}


if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
