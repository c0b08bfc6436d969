"""Run by test_hardware.py under torchrun and `fabric run`. Every rank saves to the same place."""

import sys

import torch
from helpers import run, trial

import chisel_torch as ct

folder, launcher = sys.argv[1:]
hardware = ct.scorers.Hardware("cpu", 2, strategy="ddp") if launcher == "torchrun" else None
result = run(trial(), scorer=ct.scorers.RLearner(), hardware=hardware, checkpoint=f"{folder}/state")
result.save(f"{folder}/run")
result.report(f"{folder}/run/report.html")
print(
    f"Rank of {torch.distributed.get_world_size()} has {ct.load(f'{folder}/run').estimate == result.estimate}"
)
torch.distributed.barrier()
