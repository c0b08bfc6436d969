"""Each repair keeps the error on the study that needs it, and the twin without that repair does not.

The studies are those of benchmarks/validity, which measure them with more runs.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import pytest
from helpers import margin, rng

import chisel_torch as ct
from benchmarks.validity import strained, sweep
from chisel_torch.simulation import scenario

pytestmark = pytest.mark.filterwarnings("ignore::chisel_torch.ChiselWarning")

CLUSTERS_OF_BOTH_ARMS = sweep.Cell(
    "rare", 0.9, False, None, "arm by row", False, "above", "zero", "all", 400, "", None
)


def zero_heavy(generator, n=600):
    y = strained.coins(generator, n, 0.05) * generator.lognormal(-0.72, 1.2, n)
    return ct.Study(strained.covariates(generator, n), y)


def always(value):
    return lambda *arguments: value


#: For each repair: the study, the strategy, the runs, and what the twin has in the place of the repair.
REPAIRS = {
    "the noise in the total of events": (
        strained.NULLS["unequal risks"],
        "everyone",
        400,
        {"statistics.discrete._Table.error_from_total": always(0.0)},
    ),
    "the variance with a propensity by row": (
        strained.NULLS["propensity by row"],
        "adaptive",
        300,
        {"statistics.variance.counts_evenly": always(True)},
    ),
    "the understated skew": (
        strained.Case(zero_heavy, 0.05, {"cutoff": 0.05, "direction": "below"}),
        "everyone",
        600,
        {"statistics.normal._UNDERSTATEMENT": 0.0, "core.approximation.Approximation.stress": always(None)},
    ),
    "one more unit like the worst": (
        strained.NULLS["purchases"],
        "adaptive",
        200,
        {"core.approximation.Approximation.stress": always(None)},
    ),
    "the variance that clusters of both arms hide": (
        strained.Case(CLUSTERS_OF_BOTH_ARMS.study),
        "everyone",
        200,
        {
            "core.tested.TestedOutcome._by_row": always(None),
            "core.approximation.Approximation.stress": always(None),
        },
    ),
    "unequal loss": (
        strained.NULLS["unequal loss"],
        "everyone",
        30,
        {"data.from_frame.unequal_loss": always(None)},
    ),
    "a share that follows an unused column": (
        strained.NULLS["ramp-up"],
        "everyone",
        30,
        {"designs.assignments.balance._is_of_the_design": always(False)},
    ),
    "the spread of small blocks": (
        strained.NULLS["uneven blocks"],
        "everyone",
        30,
        {"designs.assignments.balance.spread_evidence": always(0.0)},
    ),
    "a sample ratio mismatch": (
        strained.NULLS["wrong share"],
        "everyone",
        30,
        {"designs.assignments.balance._MISMATCH_P": 6e-5},
    ),
}


def rates(case, strategy, runs):
    """The shares of runs that certify, that a check refuses or withholds, and that err."""
    return np.mean([strained.one_run(case, [strategy], 0, run)[0] for run in range(runs)], axis=0)


@pytest.mark.parametrize("name", REPAIRS)
@pytest.mark.long(
    "the variance with a propensity by row",
    "one more unit like the worst",
    "the noise in the total of events",
    "the variance that clusters of both arms hide",
)
def test_the_error_is_kept_only_with_the_repair(name, monkeypatch):
    case, strategy, runs, twin = REPAIRS[name]

    def errs_too_often():
        errors = accumulate(int(strained.one_run(case, [strategy], 0, run)[0][2]) for run in range(runs))
        return any(count > runs * (0.05 + margin(runs)) for count in errors)

    assert not errs_too_often()
    for target, value in twin.items():
        monkeypatch.setattr(f"chisel_torch.{target}", value)
    assert errs_too_often()


@pytest.mark.long
def test_the_standard_error_allows_for_rows_that_enter_too_late_only_with_the_repair(monkeypatch):
    """The error rate is too close to its twin's for a quick test, so this judges the z-statistics' spread."""

    studies = []
    for run in range(300):
        with suppress(ct.DesignError):
            studies.append(strained.late_entry(rng(run), 600))
    assert len(studies) > 295

    def spread():
        options = {"scorer": strained.QuickScorer(), "strategy": strained.GlobalTest(), "progress": False}
        rows = [ct.chisel(study, **options).tests[0] for study in studies]
        return np.std([1.645 * estimate / critical for _, _, estimate, critical, *_ in rows])

    limit = 1 + 2.5 / (2 * 300) ** 0.5
    assert spread() < limit
    monkeypatch.setattr("chisel_torch.designs.outcomes.survival.Transformed.inflation", always(1.0))
    assert spread() > limit


@pytest.mark.parametrize(
    ("draw", "truth", "runs"),
    [
        (partial(strained.propensity_by_row, n=600), 0.0, 400),
        (lambda generator: scenario("null-wide-lognormal").draw(generator, 200).study(), 0.0, 400),
    ],
    ids=["events with a propensity by row", "a long tail"],
)
@pytest.mark.long("propensity", "a long tail")
def test_an_interval_covers_only_with_the_robust_tests_allowance(draw, truth, runs, monkeypatch):
    def misses():
        rows = []
        for run in range(runs):
            chiseler = ct.Chiseler(draw(rng(run)))
            chiseler.interval(0.05)
            rows += chiseler.finish().estimates
        return np.mean([not row["lower"] <= truth <= row["upper"] for row in rows])

    assert misses() <= 0.05 + margin(runs)
    monkeypatch.setattr(
        "chisel_torch.statistics.intervals._not_rejected", lambda sample, alpha, mean, end: end
    )
    monkeypatch.setattr("chisel_torch.statistics.intervals.pooling", always(1.0))
    assert misses() > 0.05 + margin(runs)


@pytest.mark.parametrize("name", strained.SOUND)
@pytest.mark.long
def test_a_sound_study_is_seldom_refused_or_withheld(name):
    runs = 20 if "revenue" in name else 60
    certified, lost, _ = rates(strained.SOUND[name], "adaptive", runs)
    assert certified > 0.5 and lost <= 0.05 + margin(runs)


@pytest.mark.long
def test_each_cell_of_the_sweep_has_its_stated_truth():
    """The estimate for everyone is unbiased, so an error in a cell is the product's and not the sweep's."""
    errors = []
    for k in range(60):
        cell = replace(sweep.Cell.drawn(rng(k)), part="all", n=3600)
        if cell.question == "relative":  # It has no interval, and is asked only where there is no effect.
            cell = replace(cell, question=None)
        chiseler = ct.Chiseler(cell.study(rng(k)), 0.01)
        chiseler.interval(0.05)
        (row,) = chiseler.finish().estimates
        errors.append(not row["lower"] <= cell.truth <= row["upper"])
    assert np.mean(errors) <= 0.05 + margin(60)
