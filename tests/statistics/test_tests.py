import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import first, stratum_centre
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import chisel_torch as ct
from chisel_torch.statistics import (
    BinomialTest,
    HypergeometricTest,
    NormalTest,
    PairsTest,
    RobustTest,
    Sample,
    Verdict,
    mean_interval,
    median_interval,
    outcomes,
    worst_case_power_loss,
)
from chisel_torch.statistics.closed import closed_test
from chisel_torch.statistics.ledger import Ledger
from chisel_torch.statistics.normal import truncated_normal_quantile
from chisel_torch.statistics.variance import restricted_risks


def sample(y, cutoff=0.0, treatment=None, sign=1.0):
    y = np.asarray(y, dtype=float)
    arms = (None, None) if treatment is None else (np.asarray(treatment, dtype=float), np.full(len(y), 0.5))
    return Sample(sign * (y - cutoff), y, *arms, cutoff, sign)


def test_the_normal_test_matches_the_known_answers(shared):
    cases = json.loads((shared / "vectors/normal_test.json").read_text())
    assert cases
    for case in cases:
        study = ct.Study(np.array(case["x"]), np.array(case["y"]))
        chiseler, expected = ct.Chiseler(study, case["cutoff"], case["alpha"], test="normal"), []
        for step in case["steps"]:
            if cut := step.get("shrink"):
                weights = np.array(cut["weights"])
                assert (
                    chiseler.shrink(lambda x, weights=weights: x @ weights, rows=cut["rows"]) == cut["rows"]
                )
            else:
                expected.append(step["test"])
                assert chiseler.test(step["test"]["alpha"]) == step["test"]["rejected"]
        history = chiseler.finish().history
        for column in ("n", "alpha", "estimate", "critical_value"):
            assert history[column].tolist() == pytest.approx(
                [row[column] for row in expected], abs=1e-9, rel=0
            )


def test_the_critical_value_is_clipped_at_zero_and_distal_truncation_can_be_dropped():
    y = np.random.default_rng(0).standard_normal(50)
    data, tight = sample(y - y.mean() - 0.1), [Verdict(1000, 0.01, 0.0, margin=0.1)]
    assert NormalTest().decide(data, 0.04, tight, 0).critical_value == 0
    assert NormalTest(distal=0.1).decide(data, 0.04, tight, 0) == NormalTest().decide(data, 0.04, [], 0)


@pytest.mark.parametrize("bound", [-200, -30, -2, 0, 3, 40])
def test_the_truncated_quantile_is_right_in_the_tails(bound):
    assert truncated_normal_quantile(0.01, bound) == pytest.approx(
        stats.truncnorm.isf(0.01, -np.inf, bound), rel=1e-9
    )


@pytest.mark.parametrize("test", [NormalTest(), RobustTest()])
def test_an_undefined_statistic_does_not_reject(test):
    assert not test.decide(sample(np.full(100, 0.1)), 0.05, [], 0).rejected


@given(st.integers(0, 10_000), st.floats(0.01, 30))
def test_the_robust_critical_value_is_never_below_the_papers(seed, room):
    rng = np.random.default_rng(seed)
    data, earlier = (
        sample(-rng.lognormal(size=60) + 1.5, treatment=rng.integers(2, size=60)),
        [Verdict(99, 0.01, 0, margin=room)],
    )
    assert (
        RobustTest().decide(data, 0.03, earlier, 0).critical_value
        >= NormalTest().decide(data, 0.03, earlier, 0).critical_value
    )


def rejection_chance(test, stages, earlier=()):
    """The chance of any rejection, with each randomized quantile integrated out by bisection."""
    if not stages:
        return 0.0
    data, level = stages[0]
    low, high = (test.decide(data, level, earlier, u) for u in (0.0, 1 - 1e-15))
    share, step = 0.5, 0.25
    while low.margin != high.margin and step > 1e-8:
        share += step if test.decide(data, level, earlier, share).margin == low.margin else -step
        step /= 2
    branches = [(low, 1.0)] if low.margin == high.margin else [(low, share), (high, 1 - share)]
    return sum(
        weight * (1 if v.rejected else rejection_chance(test, stages[1:], [*earlier, v]))
        for v, weight in branches
    )


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_binomial_test_is_exact_by_enumeration(sign):
    def error(test):
        total = 0.0
        for cut, kept in itertools.product(range(4), range(6)):
            y = [1] * cut + [0] * (3 - cut) + [1] * kept + [0] * (5 - kept)
            stages = [(sample(y, 0.4, sign=sign), 0.1), (sample(y[3:], 0.4, sign=sign), 0.2)]
            total += (
                stats.binom.pmf(cut, 3, 0.4) * stats.binom.pmf(kept, 5, 0.4) * rejection_chance(test, stages)
            )
        return total

    class Untruncated(BinomialTest):
        def decide(self, sample, alpha, earlier, uniform):
            return super().decide(sample, alpha, [], uniform)

    assert error(BinomialTest()) == pytest.approx(1 - 0.9 * 0.8, abs=1e-6)
    assert 0 < error(BinomialTest(randomized=False)) < 1 - 0.9 * 0.8
    assert error(Untruncated()) != pytest.approx(1 - 0.9 * 0.8, abs=0.01)


def trial_error(test, risks, cutoff=0.0, sizes=(2, 2, 4, 4)):
    """Two nested tests. ``sizes`` are the treated and control rows that are cut, then those kept."""
    total, arm = 0.0, np.repeat([1, 0, 1, 0], sizes)
    for counts in itertools.product(*(range(size + 1) for size in sizes)):
        y = np.concatenate([np.arange(size) < count for size, count in zip(sizes, counts, strict=True)])
        stages = [(sample(y, cutoff, arm), 0.1), (sample(y[4:], cutoff, arm[4:]), 0.2)]
        total += stats.binom.pmf(counts, sizes, risks * 2).prod() * rejection_chance(test, stages)
    return total


def test_the_hypergeometric_test_holds_its_level_by_enumeration():
    # It falls just short of the level only because a region with no events, or all, is never certified.
    assert 0.27 < trial_error(HypergeometricTest(), (0.5, 0.5)) <= 0.28 + 1e-6
    assert trial_error(HypergeometricTest(), (0.3, 0.5)) < 0.2


@pytest.mark.parametrize(
    ("test", "cutoff", "risks"),
    [(PairsTest(grid=21), 0.2, (0.63, 0.43)), (PairsTest(True, 21), 2.0, (0.6, 0.3))],
)
def test_the_pairs_test_holds_its_level_by_enumeration(test, cutoff, risks):
    assert 0.02 < trial_error(test, risks, cutoff) <= 0.28
    assert trial_error(test, (0.98, 0.05), cutoff) > 0.6


def test_the_binomial_test_is_right_at_a_million_rows():
    verdict = BinomialTest(randomized=False).decide(sample(np.arange(10**6) < 300_000, 0.3), 1e-12, [], 0)
    assert round(verdict.critical_value * 10**6) == stats.binom.isf(1e-12, 10**6, 0.3)


@given(st.lists(st.floats(0, 1), max_size=6))
def test_the_ledger_follows_the_product_rule(shares):
    ledger, levels = Ledger(0.05), []
    for share in shares:
        levels.append(share * ledger.left)
        ledger.spend(levels[-1])
    assert ledger.spent == pytest.approx(1 - math.prod(1 - level for level in levels))
    with pytest.raises(ct.ProtocolError, match="overspends"):
        ledger.spend(ledger.left + 1e-6)


def test_the_offset_gives_the_aipw_outcome():
    y, control, treated, e = np.random.default_rng(0).random((4, 20))
    w = np.arange(20) % 2
    literal = treated - control + w * (y - treated) / e - (1 - w) * (y - control) / (1 - e)
    assert outcomes.ipw(y - outcomes.aipw_offset(control, treated, e), w, e) == pytest.approx(literal)


def test_centring_is_cross_fitted():
    y, w, e, fold = np.arange(20.0), np.arange(20) % 2, np.full(20, 0.3), np.arange(20) % 5
    literal = [0.3 * y[(fold != k) & (w == 0)].mean() + 0.7 * y[(fold != k) & (w == 1)].mean() for k in fold]
    assert outcomes.cross_fitted_centre(y, w, e, fold) == pytest.approx(literal)


def test_closed_testing_passes_alpha_on_only_after_a_rejection():
    noise = np.random.default_rng(0).standard_normal(100)
    noise = (noise - noise.mean()) / noise.std()
    small = sample(noise + 0.18)  # z = 1.8 passes at 0.05, but not at 0.025.
    for others, expected in ((2.0, [True, True]), (-2.0, [False, False])):
        whole = sample(np.r_[small.y, noise + others])
        assert [
            v.rejected for v in closed_test(NormalTest(), [whole, small], [0.025, 0.05], [0, 0])
        ] == expected


def test_the_median_interval_inverts_the_sign_test():
    assert median_interval(sample(np.arange(1, 21)), 0.05) == (10.5, 6, 15)


def test_the_worst_case_power_loss():
    assert worst_case_power_loss(0.5, 0.05) == pytest.approx(0.125, abs=5e-4)
    assert worst_case_power_loss(1.0) == 0


@pytest.mark.parametrize(
    ("binary", "arms", "cutoff", "n", "name", "exact"),
    [
        (True, False, 0.5, 400, "binomial", True),
        (True, True, 0.0, 400, "hypergeometric", True),
        (True, True, 0.1, 100, "pairs", True),
        (True, True, 0.1, 400, "robust", False),
        (False, False, 0.0, 400, "robust", False),
    ],
)
def test_auto_chooses_a_test_and_the_result_names_it(binary, arms, cutoff, n, name, exact):
    rng = np.random.default_rng(0)
    design = (rng.integers(2, size=n), 0.5) if arms else ()
    chiseler = ct.Chiseler(
        ct.Study(rng.random((n, 2)), rng.integers(2, size=n) if binary else rng.random(n), *design), cutoff
    )
    chiseler.shrink(first, 10)
    chiseler.test(0.05)
    result = chiseler.finish()
    assert (result.test, result.exact) == (name, exact)
    assert f"{name} test, whose guarantee is {'exact' if exact else 'asymptotic'}" in result.summary()


def test_the_robust_test_allows_for_a_long_left_tail_by_cornish_and_fisher():
    y = 1 - np.random.default_rng(0).exponential(size=80)
    y, z = y - y.mean(), stats.norm.isf(0.02)
    skew = -stats.skew(y) / 80**0.5
    literal = (z + skew * (1 + 8 * skew) * (2 * z * z + 1) / 6) * y.std() / 80**0.5
    assert RobustTest().decide(sample(y), 0.02, [], 0).critical_value == pytest.approx(literal)
    assert RobustTest().decide(sample(-y), 0.02, [], 0).critical_value == pytest.approx(z * y.std() / 80**0.5)


@given(st.floats(0, 1), st.floats(0, 1), st.floats(0.2, 5), st.floats(-0.9, 0.9))
def test_the_restricted_risks_are_the_likeliest(p1, p0, ratio, difference):
    grid = np.linspace(max(difference, 0), min(1 + difference, 1), 4001)
    likelihood = -special.kl_div(p1, grid) - special.kl_div(1 - p1, 1 - grid)
    others = (grid - difference).clip(0, 1)
    likelihood -= ratio * (special.kl_div(p0, others) + special.kl_div(1 - p0, 1 - others))
    likeliest = grid[likelihood.argmax()]
    assert restricted_risks(p1, p0, ratio, difference) == pytest.approx(
        (likeliest, likeliest - difference), abs=1e-3
    )


def arms_sample(treated, control, cutoff=0.0):
    y, arm = np.r_[treated, control], np.r_[np.ones(len(treated)), np.zeros(len(control))]
    share, means = arm.mean(), (np.mean(control), np.mean(treated))
    gain = outcomes.ipw(y - outcomes.aipw_offset(*means, share), arm, share) - cutoff
    return Sample(gain, y, arm, np.full(len(y), share), cutoff, 1.0)


def test_a_binary_trial_takes_the_variance_under_the_null():
    data = arms_sample(np.arange(200) < 3, np.arange(400) < 4, 0.03)
    q1, q0 = restricted_risks(0.015, 0.01, 2, 0.03)
    literal = 0.03 + stats.norm.isf(0.05) * (q1 * (1 - q1) / 200 + q0 * (1 - q0) / 400) ** 0.5
    assert RobustTest().decide(data, 0.05, [], 0).critical_value == pytest.approx(literal)


@pytest.mark.parametrize(("spread", "pooled"), [(1.15, True), (2.0, False)])
def test_variances_are_pooled_unless_they_clearly_differ(spread, pooled):
    noise = stats.norm.ppf(np.linspace(0.005, 0.995, 100))
    data, variance = arms_sample(np.tile(spread * noise, 3), noise), noise.var()
    literal = variance * (
        (3 * spread**2 + 1) / 4 * (1 / 300 + 1 / 100) if pooled else spread**2 / 300 + 1 / 100
    )
    assert RobustTest().decide(data, 0.05, [], 0).critical_value == pytest.approx(
        stats.norm.isf(0.05) * literal**0.5
    )
    assert mean_interval(data, 0.1)[2] == pytest.approx(stats.t.isf(0.05, 399) * (literal * 400 / 399) ** 0.5)


def test_pairs_get_the_paired_t_test_and_three_are_too_few():
    y = np.random.default_rng(0).standard_normal(24)
    data, means = replace(sample(y), block=np.arange(24) // 2), y.reshape(12, 2).mean(axis=1)
    assert NormalTest().decide(data, 0.05, [], 0).critical_value == pytest.approx(
        stats.t.isf(0.05, 11) * stats.sem(means)
    )
    assert mean_interval(data, 0.1)[1:] == pytest.approx(
        stats.t.interval(0.9, 11, y.mean(), stats.sem(means))
    )
    assert not NormalTest().decide(replace(sample(y + 99), block=np.arange(24) // 8), 0.05, [], 0).rejected


def test_few_events_get_newcombes_interval():
    # Example (b) of Newcombe (1998), Statistics in Medicine 17, table II.
    data = arms_sample(np.arange(10) < 9, np.arange(10) < 3)
    assert mean_interval(data, 0.05) == pytest.approx((0.6, 0.1705, 0.8090), abs=1e-4)


def test_one_binary_arm_gets_the_exact_interval():
    for count in (0, 3, 20):
        exact = stats.binomtest(count, 20).proportion_ci(0.9)
        assert mean_interval(sample(np.arange(20) < count, 0.5, sign=-1.0), 0.1) == pytest.approx(
            (count / 20, *exact)
        )


def test_a_stratum_is_centred_by_each_arm_of_its_other_rows():
    y, stratum = np.random.default_rng(0).standard_normal(24), np.arange(24) // 8
    y, w, e = y + 2 * stratum - 2, np.arange(24) % 2 * 1.0, np.full(24, 0.3)
    others = [(stratum == stratum[i]) & (np.arange(24) != i) for i in range(24)]
    literal = np.array([0.3 * y[rows & (w == 0)].mean() + 0.7 * y[rows & (w == 1)].mean() for rows in others])
    assert stratum_centre(y, w, e, stratum, np.zeros(24)) == pytest.approx(literal)
    alike = np.tile(y[:8] - y[:8].mean(), 3)
    assert not stratum_centre(alike, w, e, stratum, np.full(24, np.inf)).any()


def test_a_baseline_owes_nothing_to_its_own_fold():
    rng, fold = np.random.default_rng(0), np.arange(500) % 5
    z = rng.standard_normal((500, 6)).astype(np.float32)
    y = 2 * z[:, 1] + 0.1 * rng.standard_normal(500) + 5
    slopes, moved = (
        outcomes.cross_fitted_slopes(z, each, np.ones(500), fold)
        for each in (y, y + 9 * z[:, 3] * (fold == 2))
    )
    assert (
        slopes[1] == pytest.approx(2, abs=0.03)
        and np.array_equal(slopes[:, 2], moved[:, 2])
        and moved[3, 0] > 1
    )


@pytest.mark.parametrize(("like_it", "understatement"), [(2, 8), (3, 0)])
def test_the_allowance_for_skew_is_plain_where_the_other_arm_shows_the_tail(like_it, understatement):
    arm, y = 1.0 * (np.arange(2000) >= 200), np.random.default_rng(0).standard_normal(2000)
    y[0], y[-like_it:] = 20, 18
    gain = y * (arm - 0.9) / 0.09
    data = Sample(gain - gain.mean(), y, arm, np.full(2000, 0.9), 0.0, 1.0)
    skew, z = -stats.skew(gain) / 2000**0.5, stats.norm.isf(0.05)
    literal = (z + skew * (1 + understatement * skew) * (2 * z * z + 1) / 6) * gain.std() / 2000**0.5
    assert RobustTest().decide(data, 0.05, [], 0).critical_value == pytest.approx(literal)
