import numpy as np
import pytest
from helpers import rng, run

import chisel_torch as ct


def fit(noise, normal_scores, cutoff=0.0, n=1000, seed=0):
    """The effect is ``cutoff`` and three tenths of the first column. Returns the error of its estimate."""
    draws = rng(seed)
    x, arm = draws.standard_normal((n, 20)), draws.integers(2, size=n)
    effect = cutoff + 0.3 * x[:, 0]
    chiseler = ct.Chiseler(ct.Study(x, arm * effect + noise(draws, n), arm, 0.5), cutoff)
    chiseler.reveal_random(n)
    scorer = ct.scorers.DefaultScorer()
    scorer.normal_scores = normal_scores
    return np.mean((scorer.fit(chiseler).predict(x).effect - effect) ** 2)


@pytest.mark.parametrize("cutoff", [0.0, 2.0])
def test_a_shift_under_skewed_noise_is_learned_better_and_on_the_outcomes_scale(cutoff):
    def skewed(draws, n):
        return draws.lognormal(size=n)

    raw, scores = (np.mean([fit(skewed, on, cutoff, seed=k) for k in range(6)]) for on in (False, True))
    assert scores < 0.6 * raw and scores < 0.02


def test_a_normal_outcome_is_left_as_it_is():
    def normal(draws, n):
        return draws.standard_normal(n)

    assert fit(normal, True) == fit(normal, False)


def test_the_default_still_finds_an_effect_that_lies_in_the_tail_alone():
    """Where the first column is high, treatment lowers the usual outcome, and adds rare large ones."""
    draws, n = rng(), 6000
    x, arm = draws.standard_normal((n, 3)), draws.integers(2, size=n)
    high = x[:, 0] > 0
    change = np.where(high, 9 * (draws.random(n) < 0.1) - 0.4, -0.6)
    result = run(ct.Study(x, draws.standard_normal(n) + arm * change, arm, 0.5))
    assert np.mean(result.region.contains(x) == high) > 0.9
    assert result.predict(x)[high].mean() == pytest.approx(0.5, abs=0.2)


def predicted(x, y, arm, normal_scores):
    chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5))
    chiseler.reveal_random(len(x))
    scorer = ct.scorers.DefaultScorer(without=("network",))
    scorer.normal_scores = normal_scores
    return scorer.fit(chiseler).predict(x).effect


def test_they_are_not_used_where_the_effect_lies_in_the_tail():
    rng = np.random.default_rng(0)
    x, arm = rng.standard_normal((4000, 3)), rng.integers(2, size=4000)
    y = rng.standard_normal(4000) + 12 * arm * (x[:, 0] > 0) * (rng.random(4000) < 0.06)
    assert np.array_equal(predicted(x, y, arm, True), predicted(x, y, arm, False))


def test_they_do_not_bend_a_constant_effect_where_a_skewed_baseline_gives_the_outcome_its_shape():
    rng = np.random.default_rng(0)
    x, arm = rng.exponential(size=(2000, 2)), rng.integers(2, size=2000)
    effect = predicted(x, 3 * x[:, 0] + 0.5 * arm + 0.3 * rng.standard_normal(2000), arm, True)
    assert np.quantile(effect, [0.05, 0.95]) == pytest.approx([0.5, 0.5], abs=0.06)
