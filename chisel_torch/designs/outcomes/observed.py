"""The plain outcome: one number a row, as it was recorded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.outcomes.base import Outcome
from chisel_torch.designs.part import ALL_METHODS
from chisel_torch.files.identifiers import is_called, words

_TIME = set("time times days weeks months years futime survtime duration followup follow aval".split())  # noqa: SIM905
_EVENT = set("event death died dead status fustat cens censor censored cnsr relapse failure".split())  # noqa: SIM905
_OF_AN_EVENT = {"flag", "indicator", "observed", "vital", "is", "os", "pfs"}
#: Enough rows to see that an outcome has more than two values.
_FIRST_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Observed(Outcome):
    """An outcome that needs no transformation."""

    allows = ALL_METHODS
    as_recorded = True

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        return cls(given.y)

    def known(self) -> np.ndarray:
        return self.y

    def digest(self) -> dict[str, Any]:
        return {"y": self.y}

    def remarks(self, context: Context) -> Iterator[str]:
        outcome = context.outcome_name
        if not (words(outcome) & _TIME and self.y.min() >= 0 and len(np.unique(self.y[:_FIRST_ROWS])) > 2):
            return
        for frame in context.covariates.frames:
            for name in frame:
                if is_called(name, _EVENT, _OF_AN_EVENT) and 2 <= frame[name].nunique() <= 3:
                    yield (
                        f"The outcome {outcome!r} looks like a follow-up time, and {name!r} like its event "
                        "flag. Censored times are then taken for events, so the verdict is about time under "
                        "observation, not survival. Give it as event= (--event), with a horizon= (--horizon)."
                    )
