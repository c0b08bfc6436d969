"""Observational data: the confounded arena, ACIC 2016, LaLonde, and confounders in images and texts."""

import time
from functools import cache
from itertools import chain

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_predict

import chisel_torch as ct
from benchmarks import arena
from benchmarks.common import DATA, SEED, chosen_parts, resumed, utility
from chisel_torch.simulation.real import load_digits, load_reviews
from chisel_torch.statistics import doubly_robust

ONE = ct.strategies.Adaptive()


@cache
def pools():
    packaged = arena.packaged_pools()
    return arena.pools() | {name: packaged[name] for name in ("cps", "rand")}


def run(x, y, arm, seed, cutoff=0.0, propensity="estimate", **options):
    return ct.chisel(ct.Study(x, y, arm, propensity), cutoff, seed=seed, progress=False, **options)


def doubly_robust_forest(task, seed):
    """The usual analysis: a forest on doubly robust scores of half of the rows, and a t-test on the rest."""
    both = pd.get_dummies(pd.concat([task.x, task.fresh]), dtype=float)
    x, fresh = np.split(both.fillna(both.median()).fillna(0).to_numpy(float), [task.n])
    y = task.y
    arm = task.treatment
    options = {"n_estimators": 50, "min_samples_leaf": 10, "max_features": 0.3, "random_state": seed}
    chance = cross_val_predict(RandomForestClassifier(**options), x, arm, cv=3, method="predict_proba")[:, 1]
    chance = chance.clip(0.05, 0.95)
    arms = np.zeros((len(y), 2))
    fold = np.arange(len(y)) % 3
    for k, each in np.ndindex(3, 2):
        known = (fold != k) & (arm == each)
        arms[fold == k, each] = RandomForestRegressor(**options).fit(x[known], y[known]).predict(x[fold == k])
    residual = y - arms[np.arange(len(y)), arm]
    score = arms[:, 1] - arms[:, 0] + residual * (arm - chance) / (chance * (1 - chance))
    half = len(y) // 2
    model = RandomForestRegressor(**options | {"min_samples_leaf": 30}).fit(x[:half], score[:half])
    tested = score[half:][model.predict(x[half:]) > 0]
    certified = len(tested) >= 30 and stats.ttest_1samp(tested, 0, alternative="greater").pvalue < 0.05
    return certified & (model.predict(fresh) > 0)


def null(seed):
    """The form none. A second run of the same models has no allowance, as the usual score has none."""
    for task in arena.confounded(pools(), seed, ("none",)):
        study = ct.Study(task.x, task.y, task.treatment, "estimate")
        row = {"group": task.pool, "error": ct.chisel(study, seed=seed, progress=False).certified}
        for key, fitted in study.design.assignment.fits.items():
            study.design.assignment.fits[key] = doubly_robust.Confounding(**vars(fitted) | {"allowance": 0.0})
        everyone = ct.chisel(study, seed=seed, progress=False, strategy=ct.strategies.GlobalTest())
        yield row | {
            "everyone with no allowance": everyone.certified,
            "forest": doubly_robust_forest(task, seed).any(),
        }


def effects(seed):
    for task in arena.confounded(pools(), seed):
        row = {"group": task.pool}
        for name, propensity in (("estimated", "estimate"), ("oracle", task.propensity)):
            start = time.process_time()
            result = run(task.x, task.y, task.treatment, seed, propensity=propensity)
            row[f"seconds, {name}"] = time.process_time() - start
            row[name] = task.utility(result.region.contains(task.fresh))
            row[f"withheld, {name}"] = float(bool(result.doubts))
        yield row | {"forest": task.utility(doubly_robust_forest(task, seed))}


def bent_confounding(rng, n):
    """Covariates, a risk that is a line, a bend and a step of them, and arms that follow the risk."""
    x = rng.standard_normal((n, 4))
    risk = 0.6 * (x[:, 0] + np.abs(x[:, 1]) + (x[:, 2] > 0.5)) - 0.7
    return x, risk, 1 * (rng.random(n) < 0.1 + 0.8 * expit(1.5 * risk))


def designs(seed):
    """No effect, under the other designs that an estimated propensity goes with, and one quick search."""
    rng = np.random.default_rng([SEED, seed])
    x, risk, arm = bent_confounding(rng, 1000)
    weights = rng.lognormal(0.4 * x[:, 0], 0.5)
    studies = {
        "weights": ct.Study(x, risk + rng.standard_normal(len(x)), arm, "estimate", weights=weights),
        "relative": ct.Study(x, rng.gamma(2, np.exp(0.5 * risk)), arm, "estimate", scale="relative"),
    }
    cluster = np.arange(400).repeat(3)
    x, risk, arm = (each[cluster] for each in bent_confounding(rng, 400))
    y = risk + 0.5 * rng.standard_normal(400)[cluster] + rng.standard_normal(len(x))
    studies["clusters"] = ct.Study(x, y, arm, "estimate", cluster=cluster)
    for name, study in studies.items():
        result = ct.chisel(study, scorer=ct.scorers.QuickScorer(), strategy=ONE, seed=seed, progress=False)
        yield {"group": name, "error": result.certified}


def acic(seed):
    """The cutoff is the average effect, which in settings 2 and 3 is everyone's."""
    table = pd.read_csv(DATA / "acic2016.csv.gz")
    x = table.filter(regex="^x_")
    for k in range(1, 6):
        gain = table[f"effect_{k}"] - table[f"effect_{k}"].mean()
        result = run(x, table[f"y_{k}"], table[f"z_{k}"], seed, table[f"effect_{k}"].mean())
        row = {"group": f"setting {k}", "certified": result.certified, "withheld": bool(result.doubts)}
        yield row | ({} if k in (2, 3) else {"utility": utility(gain, result.region.contains(x))})


def lalonde(seed):
    """The treated of the experiment, whose effect was 1,794, against controls from the CPS."""
    import causaldata

    treated = causaldata.nsw_mixtape.load_pandas().data.query("treat == 1")
    table = pd.concat([treated, causaldata.cps_mixtape.load_pandas().data], ignore_index=True)
    result = run(table.loc[:, "age":"re75"].astype(float), table["re78"], table["treat"], seed)
    print(result)
    bound = result.bound if result.certified else np.nan
    yield {
        "group": "LaLonde",
        "certified": result.certified,
        "withheld": bool(result.doubts),
        "bound": bound,
    }


def media(seed):
    """The label drives both the treatment and the outcome, and there is no effect."""
    rng = np.random.default_rng([SEED, seed])
    images, digit = load_digits()
    texts, positive = load_reviews()
    for name, x, label in (
        ("digits", images, digit % 2),
        ("reviews", np.array(texts, dtype=object), positive),
    ):
        rows = np.random.default_rng(0).permutation(len(label))[:1500]
        arm = (rng.random(len(rows)) < np.where(label[rows], 0.7, 0.3)).astype(int)
        result = run(x[rows], label[rows] + rng.standard_normal(len(rows)), arm, seed)
        yield {"group": name, "error": result.certified, "withheld": bool(result.doubts)}


def doubleml(seed):
    """The robustness of everyone's effect, beside DoubleML's RVa under the same models. It needs DoubleML."""
    from doubleml import DoubleMLData, DoubleMLIRM

    rng = np.random.default_rng(seed)
    x = rng.standard_normal((4000, 3))
    arm = (rng.random(len(x)) < expit(0.8 * x[:, 0])).astype(int)
    y = x[:, 0] + rng.uniform(0.2, 1) * arm + rng.standard_normal(len(x))
    theirs = DoubleMLIRM(DoubleMLData.from_arrays(x, y, arm), LinearRegression(), LogisticRegression())
    (rva,) = theirs.fit().sensitivity_analysis(level=0.95).sensitivity_params["rva"]
    options = {"outcome": LinearRegression(), "strategy": ct.strategies.GlobalTest()}
    ours = run(x, y, arm, seed, propensity=LogisticRegression(), **options).robustness
    yield {"group": "DoubleML", "RVa": rva, "distance": abs(ours - rva)}


RUNS = {null: 50, effects: 4, designs: 200, acic: 10, lalonde: 3, media: 10, doubleml: 20}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        table = pd.DataFrame(chain.from_iterable(resumed(part, seeds))).set_index("group").astype(float)
        table = pd.concat([table, table.set_axis(["all"] * len(table))])
        figures = table.groupby(level=0).agg(["mean", "sem"]).round(3)
        print(part.__name__, figures.T.to_string(), sep="\n", flush=True)
