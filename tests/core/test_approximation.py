"""Where the normal approximation is trusted, and where nothing is certified."""

import re

import numpy as np
import pytest
from helpers import error_rate, first, margin, rng, run, shifted
from scipy import stats

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation import scenario
from chisel_torch.strategies import GlobalTest


def with_outliers(mean, *outliers, n=2000):
    """The outliers come first, and the first covariate is the row's position."""
    y = mean + stats.norm.ppf((rng().permutation(n) + 0.5) / n)
    y[: len(outliers)] = outliers
    return ct.Study(np.arange(1.0 * n)[:, None], y)


def after_cutting(study, rows):
    chiseler = ct.Chiseler(study)
    chiseler.shrink(first, rows)
    certified = chiseler.test(0.05)
    assert chiseler.finish().certified == certified
    return chiseler.finish()


def test_10_a_region_that_one_more_outlier_would_undo_is_not_certified(tmp_path):
    study = with_outliers(0.2, -60)
    result = after_cutting(study, 1000)
    (doubt,) = result.doubts
    assert re.search(r"skewness -\d.*One more like the worst.*capped", doubt)
    assert not (result.certified or result.guaranteed or result.history["rejected"].any())
    assert np.isnan(result.bound) and not result.region.contains(study.x).any()
    result.report(tmp_path / "report.html")
    result.save(tmp_path / "run")
    for text in (ct.load(tmp_path / "run").summary(), (tmp_path / "report.html").read_text()):
        assert "No subgroup was certified" in text and "skewness" in text and "at most 0.05" not in text


def test_strong_evidence_is_certified_and_its_bound_allows_for_the_outlier():
    plain, skewed = (after_cutting(with_outliers(1.0, *outliers), 1000) for outliers in ((), (-60,)))
    assert plain.guaranteed and skewed.guaranteed and plain.estimate == skewed.estimate
    assert 0 < skewed.bound < plain.bound - 60 / 1000


def test_a_tail_that_is_plainly_outside_the_region_raises_no_doubt():
    clean = after_cutting(with_outliers(0.2), 1000)
    result = after_cutting(with_outliers(0.2, *-np.linspace(20, 90, 15)), 1000)
    assert result.guaranteed and result.bound == clean.bound


def test_nothing_is_doubted_where_nothing_is_certified():
    study = scenario("null-lognormal").draw(rng(), 2000).study()
    assert run(study, 1.0, scorer=QuickScorer()).settings["doubts"] == []


@pytest.mark.parametrize(("effect", "certified"), [(0.3, False), (1.3, True)])
def test_a_tail_that_both_arms_have_needs_the_same_margin(effect, certified):
    arm = np.arange(2000) % 2
    study = ct.Study(np.arange(2000.0)[:, None], with_outliers(0.0, 60, 60).y + effect * arm, arm, 0.5)
    assert after_cutting(study, 1000).certified == certified


def test_a_finding_in_doubt_gives_way_to_one_that_is_not():
    study = shifted(with_outliers(0.0, -45), np.where(np.arange(2000) < 1000, -0.62, 0.9))
    chiseler = ct.Chiseler(study)
    chiseler.nominate(0.04)
    chiseler.shrink(first, 1000)
    chiseler.test(0.01)
    result = chiseler.finish()
    assert list(result.history["rejected"]) == [False, True] and result.guaranteed and not result.doubts
    assert [each.share for each in result.findings] == [0.5]


def test_10_someone_with_a_binary_outcome_is_not_advised_one():
    study = ct.Study(rng().random((900, 1)), np.arange(900) > 5, strata=np.arange(900) % 2)
    (doubt,) = run(study, 0.9832, strategy=GlobalTest()).doubts
    assert "more events" in doubt and "binary" not in doubt


def test_1_the_minimum_sample_follows_revealed_rows_only():
    def minimum(masked, revealed):
        study = ct.Study(np.zeros((3000, 1)), np.zeros(3000))
        chiseler = ct.Chiseler(study)
        chiseler.reveal_random(500)
        study.y[:] = masked * rng().exponential(size=3000)
        study.y[chiseler.revealed().index] = revealed * rng(1).exponential(size=500)
        return chiseler.min_rows

    assert minimum(-9, 1) == minimum(9, 1) == 30 and minimum(-9, -1) == minimum(9, -1) > 200


@pytest.mark.long
def test_non_inferiority_holds_its_level():
    found, runs = scenario("null-non-inferiority"), 250
    options = {"cutoff": 0.03, "direction": "below", "strategy": GlobalTest(), "outcome": "intercept"}
    errors = {
        test: error_rate(lambda rng: found.draw(rng, found.n).study(), runs, test=test, **options)
        for test in ("auto", "normal")
    }
    assert 0.015 < errors["auto"] < min(0.05 + margin(runs), errors["normal"] - 0.02)
