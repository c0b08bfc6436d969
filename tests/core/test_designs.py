"""Strata, covariates and bounds: rules 9 and 10 of docs/guarantee.md, and power."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import first, frame_study, margin, run, trial, trial_frame
from scipy import stats

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation import scenario
from chisel_torch.simulation.nulls import NearestRevealed, blocked
from chisel_torch.statistics import NormalTest, PairsTest
from chisel_torch.strategies import Adaptive, CrossScreening, DataSplitting, GlobalTest


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("size", [2, 4, 40])
@pytest.mark.parametrize("declared", [True, False])
def test_9_a_revealed_row_does_not_betray_its_block(size, declared):
    errors, runs = [], 150
    for seed in range(runs):
        draw = blocked(rng(seed), 400, size)
        study = (draw if declared else replace(draw, strata=None)).study()
        options = {"scorer": NearestRevealed(), "strategy": DataSplitting(), "outcome": "intercept"}
        result = run(study, seed=seed, **options)
        errors += [result.certified] * len(result.history)
    assert len(errors) > 0.9 * runs
    assert np.mean(errors) < 0.05 + margin(runs) if declared else size > 4 or np.mean(errors) > 0.5


@pytest.mark.parametrize("alike", [0.0, 0.5])
def test_9_a_cut_row_is_shown_without_its_block_only_if_covariates_cannot_point_there(alike):
    draw = blocked(rng(), 800, 4, alike)
    chiseler = ct.Chiseler(draw.study())
    assert chiseler.reveal_random(103) == 100 and set(
        np.bincount(draw.strata[chiseler.revealed().index])
    ) == {0, 4}
    assert chiseler.shrink(first, 350) == 350
    shown = np.bincount(draw.strata[chiseler.revealed().index])
    assert (set(shown) == {0, 4} and 100 < shown.sum() < 450) if alike else shown.sum() == 450


def test_9_boxes_and_single_rows_work_with_pairs():
    draw = blocked(rng(), 1200, alike=0.7, level=0.5, slope=1.0)
    result = run(draw.study(), shape="box")
    inside = result.region.contains(draw.x)
    assert result.region.rule.columns[0] == 0 and inside[result.reveal_step < 0].all()
    assert [result.region.contains(row[None])[0] for row in draw.x[:20]] == inside[:20].tolist()


def test_9_a_split_block_lends_less_truncation():
    seen = []

    class Watching(NormalTest):
        def decide(self, sample, alpha, earlier, uniform):
            alone, naive = (
                super().decide(sample, alpha, [], 0),
                super().decide(replace(sample, overlap={}), alpha, earlier, 0),
            )
            seen.append((sample, alone, naive, super().decide(sample, alpha, earlier, 0)))
            return seen[-1][-1]

    draw = blocked(rng(3), 800, alike=0.0, level=1.0)
    chiseler = ct.Chiseler(draw.study(), test=Watching(), outcome="ipw")
    chiseler.test(0.02)
    chiseler.shrink(first, 400)
    chiseler.test(0.02)
    (whole, *_), (half, alone, naive, lent) = seen
    kept = chiseler.finish().reveal_step < 0
    sums = [
        np.bincount(draw.strata, (whole.gain - whole.gain[rows].mean()) * rows)
        for rows in (kept | ~kept, kept)
    ]
    assert (
        half.overlap == {800: pytest.approx(sums[0] @ sums[1] / (sums[1] @ sums[1]))}
        and half.overlap[800] < 0.8
    )
    assert naive.critical_value < lent.critical_value < alone.critical_value


def z_score(study, **options):
    row = run(study, strategy=GlobalTest(), **options).history.iloc[0]
    return 1.645 * row["estimate"] / row["critical_value"]


@pytest.mark.parametrize("size", [2, 8, 100])
def test_strata_take_their_level_out_of_the_test(size):
    draw = blocked(rng(), 2000, size, alike=0.0, level=3.0, effect=0.15)
    contrasts = pd.Series(draw.y * (4 * draw.treatment - 2)).groupby(draw.strata).mean()
    assert z_score(draw.study()) == pytest.approx(contrasts.mean() / (2 / 2000**0.5), rel=0.06)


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


def test_10_a_tail_that_shows_only_at_the_end_drops_the_promise(tmp_path):
    y = rng().standard_normal(2000) + 0.5
    y[0] = -60
    with pytest.warns(ct.ChiselWarning, match="skewness"):
        result = run(ct.Study(rng(1).random((2000, 1)), y), strategy=GlobalTest())
    result.report(tmp_path / "report.html")
    for text in (result.summary(), (tmp_path / "report.html").read_text()):
        assert "with no guarantee" in text and "skewness" in text and "at most 0.05" not in text
    assert (
        "at most 0.05" in run(ct.Study(rng(1).random((2000, 1)), y.clip(-3)), strategy=GlobalTest()).summary()
    )


def test_10_someone_with_a_binary_outcome_is_not_advised_one():
    study = ct.Study(rng().random((900, 1)), np.arange(900) > 5, strata=np.arange(900) % 2)
    with pytest.warns(ct.ChiselWarning, match="more events") as caught:
        run(study, 0.9, strategy=GlobalTest())
    assert "binary" not in str(caught[0].message)


def test_10_the_verdict_names_whom_it_is_about():
    frame = trial_frame(900).assign(ward=np.arange(900) // 3)
    frame.loc[::10, "cured"] = np.nan
    with pytest.warns(ct.ChiselWarning, match="dropped"):
        study = frame_study(frame, missing_outcome="drop", cluster="ward")
    summary = run(study, -0.3, strategy=GlobalTest()).summary()
    assert (
        "population of clusters whose outcome was seen." in summary
        and "Each cluster counts equally" in summary
    )


@pytest.mark.parametrize(("direction", "cutoff"), [("above", -0.5), ("below", 0.5)])
def test_the_worst_case_counts_each_gap_against_the_claim(direction, cutoff):
    frame = trial_frame()
    lost, harmful = frame.index % 7 == 0, (frame["arm"] == "drug") == (direction == "below")
    studies = (
        frame_study(frame.assign(cured=frame["cured"].mask(lost)), missing_outcome="worst"),
        frame_study(frame.assign(cured=frame["cured"].mask(lost, 1 * harmful))),
    )
    worst, by_hand = (run(study, cutoff, direction=direction, scorer=None) for study in studies)
    assert worst.bound == by_hand.bound and "86 rows with a missing outcome" in worst.summary()
    assert ct.Chiseler(studies[0], direction=direction)._study.y.tolist() == studies[1].y.tolist()
    with pytest.raises(ct.InputError, match="needs an outcome of 0 and 1"):
        frame_study(frame.assign(cured=frame["age"].mask(lost) / 2), missing_outcome="worst")


@pytest.mark.parametrize("others", [1.6, 0.6])
def test_with_a_risk_ratio_the_finding_with_more_total_gain_leads(others):
    x, arm = np.repeat([0.0, 1.0], 200)[:, None], np.arange(400) % 2
    y = np.arange(400) // 2 % 50 < 50 * np.where(arm, np.where(x[:, 0], 0.95, 0.3 * others), 0.3)
    chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5), 1.1, test=PairsTest(ratio=True, grid=21))
    chiseler.nominate(0.025)
    chiseler.shrink(first, 200)
    chiseler.nominate(0.025)
    assert [each.share for each in chiseler.finish().findings] == ([1, 0.5] if others > 1.1 else [0.5, 1])


def test_1_prepare_is_shown_no_true_outcome_or_arm():
    shown = []

    class Rebuilding(QuickScorer):
        def prepare(self, study, progress=False):
            shown.extend([study.y, study.treatment, study.source.y, study.source.treatment])
            return ct.Study(2 * study.x, study.y, study.treatment, study.propensity)

    class Logging(QuickScorer):
        def prepare(self, study, progress=False):
            return ct.Study(study.x, np.log(study.y), study.treatment, study.propensity)

    study = trial()
    assert run(study, scorer=Rebuilding()).estimate == pytest.approx(
        run(study, scorer=QuickScorer()).estimate
    )
    run(trial(seed=1), scorer=Rebuilding())
    assert all(map(np.array_equal, shown[:4], shown[4:]))
    with pytest.raises(ct.InputError, match="covariates only"):
        run(study, scorer=Logging())


def test_1_the_minimum_sample_follows_revealed_rows_only():
    def minimum(masked, revealed):
        study = ct.Study(np.zeros((3000, 1)), np.zeros(3000))
        chiseler = ct.Chiseler(study)
        chiseler.reveal_random(500)
        study.y[:] = masked * rng().exponential(size=3000)
        study.y[chiseler.revealed().index] = revealed * rng(1).exponential(size=500)
        return chiseler.min_rows

    assert minimum(-9, 1) == minimum(9, 1) == 30 and minimum(-9, -1) == minimum(9, -1) > 200


def test_3_a_nomination_is_paid_for():
    chiseler = ct.Chiseler(trial(), cutoff=5)
    chiseler.nominate(0.03)
    assert chiseler.alpha_left == pytest.approx(0.02)
    for spend in (chiseler.nominate, chiseler.test):
        with pytest.raises(ct.ProtocolError, match="overspends"):
            spend(0.021)


@pytest.mark.parametrize("change", ["adjust", "second nomination"])
def test_4_a_nomination_stops_lending_when_it_may_not(change):
    lent = []

    class Watching(NormalTest):
        def decide(self, sample, alpha, earlier, uniform):
            lent.append(len(earlier))
            return super().decide(sample, alpha, earlier, uniform)

    chiseler = ct.Chiseler(trial(), cutoff=5, test=Watching())
    chiseler.nominate(0.01)
    chiseler.adjust(lambda x: x[:, :2]) if change == "adjust" else chiseler.nominate(0.01)
    chiseler.test(0.01)
    assert lent[-1] == 0


def test_non_inferiority_holds_its_level():
    found, runs = scenario("null-non-inferiority"), 400
    studies = [found.draw(rng(seed), found.n).study() for seed in range(runs)]
    errors = {
        test: np.mean(
            [
                run(study, 0.03, direction="below", strategy=GlobalTest(), test=test).certified
                for study in studies
            ]
        )
        for test in ("auto", "normal")
    }
    assert 0.015 < errors["auto"] < min(0.05 + margin(runs), errors["normal"] - 0.02)


def test_the_default_strategy_runs_on_pairs_of_clusters():
    draw = blocked(rng(), 400, slope=1.0, level=0.5)
    rows = np.repeat(np.arange(400), 3)
    study = ct.Study(
        draw.x[rows], draw.y[rows], draw.treatment[rows], 0.5, strata=draw.strata[rows], cluster=rows
    )
    assert run(study, strategy=Adaptive()).bound > 0
