"""What the models of the outcome gain in power."""

import numpy as np
import pytest
from helpers import rng, z_score
from scipy import stats

import chisel_torch as ct
from benchmarks.validity import strained


def test_a_noisier_larger_arm_gets_welchs_power():
    arm = rng().random(2000) < 0.75
    y = np.where(arm, 2, 1) * rng(1).standard_normal(2000) + 0.2 * arm
    welch = stats.ttest_ind(y[arm], y[~arm], equal_var=False).statistic
    assert z_score(ct.Study(rng(2).random((2000, 2)), y, arm, 0.75)) == pytest.approx(welch, rel=0.04)


def test_the_whole_population_gains_from_covariates_and_noise_columns_cost_nothing():
    x, arm, noise = (
        rng().standard_normal((600, 200)),
        rng(1).integers(2, size=600),
        rng(2).standard_normal(600),
    )
    plain = z_score(ct.Study(x, 0.3 * arm + noise, arm, 0.5), outcome="intercept")
    for slope in (0, 3):
        assert z_score(ct.Study(x, 0.3 * arm + noise + slope * x[:, 7], arm, 0.5)) == pytest.approx(
            plain, rel=0.08
        )


@pytest.mark.parametrize(
    ("slope", "level", "n", "name"),
    [
        (3, 0, 800, "robust"),
        (0, 0, 800, "hypergeometric"),
        (3, -6, 800, "hypergeometric"),
        (3, 0, 80, "hypergeometric"),
    ],
)
def test_a_binary_trial_keeps_the_exact_test_unless_covariates_help_and_the_arms_have_no_say(
    slope, level, n, name
):
    x = rng().standard_normal((n, 3))
    y = level + slope * x[:, 0] + rng(1).logistic(size=n) > 0
    for arm in (np.arange(n) % 2, y ^ (rng(2).random(n) < 0.4)):
        chiseler = ct.Chiseler(ct.Study(x, y, arm, "constant"))
        assert (chiseler.test_name, chiseler.exact) == (name, name != "robust")
    assert chiseler.reveal_random(5, arm=1) == 5 and chiseler.exact


@pytest.mark.parametrize("revenue", strained.REVENUES)
@pytest.mark.long
def test_a_long_tailed_covariate_gives_the_power_of_cuped(revenue):
    ours, cuped = np.mean([strained.against_cuped(revenue, 0, run) for run in range(50)], axis=0)
    assert ours > cuped - 0.07 and cuped > 0.6


def test_a_long_tail_is_also_taken_out_of_what_a_scorers_model_leaves():
    before, arm = rng().lognormal(0, 1.5, (2000, 1)), rng(1).integers(2, size=2000)
    chiseler = ct.Chiseler(ct.Study(before, before[:, 0] + rng(2).standard_normal(2000), arm, 0.5))
    chiseler.adjust(lambda x: np.c_[x, x].clip(0, 30))
    chiseler.test(0.05)
    # With the noise alone the standard error is 0.045, and with the tail left in it is over 0.3.
    assert chiseler.finish().history["critical_value"][0] < 1.645 * 0.15


def test_an_outlier_in_a_covariate_that_tells_nothing_stays_clipped():
    x, arm = rng().standard_normal((1000, 1)), rng(1).integers(2, size=1000)
    y = 2 * x[:, 0] + 0.3 * arm + rng(2).standard_normal(1000)
    spoilt = np.r_[[[5000.0]], x[1:]]
    assert z_score(ct.Study(spoilt, y, arm, 0.5)) == pytest.approx(
        z_score(ct.Study(x, y, arm, 0.5)), rel=0.15
    )
