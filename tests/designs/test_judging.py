"""Claims against the rest, ratios of sums, tables of counts, and proxies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import error_rate, first, margin, rng, run

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.scorers import QuickScorer
from chisel_torch.statistics.joint import Regions, _covariance, z_scores
from chisel_torch.strategies import Adaptive, DataSplitting, GlobalTest, Paper, Slices, Together

QUICK = {"scorer": QuickScorer(), "strategy": Together()}


def varying(draw, n=1500, lead=1.0, **options):
    """The effect is 2, and more where the first covariate is above 0.5."""
    x, arm = draw.standard_normal((n, 3)), draw.integers(2, size=n)
    return ct.Study(x, arm * (2 + lead * (x[:, 0] > 0.5)) + draw.standard_normal(n), arm, 0.5, **options)


def orders(draw, n=1500, lead=4.0, **options):
    """Treatment brings more orders everywhere, and larger ones where the first covariate is above 0.5."""
    x, arm = draw.standard_normal((n, 3)), draw.integers(2, size=n)
    count = draw.poisson(1 + arm)
    revenue = draw.gamma(4.0 * count, 2.5 + arm * lead / 4 * np.where(x[:, 0] > 0.5, 1, -0.5))
    return ct.Study(x, revenue, arm, 0.5, denominator=count, **options)


def judged(draw, n=5000, lead=0.4, bias=0.0, **options):
    """The error is 0.3, or more where the first covariate is above 0.5. The judge is biased by the second."""
    x = draw.standard_normal((n, 3))
    wrong = draw.random(n) < 0.3 + lead * np.where(x[:, 0] > 0.5, 1, -0.5)
    judge = (wrong ^ (draw.random(n) < 0.08)) | (draw.random(n) < bias * (x[:, 1] > 0))
    return ct.Study(x, np.where(draw.random(n) < 0.1, wrong, np.nan), proxy=judge, **options)


QUESTIONS = {
    "rest": (varying, {"versus": "rest"}, 1500),
    "ratio": (orders, {}, 1500),
    "proxy": (judged, {"cutoff": 0.3}, 5000),
    "ratio against the rest": (orders, {"versus": "rest"}, 1500),
}
WAYS = {
    "default": lambda n: ({}, {}),
    "weights": lambda n: ({"weights": rng(5).uniform(1, 2, n)}, QUICK),
    "rows in clusters": lambda n: ({"cluster": np.arange(n) // 5, "within_clusters": True}, QUICK),
    "whole clusters": lambda n: ({"cluster": np.arange(n) // 1.2}, QUICK),
    "whole clusters that are cut": lambda n: (
        {"cluster": np.arange(n) // 1.2},
        QUICK | {"strategy": Adaptive()},
    ),
    "strata": lambda n: ({"strata": np.arange(n) % 3}, QUICK),
    "box": lambda n: ({}, {"shape": "box", "strategy": Together()}),
    "points": lambda n: ({}, {"shape": "points", "strategy": Together()}),
    "slices": lambda n: ({}, {"strategy": Slices(2)}),
    "a budget": lambda n: ({}, QUICK | {"max_share": 0.25}),
    "a network": lambda n: ({}, {"scorer": ct.scorers.NeuralScorer(epochs=1), "strategy": Together()}),
}


@pytest.mark.filterwarnings("ignore:Your network")
@pytest.mark.long("slices", "points", "network", "ratio against")
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("question", QUESTIONS)
def test_each_question_works_with_each_design_and_shape(question, way, tmp_path):
    draw, asked, n = QUESTIONS[question]
    of_study, options = WAYS[way](n)
    study = draw(rng(), **of_study)
    result = run(study, **asked, **options)
    inside = result.region.contains(study.x, study.cluster if result.region.clustered else None)
    assert (
        result.certified and (study.x[inside, 0] > 0.5).mean() > 0.55 and result.bound > result.facts.cutoff
    )
    result.save(tmp_path / "run")
    assert str(ct.load(tmp_path / "run")) == str(result) and len(result.curve)


def above(study, floor, **options):
    """The test of the rows whose first covariate is above the floor, with 10 revealed."""
    chiseler = ct.Chiseler(study, test="normal", **options)
    chiseler.reveal_random(10)
    hidden = np.setdiff1d(np.arange(len(study)), chiseler.revealed().index)
    chiseler.test_together([lambda x: x[:, 0] - floor], 0.05)
    row = chiseler.finish().history.iloc[0]
    return row["estimate"], (row["critical_value"] - chiseler.cutoff) / 1.645, hidden


def test_against_the_rest_one_arm_is_welchs_test():
    x = rng().standard_normal((3000, 2))
    y = 5 + rng(1).standard_normal(3000) * (1 + (x[:, 0] > 0.5))
    estimate, error, hidden = above(ct.Study(x, y), 0.5, versus="rest")
    inside, outside = y[hidden][x[hidden, 0] > 0.5], y[hidden][x[hidden, 0] <= 0.5]
    assert estimate == pytest.approx(inside.mean() - outside.mean())
    assert error == pytest.approx(
        np.sqrt(inside.var() / len(inside) + outside.var() / len(outside)), rel=0.01
    )


def test_a_ratio_in_a_trial_is_the_delta_methods():
    study = orders(rng(), 4000)
    estimate, error, hidden = above(study, 0.0)
    count = study.design.outcome.denominator
    ratios, variance = [], 0.0
    for arm in (1, 0):
        rows = hidden[(study.x[hidden, 0] > 0) & (study.treatment[hidden] == arm)]
        ratios.append(study.y[rows].sum() / count[rows].sum())
        variance += ((study.y[rows] - ratios[-1] * count[rows]) ** 2).sum() / count[rows].sum() ** 2
    assert estimate == pytest.approx(ratios[0] - ratios[1]) and error == pytest.approx(
        variance**0.5, rel=0.01
    )


def test_a_ratio_is_of_totals_also_over_clusters_and_where_a_denominator_is_0():
    cluster = np.arange(200).repeat(rng().integers(1, 9, 200))
    words = rng(1).poisson(1 + cluster % 4)
    errors = rng(2).poisson(0.3 + 0.1 * words)
    study = ct.Study(rng(3).random((len(words), 2)), errors, denominator=words, cluster=cluster)
    result = run(study, 0.05, strategy=GlobalTest())
    assert errors[words == 0].any() and result.estimate == pytest.approx(errors.sum() / words.sum())


def test_a_proxy_is_corrected_by_the_labelled_rows_of_the_region():
    study = judged(rng(), bias=0.5)
    estimate, _, hidden = above(study, 0.0, cutoff=0.3)
    outcome = study.design.outcome
    slope = np.polyfit(outcome.proxy[outcome.is_labelled], outcome.y[outcome.is_labelled], 1)[0]
    rows = hidden[study.x[hidden, 0] > 0]
    labelled = rows[outcome.is_labelled[rows]]
    correction = outcome.proxy[rows].mean() - outcome.proxy[labelled].mean()
    assert estimate == pytest.approx(outcome.y[labelled].mean() + slope * correction)


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_familys_correlations_are_those_of_its_regions_own_tests(question):
    draw, asked, _ = QUESTIONS[question]
    study = draw(rng())
    examiner = ct.Chiseler(study, **asked)._examiner
    sample, units = examiner.sample_of_a_family()
    insides = [study.x[units, 0] > 0, study.x[units, 0] + study.x[units, 1] > 0.7]
    terms, z = np.zeros((2, len(study))), []
    for place, inside in enumerate(insides):
        own = examiner.sample(examiner.fixed_gain(), units[inside])
        terms[place, np.r_[units[inside], units[~inside]][: len(own)]] = own.centred()
        z.append(own.gain.sum() / np.linalg.norm(own.centred()))
    regions = Regions(iter(insides), len(units), "versus" in asked)
    covariance = _covariance([sample], regions)
    assert covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) == pytest.approx(
        np.corrcoef(terms)[0, 1], abs=1e-3
    )
    assert z_scores(sample, regions) == pytest.approx(z)


ONCE = {"scorer": ct.scorers.FixedScorer(lambda x: x[:, 1] + 0.5), "strategy": DataSplitting(0.05)}


def test_a_constant_effect_seldom_differs_from_the_rest_but_does_if_the_rest_is_taken_as_known(monkeypatch):
    def most_rows(chiseler, scorer):
        chiseler.test_together([lambda x: x[:, 1] + 0.8], 0.05)

    def rate():
        return error_rate(lambda draw: varying(draw, 400, 0.0), 200, versus="rest", strategy=most_rows)

    assert rate() <= 0.05 + margin(200)
    monkeypatch.setattr(
        "chisel_torch.core.tested.against_the_rest",
        lambda region, rest, _: replace(region.against(rest.unscale(rest.gain.mean())), cutoff=0.0),
    )
    assert rate() > 0.05 + margin(200)


def test_more_orders_of_one_value_raise_the_total_and_not_the_ratio():
    def total(draw):
        study = orders(draw, 400, 0.0)
        return ct.Study(study.x, study.y, study.treatment, 0.5)

    assert error_rate(lambda draw: orders(draw, 400, 0.0), 200, **ONCE) <= 0.05 + margin(200)
    assert error_rate(total, 10, **ONCE) > 0.5


def test_a_biased_judge_misleads_only_those_who_believe_it():
    def biased(draw):
        return judged(draw, 1500, 0.0, 0.5)

    def believed(draw):
        return ct.Study((study := biased(draw)).x, study.design.outcome.proxy)

    assert error_rate(biased, 200, cutoff=0.3, **ONCE) <= 0.05 + margin(200)
    assert error_rate(believed, 10, cutoff=0.3, **ONCE) > 0.5


def test_a_cut_against_the_rest_reveals_nothing():
    chiseler = ct.Chiseler(varying(rng()), versus="rest")
    chiseler.reveal_random(200)
    assert chiseler.shrink(first, cap=0.5) == 0 and len(chiseler.revealed()) == 200 and chiseler.test(0.05)


def test_what_scorers_learn_owes_nothing_to_masked_labels():
    study = judged(rng())
    outcome = study.design.outcome
    seen = []
    for flip in (False, True):
        y = np.where(outcome.is_labelled, outcome.y, np.nan)
        if flip:
            y = np.where(np.isin(np.arange(len(y)), seen[0].index), y, 1 - y)
        chiseler = ct.Chiseler(ct.Study(study.x, y, proxy=outcome.proxy), 0.3)
        chiseler.reveal_random(1000)
        seen.append(chiseler.revealed())
    assert np.array_equal(seen[0].outcome, seen[1].outcome) and np.array_equal(seen[0].weight, seen[1].weight)


@pytest.mark.parametrize("follows", ["the proxy", "the covariate 'site'", "the covariate 'length'"])
def test_labels_that_are_not_random_are_refused_unless_their_chances_are_given(follows):
    draw = rng()
    frame = pd.DataFrame({"site": draw.choice(list("abc"), 6000), "length": draw.normal(size=6000)})
    wrong = draw.random(6000) < 0.3
    frame["judge"] = wrong ^ (draw.random(6000) < 0.2)
    chosen = {"the proxy": frame["judge"], "the covariate 'site'": frame["site"] == "a"}
    frame["chance"] = np.where(chosen.get(follows, frame["length"].abs() < 0.5), 0.4, 0.1)
    frame["wrong"] = np.where(draw.random(6000) < frame["chance"], wrong, np.nan)
    with pytest.raises(ct.DesignError, match=f"follows {follows}.*label_chance"):
        ct.Study.from_frame(frame.drop(columns="chance"), "wrong", proxy="judge")
    study = ct.Study.from_frame(frame, "wrong", proxy="judge", label_chance="chance")
    assert run(study, 0.2, strategy=GlobalTest()).estimate == pytest.approx(0.3, abs=0.035)


def test_counts_give_what_the_expanded_rows_give():
    draw = rng()
    rows = pd.DataFrame({"plan": draw.choice(list("abc"), 3000), "arm": draw.integers(2, size=3000)})
    rows["y"] = 1 * (draw.random(3000) < 0.2 + 0.2 * rows["arm"] * (rows["plan"] == "a"))
    table = rows.value_counts().reset_index()
    studies = [
        ct.Study.from_frame(rows, "y", "arm", propensity=0.5),
        ct.Study.from_frame(table, "y", "arm", propensity=0.5, counts="count"),
    ]
    whole, counted = (run(each, 0.05, shape="box", strategy=Together()) for each in studies)
    assert whole.certified and str(whole) == str(counted)
    assert len(ct.Study(table[["plan"]], table["y"], table["arm"], 0.5, counts=table["count"])) == 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": 0.5 + np.arange(100)}, "no whole number"),
        ({"counts": np.full(100, 1e9)}, "over the limit"),
        ({"denominator": np.arange(100) - 1}, "negative"),
        ({"denominator": np.zeros(100)}, "0 in every row"),
        ({"denominator": 1, "cap": 0.5}, "cannot be combined with a cap"),
        ({"denominator": 1, "proxy": np.arange(100)}, "cannot be combined with a proxy"),
        ({"proxy": np.r_[np.nan, np.arange(99)]}, "Every row needs one"),
        ({"label_chance": 0.1}, "goes with a proxy"),
    ],
)
def test_bad_columns_are_refused_with_the_cause(options, message):
    with pytest.raises(ct.InputError, match=message):
        ct.Study(rng().random((100, 2)), rng(1).random(100), **options)


def test_what_cannot_be_compared_with_the_rest_is_refused():
    study = varying(rng())
    for strategy in (GlobalTest(), Paper()):
        with pytest.raises(ct.InputError, match="rest"):
            run(study, versus="rest", strategy=strategy)
    with pytest.raises(ct.InputError, match="relative effect"):
        run(ct.Study(study.x, np.abs(study.y), study.treatment, 0.5, scale="relative"), versus="rest")


def test_the_messages_for_orders_and_counts_name_a_remedy_that_works(shared, capsys):
    def command(name, *flags):
        status = main(
            ["run", str(shared / "inputs" / name), "--propensity", "0.5", "--searches", "1", *flags]
        )
        return status, "".join(capsys.readouterr())

    by_order = ["--outcome", "value", "--treatment", "arm", "--cluster", "customer_id", "--within-clusters"]
    status, printed = command("orders.csv", *by_order)
    assert status == 2 and "--denominator 1" in printed
    status, printed = command("orders.csv", *by_order, "--denominator", "1")
    assert status == 0 and "the effect on the ratio of value to rows" in printed
    by_cell = ["--outcome", "converted", "--treatment", "variant", "--treated", "test", "--shape", "box"]
    status, printed = command("counts.csv", *by_cell, "--weights", "n")
    assert status == 2 and "--counts" in printed
    assert "device is ios" in command("counts.csv", *by_cell, "--counts", "n")[1].replace('"', "")
