"""Run by test_hardware.py. Fabric starts it again for the second rank."""

import sys

import numpy as np
import torch
from helpers import run, trial

import chisel_torch as ct
from chisel_torch.results.scores import Frozen

hardware = ct.scorers.Hardware("cpu", devices=2, strategy="ddp")
study, out, scored, trained = trial(601), {}, [], []
for name, scorer in (("default", None), ("network", ct.scorers.RLearner())):
    result = run(study, scorer=scorer, hardware=hardware)
    out |= {
        name: np.r_[result.reveal_step, result.history["estimate"]],
        f"{name} certified": result.certified,
    }


class Watching(ct.scorers.RLearner):
    def training_step(self, batch, index):
        trained.extend(batch.index.tolist() if self.training else [])
        return super().training_step(batch, index)


class Counting(Frozen):
    def __call__(self, x):
        scored.extend(x[:, 0].astype(int))
        return x[:, 0]


chiseler = ct.Chiseler(study)
chiseler.reveal_random(301)
model = ct.scorers.NeuralScorer(Watching(), epochs=1, batch_size=16, hardware=hardware).fit(chiseler)
chiseler = ct.Chiseler(ct.Study(np.arange(601.0)[:, None], study.y))
chiseler.distribute()
chiseler.shrink(Counting(), 10)
weights = model.network.module.last.weight.detach().numpy()
np.savez(f"{sys.argv[1]}/{chiseler.rank}.npz", scored=scored, trained=trained, weights=weights, **out)
torch.distributed.barrier()
