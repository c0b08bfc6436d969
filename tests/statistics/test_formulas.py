"""Each formula beside a slow, literal version of it, and the edges of each."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import stratum_centre
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import ExtraTreeRegressor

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
from chisel_torch.statistics.base import Design
from chisel_torch.statistics.choose import choose_test
from chisel_torch.statistics.estimators import cross_fitted_arms
from chisel_torch.statistics.normal import skewness
from chisel_torch.statistics.simultaneous import simultaneous_binary, simultaneous_bootstrap
from chisel_torch.statistics.variance import null_variance, pooling


def one_arm(y, cutoff=0.0, sign=1.0):
    y = np.asarray(y, dtype=float)
    return Sample(sign * (y - cutoff), y, None, None, cutoff, sign)


def table(j, n1, k, n0, cutoff=0.0, sign=1.0):
    """``j`` events among ``n1`` treated rows, and ``k`` among ``n0`` controls."""
    y, arm = 1.0 * np.r_[np.arange(n1) < j, np.arange(n0) < k], np.repeat([1.0, 0.0], [n1, n0])
    gain = sign * (outcomes.ipw(y - y.mean(), arm, 0.4) - cutoff)
    return Sample(gain, y, arm, np.full(len(y), 0.4), cutoff, sign)


TRIAL = Design(100, 0.0, trial=True, binary=True, simple=True)
FITS = {
    BinomialTest(): (
        replace(TRIAL, trial=False, cutoff=0.5),
        [{"trial": True}, {"binary": False}, {"simple": False}, {"cutoff": 0}, {"cutoff": 1}],
    ),
    HypergeometricTest(): (TRIAL, [{"trial": False}, {"binary": False}, {"simple": False}, {"cutoff": 0.1}]),
    PairsTest(): (
        replace(TRIAL, n=2000),
        [{"trial": False}, {"binary": False}, {"simple": False}, {"n": 2001}, {"cutoff": -1}, {"cutoff": 1}],
    ),
    PairsTest(ratio=True): (replace(TRIAL, cutoff=0.5), [{"cutoff": 0}]),
}


@pytest.mark.parametrize("test", FITS, ids=repr)
def test_an_exact_test_refuses_each_design_that_it_does_not_fit(test):
    design, changes = FITS[test]
    assert choose_test(test, design) is test
    for change in changes:
        with pytest.raises(ct.InputError, match="does not fit"):
            choose_test(test, replace(design, **change))


@pytest.mark.parametrize(
    "call",
    [
        lambda: NormalTest(n_min=1),
        lambda: NormalTest(distal=1.1),
        lambda: NormalTest(distal=-0.1),
        lambda: PairsTest(grid=20),
        lambda: choose_test("student", TRIAL),
        *(
            lambda given=given: worst_case_power_loss(*given)
            for given in ((-0.1, 0.05), (1.1, 0.05), (1, 0), (1, 1))
        ),
    ],
)
def test_settings_out_of_range_are_refused(call):
    assert NormalTest(n_min=2, distal=1).n_min == 2 and worst_case_power_loss(0) == 1
    with pytest.raises(ct.InputError):
        call()


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_binomial_test_reports_its_quantile_and_clopper_and_pearsons_bound(sign):
    good = np.arange(40_000) < 12_500
    data, test = one_arm(good if sign > 0 else ~good, 0.5 - 0.2 * sign, sign), BinomialTest(randomized=False)
    verdict, critical = test.decide(data, 0.05, [], 0.0), stats.binom.isf(0.05, 40_000, 0.3)
    assert verdict.critical_value == pytest.approx(0.5 + sign * (critical / 40_000 - 0.5), abs=1e-9)
    assert verdict.alpha == pytest.approx(stats.binom.sf(critical, 40_000, 0.3))
    exact = stats.beta.ppf(0.05, 12_500, 27_501)
    assert test.bound(data, 0.05, [], 0.0) == pytest.approx(0.5 + sign * (exact - 0.5), abs=1e-6)
    randomized = stats.beta.ppf(0.05, 12_501, 27_500)
    assert BinomialTest().bound(data, 0.05, [], 0.0) == pytest.approx(
        0.5 + sign * (randomized - 0.5), abs=1e-6
    )


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_hypergeometric_test_reports_fishers_quantile_and_bound(randomized, sign):
    data = table(30, 40, 20, 60) if sign > 0 else table(10, 40, 40, 60, sign=-1.0)
    test, critical = HypergeometricTest(randomized), stats.hypergeom.isf(0.05, 100, 50, 40) - randomized
    verdict = test.decide(data, 0.05, [], 0.0)
    assert (verdict.n, verdict.alpha, verdict.rejected) == (100, 0.05, True)
    assert (verdict.estimate, verdict.critical_value) == pytest.approx(
        [sign * (count / 40 - (50 - count) / 60) for count in (30, critical)]
    )
    odds = optimize.brentq(
        lambda odds: stats.nchypergeom_fisher.sf(29 + randomized, 100, 50, 40, odds) - 0.05, 1, 99
    )
    count = optimize.brentq(lambda a: a * (10 + a) - odds * (40 - a) * (50 - a), 0, 40)
    estimate, (v1, v0) = 30 / 40 - 20 / 60, (30 * 10 / 40**2, 20 * 40 / 60**2)
    distance = estimate - (count / 40 - (50 - count) / 60)
    widened = (distance**2 + stats.norm.isf(0.05) ** 2 * (v1 - v0) ** 2 / (40 * v1 + 60 * v0)) ** 0.5
    assert test.bound(data, 0.05, [], 0.0) == pytest.approx(sign * (estimate - widened), abs=1e-5)


@pytest.mark.parametrize("test", [HypergeometricTest(), PairsTest(grid=21)])
def test_a_region_with_one_arm_is_not_certified(test):
    for sizes in ((5, 5, 0, 0), (0, 0, 0, 5)):
        verdict = test.decide(table(*sizes), 0.5, [], 0.0)
        assert (verdict.n, verdict.alpha, verdict.rejected) == (5, 0.5, False) and math.isnan(
            verdict.estimate
        )


def literal_pairs(n1, n0, slope, shift, sign, allowed, alpha):
    """Which pairs of counts are accepted, with the null's boundary on a grid of 21."""
    j, k = np.mgrid[: n1 + 1, : n0 + 1]
    p1, p0 = (j + 1) / (n1 + 2), (k + 1) / (n0 + 2)
    z = sign * (j / n1 - slope * k / n0 - shift) / np.sqrt(p1 * (1 - p1) / n1 + slope**2 * p0 * (1 - p0) / n0)
    unit = np.sin(np.linspace(0, np.pi / 2, 21)) ** 2
    edge = np.interp(unit, [0, 1], [max(0, -shift / slope), min(1, (1 - shift) / slope)])
    critical = -np.inf
    for q1, q0 in itertools.product([*(slope * edge + shift).clip(0, 1), *unit[::5]], [*edge, *unit[::5]]):
        if sign * (q1 - slope * q0 - shift) <= 1e-12:
            mass = allowed * binomial(j, n1, q1) * binomial(k, n0, q0)
            tails = (mass * (z > z[allowed][:, None, None])).sum(axis=(1, 2))
            critical = max(critical, z[allowed][tails <= alpha * mass.sum()].min())
    return z <= critical


def binomial(k, n, p):
    return np.vectorize(math.comb)(n, k) * p**k * (1 - p) ** (n - k)


@pytest.mark.parametrize(
    ("ratio", "cutoff", "sign"),
    [(False, -0.23, 1.0), (False, 0.11, -1.0), (True, 1.3, 1.0), (True, 0.7, -1.0)],
)
def test_the_pairs_test_is_truncated_by_the_pairs_that_earlier_tests_accepted(ratio, cutoff, sign):
    test, line = PairsTest(ratio, 21), (cutoff, 0.0) if ratio else (1.0, cutoff)
    earlier = [
        test.decide(table(*sizes, cutoff, sign), 0.2, [], 0) for sizes in ((7, 15, 9, 13), (6, 13, 7, 11))
    ]
    verdict = test.decide(table(4, 9, 5, 8, cutoff, sign), 0.1, earlier, 0)
    assert np.array_equal(
        earlier[1].accepted, literal_pairs(13, 11, *line, sign, np.ones((14, 12), bool), 0.2)
    )
    allowed = earlier[0].accepted[3:13, 4:13] & earlier[1].accepted[2:12, 2:11]
    accepted = literal_pairs(9, 8, *line, sign, allowed, 0.1)
    assert not allowed.all() and np.array_equal(verdict.accepted, accepted)
    edge = np.flatnonzero(accepted[:, 5])[-1 if sign > 0 else 0]
    contrasts = [count / 9 / (5 / 8) if ratio else count / 9 - 5 / 8 for count in (4, edge)]
    assert (verdict.estimate, verdict.critical_value, verdict.margin) == pytest.approx((*contrasts, math.inf))


def test_a_ratio_with_no_control_event_is_infinite_or_undefined():
    estimates = [PairsTest(True, 21).decide(table(j, 5, 0, 5, 1.0), 0.05, [], 0).estimate for j in (2, 0)]
    assert estimates[0] == math.inf and math.isnan(estimates[1])


def test_intervals_of_too_few_rows_are_unbounded():
    for estimand, y in (
        (mean_interval, []),
        (mean_interval, [2.0]),
        (mean_interval, [2.0] * 5),
        (median_interval, []),
        (median_interval, [1, 2, 3]),
    ):
        assert estimand(one_arm(y), 0.05)[1:] == (-math.inf, math.inf)
    assert mean_interval(one_arm([2.0, 4.0]), 0.1)[1:] == pytest.approx(stats.t.interval(0.9, 1, 3, 1))
    assert mean_interval(one_arm(np.arange(9) < 1), 0.1)[1] == pytest.approx(1 - 0.95 ** (1 / 9))


@pytest.mark.parametrize(
    ("j", "k", "few"), [(29, 50, True), (71, 50, True), (50, 29, True), (50, 71, True), (31, 69, False)]
)
def test_any_small_cell_calls_for_newcombes_interval(j, k, few):
    assert (mean_interval(table(j, 100, k, 100), 0.05)[0] == pytest.approx((j - k) / 100)) == few


def test_the_variance_under_the_null_at_its_edges():
    assert null_variance(table(10, 10, 0, 30), 7.0) == pytest.approx(40**2 * 0.25 * 0.75 * (1 / 10 + 1 / 30))
    for data in (table(3, 9, 0, 0), table(0, 0, 3, 9), one_arm([1, 2, 4])):
        assert pooling(data) == 1 and null_variance(data, 7.0) == pytest.approx(data.gain @ data.gain)
    beyond = table(3, 9, 4, 9, cutoff=1.0)
    assert null_variance(beyond, 7.0) == pytest.approx(beyond.gain @ beyond.gain * pooling(beyond))


def test_an_overlap_only_ever_loosens_the_truncation():
    data, earlier = (
        one_arm(np.random.default_rng(0).standard_normal(50) + 0.2),
        [Verdict(99, 0.01, 0, margin=2.0)],
    )
    bars = [
        NormalTest().decide(replace(data, overlap=each), 0.05, earlier, 0)
        for each in ({}, {99: 1.7}, {99: 0.0}, {99: -1.0})
    ]
    assert bars[0] == bars[1] != bars[2] == bars[3] == NormalTest().decide(data, 0.05, [], 0)


def test_the_robust_minimum_follows_the_unfavourable_skew():
    assert [RobustTest().min_rows(skew, 3000) for skew in (3, -0.5, -2, -9)] == [30, 30, 320, 1000]
    assert RobustTest().caution(-2, 64) is None and "its 63 values" in RobustTest().caution(-2, 63)


def test_centring_weighs_rows_by_their_chances_and_survives_an_empty_arm():
    rng, fold = np.random.default_rng(0), np.arange(30) % 5
    y, w, e = rng.random(30), np.arange(30) % 2, rng.uniform(0.2, 0.8, 30)
    arms = [[np.average(y, weights=(fold != k) * each) for k in fold] for each in ((1 - w) / (1 - e), w / e)]
    assert outcomes.cross_fitted_centre(y, w, e, fold) == pytest.approx(e * arms[0] + (1 - e) * arms[1])
    assert outcomes.cross_fitted_centre(y[:2], w[:2], e[:2], fold[:2]) == pytest.approx(y[1::-1])
    assert outcomes.cross_fitted_centre(y[:1], w[:1], e[:1], fold[:1]) == 0


def test_a_stratums_centre_is_shrunk_as_a_random_effect():
    rng, stratum = np.random.default_rng(1), np.repeat(np.arange(9), [1, 2, 3, 3, 4, 5, 6, 7, 9])
    w, e = 1.0 * (rng.random(40) < 0.5), np.full(40, 0.3)
    y = 0.4 * (stratum - 4) + rng.standard_normal(40) + w
    spread = y - np.where(w, y[w == 1].mean(), y[w == 0].mean())
    others = (stratum == stratum[:, None]) & ~np.eye(40, dtype=bool)
    between = np.outer(spread, spread)[others].mean()
    assert 0 < between < spread.var() < 9 * between

    def literal(rows):
        arms = [y[rows & (w == arm) if (rows & (w == arm)).any() else rows].mean() for arm in (0, 1)]
        return (0.3 * arms[0] + 0.7 * arms[1]) * rows.sum() / (rows.sum() + spread.var() / between - 1)

    expected = [literal(rows) if rows.any() else 0 for rows in others]
    assert stratum_centre(y, w, e, stratum, np.full(40, 9.0)) == pytest.approx(expected)


def test_a_baseline_is_weighted_least_squares_on_the_columns_that_stand_out():
    rng, fold = np.random.default_rng(0), np.arange(1000) % 5
    z, weight = rng.standard_normal((1000, 50)).astype(np.float32), rng.uniform(0.1, 2, 1000)
    y = z[:, :3] @ [30, 3, 0.3] + rng.standard_normal(1000)
    slopes = outcomes.cross_fitted_slopes(z, y, weight, fold)[:, 0]
    used, rows = np.flatnonzero(slopes), fold != 0
    literal = LinearRegression().fit(z[rows][:, used], y[rows], weight[rows]).coef_
    assert {0, 1, 2} <= set(used) and len(used) <= 5
    assert slopes[used] == pytest.approx(literal * (1 - 1 / 800), abs=0.005)
    assert np.count_nonzero(outcomes.cross_fitted_slopes(z[:20], y[:20], weight[:20], fold[:20])[:, 0]) == 1
    assert not outcomes.cross_fitted_slopes(z[:10], y[:10], weight[:10], fold[:10]).any()


def test_each_arm_is_predicted_by_a_seeded_fit_on_the_other_folds():
    rng, fold, w = np.random.default_rng(0), np.arange(60) % 5, np.arange(60) % 2
    x, y = rng.random((60, 2)), rng.random(60)
    fits = {
        (k, arm): LinearRegression().fit(x[(fold != k) & (w == arm)], y[(fold != k) & (w == arm)])
        for k in range(5)
        for arm in (0, 1)
    }
    literal = [[fits[k, arm].predict(row[None])[0] for arm in (0, 1)] for k, row in zip(fold, x, strict=True)]
    assert cross_fitted_arms(LinearRegression(), x, y, w, fold, 0) == pytest.approx(np.array(literal))
    trees = [cross_fitted_arms(ExtraTreeRegressor(), x, y, w, fold, seed) for seed in (1, 1, 2)]
    assert np.array_equal(trees[0], trees[1]) and not np.array_equal(trees[0], trees[2])
    risks = cross_fitted_arms(LogisticRegression(C=1e-6), x, w * (y > 0.2), w, fold, 0)
    assert not risks[:, 0].any() and 0.6 < risks[:, 1].min() < risks[:, 1].max() < 1


def test_simultaneous_bars_are_near_those_of_the_normal_law():
    rng, sizes = np.random.default_rng(0), np.array([100, 400])
    gain, together = rng.standard_normal(400) + 3, stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]])
    z = optimize.brentq(lambda z: together.cdf([z, z]) - 0.9, 1, 3)
    literal = [z * gain[:size].std() / size**0.5 for size in sizes]
    assert simultaneous_bootstrap(gain, sizes, 0.1, rng) == pytest.approx(literal, rel=0.1)
    assert np.isnan(simultaneous_bootstrap(np.ones(400), sizes, 0.1, rng)).all()
    for count, passes in ((36, False), (39, True)):  # 1.25 and 1.85 standard errors.
        good = np.r_[np.arange(100) < count, np.arange(300) < 80]
        assert simultaneous_binary(good, sizes, 0.3, 0.1, rng).tolist() == [passes, False]


def test_the_hypergeometric_test_is_truncated_by_earlier_margins():
    verdict = HypergeometricTest(False).decide(
        table(22, 40, 28, 60), 0.2, [Verdict(200, 0.01, 0, margin=0)], 0
    )
    law = stats.hypergeom(100, 50, 40)
    critical = law.ppf(0.8 * law.cdf(22))
    assert critical == 21 < law.ppf(0.8) and (verdict.margin, verdict.rejected) == (-1, True)
    assert not HypergeometricTest(False).decide(table(22, 40, 28, 60), 0.2, [], 0).rejected


@pytest.mark.parametrize(
    ("test", "data", "estimate"),
    [
        (HypergeometricTest(), table(0, 4, 0, 5), 0),
        (HypergeometricTest(), table(4, 4, 5, 5), 0),
        (NormalTest(), one_arm([3.0] * 9), 3),
        (NormalTest(), replace(one_arm(np.arange(9.0)), block=np.arange(9) // 3), 4),
    ],
)
def test_a_sample_that_cannot_be_tested_is_still_charged(test, data, estimate):
    verdict = test.decide(data, 0.9, [], 0.0)
    assert (verdict.n, verdict.alpha, verdict.estimate, verdict.rejected) == (9, 0.9, estimate, False)


def test_skewness_is_zero_where_it_is_undefined_and_has_no_scale():
    values = np.array([0.0, 1, 5])
    assert [skewness(each) for each in (values[:2], np.ones(9))] == [0, 0]
    assert skewness(1e200 * values) == pytest.approx(stats.skew(values))


@pytest.mark.parametrize(("slope", "shift"), [(1.0, 0.3), (1.0, -0.3), (2.0, 0.0), (0.5, 0.0)])
def test_the_grid_of_risks_covers_the_whole_boundary_of_the_null(slope, shift):
    treated, control = (each[:21] for each in PairsTest(grid=21)._risks(slope, shift))
    assert treated == pytest.approx(slope * control + shift)
    assert min(treated[0], control[0]) == pytest.approx(0) and max(treated[-1], control[-1]) == pytest.approx(
        1
    )
    assert (control - control[0]) / np.ptp(control) == pytest.approx(
        np.sin(np.linspace(0, np.pi / 2, 21)) ** 2
    )


def test_simultaneous_binary_tests_randomize_on_the_edge_to_keep_their_level():
    # Six or more of 8 has the chance 0.1445, and seven or more 0.0352.
    passed = [
        simultaneous_binary(np.arange(8) < 6, np.array([8]), 0.5, 0.06, np.random.default_rng(seed))[0]
        for seed in range(300)
    ]
    assert np.mean(passed) == pytest.approx((0.06 - 0.0352) / (0.1445 - 0.0352), abs=3 * (0.18 / 300) ** 0.5)
