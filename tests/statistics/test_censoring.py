"""Hazards and the censoring transformation, against lifelines and a literal formula."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time

from chisel_torch.simulation.designs import censored
from chisel_torch.statistics import hazards
from chisel_torch.statistics.censoring import augmented_ipcw
from chisel_torch.statistics.hazards import Timeline, kaplan_meier

pytestmark = pytest.mark.filterwarnings("ignore:.*weights are not integers")


def follow_up(seed, n=200, ties=False):
    rng = np.random.default_rng(seed)
    ends, leaves = rng.exponential(size=n), rng.exponential(1.5, size=n)
    ends, leaves = (np.ceil(8 * each) / 8 if ties else each for each in (ends, leaves))
    return np.minimum(ends, leaves), ends <= leaves, rng.integers(1, 4, n) * 1.0


@given(st.integers(0, 1000), st.booleans())
def test_kaplan_meier_is_that_of_lifelines(seed, ties):
    time, event, weight = follow_up(seed, ties=ties)
    times, free = kaplan_meier(time, event, weight)
    reference = KaplanMeierFitter().fit(time, event, weights=weight)
    assert free == pytest.approx(reference.survival_function_at_times(times).to_numpy(), abs=1e-9)


@given(st.integers(0, 1000), st.booleans(), st.sampled_from(["survival", "rmst"]))
def test_with_no_covariates_the_mean_is_kaplan_and_meiers(seed, ties, measure):
    time, event, weight = follow_up(seed, ties=ties)
    reference = KaplanMeierFitter().fit(time, event, weights=weight)
    expected = (
        reference.predict(1.0) if measure == "survival" else restricted_mean_survival_time(reference, 1.0)
    )
    outcome = augmented_ipcw(time, event, weight, np.zeros((len(time), 0)), 1.0, measure).outcome
    assert np.average(outcome, weights=weight) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("measure", ["survival", "rmst"])
def test_each_row_gets_the_literal_transformation(measure):
    """With few distinct times, each has a span of its own, and nothing is approximate."""
    time, event, _ = follow_up(0, ties=True)
    grid, lost = np.arange(1, 8) / 8, ~event & (time < 1)
    free = KaplanMeierFitter().fit(time, event).predict
    rates = [(lost & (time == t)).sum() / ((time > t) | (lost & (time == t))).sum() for t in grid]
    stays = np.cumprod(1 - np.array(rates))
    later = [free(1.0) if measure == "survival" else sum(free(u) for u in grid[grid >= t]) / 8 for t in grid]
    prospects = [rest / free(t) + t * (measure == "rmst") for t, rest in zip(grid, later, strict=True)]
    expected = []
    for t, had, left in zip(time, event, lost, strict=True):
        seen = min(t, 1) if measure == "rmst" else float(t > 1 or not had)
        total = 0.0 if left else seen / np.r_[1, stays][(grid < t).sum()]
        for u, rate, stay, prospect in zip(grid, rates, stays, prospects, strict=True):
            total += prospect / stay * ((left and t == u) - rate * (t > u or (left and t == u)))
        expected.append(total)
    found = augmented_ipcw(time, event, np.ones(len(time)), np.zeros((len(time), 0)), 1.0, measure)
    assert found.outcome == pytest.approx(expected)


def test_cox_is_that_of_lifelines(monkeypatch):
    monkeypatch.setattr(hazards, "_PRIOR", 1e3)
    monkeypatch.setattr(hazards, "_SETTLED", 1e-9)
    draw = censored(np.random.default_rng(0), 500)
    line = Timeline(draw.y, draw.event, np.ones(500), np.inf)
    reference = CoxPHFitter().fit(pd.DataFrame(draw.x).assign(t=draw.y, e=draw.event), "t", "e")
    assert line.cox(line.ended, draw.x[line.order]) == pytest.approx(reference.params_.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("kind", ["covariate", "step"])
def test_censoring_by_a_covariate_biases_the_mean_unless_it_is_modelled(kind):
    draw = censored(np.random.default_rng(1), 120_000, kind)
    treated = draw.rows(np.flatnonzero(draw.treatment))
    truth, n = np.exp(-0.7 * np.exp(0.8 * treated.x[:, 0])), len(treated.y)
    modelled, blind = (
        augmented_ipcw(treated.y, treated.event, np.ones(n), z, 1.0, "survival").outcome - truth
        for z in (treated.x, treated.x[:, :0])
    )
    for rows in (slice(None), treated.x[:, 0] > 0.5):
        assert abs(modelled[rows].mean()) < 3 * modelled[rows].std() / len(modelled[rows]) ** 0.5
        assert blind[rows].mean() > 6 * blind[rows].std() / len(blind[rows]) ** 0.5
