"""The search that ends by testing a family of regions."""

import numpy as np
import pytest
import torch
from helpers import rng, run, trial
from sklearn.linear_model import Ridge

import chisel_torch as ct
from chisel_torch.scorers import DefaultScorer, QuickScorer
from chisel_torch.scorers.alternatives import Alternative
from chisel_torch.scorers.models import Gain
from chisel_torch.strategies import Together


@pytest.fixture(scope="module")
def found():
    study = trial(1500)
    return study, run(study)


def test_it_finds_the_subgroup_and_keeps_its_members_through_a_save_and_a_module(found, tmp_path):
    study, result = found
    inside = result.region.contains(study.x)
    assert np.mean(inside == (study.x[:, 0] > 0.2)) > 0.93 and inside[result.reveal_step < 0].all()
    assert result.share == pytest.approx(inside.mean(), abs=0.04)
    assert isinstance(result.region.cuts[-1].scores[0], Alternative)
    result.save(tmp_path / "run")
    result.report(tmp_path / "report.html")
    assert np.array_equal(ct.load(tmp_path / "run").region.contains(study.x), inside)
    assert np.array_equal(result.region.to_module()(torch.tensor(study.x)), inside)


def test_the_draws_have_the_models_spread_and_are_the_same_on_tensors():
    study = trial()
    chiseler = ct.Chiseler(study, direction="below")
    chiseler.reveal_random(300)
    model = DefaultScorer().fit(chiseler)
    prediction, deviations = model.predict_with_draws(study.x)
    assert np.array_equal(prediction.effect, model.predict(study.x).effect)
    assert np.allclose(np.sqrt((deviations**2).mean(axis=1)), prediction.spread, atol=1e-5)
    moved = Alternative(Gain.of_run(model, chiseler), draw=3, part=0.5, every=2)
    expected = -prediction.effect - 0.5 * deviations[:, 4]
    assert np.allclose(moved(study.x), expected, atol=1e-5)
    assert np.allclose(moved.on_tensors(torch.tensor(study.x)), expected, atol=1e-5)


@pytest.mark.parametrize("scorer", [QuickScorer(), Ridge(), lambda x: x[:, 0] - 0.2])
def test_a_scorer_with_no_posterior_gives_its_thresholds(scorer):
    study = trial(1500)
    inside = run(study, scorer=scorer, strategy=Together()).region.contains(study.x)
    assert np.mean(inside == (study.x[:, 0] > 0.2)) > 0.85


def test_a_checkpoint_resumes_to_the_same_result_after_any_step(tmp_path):
    class Stopped(Exception):
        pass

    class Stopping(QuickScorer):
        def update(self, chiseler):
            if chiseler.n_masked not in seen:
                seen.add(chiseler.n_masked)
                raise Stopped
            return super().update(chiseler)

    seen = set()
    expected = run(trial(), scorer=QuickScorer(), strategy=Together())
    results = []
    while len(results) < 2:  # The second finds the run finished.
        try:
            results.append(run(trial(), scorer=Stopping(), strategy=Together(), checkpoint=tmp_path))
        except Stopped:
            continue
    assert len(seen) > 1 and expected.certified
    assert [(each.bound, each.tests) for each in results] == [(expected.bound, expected.tests)] * 2


def test_the_draws_of_a_guardrail_move_the_effect_only_where_it_may_be_broken():
    study = trial(1000)
    harm = study.treatment * study.x[:, 1] + rng(1).normal(0, 0.5, 1000)
    chiseler = ct.Chiseler(ct.Study(study.x, study.y, study.treatment, 0.5, guardrails={"harm < 0.1": harm}))
    chiseler.reveal_random(500)
    model = DefaultScorer().fit(chiseler)
    moved = np.abs(model.predict_with_draws(study.x)[1] - model.model.predict_with_draws(study.x)[1]).mean(
        axis=1
    )
    assert np.median(moved[study.x[:, 1] < -1]) < 1e-6 and moved[study.x[:, 1] > 1].min() > 0.01


@pytest.mark.parametrize("shape", ["free", "box", "points"])
def test_a_budget_gets_the_best_rows_within_it(shape):
    study = trial(3000)
    result = run(study, max_share=0.1, shape=shape)
    inside = result.region.contains(study.x)
    assert 0.06 < inside.mean() < 0.115 and result.curve["share"].max() < 0.115
    assert study.x[inside, 0].mean() > 0.95 * np.sort(study.x[:, 0])[-inside.sum() :].mean()
    assert result.settings["max_share"] == 0.1


def test_a_budget_holds_where_everyone_gains_and_the_test_is_exact():
    x = rng().standard_normal((2000, 3))
    study = ct.Study(x, rng(1).random(2000) < 0.7 + 0.25 * np.tanh(x[:, 0]))
    result = run(study, 0.3, max_share=0.2, scorer=QuickScorer())
    assert result.exact and 0.12 < result.share < 0.22 and len(result.findings) == 1
    assert x[result.region.contains(x), 0].mean() > 1.1


def test_a_budget_that_no_region_fits_certifies_nothing_and_says_so():
    x = rng().integers(2, size=(600, 1))
    result = run(ct.Study(x, x[:, 0] + rng(1).standard_normal(600)), max_share=0.1)
    assert not result.certified and "No subgroup of up to 10% of the population" in str(result)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"max_share": 10}, "such as 0.1"),
        ({"max_share": 0}, "above 0"),
        ({"max_share": "10%"}, "such as 0.1"),
        ({"max_share": 0.1, "strategy": ct.strategies.Paper()}, "Paper cannot aim"),
        ({"max_share": 0.1, "strategy": ct.strategies.Bonferroni()}, "cannot aim"),
        ({"max_share": 0.1, "strategy": ct.strategies.Searches(2, ct.strategies.Adaptive())}, "cannot aim"),
    ],
)
def test_a_bad_budget_is_refused(options, why):
    with pytest.raises(ct.InputError, match=why):
        run(trial(), **options)
