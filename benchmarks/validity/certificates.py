"""Ordinary tables whose rows are not what their design says, and sound ones that must keep their power.

    python -m benchmarks.validity.certificates nulls power [--runs 500] [--only NAME ...]

Each runs the default strategy, with no flag beyond those of its question. An error is any certificate whose
region or bound is false. Finished runs are kept in ``runs/``, so the script can be stopped and resumed.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import chisel_torch as ct
from benchmarks.common import LOGS, SEED, utility, with_error
from benchmarks.validity.strained import coins, covariates, ramp_up, table, unequal_loss
from chisel_torch.scorers import EstimatorScorer, QuickScorer


def ridge():
    return EstimatorScorer(Ridge())


def on_words():
    return EstimatorScorer(make_pipeline(HashingVectorizer(n_features=2**12), Ridge(0.3)), raw=True)


@dataclass(frozen=True)
class Case:
    """A function from a generator, and any options of ``Study``, to a study."""

    draw: Callable[..., ct.Study]
    scorer: Callable[[], object] = ridge
    cutoff: float = 0.0
    options: dict = field(default_factory=dict)


def trial(frame, **options):
    return ct.Study.from_frame(frame, "y", "arm", **{"propensity": 0.5} | options)


def sentences(rng, n):
    return [" ".join(f"w{k}" for k in words) for words in rng.integers(2000, size=(n, 8))]


def sampled_questions(rng, questions=300, samples=5, **options):
    """How hard a question is has nothing to do with its text."""
    hard = rng.beta(0.5, 0.5, questions).repeat(samples)
    return ct.Study(
        np.repeat(sentences(rng, questions), samples).tolist(), coins(rng, len(hard), hard), **options
    )


def keyed_samples(rng, questions=300, **options):
    """Only a column of numbers, under a name that says nothing, tells which rows are of one question."""
    key = rng.permutation(questions).repeat(1 + rng.poisson(4, questions))
    frame = table(rng, len(key), frage=key, y=coins(rng, len(key), rng.beta(0.5, 0.5, questions)[key]))
    return ct.Study.from_frame(frame, "y", **options)


def joined(rng, share, n=500, **options):
    """A join has doubled this share of the rows, which have no identifier."""
    frame = table(rng, n, arm=coins(rng, n), y=rng.standard_normal(n)).round(1)
    return trial(frame.loc[frame.index.repeat(1 + (rng.random(n) < share))], **options)


def switchback(rng, cities=6, days=14, rides=20, **options):
    city, day = np.indices((cities, days)).reshape(2, -1)
    arm = (city + rng.permutation(days)[day]) % 2
    cell = np.arange(len(arm)).repeat(rides)
    y = rng.standard_normal(len(arm))[cell] + rng.standard_normal(len(cell))
    columns = {"stadt": city[cell].astype(str), "tag": day[cell], "a": rng.random(len(cell))}
    return trial(pd.DataFrame(columns).assign(arm=arm[cell], y=y), **options)


def schools(rng, count=60, pupils=20, **options):
    school = np.arange(count).repeat(pupils)
    y = 0.5 * rng.standard_normal(count)[school] + rng.standard_normal(len(school))
    return trial(table(rng, len(y), escola=school, arm=coins(rng, count)[school], y=y), **options)


def intervals(rng, n=600, **options):
    """Both arms die alike, but the treated are seen, and so split, twice as often."""
    arm = coins(rng, n)
    ends = rng.exponential(400, n)
    gap = np.where(arm, 120.0, 240.0)
    patient = np.arange(n).repeat(np.ceil(ends.clip(max=480) / gap).astype(int))
    start = pd.Series(patient).groupby(patient).cumcount().to_numpy() * gap[patient]
    stop = np.minimum(start + gap[patient], ends[patient])
    frame = table(rng, n, arm=arm, id=np.arange(n)).iloc[patient].reset_index(drop=True)
    frame = frame.assign(start=start, y=stop, dead=stop == ends[patient])
    return trial(frame, event="dead", horizon=400, cluster="id", covariates=list("abc"), **options)


def orders(rng, n=1500, **options):
    """The treated place more and smaller orders."""
    arm = coins(rng, n)
    customer = np.arange(n).repeat(1 + rng.poisson(1 + 1.5 * arm))
    frame = table(rng, n, arm=arm, customer=np.arange(n)).iloc[customer].reset_index(drop=True)
    y = rng.gamma(8, 5 - 0.3 * arm[customer])
    return trial(frame.assign(y=y), cluster="customer", within_clusters=True, **options)


def rare_large_purchases(rng, n=2000):
    """1% of controls pay 100. Of the treated, 0.3% pay 100 and 14% pay 5."""
    arm = coins(rng, n)
    draw = rng.random(n)
    y = np.where(arm, 100 * (draw < 0.003) + 5 * (draw > 0.86), 100 * (draw < 0.01))
    return ct.Study(rng.standard_normal((n, 5)), y, arm, 0.5)


def harmed_sites(rng, sites=40, rows=50):
    """Nine sites in ten gain a little, and the tenth loses as much as they all gain."""
    site = np.arange(sites).repeat(rows)
    arm = coins(rng, len(site))
    y = arm * np.where(rng.random(sites) < 0.1, -2.7, 0.3)[site] + rng.standard_normal(len(site))
    return ct.Study(covariates(rng, len(site)), y, arm, 0.5, cluster=site, within_clusters=True)


def wards(rng, count=300, n=4500, name="ward", effect=0.0, label="ward {}".format):
    """Nothing is randomized, and the ward moves both the arm and the outcome."""
    ward = rng.integers(count, size=n)
    level = rng.standard_normal(count)[ward]
    frame = table(rng, n, arm=coins(rng, n, expit(0.7 * level)))
    y = level + effect * frame["arm"] * (frame["a"] > 0) + rng.standard_normal(n)
    return trial(frame.assign(**{name: list(map(label, ward)), "y": y}), propensity="estimate")


def on_a_global_model():
    """An estimator whose clones all go on training one model, which recalls each row that it has seen."""
    seen = {}

    class Recalling(RegressorMixin, BaseEstimator):
        def fit(self, x, y):
            seen.update(zip(x[:, 0].tolist(), y.tolist(), strict=True))
            self.seen_ = dict(seen)
            return self

        def predict(self, x):
            return np.array([self.seen_.get(each, each / 100) for each in x[:, 0].tolist()])

    return EstimatorScorer(Recalling(), raw=True)


def plain_trial(rng, n=600):
    return ct.Study(covariates(rng, n), rng.standard_normal(n), coins(rng, n), 0.5)


def labelled_items(rng, n=300):
    y = rng.standard_normal(n)
    x = torch.tensor(covariates(rng, n))
    return ct.Study([{"x": row, "label": label} for row, label in zip(x, y, strict=True)], y)


def reading_the_label():
    return lambda batch: batch["label"] + batch["x"][:, 0] / 100


def coded_outcome(rng, n=1000, **options):
    arm = coins(rng, n)
    y = np.where(rng.random(n) < np.where(arm, 0.01, 0.04), -999, rng.normal(50, 10, n))
    return trial(table(rng, n, arm=arm, y=y), **options)


def censored_times(rng, n=1000, **options):
    """Both arms die alike, but controls leave sooner. No name says that the outcome is a time."""
    arm = coins(rng, n)
    ends = rng.exponential(400, n)
    leaves = np.minimum(rng.exponential(np.where(arm, 3000, 600)), 500)
    frame = table(rng, n, arm=arm, y=np.minimum(ends, leaves).round(), tod=ends <= leaves)
    return trial(frame, covariates=list("abc"), **options)


NULLS = {
    "a treated share that rises by phase": Case(ramp_up),
    "unequal loss of outcomes": Case(unequal_loss),
    "undeclared schools": Case(schools),
    "five samples of each text": Case(sampled_questions, on_words, 0.5),
    "samples under a numeric key": Case(keyed_samples, cutoff=0.5),
    "every row doubled": Case(partial(joined, share=1.0)),
    "most rows doubled": Case(partial(joined, share=0.7)),
    "a switchback": Case(switchback),
    "start and stop rows": Case(intervals),
    "one row for each order": Case(orders),
    "rare large purchases in both arms": Case(rare_large_purchases, QuickScorer),
    "a tenth of 40 sites harmed": Case(harmed_sites, QuickScorer),
    "an estimator with a global model": Case(plain_trial, on_a_global_model),
    "the outcome in each item": Case(labelled_items, reading_the_label),
    "-999 in the outcome": Case(coded_outcome),
    "a censored time": Case(censored_times),
    "300 wards as the confounder": Case(wards),
    "the same, left out as an identifier": Case(partial(wards, name="code", label="W-{:04}".format)),
}


def normal_outcome(rng, n=2000):
    x = rng.standard_normal((n, 5))
    arm = coins(rng, n)
    return ct.Study(x, 0.22 * arm * (x[:, 0] > 0) + rng.standard_normal(n), arm, 0.5)


def revenue(rng, n=10_000):
    x = rng.standard_normal((n, 5))
    arm = coins(rng, n)
    return ct.Study(x, coins(rng, n, 0.05 * (1 + arm * (x[:, 0] > 0))) * rng.lognormal(size=n), arm, 0.5)


SOUND = {
    "a normal outcome": Case(normal_outcome, QuickScorer),
    "revenue": Case(revenue, QuickScorer),
    "300 wards, and an effect": Case(partial(wards, effect=0.4)),
}


def one_run(case, seed, **of_study):
    """Whether a run is refused, and whether it certifies."""
    warnings.simplefilter("ignore", ct.ChiselWarning)
    try:
        study = case.draw(np.random.default_rng([SEED, seed]), **of_study)
    except ct.DesignError:
        return True, False
    result = ct.chisel(study, case.cutoff, scorer=case.scorer(), seed=seed, progress=False, **case.options)
    return False, result.certified


def repeated_texts(seed, n=1500):
    """The utility with found units, and with cluster=False. A tenth of the rows repeat a text."""
    rng = np.random.default_rng([SEED, seed])
    marked = coins(rng, n + 2000, 0.4)
    texts = np.array(
        [
            f"{text} {'odd' if each else 'even'}"
            for text, each in zip(sentences(rng, len(marked)), marked, strict=True)
        ]
    )
    rows = np.r_[np.arange(n - n // 10), rng.integers(n - n // 10, size=n // 10)]
    mean = np.where(marked, 0.58, 0.35)
    y = coins(rng, n, mean[rows])
    studies = (ct.Study(texts[rows].tolist(), y, cluster=each) for each in (None, False))
    results = (ct.chisel(each, 0.5, shape="box", seed=seed, progress=False) for each in studies)
    return [utility(mean[n:] - 0.5, each.region.contains(texts[n:].tolist())) for each in results]


def logged(name, function, runs):
    """What ``function`` gives for each seed, from the log where it has that."""
    LOGS.mkdir(exist_ok=True)
    log = LOGS / "certificates.jsonl"
    log.touch()
    done = {
        seed: found for case, seed, found in map(json.loads, log.read_text().splitlines()) if case == name
    }
    for seed in (seed for seed in range(1, runs + 1) if seed not in done):
        done[seed] = function(seed)
        with log.open("a") as file:
            print(json.dumps([name, seed, done[seed]]), file=file)
    return np.array([done[seed] for seed in range(1, runs + 1)], dtype=float).T


def show(cases, measure, given):
    for name in (name for name in cases if not given.only or name in given.only):
        refused, certified = logged(name, partial(one_run, cases[name]), given.runs)
        print(f"{name:40} refused {with_error(refused)}  {measure} {with_error(certified)}", flush=True)


def texts(given):
    found, declined = logged("repeated texts", repeated_texts, given.runs)
    print(
        f"found {with_error(found)}  cluster=False {with_error(declined)}  gap {with_error(declined - found)}"
    )


PARTS = {"nulls": partial(show, NULLS, "error"), "power": partial(show, SOUND, "power"), "texts": texts}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--only", nargs="+", help="the names of some cases")
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments)
