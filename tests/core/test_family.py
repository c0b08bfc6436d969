"""Regions that are tested together."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error_rate, first, margin, rng, trial
from scipy import stats

import chisel_torch as ct
from benchmarks.validity.families import ALONE, Scattering, all_of_alpha
from chisel_torch.errors import BudgetError, ChiselError, ProtocolError
from chisel_torch.statistics import Sample, joint
from chisel_torch.statistics.joint import Regions, joint_bar, union_bar
from chisel_torch.strategies import Candidate


def levels_of(members, gain, handicaps=None, alpha=0.05, **parts):
    sample = Sample(gain, gain, None, None, 0.0, 1.0, **parts)
    handicaps = np.zeros(len(members)) if handicaps is None else np.array(handicaps)
    return stats.norm.sf(
        joint_bar(sample, Regions(iter(members), len(gain)), alpha, handicaps, rng()) + handicaps
    )


def union_levels(alpha, handicaps):
    return stats.norm.sf(union_bar(alpha, handicaps) + handicaps)


def above(column, threshold, sign=1):
    return lambda x: sign * (x[:, column] - threshold)


def test_one_region_and_its_copies_have_all_of_alpha():
    everyone = np.ones(500, dtype=bool)
    assert levels_of([everyone], rng().standard_normal(500)) == pytest.approx(0.05)
    assert levels_of([everyone] * 30, rng().standard_normal(500)) == pytest.approx(0.05, rel=0.25)


def test_disjoint_regions_divide_alpha_and_nested_ones_have_the_level_of_their_correlation():
    gain = np.tile([-1.0, 1.0], 2000)
    cells = [np.arange(4000) // 400 == k for k in range(10)]
    assert levels_of(cells, gain) == pytest.approx(0.0051, rel=0.25)
    bar = stats.norm.isf(levels_of([np.arange(4000) < size for size in (2000, 3000, 4000)], gain)[0])
    sizes = np.array([2.0, 3.0, 4.0])
    correlation = np.minimum.outer(sizes, sizes) / np.sqrt(np.outer(sizes, sizes))
    assert 1 - stats.multivariate_normal(cov=correlation).cdf([bar] * 3) == pytest.approx(0.05, rel=0.25)


def test_a_handicap_raises_one_bar_and_lowers_the_other():
    halves = [np.arange(400) < 200, np.arange(400) >= 200]
    for levels in (
        levels_of(halves, rng().standard_normal(400), [0, 1]),
        union_levels(0.05, np.r_[0.0, 1.0]),
    ):
        assert np.diff(stats.norm.isf(levels)) == pytest.approx(1) and 0.04 < levels[0] <= 0.05
    assert union_levels(0.05, rng().random(50)).sum() == pytest.approx(0.05)


def test_blocks_make_disjoint_regions_alike_and_a_guardrail_adds_its_own_tests():
    halves = [np.arange(800) % 2 == k for k in range(2)]
    gain = rng().standard_normal(400).repeat(2)
    assert levels_of(halves, gain)[0] < 0.03 < 0.04 < levels_of(halves, gain, block=np.arange(800) // 2)[0]
    nested = [np.arange(800) < size for size in range(700, 800, 10)]
    harm = Sample(rng(1).standard_normal(800), gain, None, None, 0.0, 1.0)
    assert levels_of(nested, gain, guardrails=(harm,))[0] < 0.7 * levels_of(nested, gain)[0]


@pytest.mark.parametrize("block", [None, rng().integers(40, size=900)])
def test_the_covariance_is_the_same_in_parts(block, monkeypatch):
    members = rng().random((7, 900)) < 0.5
    weight = rng(1).uniform(0.5, 2, 900)
    gain = weight * rng(2).normal(1, 1, 900)
    sample = Sample(gain, gain, None, None, 0.0, 1.0, block=block, weight=weight)
    monkeypatch.setattr(joint, "_CELLS", 500)
    terms = [sample.sums(each * (gain - weight * (gain @ each) / (weight @ each))) for each in members]
    found = joint._covariance([sample], Regions(iter(members), 900)) * np.abs(gain).max() ** 2
    found *= np.outer(members @ weight, members @ weight)
    assert np.allclose(found, np.inner(terms, terms), rtol=1e-4, atol=1e-2)


def test_a_family_of_one_is_the_plain_test_of_that_region():
    plain, together = (ct.Chiseler(trial(), outcome="ipw") for _ in range(2))
    plain.shrink(first, cap=0.0)
    assert plain.test(0.05) and together.test_together([first], 0.05)
    one, other = plain.finish(), together.finish()
    assert np.array_equal(one.reveal_step, other.reveal_step) and one.share == pytest.approx(other.share)
    pd.testing.assert_frame_equal(one.history, other.history)
    assert one.bound == pytest.approx(other.bound)


def test_each_certified_region_is_reported_with_its_own_share_and_the_most_gain_leads():
    study = trial(3000)
    chiseler = ct.Chiseler(study)
    chiseler.reveal_random(300)
    chiseler.shrink(first, cap=-1.0)
    thresholds = [1.0, 0.2, 9.0, -0.5]
    assert chiseler.test_together([*(above(0, each) for each in thresholds), above(0, 0, -1)], 0.05)
    result = chiseler.finish()
    assert [each.share for each in result.findings] == pytest.approx(stats.norm.sf([0.2, 1, -0.5]), abs=0.03)
    for finding, threshold in zip(result.findings, [0.2, 1, -0.5], strict=True):
        assert np.array_equal(finding.region.contains(study.x), study.x[:, 0] > threshold)
        assert 0 < finding.bound < finding.estimate
    assert result.region.contains(study.x)[result.reveal_step < 0].all()
    assert result.settings["alpha_spent"] == pytest.approx(0.05) and "Also certified" in str(result)


def test_any_model_may_choose_among_those_that_pass_but_not_beyond_them():
    study = trial(3000)
    chiseler = ct.Chiseler(study)
    chiseler.test_together([above(0, 0.2), above(0, 1), above(0, 0, -1)], 0.05, most=1)
    (finding,) = chiseler.finish(np.abs(study.x[:, 0] - 0.5) - 1).findings
    assert np.array_equal(finding.region.contains(study.x), study.x[:, 0] > 1)


def test_2_and_3_it_ends_the_run_and_cannot_overspend():
    chiseler = ct.Chiseler(trial())
    assert not chiseler.test(0.02)
    with pytest.raises(BudgetError, match="overspends"):
        chiseler.test_together([first], 0.04)
    assert not chiseler.test_together([above(0, 0, -1)], 0.01) and chiseler.done
    with pytest.raises(ProtocolError, match="finish"):
        chiseler.test_together([first], 0.01)
    result = chiseler.finish()
    assert not result.certified and result.history["alpha"].sum() == pytest.approx(result.facts.alpha_spent)


def test_an_exact_test_stays_exact_and_divides_its_level():
    x = rng().standard_normal((600, 2))
    chiseler = ct.Chiseler(ct.Study(x, rng(1).random(600) < np.where(x[:, 0] > 0, 0.9, 0.1)), cutoff=0.5)
    assert chiseler.test_together([above(0, each) for each in (0, 0.1, 0.2, 0.3)], 0.04)
    result = chiseler.finish()
    assert result.exact and len(result.findings) == 4 and (result.history["alpha"] <= 0.01 + 1e-9).all()


def test_the_levels_of_an_exact_test_do_not_depend_on_which_regions_have_masked_rows():
    x = rng().standard_normal((600, 2))
    chiseler = ct.Chiseler(ct.Study(x, rng(1).random(600) < np.where(x[:, 0] > 0, 0.9, 0.1)), cutoff=0.5)
    assert chiseler.test_together([first, first, above(0, 9), above(0, 10)], 0.04)
    assert chiseler.finish().history["alpha"].tolist() == pytest.approx([0.01])


def test_one_score_at_several_floors_makes_the_curve_from_those_that_pass():
    study = trial(3000)
    chiseler = ct.Chiseler(study)
    floors = [-np.inf, 0.2, 1.5, 0.8]
    chiseler.test_together([above(1, 0), *(Candidate(first, each) for each in floors)], 0.05, most=1)
    result = chiseler.finish()
    assert len(result.findings) == 1 and list(result.curve) == ["share", "bound", "region"]
    for row, floor in zip(result.curve.itertuples(), [1.5, 0.8, 0.2], strict=True):
        inside = study.x[:, 0] > floor
        assert np.array_equal(row.region.contains(study.x), inside) and row.share == pytest.approx(
            inside.mean()
        )
        assert 0 < row.bound < (study.x[inside, 0] - 0.2).mean()


def test_the_best_of_each_cell_is_reported_and_none_past_the_budget():
    study = trial(3000)
    chiseler = ct.Chiseler(study)
    cells = [above(1, 0), above(1, 0, -1)]
    family = [Candidate(first, floor, cell=cell) for cell in cells for floor in (0.2, 1, 1.5)]
    chiseler.test_together(family, 0.05, most=1, max_share=0.1)
    members = [each.region.contains(study.x) for each in chiseler.finish().findings]
    assert len(members) == 2 and np.array_equal(sum(members), study.x[:, 0] > 1)


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        ({"scores": first}, "list of 1 to"),
        ({"scores": []}, "list of 1 to"),
        ({"scores": [first] * 2001}, "list of 1 to 2,000"),
        ({"scores": [Candidate(first, handicap=np.nan)]}, "finite handicap"),
        ({"scores": [Candidate(first, floor=np.nan)]}, "a floor"),
        ({"scores": [first], "max_share": 10}, "up to 1"),
        ({"scores": [first], "most": 0}, "1 or more"),
        ({"scores": [lambda x: x[:, 0] * np.nan]}, "not finite"),
        ({"scores": [lambda x: x[:, 0] - x[:, 0].mean()]}, "other rows in its batch"),
    ],
)
def test_bad_input_is_refused_and_costs_no_alpha(arguments, why):
    chiseler = ct.Chiseler(trial())
    with pytest.raises(ChiselError, match=why):
        chiseler.test_together(alpha=0.05, **arguments)
    assert chiseler.alpha_left == 0.05 and chiseler.test_together([first], 0.05)


def test_5_a_module_is_frozen_when_it_is_tested():
    study = trial()
    module = torch.nn.Linear(4, 1, bias=False)
    module.weight.data = torch.tensor([[1.0, 0, 0, 0]])
    chiseler = ct.Chiseler(study)
    assert chiseler.test_together([module], 0.05)
    module.weight.data.neg_()
    assert np.array_equal(chiseler.finish().region.contains(study.x), study.x[:, 0] > 0)


def test_the_error_is_kept_and_would_not_be_if_each_region_had_all_of_alpha(monkeypatch):
    def null(rng, n=500):
        return ct.Study(rng.standard_normal((n, 6)), rng.standard_normal(n), rng.integers(2, size=n), 0.5)

    options = {"scorer": Scattering(), "strategy": ALONE}
    assert error_rate(null, 80, **options) < 0.05 + margin(80)
    monkeypatch.setattr("chisel_torch.core.family.joint_bar", all_of_alpha)
    assert error_rate(null, 20, **options) > 0.05 + margin(20)
