"""The stored form of a run in progress."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.errors import InputError, warn
from chisel_torch.files.atomic import NO_SPACE
from chisel_torch.storage import folders
from chisel_torch.storage.format_1.migration import comparable

#: What ends settings whose names do not tell all. Formats up to 3 had none.
_SIGNATURE = re.compile(r" #[0-9a-f]{12}$")


class Saved(NamedTuple):
    """These names are the keys of the stored format.

    Attributes:
        identity: the question, the data's fingerprint and the settings, which a resumed run must share.
        step: per unit, the step that revealed it, or -1.
        kinds: per step, whether it was a cut.
    """

    identity: dict[str, Any]
    step: np.ndarray
    kinds: list[bool]
    cuts: list[Any]
    record: Any
    extra: Any


def write(folder: Path, saved: Saved) -> None:
    """Replace the checkpoint in the folder. A full disk is no reason to lose a run that has spent alpha."""
    try:
        folders.write(folder, "checkpoint", saved._asdict(), overwrite=True)
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
        warn(f"The disk is full, so the checkpoint in {folder} lacks the latest steps. The run goes on.")


def read(folder: Path, identity: dict[str, Any], allow_pickle: bool, module: Any) -> Saved | None:
    """The checkpoint of the run with this identity, or None if the folder is free for one."""
    if not (folder / "checkpoint.json").exists():
        if next(folder.glob("*/checkpoint.json"), None):
            raise InputError(
                f"The checkpoint in {folder} is of a run with different settings, which has several "
                "searches. Resume with the same ones, or choose another folder."
            )
        folders.check_free(folder, "checkpoint", overwrite=False)
        return None
    content, version = folders.read(folder, "checkpoint", dict, allow_pickle, module)
    saved = Saved(**content)
    before = saved.identity
    if version == 1:
        before = comparable(before)
        identity = comparable(identity)
    if changed := [key for key in identity if not _agrees(key, before[key], identity[key])]:
        hint = " Its encoders need recipe='plain'." if version == 1 and "encoder" in changed else ""
        if version <= 3 and "data" in changed:
            hint += " If its rows were taken as independent, give cluster=False (--no-cluster)."
        raise InputError(
            f"The checkpoint in {folder} is of a run with different {' and '.join(changed)}. Resume with the "
            f"same ones, or choose another folder.{hint}"
        )
    return saved


def has_plain_recipes(folder: Path) -> bool:
    """Whether a checkpoint in or under this folder was made on embeddings by the plain recipe alone."""
    path = next(folder.glob("**/checkpoint.json"), None)
    text = "" if path is None else path.read_text(errors="replace")
    found = re.search(r'\["encoder", "(StudyEncoder\((?:[^"\\]|\\.)*)"', text)
    return found is not None and "recipe='own'" not in found[1]


def draws_by_position(folder: Path) -> bool:
    """Whether a checkpoint in or under this folder is of a format whose draws went by a row's position."""
    return any(folders.format_of(path) <= 3 for path in folder.glob("**/checkpoint.json"))


def _agrees(key: str, saved: Any, now: Any) -> bool:
    """Settings are compared as text, apart from arguments that the release which saved them did not have."""
    if key == "settings" and saved:
        if not _SIGNATURE.search(saved):
            now = _SIGNATURE.sub("", now)
        now = re.sub(r", (\w+)=[^,()]*", lambda found: found[0] if f"{found[1]}=" in saved else "", now)
    return bool(saved == now)
