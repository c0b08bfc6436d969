"""A run in progress, saved so that it can go on as if it had never stopped."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from chisel_torch.core import storage
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError, ProtocolError


@dataclass(frozen=True)
class Checkpoint:
    """A folder for the state of one run. It holds masked outcomes in tested form: do not look inside.

    Args:
        allow_pickle: on resuming, load the pickled code of your own function or estimator.
    """

    folder: str | os.PathLike[str]
    allow_pickle: bool = False

    def save(self, chiseler: Chiseler, extra: Any = None, settings: str = "") -> None:
        """Save the mask, the cuts and the ledger, with ``extra`` state such as weights and an optimizer's."""
        if chiseler.rank == 0:
            mask = chiseler._mask
            state = {
                "identity": _identity(chiseler, settings),
                "step": mask.step,
                "kinds": mask.cuts,
                "cuts": chiseler._cutter.cuts,
                "record": chiseler._examiner.record,
                "extra": extra,
            }
            storage.write(Path(self.folder), "checkpoint", state, overwrite=True)

    def restore(self, chiseler: Chiseler, settings: str = "", module: Any = None) -> Any:
        """Bring a new Chiseler to the saved state, and return ``extra``; or None if nothing is saved yet."""
        if not (Path(self.folder) / "checkpoint.json").exists():
            storage.check_free(Path(self.folder), "checkpoint", overwrite=False)
            return None
        if chiseler.n_masked < chiseler.n or chiseler.alpha_spent or chiseler.done:
            raise ProtocolError("Only a new Chiseler can be restored from a checkpoint.")
        state = storage.read(Path(self.folder), "checkpoint", dict, self.allow_pickle, module)
        now = _identity(chiseler, settings)
        if changed := [key for key in now if now[key] != state["identity"][key]]:
            raise InputError(
                f"The checkpoint in {self.folder} is of a run with different {' and '.join(changed)}. Resume "
                "with the same ones, or choose another folder."
            )
        for step, cut in enumerate(state["kinds"]):
            chiseler._mask.reveal(np.flatnonzero(state["step"] == step), cut=cut)
        chiseler._cutter.cuts, chiseler._examiner.record = state["cuts"], state["record"]
        return state["extra"]


def _identity(chiseler: Chiseler, settings: str) -> dict[str, Any]:
    examiner = chiseler._examiner
    return chiseler._question() | {
        "data": chiseler._study.fingerprint,
        "encoder": repr(chiseler._study.encoder),
        "test": repr((examiner.test, examiner._outcome)),
        "settings": settings,
    }
