"""What the examiner hands to a test, what it charges, and what it refuses."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from helpers import first, trial
from scipy import stats

import chisel_torch as ct
from chisel_torch.simulation.nulls import blocked
from chisel_torch.statistics import BinomialTest, PairsTest, SequentialTest, Verdict


@dataclass(frozen=True)
class Recording(SequentialTest):
    """Rejects samples whose size is in its script, and charges half of the level that it is given."""

    script: tuple = ()
    calls: list = field(default_factory=list)
    bounds: list = field(default_factory=list)

    name = "recording"
    exact = True

    def unsuitable(self, design):
        return None

    def decide(self, sample, alpha, earlier, uniform):
        self.calls.append((sample, alpha, [each.n for each in earlier], uniform))
        return Verdict(len(sample), alpha / 2, 1.0, rejected=len(sample) in self.script)

    def bound(self, sample, alpha, earlier, uniform):
        self.bounds.append((len(sample), alpha, [each.n for each in earlier], uniform))
        return 0.5


class Asymptotic(Recording):
    exact = False


def test_a_test_is_called_exact_only_if_it_says_so():
    class Silent(SequentialTest):
        name = "silent"
        unsuitable = Recording.unsuitable

        def decide(self, sample, alpha, earlier, uniform):
            return Verdict(len(sample), alpha, 1.0, rejected=True)

    chiseler = ct.Chiseler(trial(), test=Silent())
    chiseler.test(0.05)
    result = chiseler.finish()
    assert result.exact is False and "guarantee is not stated by its author" in result.summary()


def test_each_test_gets_the_earlier_verdicts_in_order_and_a_fresh_draw():
    chiseler = ct.Chiseler(trial(), test=(test := Recording(script=(300,))))
    chiseler.nominate(0.01)
    for _ in range(3):
        chiseler.shrink(first, 100)
        chiseler.test(0.01)
    assert [earlier for _, _, earlier, _ in test.calls[:4]] == [[], [600], [600, 500], [600, 500, 400]]
    draws = [uniform for *_, uniform in test.calls[:4]]
    assert len(set(draws)) == 4 and all(0 < each < 1 for each in draws)
    # With a lender the level that was asked for is charged, as the one that was used would tell its verdict.
    assert chiseler.alpha_spent == pytest.approx(0.01 + 1 - 0.99**3)
    result = chiseler.finish()
    assert test.bounds == [(300, 0.005, [600, 500, 400], draws[-1])]
    assert np.array_equal(result.region.contains(trial().x), result.reveal_step < 0)


def test_a_test_is_charged_what_it_used_and_an_asymptotic_one_gets_no_draw():
    chiseler = ct.Chiseler(trial(), test=(test := Asymptotic()))
    chiseler.test(0.02)
    assert chiseler.alpha_spent == 0.01 and test.calls[0][-1] == 0


@pytest.mark.parametrize(("share", "used"), [(0.04, 0.01), (0.01, 0.01 * 0.005 / -np.log(0.96))])
def test_a_certified_nomination_scales_later_levels_down_but_never_up(share, used):
    chiseler = ct.Chiseler(trial(), test=(test := Recording(script=(500,))))
    chiseler.shrink(first, 100)
    chiseler.nominate(share)
    chiseler.shrink(first, 100)
    chiseler.test(0.01)
    assert test.calls[-1][1:3] == (pytest.approx(used), [])
    assert chiseler.finish().region.contains(trial().x).sum() == 500
    assert test.bounds == [(500, share / 2, [], test.calls[0][-1])]
    assert test.calls[-1][-1] == test.calls[0][-1]


def test_closed_testing_gives_each_subset_its_level_and_reports_own_shares():
    chiseler = ct.Chiseler(trial(), test=(test := Recording()))
    for share in (0.01, 0.015, 0.02):
        chiseler.nominate(share)
        chiseler.shrink(first, 100)
    test.calls.clear()
    assert chiseler.finish().history["alpha"].tolist() == pytest.approx([0.01, 0.015, 0.02])
    levels = {tuple(earlier): alpha for sample, alpha, earlier, _ in test.calls if len(sample) == 400}
    after_two = 0.02 / 0.975
    assert levels == pytest.approx(
        {(): 0.045, (600,): 0.035 / 0.99, (500,): after_two, (600, 500): after_two}
    )
    assert len({uniform for *_, uniform in test.calls}) == 3


def test_adjusting_tests_the_aipw_outcome_of_the_models_two_arms():
    study = ct.Study(trial().x, trial().y, np.arange(600) % 4 == 0, 0.25)
    gains = []
    for each, model in ((study, lambda x: x[:, 1:3]), (None, lambda x: np.zeros((len(x), 2)))):
        residuals = study.y - 0.25 * study.x[:, 1] - 0.75 * study.x[:, 2]
        chiseler = ct.Chiseler(
            each or ct.Study(study.x, residuals, study.treatment, 0.25), test=(test := Asymptotic())
        )
        chiseler.adjust(model)
        chiseler.test(0.01)
        gains.append(test.calls[0][0].gain)
    assert gains[0] == pytest.approx(gains[1])


def test_nominations_are_limited_in_number_and_level():
    chiseler = ct.Chiseler(trial(), test=Recording())
    with pytest.raises(ct.ProtocolError, match="level above 0"):
        chiseler.nominate(0)
    for _ in range(10):
        chiseler.nominate(0.001)
    with pytest.raises(ct.ProtocolError, match="Up to 10"):
        chiseler.nominate(0.001)
    assert chiseler.alpha_spent == pytest.approx(0.01)


def test_an_interval_is_recorded_and_charged_in_full_on_the_outcome_that_is_tested():
    chiseler, seen = ct.Chiseler(trial(), test=(test := Asymptotic())), []
    chiseler.test(0.04)
    chiseler.shrink(first, 100)
    for level in (0, 1):
        with pytest.raises(ct.ProtocolError, match="between 0 and 1"):
            chiseler.interval(level, simultaneous=False)
    with pytest.raises(ct.ProtocolError, match="overspends"):
        chiseler.interval(0.0303)  # A test could have this level, by the product rule.
    chiseler.interval(0.03, lambda sample, level: seen.extend(sample.gain) or (2, 1, 3))
    assert set(seen) < set(test.calls[0][0].gain) and chiseler.alpha_left == 0
    assert chiseler.finish().intervals.iloc[0].tolist() == pytest.approx([1, 500, 5 / 6, 2, 1, 3, 0.03, True])


def binary_trial(n=800, slope=0.0, level=0.0, share=0.5):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 2))
    return ct.Study(x, level + slope * x[:, 0] + rng.logistic(size=n) > 0, rng.random(n) < share, share)


@pytest.mark.parametrize("arm", [0, 1])
def test_a_reveal_is_aimed_at_one_arm_only_where_the_test_allows_it(arm):
    chiseler = ct.Chiseler(binary_trial())
    chiseler.reveal_random(20, arm=arm)
    assert chiseler.revealed().treatment.tolist() == [arm] * 20
    with pytest.raises(ct.InputError, match="1 for treated"):
        chiseler.reveal_random(20, arm=2)
    with pytest.raises(ct.ProtocolError, match="does not condition"):
        ct.Chiseler(trial()).reveal_random(20, arm=arm)


def test_aiming_a_reveal_goes_back_to_the_exact_test_with_no_truncation_from_the_other():
    chiseler = ct.Chiseler(binary_trial(slope=3), direction="below")
    assert not chiseler.test(0.01) and not chiseler.exact
    chiseler.reveal_random(5, arm=1)
    assert chiseler.exact and chiseler.alpha_left == pytest.approx(0.04)
    chiseler = ct.Chiseler(binary_trial(slope=3))
    chiseler.nominate(0.01)
    with pytest.raises(ct.ProtocolError, match="test='hypergeometric'"):
        chiseler.reveal_random(5, arm=1)


@pytest.mark.parametrize("rare", [{"level": 5}, {"level": -5}, {"share": 0.95}, {"share": 0.05}])
def test_any_rare_cell_keeps_the_exact_test(rare):
    assert ct.Chiseler(binary_trial(500, 3, **rare)).exact


def test_the_minimum_is_a_third_of_the_study_at_most_and_a_cut_down_to_it_stays_testable():
    y = np.random.default_rng(0).standard_normal(900)
    y[:4] = -40
    chiseler = ct.Chiseler(ct.Study(np.arange(900.0)[:, None], y))
    chiseler.shrink(first, 870)
    assert chiseler.min_rows == 30
    chiseler.reveal_random(1)
    assert chiseler.min_rows == 300
    assert BinomialTest().min_rows(-9.0, 900) == 1


def test_the_level_and_the_sample_may_equal_their_minimums():
    chiseler = ct.Chiseler(trial(), 9)
    chiseler.shrink(first, 570)
    assert chiseler.min_alpha == pytest.approx(1 - 0.95 ** (1 / 40))
    with pytest.raises(ct.ProtocolError, match="level of at least"):
        chiseler.nominate(0.99 * chiseler.min_alpha)
    assert chiseler.test(chiseler.min_alpha) is False


def test_the_finding_that_leads_is_the_one_with_more_total_gain():
    """A random reveal takes nothing from the population, and each cut weighs by the share that it takes."""
    x = np.repeat([0.0, 1.0, 2.0, 3.0], 200)[:, None]
    for lowest in (-0.7, -1.3):
        y = np.array([lowest, 1, 5, 5])[x[:, 0].astype(int)] + np.tile([-0.01, 0.01], 400)
        chiseler = ct.Chiseler(ct.Study(x, y))
        chiseler.nominate(0.02)
        chiseler.shrink(first, cap=0.5)
        chiseler.reveal_random(300)
        chiseler.shrink(first, cap=1.5)
        chiseler.nominate(0.02)
        lost = chiseler._examiner.loss(chiseler._examiner.record.nominated[1])
        assert lost == pytest.approx(lowest / 4 + 0.75 - chiseler.share, abs=0.002)
        found = [each.share for each in chiseler.finish().findings]
        assert found == pytest.approx([1, chiseler.share][:: 1 if lowest > -1 else -1])


def test_a_ratios_loss_is_the_treated_risk_less_the_cutoff_times_the_other():
    study = binary_trial(400, 1.0, share=0.3)
    chiseler = ct.Chiseler(study, 1.5, test=PairsTest(ratio=True, grid=21))
    chiseler.nominate(0.02)
    chiseler.shrink(first, 100)
    chiseler.nominate(0.02)
    cut, examiner = chiseler.revealed(), chiseler._examiner
    literal = cut.y @ (cut.treatment / 0.3 - 1.5 * (1 - cut.treatment) / 0.7) / 400
    assert examiner.loss(examiner.record.nominated[1]) == pytest.approx(literal)


def test_nominated_regions_of_split_blocks_know_their_overlap():
    study = blocked(np.random.default_rng(0), 400, alike=0.0).study()
    chiseler = ct.Chiseler(study, test=(test := Asymptotic()))
    for _ in range(2):
        chiseler.nominate(0.01)
        chiseler.shrink(first, 200)
    chiseler.finish()
    assert 0 < test.calls[-1][0].overlap[400] < 0.5


def test_the_skew_is_that_of_just_the_revealed_rows():
    y = np.r_[-1000, -np.random.default_rng(0).exponential(size=2999)]
    chiseler = ct.Chiseler(ct.Study(-np.arange(3000.0)[:, None], y))
    assert chiseler.min_rows == 30
    chiseler.shrink(first, 200)
    assert chiseler.min_rows == np.ceil(80 * stats.skew(y[-200:]) ** 2)
