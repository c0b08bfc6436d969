"""Devices and ranks. Each script runs in processes of its own."""

import json
import socket
from pathlib import Path

import pytest
from helpers import python

HERE = Path(__file__).parent


def test_the_gpu_check_passes(tmp_path):
    printed = python("-m", "benchmarks.devices", "--out", tmp_path / "check.json")
    saved = json.loads((tmp_path / "check.json").read_text())
    assert all(each["verdict"] == "passed" for each in saved["figures"] if not each["is_timing"])
    assert len(saved["figures"]) > 20 and saved["timings_count"] != ("no timing counts" in printed)


@pytest.mark.long
def test_nothing_assumes_the_host():
    assert python(HERE / "on_the_device.py").count("Passed") == 6


@pytest.mark.long
def test_runs_on_an_accelerator_agree_with_the_host():
    cases = ["backbone", "default", "arms", "arm heads", "weighted times", "cnn", "encoder"]
    facts = json.loads(python(HERE / "device_script.py", *cases).splitlines()[-1])
    assert [(name, key) for name, case in facts["cases"].items() for key in case if not case[key]] == []
    assert facts["settings kept"] and facts["waits"] == 0 and facts["copies"] == 2


def test_two_launched_ranks_agree(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    start = ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={port}"]
    assert python(*start, HERE / "ranks_script.py", tmp_path, "torchrun").count("This rank agrees.") == 2
