"""Run by test_hardware.py in a process of its own, as the stand-in device stays registered."""

import gc
import json
import sys
import tempfile
from dataclasses import replace

import numpy as np
import torch
from helpers import run, trial
from torch import nn

import chisel_torch as ct
from benchmarks.devices import stand_in
from chisel_torch import scorers
from chisel_torch.scorers.neural.trainer import OnlineTrainer
from chisel_torch.simulation.designs import censored, several_arms

facts, rng, train = {}, np.random.default_rng(0), OnlineTrainer.train
good = rng.random(300) < 0.4
marks = np.where(good, 1.0, -1.0) + rng.standard_normal(300)
images = (rng.integers(160, size=(300, 12, 12)) + 60 * good[:, None, None] * (np.arange(12) % 4 < 2)).astype(
    np.uint8
)
texts = [f"{'wonderful' if each else 'dreadful'} film {i % 10}" for i, each in enumerate(good)]
watched = {"waits": 0, "copies": 0}


def watching(self, batches):
    before = stand_in.COUNTS.syncs
    train(self, batches)
    watched["waits"] += stand_in.COUNTS.syncs - before


def copies():
    """How many tensors with the odd shape of the backbone's weight lie on the device."""
    found = (each for each in gc.get_objects() if type(each) is nn.Parameter and not each.is_cpu)
    return sum(each.shape == (37, 4) for each in found)


class Counting(ct.strategies.Adaptive):
    def step(self, *arguments):
        going = super().step(*arguments)
        watched["copies"] = max(watched["copies"], copies())
        return going


def asked_for(*encoder):
    """The default scorer stays on the CPU unless a device is named."""
    return scorers.DefaultScorer(*encoder, hardware=scorers.Hardware(stand_in.StandInAccelerator()))


OnlineTrainer.train = watching
CASES = {
    "default": (trial(1000), asked_for(), None),
    "backbone": (trial(1000), scorers.NeuralScorer(scorers.RLearner(nn.Linear(4, 37)), epochs=2), Counting()),
    "arms": (several_arms(rng, 900, strength=1.5).study(), asked_for(), None),
    "arm heads": (several_arms(rng, 900, strength=1.5).study(), scorers.NeuralScorer(epochs=2), None),
    "weighted times": (
        replace(censored(rng, 1200, slope=1.5), weights=rng.uniform(1, 3, 1200)).study(),
        scorers.NeuralScorer(epochs=2),
        None,
    ),
    "cnn": (
        ct.Study(images, marks),
        scorers.NeuralScorer(scorers.Direct(scorers.small_cnn(4)), epochs=2),
        None,
    ),
    "encoder": (
        ct.Study(texts, marks),
        asked_for(scorers.Encoder("intfloat/e5-small-v2", cache=False)),
        None,
    ),
}
gc.disable()  # A copy must go at once, not when cycles are next collected.
torch.set_float32_matmul_precision("high")
for name in sys.argv[1:]:
    study, scorer, strategy = CASES[name]
    with stand_in.as_auto(tf32=True, float64=False) as counts, tempfile.TemporaryDirectory() as folder:
        result = run(study, scorer=scorer, strategy=strategy or ct.strategies.Searches(2))
        assert result.certified, name
        result.save(f"{folder}/run")
        region, during = ct.load(f"{folder}/run").region, counts.operations
        on_host, on_device = region.contains(study.x), region.contains(study.x, device=stand_in.DEVICE)
        if region.arms:
            on_host &= region.best_arm(study.x) == region.best_arm(study.x, device=stand_in.DEVICE)
        score, rows = result.region.cuts[-1].scores[0], result.study.x
        facts[name] = {
            "ran on the device": during > 1000 and counts.operations > during,
            "certified": result.certified,
            "same members": bool(
                np.array_equal(on_host, on_device) and on_host[result.reveal_step < 0].all()
            ),
            "same scores": bool(np.allclose(score(rows), region.cuts[-1].scores[0](rows), rtol=0, atol=2e-6)),
        }
kept = torch.get_float32_matmul_precision() == "high" and torch.backends.cudnn.conv.fp32_precision == "tf32"
print(json.dumps({"cases": facts, "settings kept": kept, **watched}))
