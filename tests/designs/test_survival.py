"""A time to an event."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import error_rate, margin, rng, run
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

import chisel_torch as ct
from chisel_torch.simulation.designs import censored
from chisel_torch.strategies import GlobalTest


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
    assert study.cluster is None
    for seed in range(5):
        estimate = run(study, strategy=GlobalTest(), seed=seed).history["estimate"][0]
        assert estimate == pytest.approx(levels[0] - levels[1], abs=errors[measure == "rmst"] / 3)
    one_arm = table[table[column] == control].drop(columns=column)
    study = ct.Study.from_frame(one_arm, "time", event="status", horizon=horizon, measure=measure)
    estimate = run(study, 0.0, strategy=GlobalTest()).history["estimate"][0]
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


@pytest.mark.long
def test_censoring_by_a_covariate_in_one_arm_keeps_the_error_unless_that_covariate_is_hidden():
    def study(generator, columns=slice(None)):
        draw = censored(generator, 2000, "covariate")
        return replace(draw, x=draw.x[:, columns]).study()

    assert error_rate(study, 60, strategy=GlobalTest()) <= 0.05 + margin(60)
    assert error_rate(lambda each: study(each, slice(1, None)), 30, strategy=GlobalTest()) > 0.3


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


def test_a_subgroup_that_is_never_followed_to_the_horizon_is_not_certified():
    draw = censored(rng(), 3000, "none", level=1.0)
    leaves = np.where(draw.x[:, 2] > 0.3, rng(1).uniform(0.2, 0.5, 3000), 9.0)
    study = replace(draw, y=np.minimum(draw.y, leaves), event=draw.y <= leaves).study()
    result = run(study, strategy=GlobalTest())
    assert not result.certified and "almost no chance of being followed" in result.summary()
