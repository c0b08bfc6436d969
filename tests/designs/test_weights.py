"""Survey weights."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import error_rate, first, margin, rng, run
from scipy import stats

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation.designs import surveyed
from chisel_torch.strategies import DataSplitting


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


@pytest.mark.long
def test_weights_keep_the_error_where_only_the_sample_gains():
    options = {"scorer": QuickScorer(), "strategy": DataSplitting(0.3)}
    assert error_rate(lambda each: surveyed(each, 1500).study(), 300, **options) <= 0.05 + margin(300)
    assert error_rate(lambda each: replace(surveyed(each, 1500), weights=None).study(), 60, **options) > 0.4
