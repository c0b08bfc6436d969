"""What the models of the outcome gain in power."""

import numpy as np
import pytest
from helpers import rng, z_score
from scipy import stats

import chisel_torch as ct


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
        chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5))
        assert (chiseler.test_name, chiseler.exact) == (name, name != "robust")
    assert chiseler.reveal_random(5, arm=1) == 5 and chiseler.exact
