"""Relative effects, guardrails, adjustment, a cap, and rows within clusters."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, error_rate, margin, rng, run
from scipy.optimize import minimize_scalar
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers, strategies
from chisel_torch.cli.main import main
from chisel_torch.designs.sampling.within_clusters import WholeClusters
from chisel_torch.statistics import untruncated
from chisel_torch.statistics.base import Sample
from chisel_torch.statistics.variance import risks_in_ratio

ONE = strategies.Adaptive(whole=False)
EVERYONE = strategies.GlobalTest()
QUICK = scorers.QuickScorer()


def table(n=1600, seed=0):
    """Spending rises by 60% for the young and falls for others. The offer also makes the rural ill."""
    draw = rng(seed)
    frame = pd.DataFrame(
        {"young": draw.random(n) < 0.5, "rural": draw.random(n) < 0.3, "noise": draw.normal(size=n)}
    )
    arm = draw.integers(2, size=n)
    before = draw.gamma(6, 1, n)
    return frame.assign(
        arm=arm,
        before=before,
        spend=before * np.where(arm, np.where(frame["young"], 1.6, 0.7), 1) * draw.gamma(20, 0.05, n),
        nausea=draw.random(n) < 0.3 + arm * np.where(frame["rural"], 0.6, -0.2),
        school=np.arange(n) // 20,
        site=np.arange(n) % 3,
        weight=draw.uniform(1, 2, n),
        seen=draw.random(n) < 0.9,
        dose=arm * (1 + np.arange(n) % 2),
    )


DESIGNS = {
    "Relative": {"scale": "relative"},
    "Guardrails": {"guardrails": ["nausea < 0.05"]},
    "Adjust": {"adjust": ["before"]},
    "Cap": {"cap": 15},
    "Within clusters": {"cluster": "school", "within_clusters": True},
    "Estimated propensity": {"propensity": "estimate"},
    "Clusters": {"cluster": "school"},
    "Strata": {"strata": "site"},
    "Weights": {"weights": "weight"},
    "Time to an event": {"event": "seen", "horizon": 6},
    "Choice of arm": {"treatment": "dose", "choose_arm": True, "propensity": "constant"},
}
NEW = list(DESIGNS)[:6]


def study_of(frame, *designs, **options):
    settings = {"treatment": "arm", "propensity": 0.5, "covariates": ["young", "rural", "noise"]}
    for name in sorted(designs, key=lambda name: name == "Estimated propensity"):
        settings |= DESIGNS[name]
    return ct.Study.from_frame(frame, "spend", **settings | options)


def wanted(frame, design):
    return frame["young"] & ~(frame["rural"] & (design == "Guardrails"))


@pytest.mark.filterwarnings("ignore:The run in", "ignore:Your network")
@pytest.mark.parametrize("scorer", ["default", "box", "network"])
@pytest.mark.parametrize("design", NEW)
@pytest.mark.long("network")
def test_each_finds_the_subgroup_resumes_and_is_saved(design, scorer, tmp_path):
    frame = table()
    options = {
        "default": {"strategy": strategies.Searches(2)},
        "box": {"shape": "box", "strategy": ONE},
        "network": {
            "scorer": scorers.NeuralScorer(scorers.TARNet(nn.LazyLinear(4)), epochs=1),
            "strategy": ONE,
        },
    }[scorer] | {"checkpoint": tmp_path / "kept"}
    study = study_of(frame, design)
    result = run(study, 0.1, **options)
    new = frame[["young", "rural", "noise"]]
    assert result.guaranteed
    assert np.mean(result.region.contains(new) == wanted(frame, design)) > 0.85
    assert str(run(study, 0.1, **options)) == str(result)
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run")
    assert str(loaded) == str(result)
    np.testing.assert_array_equal(loaded.region.contains(new), result.region.contains(new))
    if scorer == "default":
        result.report(tmp_path / "page.html")
        assert np.mean((result.predict(new) > 0) == frame["young"]) > 0.95


@pytest.mark.parametrize("design", DESIGNS)
def test_regions_are_tested_together_under_each_design(design, tmp_path):
    frame = table()
    if design == "Clusters":
        frame["school"] = 2 * (np.arange(len(frame)) // 3) + frame["young"]
    scorer = scorers.DefaultScorer(without=("network",))
    result = run(study_of(frame, design), 0.1, scorer=scorer, strategy=strategies.Together())
    inside = result.region.contains(frame)
    assert np.mean(inside == wanted(frame, design)) > 0.8 and 0.1 <= result.bound < result.estimate
    assert result.share == pytest.approx(inside.mean(), abs=0.06)
    result.save(tmp_path / "run")
    np.testing.assert_array_equal(ct.load(tmp_path / "run").region.contains(frame), inside)


def is_refused_in_the_manual(pair):
    lines = (ROOT / "docs/questions.md").read_text().partition("## Which designs combine")[2].splitlines()
    rows = [line.lower().split("|")[1:-1] for line in lines if line[:1] == "|"]
    orders = list(permutations(name.lower() for name in pair))
    return any(one in this and other in those for this, those in rows for one, other in orders)


@pytest.mark.parametrize(
    "pair",
    [pair for pair in combinations(DESIGNS, 2) if pair[0] in NEW and pair != ("Within clusters", "Clusters")],
    ids=" and ".join,
)
def test_every_pair_runs_or_is_refused_as_the_manual_says(pair):
    frame = table(800)
    if "Clusters" in pair:
        frame = table(2400).assign(school=np.arange(2400) // 3)
        frame["school"] = 2 * frame["school"] + frame["young"]
    if is_refused_in_the_manual(pair):
        with pytest.raises(ct.InputError, match="cannot be combined with"):
            study_of(frame, *pair)
    else:
        study = study_of(frame, *pair)
        result = run(
            study, strategy=strategies.DataSplitting(0.3), scorer=scorers.DefaultScorer(without=("network",))
        )
        assert result.certified
        assert 0 <= result.bound < result.estimate


def test_the_command_line_takes_them_all(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table().drop(columns=["site", "weight", "seen", "dose"]).to_csv("offer.csv", index=False)
    flags = (
        "offer.csv --outcome spend --treatment arm --propensity 0.5 --cutoff 0.05 --scale relative --cap 20"
    )
    flags = [*flags.split(), "--adjust", "before", "--cluster", "school", "--within-clusters"]
    flags += ["--guardrail", "nausea < 0.05"]
    assert main(["check", *flags]) == 0
    assert main(["run", *flags, "--shape", "box", "--out", "run"]) == 0
    printed = capsys.readouterr().out
    assert "Covariates: young, rural, noise\n" in printed.replace("'", "")
    assert (
        "on spend capped at 20, relative to its mean under control, is above +5%, and the average" in printed
    )
    table()[["young", "rural"]].to_csv("new.csv", index=False)
    assert main(["apply", "run", "new.csv", "--out", "flagged.csv"]) == 0
    assert pd.read_csv("flagged.csv")["in_subgroup"].equals(wanted(table(), "Guardrails"))


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"guardrails": ["nausea < 2%"]}, "COLUMN < NUMBER"),
        ({"guardrails": ["nausea < 2"]}, "For 2%, give 0.02"),
        ({"guardrails": ["nausia < 0.02"]}, "Did you mean"),
        ({"guardrails": ["nausea < 0.02"], "where": "nausea == 0"}, "may not name the outcome"),
        ({"guardrails": ["rural < 0.02"]}, "is no covariate"),
        ({"guardrails": ["arm < 0.02"]}, "is the treatment"),
        ({"adjust": ["spend"]}, "not measured before"),
        ({"adjust": ["before"], "treatment": None, "propensity": None}, "one arm"),
        ({"scale": "percent"}, "'difference' or 'relative'"),
        ({"cap": 0}, "at or under every outcome"),
        ({"within_clusters": True}, "cluster="),
    ],
)
def test_bad_input_is_refused(options, why):
    with pytest.raises(ct.InputError, match=why):
        study_of(table(400), **options)


def test_a_relative_effect_needs_a_control_mean():
    x = rng().normal(size=(600, 2))
    arm = np.arange(600) % 2
    with pytest.raises(ct.InputError, match="never negative"):
        ct.Study(x, x[:, 0] + 1, arm, 0.5, scale="relative")
    y = arm * rng(1).random(600)
    with pytest.raises(ct.InputError, match="0 in every control row"):
        run(ct.Study(x, y, arm, 0.5, scale="relative"))
    y[0] = 0.5
    result = run(ct.Study(x, y, arm, 0.5, scale="relative"), strategy=EVERYONE)
    assert not result.certified and "cannot be told from 0" in result.doubts[0]


def test_the_bound_of_a_lift_is_fiellers():
    arm = np.arange(20_000) % 2
    y = rng().gamma(4, 1 + 0.5 * arm)
    result = run(ct.Study(rng(1).random((20_000, 1)), y, arm, 0.5, scale="relative"), 0.2, strategy=EVERYONE)
    treated, control = y[1::2], y[::2]
    ratio = 1 + result.bound
    z = (treated.mean() - ratio * control.mean()) / np.sqrt(
        (treated.var() + ratio**2 * control.var()) / 10_000
    )
    assert z == pytest.approx(1.645, abs=0.05)
    assert result.estimate == pytest.approx(treated.mean() / control.mean() - 1, abs=1e-3)


@pytest.mark.parametrize("ratio", [0.3, 1.0, 4.0])
def test_the_risks_in_a_ratio_are_the_likeliest(ratio):
    def deviance(q0):
        risks = ((0.2, ratio * q0, 1), (0.1, q0, 3))
        return -sum(n * (p * np.log(q) + (1 - p) * np.log1p(-q)) for p, q, n in risks)

    best = minimize_scalar(deviance, bounds=(1e-6, min(1, 1 / ratio) - 1e-6), options={"xatol": 1e-9}).x
    assert risks_in_ratio(0.2, 0.1, 3, ratio) == pytest.approx((ratio * best, best), abs=1e-6)


def test_a_failed_test_truncates_another_lift_only_as_far_as_their_sums_move_together():
    gain, control = rng().normal(size=(2, 500))
    sample = Sample(gain, gain, None, None, 0.0, 1.0, control=control + 1)
    other = sample.against(2.0)
    assert other.coupling == pytest.approx(np.polyfit(other.gain, gain, 1)[0])


def rate(draw, runs, cutoff=0.0, **options):
    return error_rate(draw, runs, cutoff=cutoff, scorer=QUICK, **options)


@pytest.mark.long
def test_a_constant_lift_keeps_the_level_unless_control_is_taken_as_known():
    def draw(draw, known=False):
        arm = (draw.random(400) < 0.8).astype(int)
        y = draw.gamma(2, 1 + 2 * arm)
        x = draw.random((400, 1))
        if known:  # The twin compares the treated with three times the control mean that was seen.
            return ct.Study(x[arm == 1], y[arm == 1] - 3 * y[arm == 0].mean())
        return ct.Study(x, y, arm, 0.8, scale="relative")

    assert rate(draw, 200, 2.0, strategy=EVERYONE) <= 0.05 + margin(200)
    assert rate(lambda each: draw(each, known=True), 200, strategy=EVERYONE) > 0.05 + margin(200)


@pytest.mark.long
def test_a_guardrail_at_its_limit_keeps_the_level_unless_its_test_is_left_out(monkeypatch):
    def draw(draw):
        x = draw.normal(size=(400, 2))
        arm = draw.integers(2, size=400)
        return ct.Study(
            x,
            arm + draw.normal(size=400),
            arm,
            0.5,
            guardrails={"harm < 0.1": 0.1 * arm + draw.normal(size=400)},
        )

    assert rate(draw, 80, strategy=ONE) <= 0.05 + margin(80)
    decide = untruncated.Untruncated.decide
    monkeypatch.setattr(
        untruncated.Untruncated,
        "decide",
        lambda self, sample, *rest: decide(self, replace(sample, guardrails=()), *rest),
    )
    assert rate(draw, 10, strategy=ONE) > 0.5


def schools(draw):
    cluster = np.arange(1200) // 30
    x = draw.normal(size=(1200, 2))
    arm = draw.integers(2, size=40)[cluster]
    y = draw.normal(size=40)[cluster] + draw.normal(size=1200)
    return ct.Study(x, y, arm, 0.5, cluster=cluster, within_clusters=True)


@pytest.mark.long
def test_rows_within_clusters_keep_the_level_unless_rows_count_as_independent(monkeypatch):
    assert rate(schools, 100, strategy=ONE) <= 0.05 + margin(100)
    monkeypatch.setattr(WholeClusters, "shared_by", lambda self, units: None)
    assert rate(schools, 100, strategy=ONE) > 0.05 + margin(100)


def test_within_clusters_a_cut_tells_nothing_of_masked_rows():
    def seen(study):
        chiseler = ct.Chiseler(study)
        chiseler.reveal_random(400)
        assert chiseler.shrink(lambda x: x[:, 0], 300) == 0
        with pytest.raises(ct.ProtocolError, match="before the first cut"):
            chiseler.reveal_random(30)
        facts = (
            chiseler.n_masked,
            chiseler.share,
            chiseler.threshold,
            chiseler.min_rows,
            chiseler.rng("a").random(),
        )
        return chiseler.revealed().index, facts

    study = schools(rng())
    revealed, facts = seen(study)
    assert (
        np.bincount(study.cluster[revealed]).max() == 30 == len(revealed) / len(set(study.cluster[revealed]))
    )
    x = study.x + 100 * ~np.isin(np.arange(1200), revealed)[:, None]
    assert (
        seen(ct.Study(x, study.y, study.treatment, 0.5, cluster=study.cluster, within_clusters=True))[1]
        == facts
    )
    with pytest.raises(ct.InputError, match="stay hidden"):
        run(study, strategy=strategies.Paper())


def test_adjusting_lowers_the_noise_and_scorers_learn_it_from_revealed_rows_alone():
    x, before = rng().normal(size=(2, 1000, 1))
    arm = np.arange(1000) % 2
    y = 3 * np.abs(before[:, 0]) + 0.2 * arm + 0.3 * rng(1).normal(size=1000)
    result = run(ct.Study(x, y, arm, 0.5, adjust=before), strategy=EVERYONE)
    assert result.estimate - result.bound < 0.06

    def learned(y):
        chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5, adjust=before))
        chiseler.reveal_random(400)
        return chiseler.revealed()

    rows = learned(y)
    assert rows.outcome.std() < 0.3 * rows.y.std()
    np.testing.assert_array_equal(
        learned(np.where(np.isin(np.arange(1000), rows.index), y, 0)).outcome, rows.outcome
    )


def test_a_cap_is_the_same_as_capping_the_column():
    frame = table()
    capped = run(study_of(frame, cap=9), strategy=EVERYONE, direction="below", cutoff=1)
    by_hand = run(
        study_of(frame.assign(spend=frame["spend"].clip(upper=9))),
        strategy=EVERYONE,
        direction="below",
        cutoff=1,
    )
    assert capped.bound == by_hand.bound
    assert "spend capped at 9" in str(capped)
