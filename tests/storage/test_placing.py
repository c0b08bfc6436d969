"""A save survives a kill at any point, a full disk and a rival."""

import errno
import json
import os
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import safetensors.torch
import torch
from helpers import trial_frame

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.storage import folders

#: What Python's audit hooks call the steps that change a folder.
CHANGES = ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.chmod")


def save(folder, number):
    companions = {"report.html": b"%d" % number, f"rule-{number}.json": b"{}"}
    folders.write(folder, "result", {"run": torch.tensor([number])}, True, companions=companions)


def run_in(folder, may_lack_a_report=False):
    """The number of the one whole run in the folder."""
    number = int(folders.read(folder, "result", dict, False, None)[0]["run"])
    described = {path.name: path.read_text() for path in folder.glob("r[ue][lp]*")}
    whole = {"report.html": str(number), f"rule-{number}.json": "{}"}
    assert described == whole or (may_lack_a_report and described.items() <= whole.items())
    return number


def is_killed_while_saving(folder, steps):
    child = os.fork()
    if not child:
        step = count()
        sys.addaudithook(lambda event, _: event in CHANGES and next(step) == steps and os._exit(9))
        try:
            save(folder, 2)
        finally:
            os._exit(0)
    return bool(os.waitpid(child, 0)[1])


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.long("True")
def test_a_kill_at_any_point_leaves_one_run_and_no_others_report(tmp_path, shared):
    folder = tmp_path / "run"
    found = set()
    for steps in count():
        save(folder, 1)
        assert os.listdir(tmp_path) == ["run"] and len(os.listdir(folder)) == 4 + (shared and steps > 0)
        if shared:
            (folder / "my notes.txt").touch()
        if not is_killed_while_saving(folder, steps):
            break
        found.add(run_in(folder, may_lack_a_report=True))
    assert found == {1, 2} and run_in(folder) == 2


def fill_disk_after(monkeypatch, files):
    written = count()

    def fsync(_):
        if next(written) >= files:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("files", range(4))
def test_a_full_disk_leaves_what_was_there(tmp_path, monkeypatch, files):
    save(tmp_path / "old", 1)
    for name in ("old", "new"):
        fill_disk_after(monkeypatch, files)
        with pytest.raises(OSError, match="disk is full"):
            save(tmp_path / name, 2)
    assert run_in(tmp_path / "old") == 1 and os.listdir(tmp_path) == ["old"]


def test_the_verdict_is_printed_on_a_full_disk(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial_frame(300).to_csv("t.csv", index=False)
    fill_disk_after(monkeypatch, 0)
    assert (
        main(
            [
                "run",
                "t.csv",
                "--outcome",
                "cured",
                "--cutoff",
                "0.1",
                "--json",
                "--out",
                "run",
                "--checkpoint",
                "progress",
            ]
        )
        == 2
    )
    printed = capsys.readouterr()
    assert json.loads(printed.out)["certified"] and "disk is full" in printed.err


@pytest.mark.parametrize("shared", [False, True])
def test_rival_saves_leave_one_whole_run_and_a_reader_always_finds_one(tmp_path, shared):
    folder = tmp_path / "run"
    save(folder, 0)
    if shared:
        (folder / "my notes.txt").touch()

    def save_and_read(number):
        save(folder, number)
        folders.read(folder, "result", dict, False, None)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save_and_read, range(1, 25)))
    assert run_in(folder) > 0 and len(os.listdir(folder)) == 4 + shared


def test_a_private_run_stays_private(tmp_path):
    save(tmp_path / "run", 1)
    for path in (tmp_path / "run", *(tmp_path / "run").iterdir()):
        path.chmod(0o700 if path.is_dir() else 0o600)
    save(tmp_path / "run", 2)
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*")} == {0o700, 0o600}


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch, error):
    save(tmp_path / "run", 1)

    def fail(_):
        raise error

    monkeypatch.setattr(safetensors.torch, "load", fail)
    with pytest.raises(MemoryError, match="memory ran out"):
        ct.load(tmp_path / "run")
