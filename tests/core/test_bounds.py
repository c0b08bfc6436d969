"""The bound that comes with a certificate."""

import numpy as np
import pytest
from helpers import first, frame_study, rng, run, trial, trial_frame
from scipy import stats

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.statistics import PairsTest
from chisel_torch.strategies import CrossScreening, GlobalTest

CASES = {
    "robust": lambda: (trial(), 0.0, {}),
    "below": lambda: (trial(), 0.1, {"direction": "below"}),
    "binomial": lambda: (ct.Study(trial().x, trial().x[:, 0] + rng(1).standard_normal(600) > 0), 0.5, {}),
    "pairs": lambda: (frame_study(trial_frame(200)), -0.3, {}),
    "ratio": lambda: (frame_study(trial_frame(200)), 0.4, {"test": PairsTest(ratio=True, grid=21)}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bound_is_the_last_cutoff_that_the_test_rejects(name):
    study, cutoff, options = CASES[name]()
    sign = -1 if name == "below" else 1

    def played(cutoff):
        chiseler = ct.Chiseler(study, cutoff, **options)
        chiseler.shrink(lambda x: sign * np.asarray(x)[:, 0].astype(float), len(study) // 2)
        chiseler.test(0.03)
        return chiseler.finish()

    result = played(cutoff)
    assert 0 < sign * (result.bound - cutoff) < sign * (result.estimate - cutoff)
    assert played(result.bound - sign * 0.005).certified and np.isnan(
        played(result.bound + sign * 0.005).bound
    )
    words = result.summary().splitlines()[1]
    assert f"is at {'most' if sign < 0 else 'least'} " in words
    assert 0 <= sign * (result.bound - float(words.split()[-1][:-1])) < 0.01


def test_the_bound_keeps_the_truncation_of_the_tests_before():
    x = rng().random((400, 1))
    y = rng(1).standard_normal(400)
    y += np.where(x[:, 0] > 0.5, 0.35 - y[x[:, 0] > 0.5].mean(), -0.27 - y[x[:, 0] <= 0.5].mean())
    chiseler = ct.Chiseler(ct.Study(x, y), test="normal")
    assert not chiseler.test(0.02)
    chiseler.shrink(first, cap=0.5)
    chiseler.test(0.02)
    result, kept = chiseler.finish(), x[:, 0] > 0.5
    ceiling = (400 * result.history["critical_value"][0] - y[~kept].sum()) / kept.sum()
    error = y[kept].std() / kept.sum() ** 0.5
    tail = stats.truncnorm.sf((0.35 - result.bound) / error, -np.inf, (ceiling - result.bound) / error)
    assert tail == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("direction", ["above", "below"])
def test_the_exact_tests_bound_is_near_walds(direction):
    arm = np.arange(2000) % 2
    y = rng().random(2000) < 0.3 + 0.15 * (arm == (direction == "above"))
    result = run(ct.Study(rng(1).random((2000, 1)), y, arm, 0.5), strategy=GlobalTest(), direction=direction)
    error = np.sqrt((y[::2].var() + y[1::2].var()) / 1000)
    assert result.exact and abs(result.bound) == pytest.approx(
        abs(result.estimate) - 1.645 * error, abs=0.002
    )


@pytest.mark.parametrize(("share", "level"), [(0.02, 0.01), (0.05, 0.05)])
def test_a_nominated_regions_bound_leaves_half_its_share_to_later_tests(share, level):
    y = rng().standard_normal(300) + 1
    chiseler = ct.Chiseler(ct.Study(rng(1).random((300, 1)), y), test="normal")
    chiseler.nominate(share)
    assert chiseler.finish().bound == pytest.approx(y.mean() - stats.norm.isf(level) * y.std() / 300**0.5)


def test_joined_regions_take_the_weaker_bound():
    joined, *halves = run(trial(1500), scorer=QuickScorer(), strategy=CrossScreening(1, 0.0)).findings
    assert joined.bound == min(each.bound for each in halves) > 0
