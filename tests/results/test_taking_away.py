"""A region as a WHERE clause, and as a module."""

import io
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import first, frame_study, rng, run, trial, trial_frame
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers, strategies
from chisel_torch.results.conditions import Condition
from chisel_torch.results.rule import Rule

ONE = strategies.Adaptive(whole=False)
NAMES = ['the "dose"', "o'clock", "select", "gr\u00f6\u00dfe; --"]
LABELS = ["it's", 'a "b"', "", "NULL", "x' OR '1'='1", "Z\u00fcrich", "100%"]


def selected(rule, frame):
    """The rows that each database selects."""
    frame = frame.assign(position=np.arange(len(frame)))
    query = f"SELECT position FROM people WHERE {rule.to_sql()} ORDER BY position"
    lite = sqlite3.connect(":memory:")
    frame.to_sql("people", lite)
    duck = duckdb.connect()
    duck.register("people", frame)
    found = [[row for (row,) in base.execute(query).fetchall()] for base in (lite, duck)]
    lite.close()
    return found


def table(n=200):
    draw = rng()
    frame = pd.DataFrame(
        {
            NAMES[0]: draw.integers(-9, 9, n) / 10,
            NAMES[1]: pd.Timestamp("2024-01-01") + pd.to_timedelta(draw.integers(0, 24 * 9, n), "h"),
            NAMES[2]: draw.choice(LABELS, n),
            NAMES[3]: (draw.integers(-9, 9, n) / 10).astype(np.float32),
        }
    )
    return frame.mask(draw.random(frame.shape) < 0.15)


def ranges(name, kind, edges):
    ends = st.sampled_from([-np.inf, *edges]), st.sampled_from([*edges, np.inf])
    return st.builds(Condition, st.just(name), st.just(kind), st.booleans(), *ends)


CONDITIONS = st.one_of(
    ranges(NAMES[0], "number", [-0.7, 0.1, 0.3]),
    ranges(NAMES[3], "number", [-0.7, -0.1, 0.1, 0.7]),
    ranges(NAMES[1], "date", [19724.0, 19728.0]),
    st.builds(
        Condition,
        st.just(NAMES[2]),
        st.just("category"),
        st.booleans(),
        labels=st.sets(st.sampled_from(LABELS)).map(sorted).map(tuple),
        negated=st.booleans(),
    ),
)


@given(st.lists(CONDITIONS, max_size=3))
def test_sql_selects_the_rows_of_any_rule_with_gaps_dates_and_quotes(conditions):
    frame = table()
    rule = Rule.intersection([Rule(tuple(conditions))])
    inside = np.all([np.ones(len(frame)), *(each.admits(frame) for each in conditions)], axis=0)
    assert selected(rule, frame) == [np.flatnonzero(inside).tolist()] * 2


def test_sql_of_a_certified_box_selects_what_contains_does():
    frame = trial_frame(1500)
    frame["cured"] = np.where(frame["smoker"] & (frame["arm"] == "drug"), 0, frame["cured"])
    region = run(frame_study(frame), shape="box", strategy=ONE).region
    assert {"age", "site", "smoker"} <= set(region.rule.columns)
    assert selected(region.rule, frame) == [np.flatnonzero(region.contains(frame)).tolist()] * 2


def test_sql_needs_names():
    with pytest.raises(ct.InputError, match="column's name"):
        Rule((Condition(0, "number", False, 1.0),)).to_sql()


def assert_agrees(region, x):
    expected = region.contains(x)
    assert 0 < expected.mean() < 1
    module = region.to_module().train()
    rows = torch.as_tensor(x)
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    torch.export.save(torch.export.export(module, (rows[:7],), dynamic_shapes=shapes), saved := io.BytesIO())
    for each in (module, torch.export.load(io.BytesIO(saved.getvalue())).module()):
        assert each(rows).dtype == torch.bool
        np.testing.assert_array_equal(each(rows), expected)


def with_gaps(x):
    return np.where(rng(1).random(x.shape) < 0.05, np.nan, x)


def perceptron():
    return nn.Sequential(nn.LazyLinear(8), nn.SiLU(), nn.Dropout(0.1))


@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"shape": "box"},
        lambda: {"scorer": scorers.NeuralScorer(scorers.TARNet(perceptron()), epochs=2)},
        lambda: {"scorer": scorers.NeuralScorer(nn.LazyLinear(1), epochs=8)},
    ],
    ids=["default", "box", "head", "bare module"],
)
@pytest.mark.long("bare")
def test_a_module_agrees_with_contains_and_is_exported(options):
    plain = trial()
    study = ct.Study(with_gaps(plain.x), plain.y, plain.treatment, 0.5)
    region = run(study, strategy=ONE, **options()).region
    assert_agrees(region, with_gaps(trial(500, seed=1).x))


@pytest.mark.filterwarnings("ignore:The run in")
@pytest.mark.long
def test_a_module_of_a_saved_run_of_images_and_of_two_joined_regions(tmp_path):
    bright = rng().random(300)
    images = (rng(1).random((300, 8, 8)) * 255 * bright[:, None, None]).astype(np.uint8)
    backbone = nn.Sequential(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    scorer = scorers.NeuralScorer(scorers.RLearner(backbone), image_size=6, epochs=2)
    run(ct.Study(images, bright), 0.6, scorer=scorer, strategy=ONE).save(tmp_path / "run")
    assert_agrees(ct.load(tmp_path / "run").region, images)
    crossed = run(trial(), scorer=scorers.QuickScorer(), strategy=strategies.CrossScreening(1, 0.0))
    assert_agrees(crossed.region, trial(seed=1).x.astype(np.float32))


def test_everyone_and_no_one_are_modules():
    rows = torch.zeros(3, 4)
    assert run(trial(), -5, scorer=scorers.QuickScorer()).region.to_module()(rows).all()
    assert not run(trial(), 50, scorer=scorers.QuickScorer()).region.to_module()(rows).any()


@pytest.mark.parametrize(("scorer", "why"), [(Ridge(), "not computed in torch"), (first, "no nn.Module")])
def test_what_torch_cannot_compute_is_refused(scorer, why):
    with pytest.raises(ct.InputError, match=why):
        run(trial(), scorer=scorer, strategy=ONE).region.to_module()


def test_a_region_of_a_frame_is_no_module():
    with pytest.raises(ct.InputError, match="one array or tensor"):
        run(frame_study(trial_frame()), strategy=ONE).region.to_module()
