"""Resume a checkpoint of formats 1 to 3, whose draws, fingerprint and settings were made in other ways."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from chisel_torch.columns.spec import Level
from chisel_torch.columns.values import CATEGORY
from chisel_torch.data.digest import fingerprint
from chisel_torch.data.study import Study

#: The last format that this module is for.
LAST = 3
#: What ends today's settings where their names do not tell all.
_SIGNATURE = re.compile(r" #[0-9a-f]{12}$")


def manifest_in(folder: Path) -> str:
    """The text of the manifest of any such checkpoint in or under this folder, or nothing."""
    for path in folder.glob("**/checkpoint.json"):
        with path.open(errors="replace") as manifest:
            start = manifest.read(100)
            if (found := re.match(r'{"format": (\d+)', start)) and int(found[1]) <= LAST:
                return start + manifest.read()
    return ""


def study_for(manifest: str, study: Study) -> Study:
    """The study as the run that wrote this manifest had it, in whose frame an empty label was a label."""
    gaps = [name for name, kind in study.schema.kinds.items() if kind == CATEGORY and study.x[name].hasnans]
    if not gaps or _fingerprint(study) in manifest:
        return study
    specs = study.schema.specs
    labelled = {name: replace(specs[name], levels=(*specs[name].levels, Level(""))) for name in gaps}
    filled = study.with_design(study.design)
    filled.x = study.x.astype(dict.fromkeys(gaps, object)).fillna(dict.fromkeys(gaps, ""))
    filled.schema = replace(study.schema, specs=specs | labelled)
    return filled if _fingerprint(filled.against(1.0)) in manifest else study


@dataclass(frozen=True)
class SavedEncoding:
    """How the texts and images of a run are encoded, where its checkpoint decides that.

    Attributes:
        plain: whether by the plain recipe alone.
        thumbnail: the side of the thumbnail that follows an image's embedding, or 0.
        with_views: whether images may have today's further views.
    """

    plain: bool = False
    thumbnail: int = 0
    with_views: bool = True

    @classmethod
    def of(cls, folder: Path) -> "SavedEncoding":
        """That of any checkpoint in or under this folder."""
        path = next(folder.glob("**/checkpoint.json"), None)
        text = "" if path is None else path.read_text(errors="replace")
        found = re.search(r'\["encoder", "(StudyEncoder\((?:[^"\\]|\\.)*)"', text)
        if found is None:
            return cls()
        thumbnail = re.search(r"thumbnail=(\d+)", found[1])
        plain = "recipe='own'" not in found[1] and "Encoder(name=" in found[1]
        return cls(plain, int(thumbnail[1]) if thumbnail else 0, "Gradients(" in found[1])


def comparable(
    saved: dict[str, Any], now: dict[str, Any], study: Study, version: int
) -> list[dict[str, Any]]:
    """A saved identity and today's, as that format would have put both."""
    settings = _SIGNATURE.sub("", now["settings"])
    if saved["settings"]:  # Arguments that were added since do not count.
        settings = re.sub(
            r", (\w+)=[^,()]*", lambda each: each[0] * (f"{each[1]}=" in saved["settings"]), settings
        )
    encoder = re.sub(r", views={}|(?<=[0-9a-f]{40})\+[0-9a-f]{16}", "", now["encoder"])
    both = [saved, now | {"settings": settings, "data": _fingerprint(study), "encoder": encoder}]
    return list(map(_as_in_format_1, both)) if version == 1 else both


def hints(changed: list[str], version: int) -> str:
    """What may have changed unasked since that format."""
    hint = " Its encoders need recipe='plain'." if version == 1 and "encoder" in changed else ""
    if "data" in changed:
        hint += " If its rows were taken as independent, give cluster=False (--no-cluster)."
    return hint


def _fingerprint(study: Study) -> str:
    """It went by the order of the columns."""
    return fingerprint(study.design.digested(), study.source.x, study.source.schema, len(study))


def _as_in_format_1(identity: dict[str, Any]) -> dict[str, Any]:
    """Without the layers of a network, which is trained afresh."""
    settings = re.sub(r"NeuralScorer\(module=.*?, epochs=", "NeuralScorer(epochs=", identity["settings"])
    encoder = identity["encoder"].replace(", recipe='plain', prefix=''", "").replace(", thumbnail=0", "")
    return identity | {"settings": settings, "encoder": encoder}
