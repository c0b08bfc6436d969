"""The search that ends by testing a family of regions."""

import numpy as np
import pytest
import torch
from helpers import run, trial
from sklearn.linear_model import Ridge

import chisel_torch as ct
from chisel_torch.scorers import DefaultScorer, QuickScorer
from chisel_torch.scorers.alternatives import Alternative
from chisel_torch.scorers.models import Gain
from chisel_torch.strategies import Searches, Together


@pytest.fixture(scope="module")
def found():
    study = trial(1500)
    return study, run(study, strategy=Searches(2, base=Together()))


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
    prediction, deviations = model.predict(study.x), model.deviations(study.x)
    assert np.allclose(np.sqrt((deviations**2).mean(axis=1)), prediction.spread, atol=1e-5)
    moved = Alternative(Gain.of_run(model, chiseler), draw=3, part=0.5, floor=0.1)
    expected = -prediction.effect - 0.5 * deviations[:, 2] - 0.1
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


def test_a_box_is_refused():
    with pytest.raises(ct.InputError, match="default strategy"):
        run(trial(), strategy=Together(), shape="box")
