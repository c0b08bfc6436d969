"""Utility on real covariates: the arena and benchtm, with every method on the same trials.

    python -m benchmarks.subgroups.real_covariates packaged default splitting --seeds 1 4 --jobs 2
    python -m benchmarks.subgroups.real_covariates arena default reseeded one box --seeds 1 3
    python -m benchmarks.subgroups.real_covariates benchtm default splitting ancova --seeds 1 15
    python -m benchmarks.subgroups.real_covariates survival default splitting --seeds 1 25

Each run is appended to ``--log``, so a benchmark can be stopped and resumed. The forest needs EconML.
"""

import argparse
import base64
import itertools
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr
from tqdm import tqdm

import chisel_torch as ct
from benchmarks import arena
from benchmarks.common import DATA, utility, with_error

#: benchtm's rows: the outcome, the size, and whether the cutoff is the average effect and not 0.
SETTINGS = [(kind, *rest) for kind in ("continuous", "binary") for rest in ((500, 1), (2000, 1), (500, 0))]
SURVIVAL = [("survival", *rest) for _, *rest in SETTINGS[:3]]
#: In days. Its censoring starts in earnest at 1,000, and nobody is followed past 2,000.
HORIZON = 1500


class Trial(NamedTuple):
    labels: dict
    x: pd.DataFrame
    y: np.ndarray
    arm: np.ndarray
    cutoff: float
    fresh: pd.DataFrame
    fresh_effect: np.ndarray
    event: np.ndarray | None = None


pools = cache(arena.pools)
wide_pools = cache(arena.wide_pools)
packaged_pools = cache(arena.packaged_pools)


def planted(sources, seed):
    for task in arena.tasks(sources(), seed):
        labels = {"pool": task.pool, "form": task.form, "n": task.n}
        yield Trial(labels, task.x, task.y, task.treatment, 0.0, task.fresh, task.fresh_effect)


@cache
def benchtm_models():
    """The four models of Sun and others (2024), with an interaction of twice their unit."""
    x = pd.read_csv(DATA / "benchtm_covariates.csv.gz")
    scenarios = pd.read_csv(DATA / "benchtm_scenarios.csv").query("b1_rel == 2")
    models = {
        1: (0.5 * (x.X1 == "Y") + x.X11, ndtr(20 * (x.X11 - 0.5))),
        2: (x.X14 - (x.X8 == "N"), x.X14),
        3: ((x.X1 == "N") - 0.5 * x.X17, (x.X14 > 0.25) & (x.X1 == "N")),
        4: (x.X11 - x.X14, (x.X14 > 0.3) | (x.X4 == "Y")),
    }
    return x, scenarios, models


def benchtm(seed, settings=SETTINGS):
    x, scenarios, models = benchtm_models()
    for (k, (kind, n, average)), model in itertools.product(enumerate(settings), models):
        (row,) = scenarios[(scenarios["type"] == kind) & (scenarios["model"] == model)].itertuples()
        prognostic, predictive = (np.asarray(each, dtype=float) for each in models[model])
        control = float(row.prog.split("*")[0]) * prognostic
        means = np.c_[control, control + row.b0 + row.b1 * predictive]
        rates, event = 0.0002 * np.exp(means), None
        means = {"continuous": means, "binary": expit(means), "survival": np.exp(-rates * HORIZON)}[kind]
        effect, rng = means[:, 1] - means[:, 0], np.random.default_rng([seed, k, model])
        rows, fresh = np.split(rng.permutation(len(x))[: n + 5000], [n])
        arm = rng.permutation(n) % 2
        y = 1.0 * (rng.random(n) < means[rows, arm]) if kind == "binary" else rng.normal(means[rows, arm])
        if kind == "survival":
            early = rng.random(n) < 0.05
            leaves = np.where(early, rng.uniform(0, 1000, n), 1000 + 1000 * rng.beta(1, 1.5, n))
            ends = rng.exponential(1 / rates[rows, arm])
            y, event = np.minimum(ends, leaves), ends <= leaves
        labels = {"setting": f"{kind}, {n}, {'average' if average else 0}", "model": model}
        yield Trial(
            labels, x.iloc[rows], y, arm, average * effect.mean(), x.iloc[fresh], effect[fresh], event
        )


class Found(NamedTuple):
    """Which fresh rows are in the certified region, and which beat the cutoff by any full-data model."""

    inside: np.ndarray
    predicted: np.ndarray | None = None
    conditions: float = np.nan


def ours(trial, seed, shift=0, **options):
    follow_up = {} if trial.event is None else {"event": trial.event, "horizon": HORIZON}
    try:
        study = ct.Study(trial.x, trial.y, treatment=trial.arm, propensity=0.5, **follow_up)
    except ct.DesignError:  # A check refuses about one sound study in 500, which then finds nothing.
        return Found(np.zeros(len(trial.fresh), dtype=bool))
    result = ct.chisel(study, trial.cutoff, seed=seed + shift, progress=False, **options)
    predicted = None if options or shift else result.predict(trial.fresh) > trial.cutoff
    rule = result.region.rule
    return Found(result.region.contains(trial.fresh), predicted, len(rule.conditions) if rule else np.nan)


def as_numbers(trial):
    both = pd.get_dummies(pd.concat([trial.x, trial.fresh]), dtype=float)
    return np.split(both.fillna(both.median()).fillna(0).to_numpy(float), [len(trial.x)])


def forest(trial, seed):
    """EconML's causal forest on half of the rows, and an AIPW t-test of its subgroup on the rest."""
    from econml.grf import CausalForest, RegressionForest

    (x, fresh), y, arm = as_numbers(trial), trial.y, trial.arm
    learn, held = np.array_split(np.random.default_rng(seed).permutation(len(y)), 2)
    baseline = RegressionForest(random_state=seed, n_jobs=1).fit(x[learn], y[learn])
    residual = y[learn] - np.nan_to_num(baseline.oob_predict(x[learn]).ravel())
    model = CausalForest(random_state=seed, n_jobs=1).fit(x[learn], arm[learn] - 0.5, residual)
    held = held[model.predict(x[held]).ravel() > trial.cutoff]
    if len(held) < 30:
        return Found(np.zeros(len(fresh), dtype=bool))
    tested = (y[held] - baseline.predict(x[held]).ravel()) * (4 * arm[held] - 2)
    certified = stats.ttest_1samp(tested, trial.cutoff, alternative="greater").pvalue < 0.05
    return Found(certified & (model.predict(fresh).ravel() > trial.cutoff))


def ancova(trial, seed):
    """A regression on the arm and every covariate, which tests everyone and looks for no subgroup."""
    design = np.c_[trial.arm, np.ones(len(trial.y)), as_numbers(trial)[0]]
    solver, freedom = np.linalg.pinv(design), len(design) - np.linalg.matrix_rank(design)
    error = np.linalg.norm(trial.y - design @ solver @ trial.y) * np.linalg.norm(solver[0]) / freedom**0.5
    certified = (solver[0] @ trial.y - trial.cutoff) / error > stats.t.isf(0.05, freedom)
    return Found(np.full(len(trial.fresh), certified))


BENCHMARKS = {
    "packaged": partial(planted, packaged_pools),
    "arena": partial(planted, pools),
    "wide": partial(planted, wide_pools),
    "benchtm": benchtm,
    "survival": partial(benchtm, settings=SURVIVAL),
}
METHODS = {
    "default": ours,
    "reseeded": partial(ours, shift=1000),
    "one": partial(ours, strategy=ct.strategies.Adaptive()),
    "together": partial(ours, strategy=ct.strategies.Together()),
    "splitting": partial(ours, strategy=ct.strategies.DataSplitting(0.5)),
    "box": partial(ours, shape="box"),
    "points": partial(ours, shape="points"),
    "neural": partial(ours, scorer=ct.scorers.NeuralScorer()),
    "forest": forest,
    "ancova": ancova,
}


def run(benchmark, job):
    warnings.simplefilter("ignore", ct.ChiselWarning)
    (seed, method), rows = job, []
    for trial in BENCHMARKS[benchmark](seed):
        start = time.process_time()
        inside, predicted, conditions = METHODS[method](trial, seed)
        gain = trial.fresh_effect - trial.cutoff
        measures = {
            "utility": utility(gain, inside),
            "seconds": time.process_time() - start,
            "ceiling": np.nan if predicted is None else utility(gain, predicted),
            "conditions": conditions,
            "members": base64.b64encode(np.packbits(inside)).decode(),
        }
        rows.append({"benchmark": benchmark, "seed": seed, "method": method, **trial.labels, **measures})
    return rows


def show_agreement(members):
    """How far the default's results under two seeds differ, from the packed members of each trial."""
    differ, overlap = [], []
    for pair in members[["default", "reseeded"]].dropna().to_numpy():
        one, two = (np.unpackbits(np.frombuffer(base64.b64decode(each), np.uint8)) for each in pair)
        differ.append(one.any() != two.any())
        if one.any() and two.any():
            overlap.append((one & two).sum() / (one | two).sum())
    print(f"Two seeds: verdicts differ in {with_error(differ)}, overlap {with_error(overlap)}")


def show(table, groups):
    """Utility by group, and the first method's lead over each other one on the trials that they share."""
    measures = ("method", "utility", "seconds", "ceiling", "conditions", "members")
    keys = [name for name in table if name not in measures]
    if {"default", "reseeded"} <= set(table["method"]):
        show_agreement(table.pivot(index=keys, columns="method", values="members"))
    if "default" in set(table["method"]):
        print(f"The full-data model, with no test to pass: {with_error(table['ceiling'])}")
    wide = table.pivot(index=keys, columns="method", values="utility")[table["method"].unique()]
    wide = wide.assign(**{f"lead over {name}": wide.iloc[:, 0] - wide[name] for name in wide.columns[1:]})
    parts = [wide.groupby(group).agg(with_error) for group in ("benchmark", *groups)]
    print("Utility, as a share of the best possible gain. Standard errors are in brackets.")
    print(pd.concat(parts).rename_axis(columns=None).to_string(), end="\n\n")
    by_method = table.assign(found=table["utility"] > 0).groupby("method", sort=False)
    summary = by_method.agg(
        trials=("found", "size"),
        found=("found", with_error),
        conditions=("conditions", "mean"),
        seconds=("seconds", "mean"),
    )
    print(summary.round(2).rename_axis(None).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=BENCHMARKS)
    parser.add_argument("methods", nargs="+", choices=METHODS)
    parser.add_argument("--seeds", nargs=2, type=int, default=[1, 10], help="the first and the last")
    parser.add_argument("--log", type=Path, default=Path("runs/real_covariates.jsonl"))
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    wanted = list(itertools.product(range(given.seeds[0], given.seeds[1] + 1), given.methods))
    given.log.parent.mkdir(parents=True, exist_ok=True)
    given.log.touch()
    lines = map(json.loads, given.log.read_text().splitlines())
    done = {
        (rows[0]["seed"], rows[0]["method"]): rows
        for rows in lines
        if rows[0]["benchmark"] == given.benchmark
    }
    jobs = [job for job in wanted if job not in done]
    with ProcessPoolExecutor(given.jobs) as pool, given.log.open("a") as log:
        finished = tqdm(pool.map(partial(run, given.benchmark), jobs), total=len(jobs), disable=None)
        for job, rows in zip(jobs, finished, strict=True):
            print(json.dumps(rows), file=log, flush=True)
            done[job] = rows
    table = pd.DataFrame([row for job in wanted for row in done[job]])
    show(table, ["form", "pool", "n"] if "form" in table else ["setting"])


if __name__ == "__main__":
    main()
