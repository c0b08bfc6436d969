"""Scores of a few whole points."""

import json
import sqlite3
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import members_by_json, rng, run, trial

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.scorers import BoxScorer, PointsScorer, QuickScorer
from chisel_torch.strategies import Adaptive, DataSplitting, Paper

EFFECTS = {
    "and": lambda x: (x["age"] >= 50) & (x["bmi"] >= 26),
    "or": lambda x: (x["age"] >= 75) | (x["site"] == "it's <b>"),
    "two of three": lambda x: 1 * (x["age"] >= 60) + (x["bmi"] >= 28) + (x["site"] == "north") >= 2,
}


def patients(n, seed=0):
    draws = rng(seed)
    return pd.DataFrame(
        {
            "age": draws.integers(20, 90, n),
            "bmi": np.where(draws.random(n) < 0.05, np.nan, draws.normal(27, 4, n).round(1)),
            "site": draws.choice(["north", "south", "it's <b>", "west"], n),
            "noise": draws.random(n),
        }
    )


def with_outcome(form, n=2000):
    x = patients(n)
    return x.assign(y=np.where(EFFECTS[form](x), 1.0, -1.0) + rng(1).normal(0, 0.7, n))


def members_by_points(rule, table):
    """As docs/formats.md reads a rule of format 3."""

    def meets(conditions):
        return members_by_json(SimpleNamespace(to_json=lambda: json.dumps({"conditions": conditions})), table)

    points = sum(each["points"] * np.array(meets([each])) for each in rule["points"])
    return (points >= rule["total"]) & np.array(meets(rule["conditions"]))


@pytest.mark.parametrize("form", EFFECTS)
def test_it_is_found_and_its_table_json_sql_and_save_have_the_same_members(form, tmp_path):
    result = run(ct.Study.from_frame(with_outcome(form), "y", where="age >= 25"), shape="points")
    rule = result.region.rule
    fresh = patients(3000, seed=2)
    inside = result.region.contains(fresh.drop(columns="noise"))
    assert np.mean(inside == (EFFECTS[form](fresh) & (fresh["age"] >= 25))) > 0.95
    assert len(rule.conditions) == 2 + (form == "two of three") and set(rule.points) <= {1, 2, 3}

    header, *rows, last = str(rule).splitlines()
    assert header.split() == ["Points", "Condition"] and [int(row.split()[0]) for row in rows] == [
        *rule.points
    ]
    assert last == f"A member has a total of {rule.total} or more, and age >= 25." and str(rule) in str(
        result
    )
    assert np.array_equal(members_by_points(json.loads(rule.to_json()), fresh), inside)
    database = sqlite3.connect(":memory:")
    fresh.to_sql("patients", database)
    selected = pd.read_sql(f'SELECT "index" FROM patients WHERE {rule.to_sql("sqlite")}', database)
    database.close()
    assert selected["index"].tolist() == np.flatnonzero(inside).tolist()
    result.save(tmp_path / "run")
    assert ct.load(tmp_path / "run").region.rule.to_dict() == rule.to_dict()


@pytest.mark.long
def test_an_index_has_a_curve_of_its_own_totals_and_a_module():
    x = rng().standard_normal((3000, 4))
    result = run(ct.Study(x, x[:, :3].sum(axis=1) + rng(1).standard_normal(3000)), shape="points")
    rule = result.region.rule
    rules = [each.rule for each in result.curve["region"]]
    assert len(rules) > 2 and rule in rules and {each.conditions for each in rules} == {rule.conditions}
    assert (np.diff([each.total for each in rules]) < 0).all() and len(rule.conditions) <= 6
    inside = result.region.contains(x)
    assert x[inside, :3].sum() > 0.88 * x[:, :3].sum(axis=1).clip(0).sum()
    assert np.array_equal(result.region.to_module()(torch.tensor(x)), inside)


@pytest.mark.parametrize("strategy", [Adaptive(), DataSplitting(), Paper(refit=0.2)], ids=repr)
def test_any_strategy_ends_in_one_score(strategy):
    study = trial(1000)
    region = run(study, scorer=QuickScorer(), strategy=strategy, shape="points").region
    points = sum(
        each * condition.admits(study.x)
        for each, condition in zip(region.rule.points, region.rule.conditions, strict=True)
    )
    assert np.array_equal(points >= region.rule.total, region.contains(study.x))


def test_words_earn_points():
    words = rng().choice(["refund", "charge", "parcel", "login", "size", "stock", "hours", "lamp"], (1500, 2))
    texts = [f"{k} about {one} and {two}" for k, (one, two) in enumerate(words)]
    hard = np.isin(words, ["refund"]).any(axis=1)
    result = run(ct.Study(texts, rng(1).random(1500) < np.where(hard, 0.9, 0.1)), 0.5, shape="points")
    assert '"refund"' in str(result.region.rule) and np.array_equal(result.region.contains(texts), hard)


def test_the_command_writes_its_rule_and_its_table(tmp_path):
    with_outcome("or").to_csv(tmp_path / "t.csv", index=False)
    flags = ["--outcome", "y", "--shape", "points", "--max-columns", "2", "--out", str(tmp_path / "run")]
    assert main(["run", str(tmp_path / "t.csv"), *flags]) == 0
    rule = json.loads((tmp_path / "run/rule.json").read_text())
    assert (rule["format"], rule["total"], [each["points"] for each in rule["points"]]) == (3, 1, [1, 1])
    page = (tmp_path / "run/report.html").read_text()
    assert (
        "<th>Points</th>" in page
        and "&lt;b&gt;" in page
        and "<b>" not in page
        and "all of these hold" not in page
    )


def test_what_is_not_a_points_score_is_refused():
    with pytest.raises(ct.InputError, match="rule of its own kind"):
        run(trial(), scorer=BoxScorer(), shape="points")
    with pytest.raises(ct.InputError, match="scorer to distil"):
        PointsScorer(None)
