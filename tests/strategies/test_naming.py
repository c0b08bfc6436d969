"""Two methods share a log or a checkpoint only if they are the same."""

import numpy as np
import pytest
import torch
from helpers import run, trial
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers, simulation
from chisel_torch.strategies import DataSplitting, Searches
from chisel_torch.strategies.naming import identified, signature


class ByColumn(scorers.Scorer):
    def __init__(self, column):
        self.column = column

    def update(self, chiseler):
        return scorers.FixedScorer(by_column(self.column)).update(chiseler)


def by_column(column):
    return lambda x: x[:, column]


def weighing(column):
    layer = nn.Linear(2, 1, bias=False)
    layer.weight.data = torch.eye(2)[None, column]
    return scorers.FixedScorer(layer)


def draw(rng, n):
    x = rng.standard_normal((n, 2))
    return simulation.trial(rng, x, x[:, 0], rng.standard_normal(n))


PAIRS = {
    "lambdas": (lambda x: x[:, 0], lambda x: x[:, 1]),
    "closures": (by_column(0), by_column(1)),
    "plain scorers": (ByColumn(0), ByColumn(1)),
}


def utilities(methods, log):
    methods = {name: {"scorer": each, "strategy": DataSplitting()} for name, each in methods.items()}
    table = simulation.simulate({"a": simulation.Scenario(draw, 400)}, methods, 2, log=log, progress=False)
    return table["utility"].tolist()


@pytest.mark.parametrize("pair", PAIRS)
def test_a_log_never_gives_one_methods_results_for_another(pair, tmp_path):
    (right,), (wrong,) = (utilities({"mine": each}, tmp_path / "log") for each in PAIRS[pair])
    assert right > 0.9 and wrong < 0.2


def test_networks_that_differ_in_their_weights_alone_are_run_apart():
    right, wrong = utilities({"first": weighing(0), "second": weighing(1)}, None)
    assert right > 0.9 and wrong < 0.2


@pytest.mark.parametrize("pair", PAIRS)
def test_a_checkpoint_is_refused_to_another_scorer_of_the_same_name(pair, tmp_path):
    one, other = PAIRS[pair]
    options = {
        "strategy": DataSplitting(),
        "checkpoint": ct.strategies.Checkpoint(tmp_path, allow_pickle=True),
    }
    assert run(trial(), scorer=one, **options).bound == run(trial(), scorer=one, **options).bound
    with pytest.raises(ct.InputError, match="different settings"):
        run(trial(), scorer=other, **options)


def test_equal_settings_have_equal_names_and_the_librarys_own_need_no_signature():
    assert identified(ByColumn(np.arange(2000))) == identified(ByColumn(np.arange(2000)))
    assert identified(by_column(3)) == identified(by_column(3))
    own = (
        Searches(),
        scorers.DefaultScorer(),
        scorers.NeuralScorer(scorers.RLearner()),
        scorers.EstimatorScorer(Ridge()),
    )
    assert signature(own) == ""
