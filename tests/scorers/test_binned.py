"""Learning from sums by bin, where there are more rows than the last layer reads."""

import numpy as np
import pytest
import torch
from helpers import fitted, rng, run

import chisel_torch as ct
from chisel_torch.scorers.binned.model import BinnedModel
from chisel_torch.scorers.binned.refining import BinnedRows
from chisel_torch.scorers.binned.terms import bins_of, judged_terms
from chisel_torch.scorers.tuning import ROWS

EFFECTS = {
    "a step": lambda x: np.where(x[:, 0] > 0.6, 0.08, -0.08),
    "smooth": lambda x: 0.2 * (x[:, 0] + x[:, 1] - 1.1),
    "a pair": lambda x: np.where((x[:, 0] > 0.4) & (x[:, 1] < 0.6), 0.08, -0.08),
}


@pytest.fixture(autouse=True)
def small_layer(monkeypatch):
    monkeypatch.setattr("chisel_torch.scorers.last_layer.table.ROWS", type(ROWS)(layer=1500))


def test_each_terms_sums_are_those_of_its_rows():
    z = rng().standard_normal((5000, 3)).astype(np.float32)
    weight, signal = rng(1).uniform(1, 2, 5000), rng(2).normal(1 + (z[:, 0] > 0) * (z[:, 1] < 1))
    judged, total, level = judged_terms(BinnedRows(bins_of(z).T, weight, signal, signal).sums, 3)
    values = judged.terms(torch.from_numpy(z)).numpy()
    is_condition = judged.terms.kinds[:, 0] != 0
    for found, exact in (
        (judged.mean, weight @ values),
        (judged.covariance, weight * (signal - level) @ values),
    ):
        assert np.allclose(found[is_condition], exact[is_condition] / total, atol=1e-4)
        assert np.allclose(found, exact / total, atol=0.02)


@pytest.mark.parametrize("name", EFFECTS)
def test_rows_beyond_the_last_layers_show_a_faint_effect(name):
    x = rng().random((60_000, 5))
    effect = EFFECTS[name](x)
    model = fitted(x, effect, seed=1)
    predicted = model.predict(x[:5000])
    assert (
        isinstance(model, BinnedModel)
        and effect[:5000] @ (predicted.effect > 0) > 0.88 * effect[:5000].clip(0).sum()
    )
    assert np.median(np.abs(predicted.effect - effect[:5000]) / predicted.spread) < 2


def test_a_model_that_is_better_on_unseen_rows_stays(monkeypatch):
    monkeypatch.setattr("chisel_torch.scorers.binned.refining._LITTLE_REGRET", -1.0)
    x = rng().standard_normal((20_000, 4))
    assert not isinstance(fitted(x, x[:, 0] * x[:, 1], seed=1), BinnedModel)


@pytest.mark.long
def test_its_region_is_saved_and_traced(tmp_path):
    x, arm = rng().random((80_000, 3)), rng(1).integers(2, size=80_000)
    study = ct.Study(x, rng(2).normal(arm * EFFECTS["a step"](x)), arm, 0.5)
    result = run(study, strategy=ct.strategies.Searches(1))
    result.save(tmp_path / "run")
    again, inside = ct.load(tmp_path / "run"), result.region.contains(x[:2000])
    assert isinstance(again.predictor.model, BinnedModel) and np.array_equal(
        again.region.contains(x[:2000]), inside
    )
    assert (
        np.array_equal(again.region.to_module()(torch.from_numpy(x[:2000])), inside)
        and 0.3 < inside.mean() < 0.5
    )
