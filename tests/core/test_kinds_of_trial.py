"""Time to an event, a choice of arm, and weights: what is tested, and what may be seen."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import first, margin, run
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from scipy import stats

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation.designs import censored, several_arms, surveyed
from chisel_torch.strategies import DataSplitting, GlobalTest


def rng(seed=0):
    return np.random.default_rng(seed)


def first_three(x):
    return x[:, :3]


@pytest.mark.parametrize("measure", ["survival", "rmst"])
@pytest.mark.parametrize(
    ("name", "column", "treated", "control", "horizon", "errors"),
    [
        ("colon", "rx", "Lev+5FU", "Obs", 1825, (0.0395, 47.0)),
        ("colon", "rx", "Lev", "Obs", 1825, (0.0400, 47.8)),
        ("veteran", "trt", 2, 1, 180, (0.0738, 11.2)),
    ],
)
def test_everyones_estimate_is_kaplan_and_meiers(
    shared, name, column, treated, control, horizon, errors, measure
):
    table = ct.read_table(shared / f"data/{name}.csv.gz").drop(columns="id", errors="ignore")
    curves = [
        KaplanMeierFitter().fit(each.time, each.status)
        for each in (table[table[column] == arm] for arm in (treated, control))
    ]
    levels = [
        each.predict(horizon) if measure == "survival" else restricted_mean_survival_time(each, horizon)
        for each in curves
    ]
    design = {"treated": treated, "control": control, "propensity": 0.5}
    study = ct.Study.from_frame(
        table, "time", column, **design, event="status", horizon=horizon, measure=measure
    )
    assert not study.doubts
    for seed in range(5):
        estimate = run(study, strategy=GlobalTest(), seed=seed).history["estimate"][0]
        assert estimate == pytest.approx(levels[0] - levels[1], abs=errors[measure == "rmst"] / 3)
    one_arm = table[table[column] == control].drop(columns=column)
    study = ct.Study.from_frame(one_arm, "time", event="status", horizon=horizon, measure=measure)
    estimate = run(study, strategy=GlobalTest()).history["estimate"][0]
    assert estimate == pytest.approx(levels[1], abs=errors[measure == "rmst"] / 4)


def test_with_no_censoring_before_the_horizon_it_is_the_binary_run():
    draw = censored(rng(), 1500, "none", slope=0.8)
    timed, binary = run(draw.study()), run(ct.Study(draw.x, draw.y > 1, draw.treatment, 0.5))
    assert timed.certified and timed.history.equals(binary.history) and "censor" not in timed.summary()


def test_what_scorers_learn_from_owes_nothing_to_masked_rows():
    draw = censored(rng(), 600, "covariate")
    seen = []
    for _ in range(2):
        chiseler = ct.Chiseler(draw.study())
        chiseler.reveal_random(250)
        rows, batch = chiseler.revealed(), next(iter(chiseler.dataloader(250, shuffle=False)))
        seen.append((rows.outcome.tolist(), chiseler.min_rows))
        assert batch.event.tolist() == draw.event[rows.index].tolist()
        assert batch.y.numpy() == pytest.approx(draw.y[rows.index])
        assert batch.outcome.numpy() == pytest.approx(rows.outcome, abs=1e-5)
        assert rows[:7].outcome.tolist() == rows.outcome[:7].tolist()
        other, shown = censored(rng(1), 600, "arm"), np.isin(np.arange(600), rows.index)
        draw = replace(
            draw,
            x=np.where(shown[:, None], draw.x, other.x),
            y=np.where(shown, draw.y, other.y),
            event=np.where(shown, draw.event, other.event),
        )
    assert seen[0] == seen[1] and len(set(seen[0][0])) > 50


def error_rate(draw_study, runs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.ChiselWarning)
        return np.mean([run(draw_study(rng(k)), seed=k, **options).certified for k in range(runs)])


def test_censoring_by_a_covariate_in_one_arm_keeps_the_error_unless_that_covariate_is_hidden():
    def study(generator, columns=slice(None)):
        draw = censored(generator, 2000, "covariate")
        return replace(draw, x=draw.x[:, columns]).study()

    assert error_rate(study, 200, strategy=GlobalTest()) <= 0.05 + margin(200)
    assert error_rate(lambda each: study(each, slice(1, None)), 60, strategy=GlobalTest()) > 0.3


def test_pooled_arms_each_have_their_own_censoring():
    """One of two treated arms does well and is lost early. As one arm, their survival would seem low."""
    generator, n = rng(), 30_000
    arm = generator.choice(["control", "good", "bad"], n)
    rate = pd.Series({"control": 0.7, "good": 0.1, "bad": 2.0})[arm].to_numpy()
    ends, leaves = generator.exponential(1 / rate), generator.exponential(np.where(arm == "good", 0.6, 50))
    table = pd.DataFrame(
        {"x": generator.random(n), "arm": arm, "t": np.minimum(ends, leaves), "e": ends < leaves}
    )
    study = ct.Study.from_frame(
        table, "t", "arm", treated=["good", "bad"], propensity=2 / 3, event="e", horizon=1
    )
    truth = (np.exp(-0.1) + np.exp(-2)) / 2 - np.exp(-0.7)
    assert run(study, strategy=GlobalTest()).history["estimate"][0] == pytest.approx(truth, abs=0.02)


def test_a_subgroup_that_is_never_followed_to_the_horizon_gets_no_promise():
    draw = censored(rng(), 3000, "none", level=1.0)
    leaves = np.where(draw.x[:, 2] > 0.3, rng(1).uniform(0.2, 0.5, 3000), 9.0)
    study = replace(draw, y=np.minimum(draw.y, leaves), event=draw.y <= leaves).study()
    with pytest.warns(ct.ChiselWarning, match="almost no chance of being followed"):
        assert "no guarantee" in run(study, strategy=GlobalTest()).summary()


def test_the_policys_estimate_is_the_literal_contrast():
    draw = several_arms(rng(), 900, equal=False, strength=1.0)
    chiseler = ct.Chiseler(draw.study(), outcome="ipw")
    chiseler.choose_arms(first_three)
    chiseler.shrink(first, cap=0.0)
    assert chiseler.test(0.05)
    result, inside = chiseler.finish(), draw.x[:, 0] > 1e-9
    chosen, chances = 1 + draw.x[:, :3].argmax(axis=1), np.array(list(draw.propensity.values()))
    got, control = draw.treatment == chosen, draw.treatment == 0
    contrast, counts = (
        draw.y * (got / chances[chosen] - control / chances[0]),
        (got | control) / (chances[chosen] + chances[0]),
    )
    assert result.estimate == pytest.approx(contrast[inside].sum() / counts[inside].sum())
    assert result.region.best_arm(draw.x).tolist() == np.where(inside, chosen, 0).tolist()
    assert "not that each person's arm is their best" in result.summary()


def test_the_arms_are_frozen_once_and_before_any_test():
    draw, weights = several_arms(rng(), 600, strength=1.0), np.eye(10)[:, :3].copy()
    chiseler = ct.Chiseler(draw.study())
    for call in (chiseler.test, chiseler.nominate, chiseler.interval):
        with pytest.raises(ct.ProtocolError, match="choose_arms"):
            call(0.01)
    assert chiseler.alpha_spent == 0 and chiseler.needs_arms
    chiseler.choose_arms(lambda x: x @ weights)
    weights *= -1
    with pytest.raises(ct.ProtocolError, match="chosen once"):
        chiseler.choose_arms(first_three)
    assert chiseler.region.best_arm(draw.x).tolist() == (1 + draw.x[:, :3].argmax(axis=1)).tolist()
    with pytest.raises(ct.InputError, match="No arm was chosen"):
        run(surveyed(rng(), 200).study(), strategy=GlobalTest()).region.best_arm(draw.x[:, :5])


def test_the_error_of_a_choice_among_eight_arms_holds_unless_masked_rows_choose():
    def study(generator):
        return several_arms(generator, 900, 8).study()

    def peeking(chiseler, scorer):
        data = chiseler._study
        means = np.bincount(data.choice.code, data.y - data.x[:, -1]) / np.bincount(data.choice.code)
        chiseler.choose_arms(lambda x: np.tile(means[1:], (len(x), 1)))
        chiseler.test(0.05)

    assert error_rate(study, 300, scorer=QuickScorer(), strategy=DataSplitting(0.3)) <= 0.05 + margin(300)
    assert error_rate(study, 150, scorer=QuickScorer(), strategy=peeking) > 0.05 + margin(150)


@pytest.mark.parametrize("design", ["blocks", "sites", "clusters"])
def test_a_policy_is_estimated_without_bias_in_each_design(design):
    estimates, size = [], {"blocks": 8, "sites": 160, "clusters": 4}[design]
    for seed in range(40):
        generator, group = rng(seed), np.arange(1600) // size
        x = generator.standard_normal((1600, 3))
        arm = generator.permuted(np.tile(np.arange(size) % 4, (1600 // size, 1)), axis=1).ravel()
        arm = generator.integers(4, size=400)[group] if design == "clusters" else arm
        y = 2 * generator.standard_normal(400)[group] + np.c_[np.zeros(1600), x][np.arange(1600), arm]
        grouping = {"cluster" if design == "clusters" else "strata": group}
        chiseler = ct.Chiseler(
            ct.Study(x, y, arm, dict.fromkeys(range(4), 0.25), choose_arm=True, **grouping)
        )
        chiseler.choose_arms(first_three)
        chiseler.interval(0.05)
        estimates.append(chiseler.finish().estimates[0]["estimate"])
    best_of_three = 1.5 / np.pi**0.5
    assert np.mean(estimates) == pytest.approx(best_of_three, abs=3 * stats.sem(estimates))
    assert design == "clusters" or np.std(estimates) < 0.08  # With the strata's levels left in, it is 0.15.


def test_equal_weights_give_the_unweighted_result():
    draw = replace(surveyed(rng(), 800, slope=0.8), weights=None)
    plain, weighted = run(draw.study()), run(replace(draw, weights=np.full(800, 37.5)).study())
    assert plain.certified and plain.history.equals(weighted.history) and plain.bound == weighted.bound


def test_the_test_and_the_share_are_those_of_a_weighted_mean():
    x, weights = rng().standard_normal((500, 2)), rng(1).uniform(0, 3, 500).round()
    weights *= 1 + (x[:, 0] > 0)
    y, inside = 1.5 + rng(2).standard_normal(500), x[:, 0] > 0
    chiseler = ct.Chiseler(ct.Study(x, y, weights=weights), 1.0, test="normal")
    assert chiseler.min_rows == np.ceil(30 * 500 * (weights @ weights) / weights.sum() ** 2)
    chiseler.shrink(first, cap=0.0)
    assert chiseler.row_share == pytest.approx(inside.mean()) and chiseler.test(0.05)
    result, w = chiseler.finish(), weights[inside] / weights[inside].sum()
    mean = w @ y[inside]
    margin_of_error = stats.norm.isf(0.05) * np.linalg.norm(w * (y[inside] - mean))
    assert result.share == pytest.approx(weights @ inside / weights.sum())
    assert result.estimate == pytest.approx(mean)
    assert result.history["critical_value"][0] == pytest.approx(1 + margin_of_error)
    assert result.bound == pytest.approx(mean - margin_of_error, abs=1e-6)
    assert "the weighted population" in result.summary()


def test_a_region_with_few_effective_rows_is_not_certified():
    x = np.linspace(-1, 1, 2000)[:, None]
    weights = np.where(np.arange(2000) >= 1995, 12.0, 1.0)
    chiseler = ct.Chiseler(ct.Study(x, 5 + rng().standard_normal(2000), weights=weights))
    chiseler.shrink(first, 2000 - 60)
    assert not chiseler.test(0.05)


def test_weights_keep_the_error_where_only_the_sample_gains():
    options = {"scorer": QuickScorer(), "strategy": DataSplitting(0.3)}
    assert error_rate(lambda each: surveyed(each, 1500).study(), 300, **options) <= 0.05 + margin(300)
    assert error_rate(lambda each: replace(surveyed(each, 1500), weights=None).study(), 60, **options) > 0.4


def test_prepare_sees_no_event_arm_or_weight():
    class Spy(QuickScorer):
        def prepare(self, study, progress=False):
            assert study.follow_up is study.choice is study.weights is None
            return study

    draw = several_arms(rng(), 600)
    options = {"choose_arm": True, "horizon": 1.0}
    timed = replace(
        draw, y=np.abs(draw.y), event=rng().random(600) < 0.8, weights=rng(1).random(600), options=options
    )
    assert {"horizon", "arms", "effective_rows"} <= set(run(timed.study(), scorer=Spy()).settings)
