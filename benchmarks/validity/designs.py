"""Error, power and false alarms on the designs of real trials."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, each_study, run, show_simulation, utility, with_error
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation import Draw, scenario, trial
from chisel_torch.simulation.nulls import NearestRevealed, blocked
from chisel_torch.strategies import Adaptive, DataSplitting, GlobalTest, Paper, Searches

FAST = Paper(refit=0.3, stride=0.1)


def blocks(seeds):
    """A score that follows the nearest revealed row, which in a block tells a masked row's arm."""
    sizes = {f"blocks of {size}": scenario("null-pairs", size=size) for size in (2, 4, 20)}
    sizes |= {"10 sites": scenario("null-pairs", size=80), "loose pairs": scenario("null-pairs", alike=0.9)}
    sizes["unrelated blocks of 4"] = scenario("null-pairs", size=4, alike=0.0)
    strategies = {"splitting": DataSplitting(), "adaptive": Adaptive(), "default": Searches()}
    methods = {name: {"scorer": NearestRevealed(), "strategy": each} for name, each in strategies.items()}
    show_simulation(sizes, methods, seeds, ["error"])


def varying_effects(seeds):
    """Loosely matched pairs, which cuts split. The bound is judged against the region's mean over rows."""
    cases = {"loose pairs": scenario("blocked", n=800, alike=0.5, slope=0.8, level=0.5)}
    methods = {"quick": {"scorer": QuickScorer(), "strategy": FAST}}
    show_simulation(cases, methods, seeds, ["power", "bound_error"])


def cost_of_blocks(seeds):
    """Permuted blocks of four that are unrelated to the covariates, declared and not, under one search."""
    utilities = []
    for seed, rng in each_seed(seeds):
        draw, fresh = (
            blocked(rng, n, size=4, alike=0.0, level=0.0, effect=-0.15, slope=0.3) for n in (2000, 4000)
        )
        studies = draw.study(), ct.Study(draw.x, draw.y, draw.treatment, 0.5)
        regions = (run(study, 0, seed, strategy=Adaptive()).region for study in studies)
        utilities.append([utility(fresh.effect, each.contains(fresh.x)) for each in regions])
    declared, ignored = np.transpose(utilities)
    print(f"blocks of four: declared {with_error(declared)}, not {with_error(ignored)}", end=", ")
    print(f"a lead of {with_error(declared - ignored)}", flush=True)


def by_regression(draw):
    """One-sided, on the arm and the strata or else the first covariate, with HC1 errors for the latter."""
    arm, y, n = draw.treatment, draw.y, len(draw.y)
    if draw.strata is not None:
        arm, y = (
            each - pd.Series(each).groupby(draw.strata).transform("mean").to_numpy() for each in (arm, y)
        )
        slope, freedom = arm @ y / (arm @ arm), n - draw.strata.max() - 2
        return slope / np.sqrt(((y - slope * arm) ** 2).sum() / freedom / (arm @ arm)) > stats.t.isf(
            0.05, freedom
        )
    design = np.c_[arm, np.ones(n), draw.x[:, 0]]
    solver = np.linalg.pinv(design)
    return (
        solver[0] @ y / np.linalg.norm(solver[0] * (y - design @ solver @ y)) > 1.645 * (n / (n - 3)) ** 0.5
    )


def by_welch(draw):
    arms = (draw.y[draw.treatment == arm] for arm in (1, 0))
    return stats.ttest_ind(*arms, equal_var=False, alternative="greater").pvalue < 0.05


def noisier(rng, n=800):
    arm = rng.random(n) < 0.75
    y = np.where(arm, 2, 1) * rng.standard_normal(n) + 0.265 * arm
    return Draw(rng.standard_normal((n, 5)), y, np.full(n, 0.265), arm * 1.0, 0.75)


def prognostic(rng, n=800, shift=0.5):
    x, arm = rng.standard_normal((n, 5)), rng.random(n) < 0.5
    risk = [expit(2.5 * x[:, 0] + shift * each) for each in (0, 1)]
    return Draw(x, 1.0 * (rng.random(n) < np.where(arm, risk[1], risk[0])), risk[1] - risk[0], arm * 1.0, 0.5)


def study_of(draw_from, rng):
    return draw_from(rng).study()


def power(seeds):
    """One test of the whole population, beside the standard analysis of the same rows."""
    cases = {
        "sites": (lambda rng: blocked(rng, 800, size=80, alike=0.0, effect=0.176), by_regression),
        "pairs": (lambda rng: blocked(rng, 800, alike=0.0, effect=0.176), by_regression),
        "matched pairs": (lambda rng: blocked(rng, 800, effect=0.176), by_regression),
        "larger arm noisier": (noisier, by_welch),
        "strong covariate": (prognostic, by_regression),
        "strong covariate, no effect": (lambda rng: prognostic(rng, shift=0.0), by_regression),
    }
    for name, (draw_from, standard) in cases.items():
        ours = [
            study is not None and run(study, 0, seed, strategy=GlobalTest()).certified
            for seed, study in each_study(seeds, partial(study_of, draw_from))
        ]
        theirs = [standard(draw_from(rng)) for _, rng in each_seed(seeds)]
        print(f"{name}: ours {with_error(ours)}, standard {with_error(theirs)}", flush=True)


def bounds(seeds):
    """How often a bound is too high, where the effect is the same for all and most runs certify."""
    cases = {
        "robust": scenario("constant", effect=0.25),
        "binomial": scenario("null-binomial", n=500, cutoff=0.22),
        "hypergeometric": scenario("null-varying-risk", n=500, treated=0.45, slope=0.0),
    }
    cases = {name: ct.simulation.Scenario(each.draw, each.n, each.cutoff) for name, each in cases.items()}
    strategies = {"adaptive": Adaptive(), "paper": FAST, "splitting": DataSplitting()}
    strategies["closed testing"] = ct.strategies.ClosedTesting(subgroups=2)
    methods = {name: {"scorer": QuickScorer(), "strategy": each} for name, each in strategies.items()}
    show_simulation(cases, methods, seeds, ["power", "bound_error"])


def intervals(seeds):
    for name in ("null-events-2", "null-spend"):
        misses = []
        for seed, study in each_study(seeds, partial(study_of, partial(scenario(name).draw, n=600))):
            if study is None:
                continue
            chiseler = ct.Chiseler(study, seed=seed)
            chiseler.interval(0.05)
            (row,) = chiseler.finish().estimates
            misses.append(not row["lower"] <= 0 <= row["upper"])
        print(f"95% intervals on 600 rows of {name} miss {with_error(misses)}", flush=True)


def sound_trial(rng, kind):
    n = 40 if kind == "40 rows" else 600
    x = pd.DataFrame(rng.standard_normal((n, 300 if kind == "300 covariates" else 5)))
    x = x.assign(
        age=rng.integers(18, 90, n), cost=np.where(rng.random(n) < 0.2, np.nan, rng.lognormal(size=n))
    )
    x["site"] = rng.integers(150 if kind == "150 categories" else 4, size=n).astype(str)
    draw, design = trial(rng, x, 0.0, rng.standard_normal(n), 0.15 if kind == "15% treated" else 0.5), {}
    arm = draw.treatment
    if kind == "blocks of two":
        arm, design = blocked(rng, n).treatment, {"strata": np.arange(n) // 2}
    elif kind == "clusters":
        arm, design = arm[::10].repeat(10), {"cluster": np.arange(n) // 10}
        x["size"] = rng.integers(50, size=n // 10).repeat(10)
    return ct.Study(x, draw.y, arm, draw.propensity, **design)


def false_alarms(seeds):
    for kind in ("300 covariates", "150 categories", "40 rows", "15% treated", "blocks of two", "clusters"):
        studies = each_study(seeds, partial(sound_trial, kind=kind))
        alarms = [study is None or bool(study.notes) for _, study in studies]
        print(f"false alarms, {kind}: {with_error(alarms)}", flush=True)


RUNS = {
    blocks: 500,
    varying_effects: 500,
    cost_of_blocks: 60,
    power: 1000,
    bounds: 500,
    intervals: 2000,
    false_alarms: 500,
}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
