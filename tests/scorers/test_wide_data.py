"""Many columns, sparse or correlated."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fitted, rng, run
from scipy import sparse
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.data.containers import SparseRows
from chisel_torch.designs.assignments import balance
from chisel_torch.scorers.last_layer.factors import fit_factors
from chisel_torch.statistics.balance import most_evidence

ONE = ct.strategies.Adaptive(whole=False)


def counts(n, seed=0, width=40_000):
    """Rare columns, and three common ones."""
    common = sparse.csr_array(rng(seed).random((n, 3)) < 0.3)
    return sparse.hstack([common, sparse.random_array((n, width - 3), density=0.0005, rng=rng(seed))], "csr")


@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"shape": "box"},
        lambda: {"scorer": Ridge(10)},
        lambda: {"scorer": scorers.Direct(nn.LazyLinear(2))},
    ],
    ids=["default", "box", "estimator", "network"],
)
@pytest.mark.long("network")
def test_a_sparse_matrix_is_never_made_dense_whole(options, monkeypatch, tmp_path):
    def toarray(self):
        assert self.shape[1] <= 100 or self.shape[0] * self.shape[1] <= 2**25
        return sparse.csr_array.toarray(self)

    monkeypatch.setattr(SparseRows, "toarray", toarray)
    x = counts(1200)
    y = 2 * x[:, [1]].toarray()[:, 0] - 1 + rng(1).standard_normal(1200)
    result = run(ct.Study(sparse.coo_matrix(x), y), strategy=ONE, **options())
    new = counts(500, seed=2)
    inside = result.region.contains(new)
    assert np.mean(inside == new[:, [1]].toarray()[:, 0]) > 0.9
    assert result.describe().differences["covariate"][0] == "column 1"
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run", allow_pickle=True)
    np.testing.assert_array_equal(loaded.region.contains(new.toarray()), inside)


def test_a_signal_that_is_spread_over_many_sparse_columns_is_learned():
    x = sparse.random_array((4000, 1000), density=0.03, rng=rng(), format="csr")
    mean = x @ rng(1).normal(0, 0.4, 1000)
    result = run(
        ct.Study(x[:3000], mean[:3000] + rng(2).standard_normal(3000)),
        0.3,
        strategy=ct.strategies.Searches(2),
    )
    assert np.corrcoef(result.predict(x[3000:]), mean[3000:])[0, 1] > 0.7


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_tensor_is_a_sparse_matrix(layout):
    x = counts(60, width=50).astype(np.float32)
    study = ct.Study(torch.tensor(x.toarray()).half().to_sparse(layout=layout), rng().random(60))
    assert study.schema.is_sparse
    assert np.allclose(study.x.toarray(), x.toarray(), atol=1e-3)


def test_a_sparse_column_that_is_the_arm_is_refused():
    x = counts(200)
    with pytest.raises(ct.InputError, match="treatment is among the covariates, as column 2"):
        ct.Study(x, rng().random(200), x[:, [2]].toarray()[:, 0], 0.3)


def test_factors_are_found_apart_and_none_in_independent_columns():
    factors = rng().standard_normal((300, 6))
    loadings = rng(1).standard_normal((6, 2000)) * (rng(2).random((6, 2000)) < 0.1)
    noise = torch.randn(300, 2000)
    assert fit_factors(noise) is None
    x = torch.tensor(factors @ loadings).float() + noise
    scores = fit_factors(x)(x).numpy()
    assert scores.shape == (300, 6)
    assert np.abs(np.corrcoef(scores.T, factors.T)[:6, 6:]).max(axis=0).min() > 0.97


def test_the_default_uses_them():
    factors = rng().standard_normal((600, 10))
    x = factors @ (rng(1).random((10, 3000)) < 0.1) + rng(2).standard_normal((600, 3000))
    errors = [
        np.std(model.predict(x[300:]).effect - factors[300:, 0])
        for without in ((), ("factors",))
        for model in [
            fitted(x[:300], factors[:300, 0], factors[:300, 1], scorers.DefaultScorer(without=without))
        ]
    ]
    assert errors[0] < 0.85 * errors[1]


def test_the_quick_look_at_a_wide_table_clears_no_column_that_would_fail():
    arm = rng().integers(2, size=300)
    table = rng(1).standard_normal((200, 300)).round(1) + np.linspace(0, 1.5, 200)[:, None] * arm
    table[rng(2).random(table.shape) < 0.1] = np.nan
    chance = np.full(300, 0.5)
    exact = np.array([balance._evidence(column, "number", arm, chance) for column in table])
    assert (most_evidence(balance._fifths(table), arm, chance) >= exact).all()
    frame = pd.DataFrame(np.c_[rng(3).standard_normal((300, 600)), table[-1]]).add_prefix("g")
    with pytest.raises(ct.DesignError, match="treated share follows 'g600'"):
        ct.Study(frame, rng(4).random(300), arm, 0.5)
