"""An estimated propensity."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error_rate, margin, rng, run, trial
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from torch import nn

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.statistics.doubly_robust import robustness

ONE = ct.strategies.Adaptive(whole=False)
EVERYONE = ct.strategies.GlobalTest()
#: Quick models, which are right for ``confounded``.
LINEAR = {"propensity": make_pipeline(LogisticRegression())}


def confounded(n=1000, effect=0.0, seed=0):
    draw = rng(seed)
    x = draw.normal(size=(n, 3))
    arm = (draw.random(n) < expit(0.8 * x[:, 0])).astype(int)
    return x, x[:, 0] + effect * arm + draw.normal(size=n), arm


@pytest.mark.long
def test_the_level_is_kept_unless_the_confounder_is_left_out():
    def draw(generator, hidden=False):
        x, y, arm = confounded(400, seed=generator.integers(1000))
        return ct.Study(x[:, 1:], y, arm, "constant") if hidden else ct.Study(x, y, arm, **LINEAR)

    assert error_rate(draw, 40, strategy=EVERYONE, outcome=LinearRegression()) <= 0.05 + margin(40)
    assert error_rate(lambda generator: draw(generator, hidden=True), 40, strategy=EVERYONE) > 0.5


def test_the_verdict_states_what_is_assumed_and_how_fragile_it_is(tmp_path):
    result = run(ct.Study(*confounded(2000, 0.5), "estimate"), strategy=EVERYONE)
    assert result.guaranteed
    assert not result.exact
    assert 0.3 < result.bound < 0.5
    assert 0.12 < result.robustness < 0.22
    for words in ("every confounder is measured", "only approximate", "strongest measured one, column 0"):
        assert words in str(result)
    name, before, after = result.findings[0].confounding["balance"][0]
    assert (name, before > 0.5, abs(after) < 0.1) == ("0", True, True)
    result.report(tmp_path / "page.html")
    assert "Overlap and balance" in (tmp_path / "page.html").read_text()
    assert math.isnan(run(trial(), -1, strategy=EVERYONE).robustness)


def test_a_confounder_of_the_robustness_value_moves_the_bound_to_the_cutoff():
    residual = rng().normal(0, 2, 100)
    share = robustness(0.7, residual, 5.0)
    assert math.sqrt(np.mean(residual**2) * 5.0 * share * share / (1 - share)) == pytest.approx(0.7)


def test_a_confounder_that_only_adjusts_is_allowed_for():
    x, y, arm = confounded(2000)
    assert run(ct.Study(x[:, 1:], y, arm, "estimate"), strategy=EVERYONE).certified
    assert not run(ct.Study(x[:, 1:], y, arm, "estimate", adjust=x[:, 0]), strategy=EVERYONE).certified


def test_scorers_get_a_propensity_that_owes_nothing_to_masked_rows():
    def revealed(x, y, arm):
        chiseler = ct.Chiseler(ct.Study(x, y, arm, **LINEAR), outcome=LinearRegression())
        chiseler.reveal_random(400)
        return chiseler.revealed()

    x, y, arm = confounded()
    rows = revealed(x, y, arm)
    assert np.corrcoef(rows.propensity, expit(0.8 * rows.x[:, 0]))[0, 1] > 0.9
    hidden = ~np.isin(np.arange(1000), rows.index)
    changed = revealed(x + hidden[:, None], y, np.where(hidden, 1 - arm, arm))
    np.testing.assert_array_equal(changed.propensity, rows.propensity)


def test_those_with_no_chance_of_an_arm_are_cut_and_a_claim_about_everyone_is_withheld():
    x, y, arm = confounded(3000, 1.0)
    frame = pd.DataFrame({"risk": x[:, 0], "eligible": x[:, 1] > -0.3})
    study = ct.Study(frame, y - arm * ~frame["eligible"], arm * frame["eligible"], "estimate")
    result = run(study, shape="box", strategy=ONE)
    assert result.guaranteed
    assert "eligible" in result.region.rule.columns
    assert "had no real chance of one arm, and the subgroup leaves" in str(result)
    everyone = run(study, strategy=EVERYONE)
    assert not everyone.certified and "no real chance" in everyone.doubts[0]


def test_a_run_that_certifies_nothing_says_who_lacks_overlap_and_no_power_for_them():
    x, y, arm = confounded()
    options = {"scorer": ct.scorers.QuickScorer(), "outcome": LinearRegression()}
    eligible = x[:, 1] > 0
    verdict = str(run(ct.Study(np.c_[x, eligible], y, arm * eligible, **LINEAR), 5, **options))
    assert re.search(r"About (4|5)\d% of rows seem to have had no real chance", verdict)
    assert "power" not in verdict
    verdict = str(run(ct.Study(x, y, arm, **LINEAR), 5, **options))
    assert "power" in verdict and "no real chance" not in verdict


def test_no_overlap_at_all_is_refused():
    x, y, _ = confounded()
    with pytest.raises(ct.InputError, match="no overlap"):
        run(ct.Study(x, y, x[:, 0].round() > 0, "estimate", adjust=x[:, 0].round()))


@pytest.mark.long
def test_a_confounder_that_only_the_text_shows_is_found_even_under_a_rule_on_words():
    ill = rng().random(600) < 0.5
    texts = [f"{'severe pain' if each else 'feeling fine'} on day {k % 4}" for k, each in enumerate(ill)]
    arm = rng(1).random(600) < np.where(ill, 0.75, 0.25)
    study = ct.Study(texts, 2 * ill + rng(2).normal(size=600), arm, **LINEAR)
    assert not run(study, shape="box", strategy=ONE, outcome=LinearRegression()).certified
    assert run(study, -0.6, shape="box", strategy=ONE, outcome=LinearRegression()).certified


class Numbers(nn.Module):
    """Embeds a text as the numbers that it spells."""

    def forward(self, texts):
        return torch.tensor([[float(word) for word in text.split()] for text in texts])


@pytest.mark.parametrize("is_a_column", [False, True])
def test_a_confounder_that_an_embedding_shows_in_part_leaves_no_certificate(is_a_column):
    x, y, arm = confounded(1500, effect=0.5 * is_a_column)
    blurred = x[:, :1] + 2 * rng(1).normal(size=(1500, 4))
    frame = pd.DataFrame({"note": [" ".join(map(str, row)) for row in blurred], "z": x[:, 1 - is_a_column]})
    study = ct.Study(frame, y, arm, **LINEAR, text_columns=["note"])
    scorer = ct.scorers.DefaultScorer(text_encoder=Numbers())
    result = run(study, scorer=scorer, strategy=EVERYONE, outcome=LinearRegression())
    assert result.certified == is_a_column and bool(result.doubts) != is_a_column


def test_a_refuted_propensity_points_to_it_and_the_command_takes_it(tmp_path, capsys):
    x, y, arm = confounded(600, 1.0)
    with pytest.raises(ct.DesignError, match="propensity='estimate'"):
        ct.Study(x, y, arm, 0.5)
    pd.DataFrame(x, columns=list("abc")).assign(y=y, arm=arm).to_csv(tmp_path / "a.csv", index=False)
    flags = [str(tmp_path / "a.csv"), "--outcome", "y", "--treatment", "arm", "--propensity", "estimate"]
    assert main(["check", *flags]) == 0
    assert main(["run", *flags, "--searches", "1", "--json"]) == 0
    printed = capsys.readouterr().out
    assert "not randomized" in printed
    assert '"robustness": 0.' in printed
