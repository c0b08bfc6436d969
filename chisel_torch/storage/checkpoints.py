"""The stored form of a run in progress."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.data.study import Study
from chisel_torch.errors import InputError, warn
from chisel_torch.storage import folders
from chisel_torch.storage.atomic import NO_SPACE
from chisel_torch.storage.migrations import checkpoints as earlier
from chisel_torch.storage.migrations.checkpoints import SavedEncoding
from chisel_torch.storage.migrations.searches import Begun, begun_searches

__all__ = ["Begun", "Saved", "SavedEncoding", "begun_searches", "read", "resumed", "write"]

#: A number with so many digits was computed, and not given.
_COMPUTED = re.compile(r"(0\.\d{12,})")
#: A run whose memory ran out goes on in smaller batches, which is as valid.
_BATCH_SIZE = re.compile(r"(?<=, )batch_size=\d+(?=, augment=)")
#: Processors differ in the last digits of a level that was computed in single precision.
_ROUNDING = 1e-5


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


def read(
    folder: Path, identity: dict[str, Any], study: Study, allow_pickle: bool, module: Any
) -> Saved | None:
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
    if version <= earlier.LAST:
        before, identity = earlier.comparable(before, identity, study, version)
    if changed := [key for key in identity if not _agree(key, before[key], identity[key])]:
        hint = earlier.hints(changed, version) if version <= earlier.LAST else ""
        raise InputError(
            f"The checkpoint in {folder} is of a run with different {' and '.join(changed)}. Resume with the "
            f"same ones, or choose another folder.{hint}"
        )
    return saved


def resumed(study: Study, folder: Path | None) -> tuple[Study, SavedEncoding]:
    """The study as a run that resumes from this folder draws from it, and how it is to be encoded."""
    manifest = "" if folder is None else earlier.manifest_in(folder)
    study = earlier.study_for(manifest, study) if manifest else study.in_content_order()
    return study, SavedEncoding() if folder is None else SavedEncoding.of(folder)


def _agree(key: str, saved: Any, now: Any) -> bool:
    if key == "alpha":
        return math.isclose(saved, now, rel_tol=_ROUNDING)
    if key != "settings":
        return bool(saved == now)
    before, after = (_COMPUTED.split(_BATCH_SIZE.sub("", each)) for each in (saved, now))
    levels = zip(before[1::2], after[1::2], strict=False)
    return before[::2] == after[::2] and all(
        _agree("alpha", float(one), float(other)) for one, other in levels
    )
