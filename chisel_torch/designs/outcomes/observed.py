"""The plain outcome: one number a row, as it was recorded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from chisel_torch.columns.identifiers import is_called, words
from chisel_torch.designs.columns import codes_of
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.outcomes.base import Outcome
from chisel_torch.designs.part import ALL_METHODS

_TIME = set("time times days weeks months years futime survtime duration followup follow aval".split())  # noqa: SIM905
_EVENT = set("event death died dead status fustat cens censor censored cnsr relapse failure".split())  # noqa: SIM905
_OF_AN_EVENT = {"flag", "indicator", "observed", "vital", "is", "os", "pfs"}
#: Enough rows to see that an outcome has more than two values.
_FIRST_ROWS = 2000
#: Whatever the names, a follow-up has many times, and ends at once for so many rows and this share of them.
_FEWEST_TIMES = 20
_FEWEST_AT_THE_END = 20
_SHARE_AT_THE_END = 0.05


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

    def doubts(self, context: Context) -> Iterator[str]:
        if context.declines("event") or self.y.min() < 0 or len(np.unique(self.y[:_FIRST_ROWS])) <= 2:
            return
        outcome = context.outcome_name
        for frame in context.covariates.frames:
            for name, column in frame.items():
                is_named = words(outcome) & _TIME and is_called(name, _EVENT, _OF_AN_EVENT)
                if _is_a_flag(column) if is_named else _marks_censoring(column, self.y):
                    yield (
                        f"The outcome {outcome!r} looks like a follow-up time, and {name!r} like its event "
                        "flag. Censored times would be taken for events. Give it as event= (--event), with a "
                        "horizon= (--horizon). If no time is censored, say so with event=False (--no-event)."
                    )
                    return


def _is_a_flag(column: pd.Series) -> bool:
    return 1 <= codes_of(column).max() <= 2


def _marks_censoring(column: pd.Series, y: np.ndarray) -> bool:
    """Whether many rows end at the longest time, with one value of a flag that most other rows lack."""
    at_the_end = y == y.max()
    if at_the_end.sum() < max(_FEWEST_AT_THE_END, _SHARE_AT_THE_END * len(y)):
        return False
    if len(np.unique(y[:_FIRST_ROWS])) < _FEWEST_TIMES or codes_of(column.iloc[:_FIRST_ROWS]).max() > 1:
        return False
    flag = codes_of(column)
    is_censored = flag == np.median(flag[at_the_end]).round()
    # A flag that is a threshold of the outcome itself, as "passed" is of a score, marks no censoring.
    if y[~is_censored].max(initial=0) < y[is_censored].min(initial=np.inf) < y.max():
        return False
    just_before = (y >= np.median(y[~at_the_end])) & ~at_the_end
    return bool(
        is_censored[at_the_end].mean() > 0.9
        and is_censored[just_before].mean() < 0.5
        and _reaches(y, ~is_censored)
    )


def _reaches(y: np.ndarray, rows: np.ndarray) -> bool:
    """Whether some of these rows are in the last tenth of the times before the end."""
    return bool(y[rows].max(initial=0) >= np.quantile(y[y < y.max()], 0.9))
