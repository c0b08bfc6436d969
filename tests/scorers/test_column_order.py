"""Who may depend on the order of a table's columns."""

import numpy as np
import pytest
import torch
from helpers import fitted, frame_study, run, survey, trial_frame
from sklearn.linear_model import Ridge
from torch import nn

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
