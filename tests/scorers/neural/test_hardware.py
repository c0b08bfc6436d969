"""Devices and ranks. Each script runs in processes of its own."""

import json
import socket
from pathlib import Path

import numpy as np
import pytest
from helpers import python

HERE = Path(__file__).parent


def test_runs_on_an_accelerator_agree_with_the_host():
    facts = json.loads(python(HERE / "device_script.py").splitlines()[-1])
    assert [(name, key) for name, case in facts["cases"].items() for key in case if not case[key]] == []
    assert facts["settings kept"] and facts["waits"] == 0 and facts["copies"] == 2


@pytest.mark.parametrize("launcher", ["torchrun", "fabric"])
def test_a_launched_script_runs_and_saves_from_every_rank(launcher, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    start = {
        "torchrun": ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={port}"],
        "fabric": ["-m", "lightning_fabric.cli", "--devices=2", "--accelerator=cpu", f"--main-port={port}"],
    }
    assert (
        python(*start[launcher], HERE / "launched_script.py", tmp_path, launcher).count("Rank of 2 has True")
        == 2
    )


def test_two_ranks_make_the_same_decisions_and_score_each_row_once(tmp_path):
    python(HERE / "ddp_script.py", tmp_path)
    ranks = [np.load(tmp_path / f"{rank}.npz") for rank in (0, 1)]
    for name in ("default", "network"):
        assert np.array_equal(ranks[0][name], ranks[1][name]) and ranks[0][f"{name} certified"]
    assert np.array_equal(ranks[0]["weights"], ranks[1]["weights"])
    assert not set(ranks[0]["trained"]) & set(ranks[1]["trained"])
    assert len(ranks[1]["scored"]) and sorted([*ranks[0]["scored"], *ranks[1]["scored"]]) == list(range(601))
