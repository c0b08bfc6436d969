"""Puts a run's files in its folder, so that a kill or a full disk leaves the old run or the new one."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from chisel_torch.storage.atomic import copy_permissions, partial_path, partials_of, write_file

WEIGHTS = "weights-*.safetensors"
PARTIAL = ".*.partial"
#: What describes one run, and so must never stand beside another.
_COMPANIONS = ("report.html", "rule.json", "rule-[0-9].json", "rule-[0-9][0-9].json")


def matching(folder: Path, *patterns: str) -> set[Path]:
    """The folder's entries that match any of the patterns."""
    return {path for pattern in patterns for path in folder.glob(pattern)}


def place(folder: Path, manifest: str, files: Mapping[str, bytes]) -> None:
    """Make ``files`` the run in the folder. The one called ``manifest`` names its weights.

    All are written before any is put in place. The caller keeps rival saves out.
    """
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    for leftover in [*partials_of(folder), *matching(folder, PARTIAL)]:
        _remove(leftover)
    staging = partial_path(folder / "run" if folder.exists() else folder)
    try:
        staging.mkdir()
        copy_permissions(folder, staging)
        for name, content in files.items():
            earlier = folder / name
            write_file(staging / name, content, like=earlier if earlier.exists() else folder / manifest)
        if not folder.exists():
            staging.replace(folder)
        else:
            _move_in(staging, folder, manifest)
    finally:
        _remove(staging)


def _move_in(staging: Path, folder: Path, manifest: str) -> None:
    """The run changes as its manifest moves. A kill can leave it with no report, but not with a wrong one."""
    (weights,) = matching(staging, WEIGHTS)
    weights.replace(folder / weights.name)
    for companion in matching(folder, *_COMPANIONS):
        companion.unlink()
    (staging / manifest).replace(folder / manifest)
    for companion in list(staging.iterdir()):
        companion.replace(folder / companion.name)
    for stale in matching(folder, WEIGHTS) - {folder / weights.name}:
        stale.unlink()


def _remove(path: Path) -> None:
    """It is renamed first, so that a save from another machine fails rather than use half of it."""
    with suppress(OSError):
        doomed = path.replace(partial_path(path.with_name(path.name[1:].rsplit(".", 2)[0])))
        if doomed.is_dir():
            shutil.rmtree(doomed)
        else:
            doomed.unlink()
