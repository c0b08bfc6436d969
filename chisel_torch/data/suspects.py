"""Columns whose name or form says that they are not what they are used as."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import kind_of
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.values import CATEGORY, NUMBER

#: On fewer rows, any column can be free of repeats.
_FEWEST_ROWS = 20
_IDENTIFIER = {"id", "uuid", "identifier", "record", "usubjid", "subjid", "mrn"}
_PERSON = {
    "patient",
    "subject",
    "participant",
    "person",
    "user",
    "customer",
    "respondent",
    "usubjid",
    "subjid",
}
_TIME = {
    "time",
    "times",
    "days",
    "weeks",
    "months",
    "years",
    "futime",
    "survtime",
    "duration",
    "followup",
    "follow",
    "aval",
}
_EVENT = {
    "event",
    "death",
    "died",
    "dead",
    "status",
    "fustat",
    "cens",
    "censor",
    "censored",
    "cnsr",
    "relapse",
    "failure",
}
_CENSORING = {"cens", "censor", "censored", "censoring", "cnsr", "alive", "survived", "lost"}
_QUALIFIERS = {"id", "no", "number", "code", "flag", "indicator", "observed", "vital", "is", "os", "pfs"}


def _words(name: Hashable) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name))}


def _is_called(name: Hashable, names: set[str]) -> bool:
    """Whether the name is one of these, and says little else."""
    return bool(_words(name) & names) and _words(name) <= names | _QUALIFIERS


def is_identifier(column: pd.Series) -> bool:
    """Whether a column names its rows rather than describes them."""
    head = column.iloc[:2000].dropna()
    if len(head) < _FEWEST_ROWS or holds_vectors(head) or head.nunique() < 0.9 * len(head):
        return False
    kind, values = kind_of(column), column.dropna()
    if kind == NUMBER and (column.dtype.kind == "m" or (head.astype(float) % 1).any()):
        return False
    called_so = "id" in _words(column.name) or _is_called(column.name, _IDENTIFIER | _PERSON)
    if kind == CATEGORY or (kind == NUMBER and called_so):
        return values.nunique() > 0.9 * len(values)
    if kind != NUMBER or not values.is_unique:
        return False
    # A measurement with so few gaps between its values would have had a repeat.
    return float(values.max() - values.min()) < (
        3 if len(values) > 100 or values.is_monotonic_increasing else 1.2
    ) * len(values)


def marks_censoring(name: Hashable) -> bool:
    """Whether, by its name, a flag's 1 may stand for censoring rather than for the event."""
    return bool(_words(name) & _CENSORING)


def repeated_people(columns: pd.DataFrame) -> Iterator[str]:
    for name in (name for name in columns if _is_called(name, _PERSON) and not holds_vectors(columns[name])):
        count, rows = columns[name].nunique(), columns[name].count()
        if _FEWEST_ROWS <= count < 0.9 * rows:
            yield (
                f"Column {name!r} has {count:,} values in {rows:,} rows, so some seem to be rows of one "
                "person, which are not independent. Declare that column with cluster= (--cluster)."
            )


def event_flags(outcome: str, y: np.ndarray, columns: pd.DataFrame) -> Iterator[str]:
    if _words(outcome) & _TIME and y.min() >= 0 and len(np.unique(y[:2000])) > 2:
        for name in (
            name for name in columns if _is_called(name, _EVENT) and 2 <= columns[name].nunique() <= 3
        ):
            yield (
                f"The outcome {outcome!r} looks like a follow-up time, and {name!r} like its event flag. "
                "Censored times are then taken for events, so the verdict is about time under observation, "
                "not survival. Give it as event= (--event), with a horizon= (--horizon)."
            )
