"""False claims against the rest, about ratios and metrics, and with a proxy (docs/error-rates.md).

An error is a false certificate, or any false bound of the curve. Each twin is a plausible but invalid way to
make the same claim.
"""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, run, with_error

COLUMNS = 4
QUICK = {"scorer": ct.scorers.QuickScorer()}


def covariates(rng, n):
    return rng.standard_normal((n, COLUMNS))


def coin(rng, n, chance=0.5):
    return 1.0 * (rng.random(n) < chance)


def constant_effect(rng, n=1000):
    x, arm = covariates(rng, n), coin(rng, n)
    return ct.Study(x, x[:, 0] + 2 * arm + rng.standard_normal(n), arm, 0.5)


def rare_error(rng, n=3000):
    return ct.Study(covariates(rng, n), coin(rng, n, 0.02))


def skewed_loss(rng, n=1500):
    """Its spread grows with a covariate, and its mean does not."""
    x = covariates(rng, n)
    spread = np.where(x[:, 0] > 0.5, 1.2, 0.6)
    return ct.Study(x, rng.lognormal(-(spread**2) / 2, spread))


def rare_events(rng, n=4000):
    arm = coin(rng, n, 0.85)
    return ct.Study(covariates(rng, n), coin(rng, n, 0.03 + 0.03 * arm), arm, 0.85)


def questions(rng, count=300, samples=4):
    """Several samples of each question, whose chances of an error differ."""
    question = np.arange(count).repeat(samples)
    wrong = coin(rng, len(question), rng.beta(1, 3, count)[question])
    return ct.Study(covariates(rng, count)[question], wrong, cluster=question, within_clusters=True)


def more_orders(rng, n=2000, rate=2.0, effect=0.0):
    """The treatment brings half as many orders again, and each is worth the same."""
    x, arm = covariates(rng, n), coin(rng, n)
    orders = rng.poisson(rate * np.exp(0.4 * x[:, 0]) * (1 + 0.5 * arm))
    revenue = rng.gamma(2.0 * orders, 10 + effect / 2 * arm)
    return ct.Study(x, revenue, arm, 0.5, denominator=orders)


def rare_clicks(rng, n=3000):
    x, arm = covariates(rng, n), coin(rng, n, 0.85)
    views = rng.poisson(rng.lognormal(0, 1, n) * (1 + arm))
    return ct.Study(x, rng.binomial(views, 0.03), arm, 0.85, denominator=views)


def errors_a_word(rng, n=1000):
    """An empty reference can have insertions."""
    x = covariates(rng, n)
    words = rng.poisson(4, n) * coin(rng, n, 0.9)
    return ct.Study(x, rng.poisson(0.1 * words + 0.036), denominator=words)


def judged(rng, n=6000, mean=0.3, bias=0.0, agreement=0.9, labelled=0.08):
    """Where the first covariate is high, the judge also finds a share ``bias`` of errors that are none."""
    x = covariates(rng, n)
    wrong = coin(rng, n, mean)
    judge = np.where(coin(rng, n, agreement), wrong, 1 - wrong)
    judge = np.maximum(judge, coin(rng, n, bias * (x[:, 0] > 0.5)))
    return ct.Study(x, np.where(coin(rng, n, labelled), wrong, np.nan), proxy=judge)


REST = {"versus": "rest"}
#: For each null: its study, the cutoff, the true value in every region, and further arguments.
NULLS = {
    "rest: a constant effect of 2": (constant_effect, 0.0, 0.0, REST),
    "rest: a constant error of 2%": (rare_error, 0.0, 0.0, REST),
    "rest: the same, below": (rare_error, 0.0, 0.0, REST | {"direction": "below"}),
    "rest: a skewed loss whose spread varies": (skewed_loss, 0.0, 0.0, REST | {"direction": "below"}),
    "rest: rare events, 85% treated": (rare_events, 0.0, 0.0, REST),
    "rest: four samples of each question": (questions, 0.0, 0.0, REST),
    "rest: bounds, from a cutoff of -0.3": (constant_effect, -0.3, 0.0, REST),
    "ratio: more orders of the same value": (more_orders, 0.0, 0.0, {}),
    "ratio: 85% of denominators are 0": (partial(more_orders, rate=0.12), 0.0, 0.0, {}),
    "ratio: rare clicks, 85% treated": (rare_clicks, 0.0, 0.0, {}),
    "ratio: bounds of a constant effect": (partial(more_orders, effect=2.0), 0.0, 2.0, {}),
    "ratio: against the rest": (partial(more_orders, effect=2.0), 0.0, 0.0, REST),
    "ratio: errors a word, below": (errors_a_word, 0.11, 0.11, {"direction": "below"}),
    "proxy: biased in one slice": (partial(judged, bias=0.4), 0.3, 0.3, {}),
    "proxy: noise": (partial(judged, agreement=0.5), 0.3, 0.3, {}),
    "proxy: nearly always right": (partial(judged, agreement=0.98), 0.3, 0.3, {}),
    "proxy: bounds": (partial(judged, bias=0.4), 0.2, 0.3, {}),
    "proxy: biased, against the rest": (partial(judged, bias=0.4), 0.0, 0.0, REST),
}


def is_false(result, truth):
    sign = 1 if result.facts.direction == "above" else -1
    bounds = [each.bound for each in (*result.findings, *result.nested)]
    return any(sign * (bound - truth) >= 0 for bound in bounds)


def errors(seeds, draw, cutoff, truth, options):
    """Whether each run errs. A study that a check refuses by chance does not."""
    for seed, rng in each_seed(seeds):
        try:
            study = draw(rng)
        except ct.DesignError:
            yield False
        else:
            yield is_false(run(study, cutoff, seed, **options), truth)


def show_nulls(seeds, names, method):
    for name in names:
        draw, cutoff, truth, options = NULLS[name]
        print(f"{name}: {with_error(list(errors(seeds, draw, cutoff, truth, options | method)))}", flush=True)


def quick(seeds):
    """The default searches, with a scorer that takes a tenth of the time."""
    show_nulls(seeds, NULLS, QUICK)


def default(seeds):
    names = [
        "rest: a constant effect of 2",
        "ratio: more orders of the same value",
        "proxy: biased in one slice",
    ]
    show_nulls(seeds, names, {})


def classified(rng, metric, n=2000):
    """The share of positives follows a covariate, and the metric does not."""
    x = covariates(rng, n)
    share = np.where(x[:, 0] > 0, 0.6, 0.15)
    first = coin(rng, n, share)
    if metric == "precision":
        return x, np.where(first, coin(rng, n, 0.8), coin(rng, n, 0.1)), first
    if metric == "f1":
        kind = rng.choice(3, n, p=[0.7, 0.15, 0.15])
        return x, first * (kind != 1), first * (kind != 2)
    return x, first, np.where(first, coin(rng, n, 0.8), coin(rng, n, 0.2))


def metrics(seeds):
    for metric in ("error", "recall", "precision", "false_positive_rate", "f1"):
        found = [
            ct.audit(*classified(rng, metric), metric, seed=seed, progress=False, **QUICK).certified
            for seed, rng in each_seed(seeds)
        ]
        print(f"{metric} is constant: {with_error(found)}", flush=True)


def rest_as_known(region, rest, block):
    """The twin of ``against_the_rest`` takes the estimate of the rest for its true value."""
    lead = region.against(rest.unscale(float(rest.gain.mean())))
    return replace(lead, cutoff=region.cutoff)


def totals_alone(rng):
    """The twin of a ratio asks about its numerator."""
    study = more_orders(rng)
    return ct.Study(study.x, study.y, study.treatment, 0.5)


def judge_alone(rng):
    """The twin of a proxy takes the judge at its word, less its average bias."""
    study = judged(rng, bias=0.4)
    outcome = study.design.outcome
    return ct.Study(study.x, outcome.proxy - (outcome.proxy - outcome.y)[outcome.is_labelled].mean())


def twins(seeds):
    once = QUICK | {"strategy": ct.strategies.DataSplitting()}
    with patch("chisel_torch.core.tested.against_the_rest", rest_as_known):
        print(f"the rest as known: {with_error(list(errors(seeds, constant_effect, 0.0, 0.0, REST | once)))}")
    print(f"the numerator alone: {with_error(list(errors(seeds, totals_alone, 0.0, 0.0, once)))}")
    print(f"the judge alone: {with_error(list(errors(seeds, judge_alone, 0.3, 0.3, once)))}")
    found = []
    for seed, rng in each_seed(seeds):
        x, labels, predictions = classified(rng, "recall")
        found.append(run(ct.Study(x, labels * (1 - predictions)), 0.0, seed, **REST, **once).certified)
    print(f"misses a row for recall: {with_error(found)}")


RUNS = {quick: 500, metrics: 500, default: 500, twins: 500}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
