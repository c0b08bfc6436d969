"""Two ranks make the same decisions, score each row once, and save to the same place.

test_hardware.py runs this under torchrun, and benchmarks/setup/launchers.py under the other launchers.
"""

import sys

import numpy as np
import pytest
import torch
from helpers import run, trial

import chisel_torch as ct
from chisel_torch.results.scores import Frozen

folder, launcher = sys.argv[1:]
hardware = None if launcher == "fabric" else ct.scorers.Hardware("cpu", devices=2, strategy="ddp")
study, scored, trained = trial(601), [], []


def of_each_rank(value):
    values = [None, None]
    torch.distributed.all_gather_object(values, value)
    return values


for name, scorer in (("default", None), ("network", ct.scorers.RLearner())):
    result = run(study, scorer=scorer, hardware=hardware, checkpoint=f"{folder}/{name}")
    assert np.array_equal(*of_each_rank(np.r_[result.reveal_step, result.history["estimate"]]))
    result.save(f"{folder}/{name} run")
    result.report(f"{folder}/{name} run/report.html")
    assert result.certified and ct.load(f"{folder}/{name} run").estimate == result.estimate

together = run(study, hardware=hardware, strategy=ct.strategies.Together())
assert together.certified and np.array_equal(*of_each_rank(np.r_[together.reveal_step, together.bound]))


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
options = {"hardware": hardware} if hardware else {}
model = ct.scorers.NeuralScorer(Watching(), epochs=1, batch_size=16, **options).fit(chiseler)
assert np.array_equal(*of_each_rank(model.network.module.last.weight.detach().numpy()))
assert trained and not set.intersection(*of_each_rank(set(trained)))

chiseler = ct.Chiseler(ct.Study(np.arange(601.0)[:, None], study.y))
chiseler.distribute()
chiseler.shrink(Counting(), 10)
assert scored and sorted(np.concatenate(of_each_rank(scored))) == list(range(601))


class Starving(ct.scorers.RLearner):
    def training_step(self, batch, index):
        if self.training and torch.distributed.get_rank() == 1:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return super().training_step(batch, index)


with pytest.raises(ct.OutOfMemoryError, match="batch_size from 64"):
    run(study, scorer=Starving(), hardware=hardware)
print("This rank agrees.")
torch.distributed.barrier()
