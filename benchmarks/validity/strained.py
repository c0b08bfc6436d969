"""Studies that strain the guarantee, and sound ones in which it must be kept.

    python -m benchmarks.validity.strained nulls sound cuped findable [--runs 500] [--only NAME ...]

An error is a false certificate, or a bound past the truth. A study that is refused makes none.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.linear_model import Ridge

import chisel_torch as ct
from benchmarks.common import SEED, with_error
from chisel_torch.results.wording import detectable, is_findable
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation import scenario
from chisel_torch.strategies import Adaptive, DataSplitting, GlobalTest

STRATEGIES = {"adaptive": Adaptive(), "splitting": DataSplitting(), "everyone": GlobalTest()}


@dataclass(frozen=True)
class Case:
    """``truth`` is the best mean or effect that any region has."""

    draw: Callable[[np.random.Generator], ct.Study]
    truth: float = 0.0
    options: dict = field(default_factory=dict)


def covariates(rng, n):
    return rng.standard_normal((n, 3))


def coins(rng, n, chance=0.5):
    return 1.0 * (rng.random(n) < chance)


def unequal_risks(rng, n=2000):
    arm = coins(rng, n)
    return ct.Study(covariates(rng, n), coins(rng, n, np.where(arm, 0.1, 0.002)), arm, 0.5)


def propensity_by_row(rng, n=2000):
    x = covariates(rng, n)
    chance = np.where(x[:, 0] > 0, 0.95, 0.5)
    return ct.Study(x, coins(rng, n, 0.05), coins(rng, n, chance), chance)


def skewed_region(rng, n=2000):
    marked = coins(rng, n, 0.15)
    mean = np.where(marked, 0.3 * rng.gamma(0.1, 10, n), 4.0)
    return ct.Study(np.c_[marked, covariates(rng, n)], rng.poisson(mean))


def late_entry(rng, n=1000):
    entry = rng.random(n)
    ends = rng.exponential(1 / 0.7, n)
    leaves = 5 * (1 - entry)
    follow_up = {"event": ends <= leaves, "horizon": 1.0}
    return ct.Study(
        np.c_[entry, covariates(rng, n)], np.minimum(ends, leaves), coins(rng, n), 0.5, **follow_up
    )


def table(rng, n, **columns):
    return pd.DataFrame(covariates(rng, n), columns=list("abc")).assign(**columns)


def unequal_loss(rng, n=2000):
    arm = coins(rng, n)
    y = coins(rng, n)
    lost = (y == 0) & (rng.random(n) < np.where(arm, 0.2, 0.04))
    frame = table(rng, n, arm=arm, y=np.where(lost, np.nan, y))
    return ct.Study.from_frame(frame, "y", "arm", propensity=0.5, missing_outcome="drop")


def ramp_up(rng, n=2000):
    phase = rng.integers(3, size=n)
    arm = coins(rng, n, np.array([0.02, 0.15, 0.5])[phase])
    frame = table(rng, n, arm=arm, y=0.3 * phase + rng.standard_normal(n), phase=phase)
    return ct.Study.from_frame(frame, "y", "arm", propensity="constant", covariates=list("abc"))


def uneven_blocks(rng, blocks=80):
    many = np.arange(blocks) % 2
    arm = rng.permuted(np.arange(12) < (3 + 6 * many)[:, None], axis=1).ravel()
    y = many.repeat(12) + rng.standard_normal(len(arm))
    return ct.Study(covariates(rng, len(arm)), y, arm, 0.5, strata=np.arange(blocks).repeat(12))


def wrong_share(rng, n=2000):
    """The share is off at p = 0.0001, as the treated rows with the worst outcomes were lost."""
    y = np.r_[rng.standard_normal(1087), np.sort(rng.standard_normal(1087))[174:]]
    order = rng.permutation(n)
    return ct.Study(covariates(rng, n), y[order], order >= 1087, 0.5)


def revenue(rng, n, treated, lift, sigma):
    arm = coins(rng, n, treated)
    y = coins(rng, n, 0.05 * (1 + lift * arm)) * rng.lognormal(0, sigma, n)
    return ct.Study(covariates(rng, n), y, arm, treated)


def few_clusters(rng, by_row=False):
    cluster = np.arange(40).repeat(20)
    arm = np.sort(coins(rng, 800).reshape(40, 20)).ravel() if by_row else coins(rng, 40)[cluster]
    y = 0.3 * rng.standard_normal(40)[cluster] + 0.5 * arm + rng.standard_normal(800)
    return ct.Study(covariates(rng, 800), y, arm, 0.5, cluster=cluster)


def small_survival_trial(rng, n=170):
    """Survival is 0.37 under control and 0.85 under treatment. Censoring comes late."""
    arm = coins(rng, n)
    ends = rng.exponential(1 / np.where(arm, 0.16, 1.0))
    leaves = 1.45 * rng.random(n) ** 0.3 * np.where(arm, 1, 3)
    return ct.Study(covariates(rng, n), np.minimum(ends, leaves), arm, 0.5, event=ends <= leaves, horizon=1.0)


def from_catalogue(name, rng):
    found = scenario(name)
    return found.draw(rng, found.n).study()


SOUND = {
    "revenue": Case(partial(revenue, n=20_000, treated=0.5, lift=0.4, sigma=1.2), 0.02 * np.exp(0.72)),
    "40 clusters": Case(few_clusters, 0.5),
    "revenue, 90% treated": Case(
        partial(revenue, n=50_000, treated=0.9, lift=0.6, sigma=1.3), 0.03 * np.exp(0.845)
    ),
    "coins in sorted clusters": Case(partial(few_clusters, by_row=True), 0.5),
    "small survival trial": Case(small_survival_trial, np.exp(-0.16) - np.exp(-1)),
}
NULLS = {
    "unequal risks": Case(unequal_risks, 0.098),
    "propensity by row": Case(propensity_by_row),
    "skewed region": Case(skewed_region, 0.3, {"cutoff": 0.3, "direction": "below"}),
    "late entry": Case(late_entry),
    "unequal loss": Case(unequal_loss, options={"scorer": Ridge()}),
    "ramp-up": Case(ramp_up, options={"scorer": Ridge()}),
    "uneven blocks": Case(uneven_blocks),
    "wrong share": Case(wrong_share),
    **{
        name: Case(partial(from_catalogue, f"null-{name}"))
        for name in ("purchases", "lognormal", "wide-lognormal")
    },
}


def outcome_of(result, truth):
    """Whether a run certified, whether a check withheld a certificate, and whether it erred."""
    sign = 1 if result.settings["direction"] == "above" else -1
    wrong = any(sign * (each.bound - truth) >= -1e-12 for each in (*result.findings, *result.nested))
    return result.certified, bool(result.doubts), wrong


def one_run(case, strategies, seed, run):
    warnings.simplefilter("ignore", ct.ChiselWarning)
    try:
        study = case.draw(np.random.default_rng([seed, run]))
    except ct.DesignError:
        return [(False, True, False)] * len(strategies)
    options = {"scorer": QuickScorer(), "seed": run, "progress": False, **case.options}
    return [
        outcome_of(ct.chisel(study, strategy=STRATEGIES[name], **options), case.truth) for name in strategies
    ]


def repeated(function, given, *arguments):
    calls = (delayed(function)(*arguments, given.seed, run) for run in range(given.runs))
    return np.array(Parallel(given.jobs)(calls))


def error_rates(cases, given):
    for name in given.only or cases:
        if name not in cases:
            continue
        found = repeated(one_run, given, cases[name], given.strategies)
        for strategy, (certified, lost, error) in zip(
            given.strategies, found.transpose(1, 2, 0), strict=True
        ):
            print(
                f"{name:26} {strategy:10} error {with_error(error)}  certified {with_error(certified)}  "
                f"refused or withheld {with_error(lost)}",
                flush=True,
            )


#: Revenue as a function of last period's and of standard normal noise, and a lift for a power near 80%.
REVENUES = {
    "in proportion": (lambda before, noise: before * np.exp(0.5 * noise), 0.11),
    "correlated logs": (lambda before, noise: before**0.8 * np.exp(0.6 * noise), 0.115),
    "added noise": (lambda before, noise: before + np.exp(0.8 * noise), 0.045),
}


def against_cuped(name, seed, run, n=2000):
    warnings.simplefilter("ignore", ct.ChiselWarning)
    rng = np.random.default_rng([seed, run])
    formula, lift = REVENUES[name]
    before = rng.lognormal(0, 1.2, n)
    arm = coins(rng, n)
    y = formula(before, rng.standard_normal(n)) * (1 + lift * arm)
    adjusted = y - np.cov(y, before)[0, 1] / before.var(ddof=1) * before
    cuped = stats.ttest_ind(adjusted[arm == 1], adjusted[arm == 0], equal_var=False, alternative="greater")
    study = ct.Study(np.c_[before, covariates(rng, n)], y, arm, 0.5)
    return ct.chisel(study, strategy=GlobalTest(), seed=run, progress=False).certified, cuped.pvalue < 0.05


def cuped(given):
    for name in REVENUES:
        ours, theirs = repeated(against_cuped, given, name).T * 1.0
        print(f"{name:16} ours {with_error(ours)}  CUPED {with_error(theirs)}", end="  ")
        print(f"behind by {with_error(theirs - ours)}", flush=True)


#: The rows, the columns, the rate of events (or None for a normal outcome), and the subgroup's share.
FINDABLE = [(400, 5, None, 0.5), (400, 50, None, 0.5), (2000, 5, None, 0.1), (2000, 50, None, 0.1)]
FINDABLE += [(1000, 10, 0.3, 0.5), (8000, 10, 0.05, 0.5)]


def finds_what_it_says(n, columns, rate, size, seed, run):
    """Plant the effect that a run with none says it would have found, where one covariate is high."""
    warnings.simplefilter("ignore", ct.ChiselWarning)
    rng = np.random.default_rng([seed, run])
    n = round(1.05 * n)  # So that noise in the skewness leaves the sentence in.

    def trial(effect):
        x = rng.standard_normal((n, columns))
        arm = coins(rng, n)
        mean = arm * effect * (x[:, 0] > stats.norm.isf(size))
        y = mean + rng.standard_normal(n) if rate is None else coins(rng, n, rate + mean)
        return ct.chisel(ct.Study(x, y, arm, 0.5), seed=run, progress=False)

    try:
        while (empty := trial(0.0)).certified:
            pass
        return is_findable(empty, size), trial(detectable(empty, size)).certified
    except ct.DesignError:  # A check refuses a sound study now and then, and it says nothing.
        return False, False


def findable(given):
    for setting in FINDABLE:
        said, found = repeated(finds_what_it_says, given, *setting).T
        print(
            f"rows, columns, rate, share {setting}: said {with_error(said)}, found {with_error(found[said])}",
            flush=True,
        )


PARTS = {
    "nulls": partial(error_rates, NULLS),
    "sound": partial(error_rates, SOUND),
    "cuped": cuped,
    "findable": findable,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", nargs="+", help="the names of some cases")
    parser.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=list(STRATEGIES))
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments)
