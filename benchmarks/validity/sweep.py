"""Null studies drawn at random from the product of the designs, to find where two of them clash.

    python -m benchmarks.validity.sweep [--cells 300] [--runs 50] [--confirm 8] [--seed 2026] [--jobs 2]

Each cell is screened with a few runs. The worst are then run again on new seeds, and only those figures are
unbiased. An error is a false certificate, or a bound past the truth. A new
design joins as one more factor. Finished cells are kept in ``--log``, so a sweep can be stopped and resumed.
"""

import argparse
import json
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import chisel_torch as ct
from benchmarks.validity.strained import STRATEGIES, outcome_of
from chisel_torch.scorers import QuickScorer

#: Each outcome's mean under control, and its standard deviation.
OUTCOMES = {
    "normal": (1.0, 1.0),
    "rare": (0.04, 0.2),
    "zero-heavy": (0.16, 0.85),
    "counts": (0.6, 1.3),
    "censored": (0.5, 0.6),
    "tails by arm": (1.0, 7.0),
}
#: A level that is listed twice is twice as likely.
FACTORS = {
    "outcome": list(OUTCOMES),
    "treated": [None, 0.5, 0.5, 0.2, 0.9],
    "by_row": [False, False, True],
    "strata": [None, None, "sites", "blocks"],
    "clusters": [None, None, None, "arm by cluster", "arm by row"],
    "weights": [False, False, True],
    "direction": ["above", "below"],
    # At the truth with no effect, at the truth with one, or short of the truth, which tries the bound.
    "cutoff": ["zero", "shifted", "short"],
    "part": ["all", "all", "a third"],
    "n": [400, 1200, 3600],
    "strategy": list(STRATEGIES),
    "question": [None, None, None, "relative", "guardrail", "adjust", "cap", "within clusters"],
    # Neither is declared. A unit has several rows with its covariates, and a level moves the outcome's mean.
    "repeated": [None, None, None, "a third twice", "five times"],
    "levels": [None, None, None, 300],
}


@dataclass(frozen=True)
class Cell:
    outcome: str
    treated: float | None
    by_row: bool
    strata: str | None
    clusters: str | None
    weights: bool
    direction: str
    cutoff: str
    part: str
    n: int
    strategy: str
    question: str | None
    repeated: str | None = None
    levels: int | None = None

    @classmethod
    def drawn(cls, rng):
        levels = {name: each[rng.integers(len(each))] for name, each in FACTORS.items()}
        if levels["treated"] is None:
            levels |= {"by_row": False, "strata": None}
        if levels["clusters"] or levels["strata"]:
            levels["repeated"] = None
        if levels["cutoff"] == "short" or levels["strategy"] == "everyone":
            levels["part"] = "all"  # Otherwise nothing would be certified, or the truth would vary by region.
        cell = cls(**levels)
        return cell if cell._can_be_asked else replace(cell, question=None)

    @property
    def _can_be_asked(self):
        """Whether the design takes the question, and the truth is still known under it."""
        is_count = self.outcome in ("zero-heavy", "counts")
        has_no_effect = self.treated is not None and self.cutoff == "zero"
        return {
            "relative": has_no_effect and (is_count or self.outcome == "rare"),
            "cap": has_no_effect and is_count,
            "adjust": self.treated is not None,
            "within clusters": self.clusters is not None and self.strata is None,
        }.get(self.question, True)

    def _question(self, rng, x, arm):
        """The arguments of Study that ask it. A guardrail holds with room to spare."""
        harm = (1.0 if arm is None else arm) * -0.5 + rng.standard_normal(len(x))
        return {
            "relative": {"scale": "relative"},
            "guardrail": {"guardrails": {"harm < 0": harm}},
            "adjust": {"adjust": np.sign(x[:, 0]) + rng.standard_normal(len(x))},
            "cap": {"cap": 3},
            "within clusters": {"within_clusters": True},
        }.get(self.question, {})

    @property
    def sign(self):
        return 1 if self.direction == "above" else -1

    @property
    def truth(self):
        """The best mean or effect that any region has."""
        base = OUTCOMES[self.outcome][0]
        if self.treated is None:
            return base
        return 0.0 if self.cutoff == "zero" else 0.25 * base

    @property
    def asked(self):
        base, spread = OUTCOMES[self.outcome]
        arms = 1 if self.treated is None else self.treated * (1 - self.treated)
        short = min(3 * spread / np.sqrt(self.n * arms), 0.8 * base)
        return self.truth - self.sign * short * (self.cutoff == "short")

    def study(self, rng):
        size = 5 if self.clusters else 1
        unit = np.arange(self.n) // size
        x = rng.standard_normal((self.n, 3)) + rng.standard_normal((unit[-1] + 1, 3))[unit] * (size > 1)
        if self.repeated:
            unit = np.arange(self.n) // 5 if self.repeated == "five times" else 3 * np.arange(self.n) // 4
            x = x[unit]
        by_unit = self.clusters == "arm by cluster" or self.repeated
        randomized = unit if by_unit else np.arange(self.n)
        arm, chance, stratum = self._assigned(rng, x, randomized)

        # Each factor has a mean of 1, and with one arm none follows a covariate, so none beats the truth.
        base = OUTCOMES[self.outcome][0]
        mean = base * (
            1 + (0.2 * (size > 1) + 0.5 * bool(self.repeated)) * rng.choice([-1, 1], unit[-1] + 1)[unit]
        )
        if self.levels:
            level = rng.integers(self.levels, size=unit[-1] + 1)[unit]
            x = np.c_[x, level]
            mean = mean * (1 + 0.2 * rng.choice([-1, 1], self.levels)[level])
        harm = self.sign * 0.25 * base * (x[:, 1] < 0.43) * (self.part == "a third")
        if arm is None:
            mean = mean - harm
        else:
            mean *= 1 + 0.1 * np.sign(x[:, 0]) + (0 if stratum is None else 0.1 * (stratum % 3 - 1))
            mean = mean + arm * (self.truth - harm)
        y, follow_up = self._measured(rng, mean.clip(1e-3), x, arm)
        return ct.Study(
            x,
            y,
            arm,
            chance,
            strata=stratum,
            cluster=unit if self.clusters else None,
            weights=rng.lognormal(0.4 * x[:, 2], 0.6) if self.weights else None,
            **follow_up,
            **self._question(rng, x, arm),
        )

    def _assigned(self, rng, x, unit):
        """Each row's arm, its propensity and its stratum. In a stratum, the number treated is fixed."""
        if self.treated is None:
            return None, None, None
        count = unit[-1] + 1
        other = 0.9 if self.treated == 0.5 else 0.5
        if self.strata is None:
            first = x[unit.searchsorted(np.arange(count)), 0]
            chance = np.where(self.by_row & (first > 0), other, self.treated)
            return (rng.random(count) < chance)[unit], chance[unit], None
        size = 10 if self.strata == "blocks" else count // 4
        stratum = np.arange(count) // size
        chance = np.where(self.by_row & (stratum % 2 == 1), other, self.treated)
        place = rng.permuted(np.tile(np.arange(size), (count // size, 1)), axis=1).ravel()
        return (place < (size * chance).round())[unit], chance[unit], stratum[unit]

    def _measured(self, rng, mean, x, arm):
        n = len(mean)
        if self.outcome == "normal":
            return mean + rng.standard_normal(n), {}
        if self.outcome == "rare":
            return rng.random(n) < mean, {}
        if self.outcome == "zero-heavy":
            return (rng.random(n) < mean / np.exp(0.5)) * rng.lognormal(size=n), {}
        if self.outcome == "tails by arm":
            # Rare large values hold half of the mean in the arm that the claim favours, and all in the other.
            large = 0.5 if arm is None else np.where(arm == (self.sign > 0), 0.5, 1.0)
            small = rng.poisson(mean * (1 - large) / 2)
            return 50 * (rng.random(n) < mean * large / 50) + 2 * small, {}
        if self.outcome == "counts":
            return rng.poisson(mean * rng.gamma(0.35, 1 / 0.35, n)), {}
        ends = rng.exponential(size=n) / -np.log(mean.clip(max=0.99))
        leaves = rng.exponential(size=n) / (0.5 * np.exp(0.4 * x[:, 0] * (1 if arm is None else arm)))
        return np.minimum(ends, leaves), {"event": ends <= leaves, "horizon": 1.0}


def rates(cell, seed, runs):
    """The shares of runs that certify, that a check withholds, that err, and that are refused."""
    warnings.simplefilter("ignore", ct.ChiselWarning)
    options = {
        "direction": cell.direction,
        "scorer": QuickScorer(),
        "strategy": STRATEGIES.get(cell.strategy),
    }
    counts = np.zeros(4)
    for run in range(runs):
        try:
            study = cell.study(np.random.default_rng([seed, run]))
            counts[:3] += outcome_of(
                ct.chisel(study, cell.asked, seed=run, progress=False, **options), cell.truth
            )
        except ct.InputError:
            counts[3] += 1
    measures = dict(zip(("certified", "withheld", "error", "refused"), counts / runs, strict=True))
    return {"cell": asdict(cell), "seed": seed, "runs": runs, **measures}


def measured(jobs, given):
    """The rates of each (cell, seed, runs), from the log where it has them."""
    given.log.parent.mkdir(parents=True, exist_ok=True)
    given.log.touch()
    lines = map(json.loads, given.log.read_text().splitlines())
    done = {(Cell(**row["cell"]), row["seed"], row["runs"]): row for row in lines}
    todo = [job for job in jobs if job not in done]
    results = Parallel(given.jobs, return_as="generator")(delayed(rates)(*job) for job in todo)
    with given.log.open("a") as log:
        for job, row in zip(todo, results, strict=True):
            print(json.dumps(row), file=log, flush=True)
            done[job] = row
    return pd.DataFrame([{**done[job]["cell"], **done[job]} for job in jobs]).drop(columns=["cell", "seed"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=300)
    parser.add_argument("--runs", type=int, default=50, help="of each cell, to screen it")
    parser.add_argument("--confirm", type=int, default=8, help="how many of the worst cells to run again")
    parser.add_argument("--confirm-runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--log", type=Path, default=Path("runs/sweep.jsonl"))
    parser.add_argument("--default", action="store_true", help="give every cell the default strategy")
    given = parser.parse_args()
    cells = [Cell.drawn(np.random.default_rng([given.seed, k])) for k in range(given.cells)]
    if given.default:
        cells = [replace(cell, strategy="default") for cell in cells]
    seeds = 2 * (given.seed * 100_000 + np.arange(given.cells))
    screened = measured(
        [(cell, int(seed), given.runs) for cell, seed in zip(cells, seeds, strict=True)], given
    )
    print(screened[["certified", "withheld", "error", "refused"]].agg(["mean", "sem"]).round(4), flush=True)
    for name in FACTORS:
        print(name, screened.groupby(name, dropna=False)["error"].mean().round(3).to_dict(), flush=True)
    worst = screened["error"].nlargest(given.confirm).index
    confirmed = measured([(cells[k], int(seeds[k]) + 1, given.confirm_runs) for k in worst], given)
    print(confirmed.assign(screened=screened["error"][worst].to_numpy()).to_string(index=False))


if __name__ == "__main__":
    main()
