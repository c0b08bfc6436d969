"""Rules on words, topics and concepts, and several slices."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd

import chisel_torch as ct
from benchmarks.common import DATA, chosen_parts, resumed, run, utility
from chisel_torch.data.words import common_terms, mentions
from chisel_torch.simulation.real import load_digits, load_reviews

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


@cache
def headlines():
    """One of each test, as those of a test are dependent."""
    return (
        pd.read_csv(DATA / "upworthy.csv.gz")
        .drop_duplicates("clickability_test_id")
        .dropna(subset="headline")
    )


@cache
def word_pool(name):
    texts = headlines()["headline"].tolist() if name == "headlines" else load_reviews()[0]
    terms = common_terms(texts, np.arange(len(texts)), 1000, phrases=False)
    return np.array(texts, dtype=object), terms, mentions(texts, terms).toarray()


def words(seed):
    """The error is 0.5 where a text has any of one to three words, which 5% to 20% do, and else 0.15."""
    rng = np.random.default_rng(seed)
    pool = ("headlines", "reviews")[seed % 2]
    texts, terms, met = word_pool(pool)
    count = 1 + seed % 3
    usable = np.flatnonzero(met.mean(axis=0) >= 0.015)
    planted = rng.choice(usable, count, replace=False)
    while not 0.05 <= met[:, planted].any(axis=1).mean() <= 0.2:
        planted = rng.choice(usable, count, replace=False)
    rate = np.where(met[:, planted].any(axis=1), 0.5, 0.15)
    rows, fresh = np.split(rng.permutation(len(texts))[:5000], [2000])
    result = run(ct.Study(list(texts[rows]), rng.random(2000) < rate[rows]), 0.3, seed, shape="box")
    rule = str(result.region.rule)
    return {
        "group": pool,
        "utility": utility(rate[fresh] - 0.3, result.region.contains(list(texts[fresh]))),
        "names a planted word": any(f'"{terms[j]}"' in rule for j in planted),
        "rule": f"{[terms[j] for j in planted]}: {rule}",
    }


def three_boxes(rng, n, rates):
    """Five uniform columns, and three disjoint boxes on two columns each, which each hold 8% of rows."""
    side = np.sqrt(0.08)
    while True:
        low = np.zeros((3, 5))
        high = np.ones((3, 5))
        for k in range(3):
            columns = rng.choice(5, 2, replace=False)
            low[k, columns] = rng.choice([0, rng.uniform(0, 1 - side), 1 - side], 2)
            high[k, columns] = low[k, columns] + side
        if all(((low[a] >= high[b]) | (low[b] >= high[a])).any() for a, b in ((0, 1), (0, 2), (1, 2))):
            break
    x = rng.random((n, 5))
    inside = ((x[:, None] >= low) & (x[:, None] < high)).all(axis=2)
    return x, inside, np.where(inside.any(axis=1), inside @ np.array(rates), 0.1)


def sliced(seed, rates):
    rng = np.random.default_rng(seed)
    x, inside, rate = three_boxes(rng, 44_000, rates)
    study = ct.Study(x[:4000], rng.random(4000) < rate[:4000])
    result = run(study, 0.3, seed, strategy=ct.strategies.Slices(3), shape="box")
    members = [each.region.contains(x[4000:]) for each in result.findings]
    inside = inside[4000:]
    rate = rate[4000:]
    # A box is found if one slice holds most of it, and is mostly made of it.
    found = [any(2 * (each & box).sum() > max(each.sum(), box.sum()) for each in members) for box in inside.T]
    means = [rate[each].mean() for each in members]
    return {
        "all three found": all(found),
        "slices": len(members),
        "utility": utility(rate - 0.3, np.any([rate < 0, *members], axis=0)),
        "any error": any(
            mean <= 0.3 + 1e-9 or mean < each.bound for mean, each in zip(means, result.findings, strict=True)
        ),
    }


def boxes(seed):
    return sliced(seed, (0.6, 0.6, 0.6))


def boxes_at_the_cutoff(seed):
    return sliced(seed, (0.6, 0.6, 0.3))


@cache
def mmlu():
    return pd.read_csv(DATA / "mmlu_pro.csv.gz").drop_duplicates("question")


def topics(seed):
    """Where does llama_8b err in over 60%? The gain a row is taken on the other half."""
    table = mmlu().dropna(subset="llama_8b").sample(frac=1, random_state=seed)
    half, other = table[: len(table) // 2], table[len(table) // 2 :]
    study = ct.Study(half["question"].tolist(), 1 - half["llama_8b"].to_numpy())
    found = {}
    for name, scorer in (("topics", ct.scorers.Topics()), ("default", None)):
        result = run(study, 0.6, seed, scorer=scorer)
        inside = result.region.contains(other["question"].tolist())
        found |= {
            f"{name} certifies": result.certified,
            f"{name} gain": (inside * (0.4 - other["llama_8b"])).mean(),
        }
        found.setdefault("rule", str(result.region.rule))
    return found


def two_models(seed):
    """Where does mathstral_7b beat llama_8b?"""
    table = mmlu().dropna(subset=["llama_8b", "mathstral_7b"])
    study = ct.Study(table["question"].tolist(), (table["mathstral_7b"] - table["llama_8b"]).to_numpy())
    result = run(study, 0.0, seed, scorer=ct.scorers.Topics())
    members = Counter(table["category"][result.region.contains(study.x)])
    subjects = {name: round(count / members.total(), 2) for name, count in members.most_common(4)}
    return {"certifies": result.certified, "share": result.share, "rule": f"{result.region.rule}: {subjects}"}


def concepts(seed):
    """The trial of the scenario digits, on the same 3,000 images in every run, as embedding them is slow."""
    images, digit = load_digits()
    rows = np.flatnonzero(np.arange(len(digit)) % 500 < 300)
    rng = np.random.default_rng(seed)
    rows = rng.permutation(rows)
    effect = np.where(np.isin(digit[rows], (3, 8)), 0.75, -0.5)
    arm = rng.integers(2, size=len(rows))
    study = ct.Study(images[rows], arm * effect + rng.standard_normal(len(rows)), arm, 0.5)
    result = run(study, 0.0, seed, scorer=ct.scorers.Concepts(DIGITS))
    conditions = result.region.rule.to_dict()["conditions"] if result.certified else []
    named = {term["phrase"] for each in conditions for term in each.get("any_of", ())}
    return {
        "utility": utility(effect, result.region.contains(study.x)),
        "names 3 and 8": {"three", "eight"} <= named,
        "rule": str(result.region.rule),
    }


RUNS = {
    words: 100,
    boxes: 200,
    boxes_at_the_cutoff: 200,
    topics: 10,
    two_models: 10,
    concepts: 6,
}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        table = pd.DataFrame(resumed(part, seeds))
        figures = table.drop(columns=["rule", "group"], errors="ignore").astype(float).agg(["mean", "sem"])
        print(f"{part.__name__}, {len(table)} runs")
        print(figures.T.round(4), *table.get("rule", [])[:10], sep="\n", flush=True)
