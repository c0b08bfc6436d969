"""What is found against the rest, for ratios and metrics, and with a cheap judge (docs/results.md)."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, each_study, run, with_error
from benchmarks.subgroups.slices import mmlu
from benchmarks.validity.judging import coin, more_orders
from chisel_torch.scorers.targets import dividing_level

BAR = -ndtri(0.05)


def interaction_after_a_split(study, seed):
    """Fit on half the rows, part them as the default does, and test the interaction on the other half."""
    chiseler = ct.Chiseler(study, seed=seed)
    chiseler.reveal_random(len(study) // 2)
    model = ct.scorers.DefaultScorer().fit(chiseler)
    seen = chiseler.revealed()
    level = dividing_level(model.predict(seen.x).effect, np.ones(len(seen)))
    rows = np.setdiff1d(np.arange(len(study)), seen.index)
    effect, _, arms = model.predict(study.x[rows])
    terms = (4 * study.treatment[rows] - 2) * (study.y[rows] - arms.mean(axis=1))
    sides = terms[effect > level], terms[effect <= level]
    passes = min(map(len, sides)) >= 30 and sides[0].mean() - sides[1].mean() > BAR * np.sqrt(
        sum(each.var(ddof=1) / len(each) for each in sides)
    )
    return lambda x: passes & (model.predict(x).effect > level)


def rest(seeds):
    """The utility is the total lead over the average effect, as a share of the most."""
    effects = {"a step": lambda x: 1 + 0.5 * (x[:, 0] > 0.5), "a slope": lambda x: 1 + 0.22 * x[:, 0]}
    for name, effect in effects.items():
        rows = []
        for seed, rng in each_seed(seeds):
            x, fresh, arm = rng.standard_normal((2000, 5)), rng.standard_normal((5000, 5)), coin(rng, 2000)
            study = ct.Study(x, x[:, 1] + arm * effect(x) + rng.standard_normal(2000), arm, 0.5)
            lead = effect(fresh) - effect(fresh).mean()
            regions = (
                run(study, 0.0, seed, versus="rest").region.contains,
                interaction_after_a_split(study, seed),
            )
            rows.append([lead @ each(fresh) / lead.clip(0).sum() for each in regions])
        ours, split = np.array(rows).T
        print(f"{name}: {with_error(ours)}, split {with_error(split)}, lead {with_error(ours - split)}")


def delta_method(study):
    orders = study.design.outcome.denominator
    ratios, variance = [], 0.0
    for arm in (study.treatment == 1, study.treatment == 0):
        ratios.append(study.y[arm].sum() / orders[arm].sum())
        variance += ((study.y[arm] - ratios[-1] * orders[arm]) ** 2).sum() / orders[arm].sum() ** 2
    return ratios[0] - ratios[1] > BAR * np.sqrt(variance)


def ratio(seeds):
    for name, options in {"many orders": {"effect": 0.9}, "few": {"effect": 3.8, "rate": 0.12}}.items():
        rows = []
        for seed, study in each_study(seeds, partial(more_orders, **options)):
            if study is None:
                continue
            rows.append(
                [run(study, 0.0, seed, strategy=ct.strategies.GlobalTest()).certified, delta_method(study)]
            )
        ours, theirs = np.array(rows, dtype=float).T
        print(f"{name}: power {with_error(ours)}, delta method {with_error(theirs)}")


def metrics(seeds, n=4000):
    """Positives are missed where ``a`` is high, negatives are flagged where ``b`` is, and ``c`` has more."""
    planted = {"recall": "a", "false_positive_rate": "b", "precision": "b"}
    for metric, column in planted.items():
        found = []
        for seed, rng in each_seed(seeds):
            x = pd.DataFrame(rng.random((n, 5)), columns=list("abcde"))
            more = 0.0 if metric == "precision" else 0.3  # Precision follows the share of positives.
            labels = coin(rng, n, 0.3 + more * (x["c"] > 0.5))
            chance = np.where(labels, 0.9 - 0.25 * (x["a"] > 0.75), 0.08 + 0.22 * (x["b"] > 0.75))
            result = ct.audit(x, labels, coin(rng, n, chance), metric, seed=seed, progress=False)
            inside, truth = result.region.contains(x), x[column] > 0.75
            found.append((inside & truth).sum() / (inside | truth).sum() > 0.7)
        print(f"{metric}: its own slice in {with_error(found)}", flush=True)


@cache
def embedded_questions():
    table = mmlu().dropna(subset="llama_8b")
    study = ct.scorers.encode(ct.Study(table["question"].tolist(), 1 - table["llama_8b"].to_numpy()))
    return study.x, study.y


def proxy(seeds, cutoff=0.6, labelled=0.05):
    """Where does llama_8b err in over 60%? The gain a row is taken on the labels that were kept out."""
    x, wrong = embedded_questions()
    rows = []
    for seed, rng in each_seed(seeds):
        is_labelled = coin(rng, len(x), labelled) > 0
        known = np.where(is_labelled, wrong, np.nan)
        studies = {
            "all labels": ct.Study(x, wrong),
            "labels alone": ct.Study(x[is_labelled], wrong[is_labelled]),
            "a 90% judge": ct.Study(x, known, proxy=np.where(coin(rng, len(x), 0.9), wrong, 1 - wrong)),
            "noise": ct.Study(x, known, proxy=coin(rng, len(x))),
        }
        rows.append({})
        for name, study in studies.items():
            result = run(study, cutoff, seed)
            inside = result.region.contains(x[~is_labelled])
            rows[-1][name, "gain"] = (inside * (wrong[~is_labelled] - cutoff)).mean()
            rows[-1][name, "certified"] = result.certified
            rows[-1][name, "holds"] = (
                wrong[~is_labelled][inside].mean() >= result.bound if inside.any() else np.nan
            )
        print(seed, {name: round(rows[-1][name, "gain"], 4) for name in studies}, flush=True)
    for name, column in pd.DataFrame(rows).items():
        print(*name, with_error(column * (100 if name[1] == "gain" else 1)))


RUNS = {rest: 200, ratio: 1000, metrics: 100, proxy: 20}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
