"""A run in progress, saved so that it goes on with the same mask and spends no alpha twice."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chisel_torch.core.chiseler import Chiseler, restore_state, saved_state
from chisel_torch.storage import checkpoints


@dataclass(frozen=True)
class Checkpoint:
    """A folder for the state of one run. It holds masked outcomes in tested form: do not look inside.

    Args:
        folder: a new or empty folder, or one that holds this run.
        allow_pickle: on resuming, load the pickled code of your own function or estimator.
    """

    folder: str | os.PathLike[str]
    allow_pickle: bool = False

    def save(self, chiseler: Chiseler, extra: Any = None, settings: str = "") -> None:
        """Save the mask, the cuts and the ledger, with ``extra`` state such as weights and an optimizer's.

        Args:
            chiseler: the run.
            settings: any text that a resumed run must share.
        """
        if chiseler.rank == 0:
            checkpoints.write(Path(self.folder), saved_state(chiseler, settings, extra))

    def restore(self, chiseler: Chiseler, settings: str = "", module: Any = None) -> Any:
        """Bring a new Chiseler to the saved state, and return ``extra``; or None if nothing is saved yet.

        Args:
            chiseler: built as for the saved run.
            settings: as given to ``save``.
            module: your own network, built as for the run, to take the saved weights with no pickle.
        """
        return restore_state(chiseler, Path(self.folder), settings, self.allow_pickle, module)
