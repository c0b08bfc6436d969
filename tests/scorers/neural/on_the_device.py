"""Models and rows that lie on a device. test_hardware.py runs this in a process of its own."""

import tempfile
from unittest.mock import patch

import numpy as np
import torch
from helpers import run, trial
from torch import nn

import chisel_torch as ct
from benchmarks.devices import stand_in
from chisel_torch.scorers import Direct, NeuralScorer, RLearner

DEVICE = stand_in.DEVICE
ONE = ct.strategies.Together()


def a_saved_function_finds_its_model_on_the_device():
    model = nn.Linear(4, 1).to(DEVICE)

    def score(x):
        return model(torch.as_tensor(x).float().to(DEVICE))[:, 0].detach().cpu()

    study = trial()
    chiseler = ct.Chiseler(study, -5.0)
    chiseler.shrink(score, 100)
    chiseler.test(0.05)
    result = chiseler.finish()
    with tempfile.TemporaryDirectory() as folder:
        result.save(f"{folder}/run")
        inside = ct.load(f"{folder}/run", allow_pickle=True).region.contains(study.x)
    assert inside.sum() == 500 and np.array_equal(inside, result.region.contains(study.x))


def no_batch_runs_on_the_host():
    class DeviceOnly(nn.Linear):
        def forward(self, x):
            assert not x.is_cpu
            return super().forward(x)

    assert run(trial(), scorer=NeuralScorer(RLearner(DeviceOnly(4, 8)), epochs=1), strategy=ONE).certified


def the_default_device_may_be_set():
    expected = run(trial(), strategy=ONE).bound
    torch.set_default_device(DEVICE)
    try:
        assert run(trial(), strategy=ONE).bound == expected
        assert run(trial(), scorer=NeuralScorer(RLearner(nn.Linear(4, 8)), epochs=1), strategy=ONE).certified
    finally:
        torch.set_default_device(None)


def token_ids_may_be_on_the_device():
    rng = np.random.default_rng(0)
    tokens = rng.integers(2, size=(400, 1)).repeat(3, axis=1)
    study = ct.Study(torch.tensor(tokens).to(DEVICE), 2.0 * tokens[:, 0] - 1.2 + rng.standard_normal(400))
    scorer = NeuralScorer(Direct(nn.Sequential(nn.Embedding(2, 4), nn.Flatten())), epochs=1)
    result = run(study, scorer=scorer, strategy=ONE)
    assert np.array_equal(result.region.contains(study.x), tokens[:, 0] == 1)


def a_plain_table_stays_on_the_host():
    before = stand_in.COUNTS.operations
    assert run(trial(), strategy=ONE).certified and stand_in.COUNTS.operations == before


def no_network_is_fitted_on_mps_unasked():
    before = stand_in.COUNTS.operations
    with patch.object(torch.backends.mps, "is_available", lambda: True):
        assert run(trial(), scorer=NeuralScorer(epochs=1), strategy=ONE).certified
    assert stand_in.COUNTS.operations == before


for case in (
    a_saved_function_finds_its_model_on_the_device,
    no_batch_runs_on_the_host,
    the_default_device_may_be_set,
    token_ids_may_be_on_the_device,
    a_plain_table_stays_on_the_host,
    no_network_is_fitted_on_mps_unasked,
):
    with stand_in.as_auto():
        case()
    print("Passed:", case.__name__)
