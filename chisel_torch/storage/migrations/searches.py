"""The searches that a checkpoint of formats 1 to 3 had begun, and the levels that they were given."""

import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

from chisel_torch.storage.migrations.checkpoints import manifest_in

_ALPHA = re.compile(r'\["alpha", ([\d.e-]+)\]')
_SETTINGS = re.compile(r'\["settings", ("(?:[^"\\]|\\.)*")\]')
_SCHEDULE = re.compile(r"Schedule\(([^)]*)\)")
_REPEATED = re.compile(r"^\(AfterFailure\(.*?\), level=([\d.e-]+)\)")
#: That of the first search of several.
_FIRST_SCHEDULE = {"least": 0.4, "growth": 0.7, "first_test": 0.7, "room": 0.0}


@dataclass(frozen=True)
class Begun:
    """One search.

    Attributes:
        alpha: its level, together with that at which it ``repeated`` the failed overall test.
        settings: the text that its checkpoint knows it by, or None if it has no checkpoint yet.
    """

    alpha: float
    settings: str | None = None
    schedule: dict[str, float] = field(default_factory=_FIRST_SCHEDULE.copy)
    repeated: float = 0.0

    @classmethod
    def of(cls, manifest: Path) -> "Begun | None":
        """None if the manifest is damaged, which reading it will report."""
        text = manifest.read_text(errors="replace")
        alpha = _ALPHA.search(text)
        found = _SETTINGS.search(text)
        if not (alpha and found):
            return None
        settings = json.loads(found[1])
        schedule = _SCHEDULE.search(settings)
        repeated = _REPEATED.search(settings)
        values = re.findall(r"(\w+)=([\d.]+)", schedule[1] if schedule else "")
        numbers = {name: float(value) for name, value in values}
        return cls(float(alpha[1]), settings, numbers, float(repeated[1]) if repeated else 0.0)


@dataclass(frozen=True)
class EarlierRun:
    """A run of ``Searches`` or ``Slices``.

    Attributes:
        begun: its searches by their places.
        alone: whether it was one search, in the folder itself.
    """

    begun: dict[int, Begun]
    alone: bool = False
    has_cells: bool = False
    #: The share of rows that all slices' searches revealed first.
    SPLIT_FOR_CELLS: ClassVar[float] = 0.35

    @staticmethod
    def overall_share(pilot_z_score: float) -> float:
        """The overall test's share of alpha."""
        share = min(0.35 + 0.3 * pilot_z_score, 0.8)
        return share if share >= 0.1 else 0.0

    def searches(self, alpha: float, count: int | str) -> dict[int, Begun]:
        """Those that were begun, and those that are known to have had the level of the first.

        In every plan that was so of the second, and with a given ``count`` of all.

        Args:
            alpha: what the overall test left.
        """
        places = range(2 if count == "auto" else int(count))
        if not self.begun:
            return dict.fromkeys(places, Begun(alpha / len(places)))
        if (first := self.begun.get(0)) is None:
            return self.begun
        own_level = 1 - (1 - first.alpha) / (1 - first.repeated)
        return (
            dict.fromkeys(places, replace(first, alpha=own_level, settings=None, repeated=0.0)) | self.begun
        )


def begun_searches(folder: Path) -> EarlierRun | None:
    """The run in this folder, or None if it was planned as today's are."""
    if (root := folder / "checkpoint.json").exists():
        saved = Begun.of(root)
        # One search that has gone on since is saved in today's format.
        is_earlier = manifest_in(folder) or (
            saved and str(saved.settings).startswith("(Adaptive(whole=True)")
        )
        return EarlierRun({}, alone=True) if is_earlier else None
    if not (manifest_in(folder / "settings") or manifest_in(folder / "cells")):
        return None
    parts = {path.parent.name: Begun.of(path) for path in sorted(folder.glob("*/checkpoint.json"))}
    begun = {int(name): each for name, each in parts.items() if name.isdecimal() and each}
    return EarlierRun(begun, has_cells="cells" in parts)
