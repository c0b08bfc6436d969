"""What the last layer learns, and how sure it is."""

import numpy as np
import pytest
import torch
from helpers import fitted, run, trial

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.scorers.last_layer.boxes import fit_boxes
from chisel_torch.scorers.last_layer.factors import fit_factors
from chisel_torch.scorers.last_layer.screening import CURVE
from chisel_torch.simulation import scenario, simulate


@pytest.mark.long
def test_curves_do_not_crowd_into_a_narrow_linear_fit():
    crowded = 0
    for seed in range(30):
        chiseler = ct.Chiseler(scenario("kang-schafer-50").draw(np.random.default_rng(seed), 450).study())
        scorer = scorers.DefaultScorer(without=("network",))
        for rows in (100, 100, 200):
            chiseler.reveal_random(rows)
            scorer.fit(chiseler)
        crowded += sum(each.chance for each in scorer._layer.known() if each.key[0] == CURVE) > 3
    assert crowded <= 1


@pytest.mark.parametrize(
    ("name", "floor"),
    [("binary-50", 0.8), ("ring", 0.6), ("interaction", 0.7), ("categories", 0.5), ("wide", 0.5)],
)
@pytest.mark.long("wide")
def test_the_default_adapts_to_the_signal(name, floor):
    one_search = {"default": {"strategy": ct.strategies.Adaptive()}}
    assert simulate({name: scenario(name)}, one_search, runs=2, progress=False)["utility"][0] > floor


def test_the_default_is_calibrated_despite_dirty_columns():
    study = trial(3000)
    x = np.c_[study.x * 1e9 + 1e12, np.ones(3000), np.full(3000, np.nan)]
    x[::40, 1], x[::9, 2], x[5, 3] = 1e30, np.nan, np.inf
    y = study.y + 500 * (np.arange(3000) % 400 == 0)
    chiseler = ct.Chiseler(ct.Study(x, y, study.treatment, 0.5))
    chiseler.reveal_random(2000)
    effect, spread, _ = scorers.DefaultScorer().fit(chiseler).predict(x)
    error = effect - (study.x[:, 0] - 0.2)
    assert error.std() < 0.15 and np.mean(np.abs(error) < 2 * spread) > 0.9 and spread.mean() < 0.2


def test_the_default_survives_a_separable_binary_outcome():
    x = np.random.default_rng(0).standard_normal((3000, 6))
    assert run(ct.Study(x, x[:, 0] > 0), 0.8).region.contains(x)[x[:, 0] > 0].mean() > 0.85


def test_a_sum_of_boxes_is_fitted_where_smooth_terms_blur_it():
    x = np.random.default_rng(0).random((3000, 4))
    inside = (np.abs(x[:, :2] - 0.3) < 0.15).all(axis=1) | (np.abs(x[:, 1:3] - 0.75) < 0.15).all(axis=1)
    errors = [
        np.mean(
            (
                fitted(x, 3.0 * inside, scorer=scorers.DefaultScorer(without=parts)).predict(x).effect
                - 3 * inside
            )
            ** 2
        )
        for parts in ((), ("boxes",))
    ]
    assert errors[0] < errors[1] / 3


def searches_for_boxes(monkeypatch):
    """A list that gets the log odds of each search."""
    log_odds = []

    def recorded(*arguments):
        fit = fit_boxes(*arguments)
        log_odds.append(fit.log_odds)
        return fit

    monkeypatch.setattr("chisel_torch.scorers.last_layer.layer.fit_boxes", recorded)
    return log_odds


def test_boxes_that_have_clearly_lost_are_not_sought_again(monkeypatch):
    log_odds = searches_for_boxes(monkeypatch)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 5))
    chiseler = ct.Chiseler(ct.Study(x, x.sum(axis=1) + rng.standard_normal(1000)))
    scorer = scorers.DefaultScorer()
    for _ in range(2):
        chiseler.reveal_random(400)
        scorer.fit(chiseler)
    assert len(log_odds) == 1
    assert log_odds[0] < -10


def test_boxes_do_not_compete_with_a_kernel_that_carries_the_signal(monkeypatch):
    searched = searches_for_boxes(monkeypatch)
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((900, 300)), rng.standard_normal(900)
    fitted(x, x.sum(axis=1) / 20 + noise)
    assert not searched
    fitted(x, 2.0 * (x[:, 0] > 0) + noise)
    assert searched


def test_no_factor_is_made_of_rounding_error():
    distinct = torch.randn(24, 384)
    rows = torch.arange(1000) % 24
    factors = fit_factors(distinct[rows])
    assert factors.axes.shape[1] <= 23
    assert (factors(distinct + 1e-6 * torch.randn(24, 384)) - factors(distinct)).abs().max() < 1e-3
