import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import first, frame_study, run, trial, trial_frame

import chisel_torch as ct
from chisel_torch import strategies
from chisel_torch.scorers import BoxScorer, QuickScorer
from chisel_torch.scorers.tuning import ROWS
from chisel_torch.statistics import median_interval
from chisel_torch.strategies import Paper


def select(frame, rule):
    """The exported rule in plain pandas, as docs/formats.md gives it."""
    keep = pd.Series(True, frame.index)
    for condition in json.loads(rule)["conditions"]:
        column, passes = frame[condition["column"]], pd.Series(True, frame.index)
        if "in" in condition:
            passes = column.isin(condition["in"])
        if "not_in" in condition:
            passes = ~column.isin(condition["not_in"])
        if "at_least" in condition:
            passes &= column >= condition["at_least"]
        if "below" in condition:
            passes &= column < condition["below"]
        keep &= passes.where(column.notna(), condition["missing"])
    return keep.to_numpy()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "scorer", [BoxScorer(max_columns=2), BoxScorer(None, None)], ids=["distilled", "outcome"]
)
def test_the_exported_rule_is_exactly_the_tested_region(scorer, seed):
    frame = trial_frame(3000, seed)
    frame.loc[::11, "age"], frame.loc[::13, "site"], frame.loc[::17, "seen"] = np.nan, None, pd.NaT
    result = run(frame_study(frame), 0.15, scorer=scorer, strategy=Paper(0.3), seed=seed)
    rule = result.region.rule
    assert {"age", "site"} <= set(rule.columns) and len(rule.columns) <= (scorer.max_columns or 5)
    new = (
        trial_frame(2000, 9)
        .replace({"north": "unseen"})
        .mask(np.random.default_rng(0).random((2000, 7)) < 0.1)
    )
    for rows in (frame, new):
        assert np.array_equal(select(rows, rule.to_json()), result.region.contains(rows[rule.columns]))
    assert select(frame, rule.to_json())[result.reveal_step < 0].all()
    assert str(rule) in result.summary() and rule.ranking(frame)["share"].is_monotonic_increasing


def test_a_box_on_many_rows_learns_from_late_reveals_as_well_as_early_ones(monkeypatch):
    monkeypatch.setattr("chisel_torch.scorers.rules.box.ROWS", replace(ROWS, box=100))
    x = np.linspace(0, 1, 1000)[:, None]
    chiseler = ct.Chiseler(ct.Study(x, x[:, 0] + 1))
    for _ in range(8):
        chiseler.shrink(lambda rows: rows[:, 0], 100)
    gain = BoxScorer(None).fit(chiseler).gain
    assert len(gain) <= 100 and gain.mean() == pytest.approx(1.4, abs=0.02)


def test_a_box_with_no_condition_is_called_the_whole_population():
    rng = np.random.default_rng(0)
    chiseler = ct.Chiseler(ct.Study(rng.random((200, 1)), 5 + rng.random(200)))
    chiseler.reveal_random(50)
    chiseler.shrink(BoxScorer(None).fit(chiseler).score(chiseler), cap=0.0)
    chiseler.test(0.05)
    result = chiseler.finish()
    assert result.region.cuts and "in the whole population" in result.summary()


def test_a_box_can_be_an_interval_with_round_ends():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"dose": rng.uniform(0, 100, 4000), "noise": rng.random(4000)})
    y = np.where(x["dose"].between(30, 70), 1, -1) + rng.standard_normal(4000)
    (condition,) = run(ct.Study(x, y), shape="box").region.rule.conditions
    assert (
        20 <= condition.low <= 40
        and 60 <= condition.high <= 80
        and condition.low % 1 == condition.high % 1 == 0
    )


def test_the_description_is_marked_as_not_certified():
    description = run(frame_study(trial_frame(1500))).describe()
    assert "It is no part of the certificate" in repr(description).splitlines()[-1]
    assert set(description.differences["covariate"][:2]) == {"age", "site is west"}


@pytest.mark.parametrize(
    "strategy",
    [
        Paper(),
        Paper(single_test=True),
        Paper(whole=0.5),
        Paper(prior=strategies.ByColumn(0)),
        strategies.DataSplitting(),
        strategies.SimultaneousSplitting(),
        strategies.Bonferroni(),
        strategies.CrossScreening(1, 0.0),
        strategies.ClosedTesting(),
    ],
    ids=lambda strategy: type(strategy).__name__,
)
def test_each_strategy_certifies_the_subgroup_within_alpha(strategy, tmp_path):
    study = trial(2000)
    result = run(study, scorer=QuickScorer(), strategy=strategy)
    result.save(tmp_path / "run")
    inside = ct.load(tmp_path / "run").region.contains(study.x)
    assert np.mean(inside == (study.x[:, 0] > 0.2)) > 0.8 and abs(inside.mean() - result.share) < 0.05
    assert result.settings["alpha_spent"] <= 0.05 + 1e-12


def test_the_papers_strategy_spends_alpha_in_proportion_to_the_rows():
    rng = np.random.default_rng(0)
    study = ct.Study(rng.random((1000, 1)), rng.standard_normal(1000) - 1)
    history = run(study, scorer=first, strategy=Paper(0.2, stride=0.1), test="normal").history
    assert 1 - np.cumprod(1 - history["alpha"].to_numpy()) == pytest.approx(
        0.05 * (800 - history["n"].to_numpy()) / 770
    )
    assert history["n"].iloc[-1] == 30
    assert run(study, scorer=first, strategy=Paper(single_test=True)).history["alpha"].tolist() == [0.05]


def test_a_prior_score_replaces_the_random_split():
    study = trial()
    step = run(study, scorer=QuickScorer(), strategy=Paper(0.1, prior=first)).reveal_step
    assert set(np.flatnonzero(step == 0)) == set(np.argsort(study.x[:, 0])[:60])


def test_bonferroni_reshuffles_and_does_not_depend_on_workers():
    seen = []

    class Watching(Paper):
        def stride_rows(self, chiseler):
            seen.append((chiseler.alpha, set(chiseler.revealed().index)))
            return 50

    run(trial(), scorer=QuickScorer(), strategy=strategies.Bonferroni((0.2, 0.5), Watching()))
    assert [alpha for alpha, _ in seen] == [0.025, 0.025] and not seen[1][1] <= seen[0][1]
    one, two = (
        run(trial(), scorer=QuickScorer(), strategy=strategies.Bonferroni(jobs=jobs)) for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(one.history, two.history)


def test_closed_testing_certifies_several_regions_and_leads_with_the_most_useful():
    result = run(trial(3000), -0.5, scorer=QuickScorer(), strategy=strategies.ClosedTesting(subgroups=2))
    assert len(result.findings) == 3 and 0.5 < result.share < 0.75
    assert result.summary().count("Also certified") == 2


@pytest.mark.parametrize("simultaneous", [True, False])
def test_intervals_say_whether_they_share_alpha(simultaneous):
    result = run(trial(3000), scorer=first, strategy=strategies.Intervals((1.0, 0.5), simultaneous))
    table = result.intervals
    assert table["alpha"].tolist() == [0.025 if simultaneous else 0.05] * 2
    assert (
        table["estimate"].tolist() == pytest.approx([-0.2, 0.6], abs=0.08)
        and (table["lower"] < table["estimate"]).all()
    )
    assert result.settings["alpha_spent"] == 0.05 * simultaneous
    assert ("do not share alpha" in result.summary()) != simultaneous


def test_the_median_is_another_estimand():
    x = np.random.default_rng(0).random((2000, 1))
    table = run(
        ct.Study(x, x[:, 0] ** 3),
        0.0,
        scorer=first,
        strategy=strategies.Intervals((0.5,), estimand=median_interval),
    ).intervals
    assert table["lower"][0] < 0.75**3 < table["upper"][0] < 0.5
