"""What a worker takes from its parent."""

import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest
import torch
from helpers import ROOT
from joblib import Parallel, delayed

from chisel_torch.scorers import Hardware
from chisel_torch.scorers.neural.hardware import on_gpu_number
from chisel_torch.simulation import backends
from chisel_torch.strategies.inheriting import Parent


@pytest.mark.long
def test_a_worker_has_its_parents_flags():
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True)
    try:
        parent = Parent.here()
    finally:
        torch.set_float32_matmul_precision("highest")
        torch.use_deterministic_algorithms(False)
    (worker,) = Parallel(2)([delayed(parent.call)(1, Parent.here)])
    assert worker.process != parent.process and worker.deterministic and worker.matmul_precision == "high"


def test_workers_take_the_gpus_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(
        "lightning_fabric.Fabric", lambda devices, **_: SimpleNamespace(launch=dict, on=devices)
    )
    taken = []
    for turn in range(3):
        with on_gpu_number(turn):
            taken += Hardware("cuda").fabric().on
    assert taken == [0, 1, 0]


def test_each_task_of_ray_asks_for_its_share_of_the_gpus():
    asked = {}
    ray = SimpleNamespace(
        cluster_resources=lambda: {"CPU": 8, "GPU": 2}, remote=lambda **options: asked.update(options) or id
    )
    backends._RayBackend(ray)
    assert asked == {"num_gpus": 0.25}


ENDLESS = """
import pathlib, sys, time
from helpers import ct, run, trial

class Endless(ct.strategies.Together):
    def step(self, chiseler, scorer, state):
        import os
        pathlib.Path(FOLDER, str(os.getpid())).touch()
        time.sleep(100)

FOLDER = sys.argv[1]
run(trial(), 5.0, strategy=ct.strategies.Searches(3, Endless(), jobs=3))
"""


@pytest.mark.long
def test_workers_end_with_their_parent(tmp_path):
    parent = subprocess.Popen([sys.executable, "-c", ENDLESS, tmp_path], cwd=ROOT / "tests")
    while not (workers := {int(each.name) for each in tmp_path.iterdir()} - {parent.pid}):
        assert parent.poll() is None
        time.sleep(0.2)
    workers = [psutil.Process(each) for each in workers]
    parent.terminate()
    parent.wait()
    _, left = psutil.wait_procs(workers, timeout=10)
    assert [each for each in left if each.status() != psutil.STATUS_ZOMBIE] == []
