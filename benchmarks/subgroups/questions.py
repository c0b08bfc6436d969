"""Relative effects, guardrails, adjustment, rows within clusters and planning.

An error is a false certificate or bound. The nulls use a scorer that overfits
freely, under one search.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, each_study, run, utility, with_error
from chisel_torch.planning.planting import Pilot, Question


def is_wrong(result, truth):
    """``truth`` is the effect in every region."""
    sign = 1 if result.facts.direction == "above" else -1
    return result.certified and sign * (result.bound - truth) >= 0


def base(rng, n, propensity=0.5):
    return rng.standard_normal((n, 3)), (rng.random(n) < propensity).astype(int)


def lift(rng, n=2000, ratio=1.2, propensity=0.5, risk=None):
    """A constant ratio over a baseline that varies."""
    x, arm = base(rng, n, propensity)
    factor = np.where(arm == 1, ratio, 1.0)
    if risk is None:
        y = rng.gamma(2, np.exp(0.5 * x[:, 0]) * factor)
    else:
        y = rng.random(n) < 2 * risk * expit(x[:, 0]) * factor
    return ct.Study(x, y, arm, propensity, scale="relative")


def guarded(rng, benefit, harms, n=2000):
    """Each guardrail is a 0/1 outcome, whose effect must be below 0.02."""
    x, arm = base(rng, n)
    limits = {f"harm {k} < 0.02": rng.random(n) < 0.2 + arm * harm for k, harm in enumerate(harms)}
    return ct.Study(x, arm * benefit + rng.standard_normal(n), arm, 0.5, guardrails=limits)


def schools(rng, count, by_cluster, few=False, size=None, effect=0.0):
    """Clusters of unequal size, whose levels, effects and slopes of the effect vary around 0."""
    sizes = np.full(count, size) if size else np.ceil(rng.lognormal(2.7, 0.7, count)).astype(int)
    cluster = np.repeat(np.arange(count), sizes)
    x, arm = base(rng, len(cluster))
    if few:  # A column of the clusters themselves lets a region gather in some of them.
        x[:, 1:] = 2 * rng.standard_normal((count, 2))[cluster] + 0.3 * x[:, 1:]
    if by_cluster:
        arm = rng.integers(2, size=count)[cluster]
    level, shift, slope = 0.5 * rng.standard_normal((3, count))[:, cluster]
    y = level + arm * (shift + slope * x[:, 0] + effect * np.sign(x[:, 0])) + rng.standard_normal(len(x))
    return ct.Study(x, y, arm, 0.5, cluster=cluster, within_clusters=True)


def adjusted(rng, n=2000, effect=0.0, only=True):
    x, arm = base(rng, n)
    before = rng.standard_normal(n)
    y = 2 * before + np.abs(before) + arm * effect * (x[:, 0] - 0.5) + rng.standard_normal(n)
    return ct.Study(x, y, arm, 0.5, adjust=before) if only else ct.Study(np.c_[x, before], y, arm, 0.5)


def capped(rng, n=2000):
    x, arm = base(rng, n, 0.7)
    return ct.Study(x, rng.lognormal(0, 2, n) * (rng.random(n) < 0.3), arm, 0.7, cap=20)


#: By name: how a study is drawn, the cutoff, the direction, and the true effect.
NULLS = {
    "A constant lift over a varying baseline": (lift, 0.2, "above", 0.2),
    "2% events at a risk ratio of 0.7": (partial(lift, n=5000, ratio=0.7, risk=0.02), -0.3, "below", -0.3),
    "A lift, with 85% treated": (partial(lift, propensity=0.85), 0.2, "above", 0.2),
    "A lift of 10% events, with 85% treated": (partial(lift, propensity=0.85, risk=0.1), 0.2, "above", 0.2),
    "A true ratio of 4, for the bound": (partial(lift, ratio=4.0, risk=0.03), 2.0, "above", 3.0),
    "A guardrail at its limit, under a strong benefit": (
        partial(guarded, benefit=1, harms=[0.02]),
        0,
        "above",
        -9,
    ),
    "No benefit, under a safe guardrail": (partial(guarded, benefit=0, harms=[-0.15]), 0, "above", 0),
    "Two guardrails, one at its limit": (partial(guarded, benefit=1, harms=[-0.15, 0.02]), 0, "above", -9),
    "A covariate that only adjusts": (adjusted, 0, "above", 0),
    "A capped long tail": (capped, 0, "above", 0),
    **{
        f"{count} clusters, arms by {'cluster' if by_cluster else 'row'}{', a region in few' * few}": (
            partial(schools, count=count, by_cluster=by_cluster, few=few),
            0,
            "above",
            0,
        )
        for count in (40, 200)
        for by_cluster, few in ((True, False), (False, False), (True, True))
    },
}


def nulls(seeds):
    """The default's searches, with a scorer that overfits freely."""
    for name, (draw, cutoff, direction, truth) in NULLS.items():
        errors = [
            study is not None
            and is_wrong(
                run(study, cutoff, seed, direction=direction, scorer=ct.scorers.QuickScorer()), truth
            )
            for seed, study in each_study(seeds, draw)
        ]
        print(f"{name}: {with_error(errors)}", flush=True)


def relative(seeds):
    """The power of one overall test, beside that of the delta method on the log of the ratio."""
    for name, options in (("Revenue", {"ratio": 1.31}), ("10% events", {"ratio": 1.58, "risk": 0.1})):
        ours = []
        delta = []
        for seed, study in each_study(seeds, partial(lift, **options)):
            if study is None:
                ours.append(False)
                continue
            ours.append(run(study, 0.2, seed, strategy=ct.strategies.GlobalTest()).certified)
            treated, control = (study.y[study.treatment == arm] for arm in (1, 0))
            error = np.hypot(*(stats.sem(each) / each.mean() for each in (treated, control)))
            delta.append(np.log(treated.mean() / control.mean() / 1.2) / error > 1.645)
        print(f"{name}: power {with_error(ours)}, and by the delta method {with_error(delta)}", flush=True)


def guardrails(seeds):
    """The drug helps where the first column is high, and harms where the second is. Harm counts as a loss."""
    found = {"default": [], "splitting": []}
    fresh = np.random.default_rng(0).standard_normal((5000, 3))
    for seed, rng in each_seed(seeds):
        x, arm = base(rng, 4000)
        nausea = rng.random(4000) < 0.1 + arm * np.where(x[:, 1] > 0.5, 0.3, -0.03)
        y = arm * np.where(x[:, 0] > 0, 0.45, -0.3) + rng.standard_normal(4000)
        study = ct.Study(x, y, arm, 0.5, guardrails={"nausea < 0.02": nausea})
        gain = np.where(fresh[:, 0] > 0, 0.45, -0.3) - 0.9 * (fresh[:, 1] > 0.5)
        for name, strategy in (("default", None), ("splitting", ct.strategies.DataSplitting(0.5))):
            found[name].append(utility(gain, run(study, 0, seed, strategy=strategy).region.contains(fresh)))
    print("Guardrails:", {name: with_error(each) for name, each in found.items()}, flush=True)


def adjustment(seeds):
    found = {True: [], False: []}
    fresh = adjusted(np.random.default_rng(0), 5000, only=False).x
    for seed in seeds:
        for only, utilities in found.items():
            result = run(adjusted(np.random.default_rng(seed), effect=0.5, only=only), 0, seed)
            utilities.append(utility(fresh[:, 0] - 0.5, result.region.contains(fresh[:, : 4 - only])))
    print(
        f"Adjusting only: {with_error(found[True])}; as an ordinary covariate: {with_error(found[False])}",
        flush=True,
    )


def clusters(seeds):
    fresh = np.random.default_rng(0).standard_normal((5000, 3))
    for shape in ("free", "box"):
        studies = ((seed, schools(rng, 80, True, size=30, effect=1.0)) for seed, rng in each_seed(seeds))
        regions = (run(study, 0, seed, shape=shape).region for seed, study in studies)
        found = [utility(np.sign(fresh[:, 0]), each.contains(fresh)) for each in regions]
        print(f"Rows within 80 clusters of 30, {shape}: {with_error(found)}", flush=True)


def planning(seeds):
    """The size for 80% from a pilot of 500 rows, tried on new rows of the population itself."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200_000, 6))
    y = x[:, 0] + rng.standard_normal(len(x))
    size = ct.plan(ct.Study(x[:500], y[:500]), 0.5, 0.25, progress=False).rows
    population = Pilot(x, pd.DataFrame(), x, x[:, 0], y - x[:, 0])
    question = Question(0.5, 0.25, 0.0, 1.0, 0.5, False)
    trials = ((seed, population.trial(size, question, np.random.default_rng(seed))) for seed in seeds)
    found = [run(study, 0, seed).certified for seed, study in trials]
    print(f"Planning: {size:,} rows, at which new trials certify in {with_error(found)}", flush=True)


RUNS = {nulls: 500, relative: 1000, guardrails: 40, adjustment: 40, clusters: 40, planning: 100}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
