"""Error rates and coverage of the procedures that go beyond one region, under full and partial nulls."""

import sys
import warnings

import numpy as np

import chisel_torch as ct
from chisel_torch.scorers import BoxScorer, FixedScorer, QuickScorer
from chisel_torch.simulation import scenario, simulate
from chisel_torch.statistics import median_interval
from chisel_torch.strategies import (
    Adaptive,
    Bonferroni,
    ByColumn,
    ClosedTesting,
    CrossScreening,
    Intervals,
    Paper,
    SimultaneousSplitting,
)

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
SEED, ROWS = 2026, 800
FAST = Paper(refit=0.3, stride=0.1)


def away_from_the_benefit(x):
    """Cuts the rows that benefit first, so that the whole population is a true claim and the rest false."""
    return 0.1 + 0.01 * x[:, 1] + 0.02 * x[:, 2] - x[:, 0]


def error_rates():
    quick, wrong = QuickScorer(), FixedScorer(away_from_the_benefit)
    strategies = {
        "bonferroni": Bonferroni(base=FAST),
        "cross-screening": CrossScreening(0, 0.5, FAST),
        "closed testing": ClosedTesting(subgroups=2),
        "adaptive": Adaptive(),
        "lexicographic": Paper(refit=0.3, stride=0.1, then_by=(ByColumn(1),), tiebreak=True),
    }
    methods = {name: {"scorer": quick, "strategy": strategy} for name, strategy in strategies.items()}
    methods["box"] = {"scorer": BoxScorer(None), "strategy": FAST}
    null = {"null": scenario("null-normal", n=ROWS)}
    print(
        simulate(null, methods, RUNS, SEED, log="runs/procedures.jsonl", progress=False).iloc[:, :5].round(4)
    )
    methods = {
        name: method | {"scorer": BoxScorer(wrong) if name == "box" else wrong}
        for name, method in methods.items()
    }
    partial = {"partly null": scenario("partly-null", n=ROWS, effect=1.5)}
    print(
        simulate(partial, methods, RUNS, SEED, log="runs/procedures.jsonl", progress=False)
        .iloc[:, :5]
        .round(4)
    )
    baseline = {"simultaneous splitting": {"scorer": quick, "strategy": SimultaneousSplitting()}}
    binary = {"binary null": scenario("null-binomial", n=ROWS)}
    print(
        simulate(null | binary, baseline, RUNS, SEED, log="runs/procedures.jsonl", progress=False)
        .iloc[:, :5]
        .round(4)
    )


def coverage(strategy, truth):
    """The share of runs in which all intervals cover, and the share of all intervals that do."""
    covered = []
    for run in range(RUNS):
        rng = np.random.default_rng([SEED, run])
        x, fresh = rng.standard_normal((ROWS, 3)), rng.standard_normal((10_000, 3))
        y = np.maximum(x[:, 0], 0) + rng.standard_normal(ROWS)
        fresh_y = np.maximum(fresh[:, 0], 0) + rng.standard_normal(len(fresh)) * (truth is np.median)
        truths = []

        def watched(chiseler, scorer, fresh=fresh, fresh_y=fresh_y, truths=truths):
            record, state = chiseler.interval, {}

            def interval(*arguments, **options):
                truths.append(truth(fresh_y[chiseler.region.contains(fresh)]))
                record(*arguments, **options)

            chiseler.interval = interval
            while strategy.step(chiseler, scorer, state):
                pass

        table = ct.chisel(
            ct.Study(x, y), scorer=QuickScorer(), strategy=watched, seed=run, progress=False
        ).intervals
        covered.append(((table["lower"] <= truths) & (truths <= table["upper"])).to_numpy())
    together, each = np.array([run.all() for run in covered]), np.array([run.mean() for run in covered])
    return [f"{values.mean():.4f} ({values.std() / RUNS**0.5:.4f})" for values in (together, each)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ct.ChiselWarning)
    error_rates()
    shares = (1.0, 0.6, 0.3)
    print("coverage: all together, each")
    print("simultaneous", *coverage(Intervals(shares), np.mean))
    print("pointwise", *coverage(Intervals(shares, simultaneous=False), np.mean))
    print("median", *coverage(Intervals(shares, estimand=median_interval), np.median))
