"""Error rates and coverage of the procedures that go beyond one region, under full and partial nulls."""

import numpy as np

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, run, show_simulation, with_error
from chisel_torch.scorers import BoxScorer, FixedScorer, QuickScorer
from chisel_torch.simulation import scenario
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

ROWS = 800
FAST = Paper(refit=0.3, stride=0.1)


def away_from_the_benefit(x):
    """Cuts the rows that benefit first, so that the whole population is a true claim and the rest false."""
    return 0.1 + 0.01 * x[:, 1] + 0.02 * x[:, 2] - x[:, 0]


def error_rates(seeds):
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
    show_simulation(null, methods, seeds, ["error"])
    methods = {
        name: method | {"scorer": BoxScorer(wrong) if name == "box" else wrong}
        for name, method in methods.items()
    }
    partial = {"partly null": scenario("partly-null", n=ROWS, effect=1.5)}
    show_simulation(partial, methods, seeds, ["error"])
    baseline = {"simultaneous splitting": {"scorer": quick, "strategy": SimultaneousSplitting()}}
    binary = {"binary null": scenario("null-binomial", n=ROWS)}
    show_simulation(null | binary, baseline, seeds, ["error"])


def covered(strategy, truth, seed, rng):
    """Whether each interval of one run covers the ``truth`` of its region."""
    x = rng.standard_normal((ROWS, 3))
    fresh = rng.standard_normal((10_000, 3))
    y = np.maximum(x[:, 0], 0) + rng.standard_normal(ROWS)
    fresh_y = np.maximum(fresh[:, 0], 0) + rng.standard_normal(len(fresh)) * (truth is np.median)
    truths = []

    def watched(chiseler, scorer):
        record = chiseler.interval
        state = {}

        def interval(*arguments, **options):
            truths.append(truth(fresh_y[chiseler.region.contains(fresh)]))
            record(*arguments, **options)

        chiseler.interval = interval
        while strategy.step(chiseler, scorer, state):
            pass

    table = run(ct.Study(x, y), 0, seed, scorer=QuickScorer(), strategy=watched).intervals
    return ((table["lower"] <= truths) & (truths <= table["upper"])).to_numpy()


def coverage(seeds):
    shares = (1.0, 0.6, 0.3)
    cases = {
        "simultaneous": (Intervals(shares), np.mean),
        "pointwise": (Intervals(shares, simultaneous=False), np.mean),
        "medians": (Intervals(shares, estimand=median_interval), np.median),
    }
    for name, (strategy, truth) in cases.items():
        runs = [covered(strategy, truth, seed, rng) for seed, rng in each_seed(seeds)]
        together = with_error([each.all() for each in runs])
        print(f"{name}: all at once {together}, each {with_error([each.mean() for each in runs])}")


RUNS = {error_rates: 1000, coverage: 1000}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
