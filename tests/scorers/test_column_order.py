"""Who may depend on the order of a table's columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import frame_study, run, trial_frame
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers


def plain_backbone():
    return scorers.NeuralScorer(scorers.RLearner(nn.Sequential(nn.LazyLinear(8), nn.SiLU())), epochs=2)


@pytest.mark.parametrize(
    "options",
    [{}, {"shape": "box"}, {"scorer": scorers.BoxScorer(None)}, {"scorer": plain_backbone()}],
    ids=["default", "box", "plain box", "backbone"],
)
def test_the_order_of_named_columns_does_not_matter(options):
    frame = trial_frame().assign(twin=lambda each: each["age"], noise=np.random.default_rng(0).random(600))
    one, other = (run(frame_study(frame[names]), **options) for names in (list(frame), list(frame)[::-1]))
    assert one.certified and one.history.equals(other.history)
    assert np.array_equal(one.region.contains(frame), other.region.contains(frame))
    assert str(one.region.rule) == str(other.region.rule)


def survey(n, seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((n, 6)), columns=list("abcdef"))
    return x.assign(
        income=np.where(rng.random(n) < 0.2, np.nan, rng.lognormal(0, 1.5, n)),
        children=rng.poisson(1.5, n),
        job=rng.choice(list("pqrstuvwx"), n),
        area=rng.choice(["north", "east", "south", "west"], n),
    )


def fitted(x, effect, baseline=0.0, scorer=None, seed=0):
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=len(x))
    y = np.asarray(baseline + arm * effect + rng.standard_normal(len(x)))
    chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5))
    chiseler.reveal_random(len(x))
    return (scorer or scorers.DefaultScorer()).fit(chiseler)


def test_a_users_own_code_gets_columns_in_the_tables_order():
    class First(nn.Module):
        def __init__(self):
            super().__init__()
            self.slope = nn.Parameter(torch.ones(1))

        def forward(self, x):
            return self.slope * x[:, 0]

    class FirstOnly(Ridge):
        def fit(self, x, y, sample_weight=None):
            return super().fit(x[:, :1], y, sample_weight)

        def predict(self, x):
            return super().predict(x[:, :1])

    x = survey(600, 0)[["f", "a"]]
    for scorer in (scorers.NeuralScorer(First()), scorers.EstimatorScorer(FirstOnly())):
        assert np.corrcoef(fitted(x, x["f"], scorer=scorer).predict(x).effect, x["f"])[0, 1] > 0.9
