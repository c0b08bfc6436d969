"""A choice among treated arms."""

import numpy as np
import pytest
from helpers import error_rate, first, margin, rng, run
from scipy import stats

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation.designs import several_arms, surveyed
from chisel_torch.strategies import DataSplitting, GlobalTest


def first_three(x):
    return x[:, :3]


def test_the_policys_estimate_is_the_literal_contrast():
    draw = several_arms(rng(), 900, equal=False, strength=1.0)
    chiseler = ct.Chiseler(draw.study(), outcome="ipw")
    chiseler.choose_arms(first_three)
    chiseler.shrink(first, cap=0.0)
    assert chiseler.test(0.05)
    result, inside = chiseler.finish(), draw.x[:, 0] > 1e-9
    chosen, chances = 1 + draw.x[:, :3].argmax(axis=1), np.array(list(draw.propensity.values()))
    got, control = draw.treatment == chosen, draw.treatment == 0
    contrast, counts = (
        draw.y * (got / chances[chosen] - control / chances[0]),
        (got | control) / (chances[chosen] + chances[0]),
    )
    assert result.estimate == pytest.approx(contrast[inside].sum() / counts[inside].sum())
    assert result.region.best_arm(draw.x).tolist() == np.where(inside, chosen, 0).tolist()
    assert "not that each person's arm is their best" in result.summary()


def test_the_arms_are_frozen_once_and_before_any_test():
    draw, weights = several_arms(rng(), 600, strength=1.0), np.eye(10)[:, :3].copy()
    chiseler = ct.Chiseler(draw.study())
    for call in (chiseler.test, chiseler.nominate, chiseler.interval):
        with pytest.raises(ct.ProtocolError, match="choose_arms"):
            call(0.01)
    assert chiseler.alpha_spent == 0 and chiseler.needs_arms
    chiseler.choose_arms(lambda x: x @ weights)
    weights *= -1
    with pytest.raises(ct.ProtocolError, match="chosen once"):
        chiseler.choose_arms(first_three)
    assert chiseler.region.best_arm(draw.x).tolist() == (1 + draw.x[:, :3].argmax(axis=1)).tolist()
    with pytest.raises(ct.InputError, match="No arm was chosen"):
        run(surveyed(rng(), 200).study(), strategy=GlobalTest()).region.best_arm(draw.x[:, :5])


@pytest.mark.long
def test_the_error_of_a_choice_among_eight_arms_holds_unless_masked_rows_choose():
    def study(generator):
        return several_arms(generator, 900, 8).study()

    def peeking(chiseler, scorer):
        data = chiseler._study
        means = np.bincount(data.choice.code, data.y - data.x[:, -1]) / np.bincount(data.choice.code)
        chiseler.choose_arms(lambda x: np.tile(means[1:], (len(x), 1)))
        chiseler.test(0.05)

    assert error_rate(study, 150, scorer=QuickScorer(), strategy=DataSplitting(0.3)) <= 0.05 + margin(150)
    assert error_rate(study, 150, scorer=QuickScorer(), strategy=peeking) > 0.05 + margin(150)


# With their levels left in, the spread is 0.15 in strata. Clusters that each got one arm keep theirs.
@pytest.mark.parametrize(("design", "spread"), [("blocks", 0.08), ("sites", 0.08), ("clusters", 0.4)])
def test_a_policy_is_estimated_without_bias_in_each_design(design, spread):
    estimates, size = [], {"blocks": 8, "sites": 160, "clusters": 4}[design]
    for seed in range(40):
        generator, group = rng(seed), np.arange(1600) // size
        x = generator.standard_normal((1600, 3))
        arm = generator.permuted(np.tile(np.arange(size) % 4, (1600 // size, 1)), axis=1).ravel()
        arm = generator.integers(4, size=400)[group] if design == "clusters" else arm
        y = 2 * generator.standard_normal(400)[group] + np.c_[np.zeros(1600), x][np.arange(1600), arm]
        grouping = {"cluster" if design == "clusters" else "strata": group}
        chiseler = ct.Chiseler(
            ct.Study(x, y, arm, dict.fromkeys(range(4), 0.25), choose_arm=True, **grouping)
        )
        chiseler.choose_arms(first_three)
        chiseler.interval(0.05)
        estimates.append(chiseler.finish().estimates[0]["estimate"])
    best_of_three = 1.5 / np.pi**0.5
    assert np.mean(estimates) == pytest.approx(best_of_three, abs=3 * stats.sem(estimates))
    assert np.std(estimates) < spread
