"""An outcome that is written in labels, or in codes that have labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.columns.identifiers import shown
from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import MISSING, MISSING_NUMBER, TRUTH, fold, label, listed
from chisel_torch.designs.columns import key
from chisel_torch.errors import InputError

#: Yes and no in other languages. They only show that codes are no scale, so the user is still asked.
_YES = {"yes", "ja", "oui", "si", "s\u00ed", "s\u00ec", "sim", "tak", "da", "\u0434\u0430", "ano", "evet"}
_NO = {
    "no",
    "nein",
    "non",
    "nee",
    "nej",
    "nei",
    "n\u00e3o",
    "nie",
    "nu",
    "\u043d\u0435\u0442",
    "ne",
    "hay\u0131r",
}
_NO_ANSWER = (
    MISSING
    | MISSING_NUMBER
    | {"don't know", "dont know", "do not know", "dk", "refused", "refusal", "no answer", "not answered"}
    | {"not applicable", "not known", "not asked", "not stated", "prefer not to say", "lost to follow-up"}
) - {"none", "nil"}
#: An outcome with more values is no set of labels.
_MOST_LEVELS = 12
_ASK = "outcome_level= (--outcome-level)"


class Outcome(NamedTuple):
    """The outcome, ready to be read as numbers; the label that 1 stands for, if any; and what to warn of."""

    column: pd.Series
    level: str | None = None
    notes: tuple[str, ...] = ()


def read_outcome(column: pd.Series, spec: ColumnSpec, level: Any) -> Outcome:
    """The outcome, given its column's record and any ``level`` that counts as 1."""
    if level is None and not spec.levels and column.dtype.kind in "biuf" and column.notna().all():
        return Outcome(column)
    values = column.dropna().unique().tolist()
    known = {each.value: each for each in spec.levels}
    entries = [known.get(value, Level(value)) for value in values]
    if level is not None:
        return _one_level(column, entries, spec, level)
    if len({key(value) for value in values}) == 1 and key(values[0]) != "0" and column.isna().any():
        raise InputError(
            f"The outcome {column.name!r} has only {_listed(column, entries)} and blanks. If a blank means "
            f"no, name that one label with {_ASK}."
        )
    if any(each.codes for each in entries) and not all(fold(each.name) in TRUTH for each in entries):
        return _coded(column, entries)
    return Outcome(column)


def _listed(column: pd.Series, entries: Sequence[Level]) -> str:
    names = [
        f"{label(each.codes[0])} = {each.name}" if each.codes and each.spellings else each.name
        for each in entries
    ]
    return shown(column, sorted(names))


def _refuse_strays(column: pd.Series, entries: Sequence[Level], languages: bool) -> None:
    """Refuse a third answer beside yes and no, and any label that stands for no answer."""
    names = [fold(each.name).replace("\u2019", "'") for each in entries]
    yes, no = (_YES, _NO) if languages else ({"yes"}, {"no"})
    strays = [each for each, name in zip(entries, names, strict=True) if name in _NO_ANSWER]
    if set(names) & yes and set(names) & no:
        strays = [each for each, name in zip(entries, names, strict=True) if name not in yes | no]
    if strays and len(entries) > 2:
        raise InputError(
            f"The outcome {column.name!r} has {_listed(column, entries)}, so it is neither a scale nor a yes "
            f'or no. Declare what is no answer with missing= (--missing "{column.name}={strays[0].name}"). '
            f"If two labels are left that are not yes and no, name the one that counts with {_ASK}."
        )


def _coded(column: pd.Series, entries: Sequence[Level]) -> Outcome:
    """Labelled codes are numbers only if they are 0 and 1, or a scale."""
    _refuse_strays(column, entries, languages=True)
    if any(len(each.codes) != 1 or isinstance(each.codes[0], str) for each in entries):
        return Outcome(column)
    codes = {each.value: each.codes[0] for each in entries}
    numbers = column.astype(object).map(codes).astype(float)
    steps = np.diff(sorted(codes.values()))
    labelled = [each for each in entries if each.spellings and fold(each.name) != label(each.codes[0])]
    if set(codes.values()) <= {0, 1}:
        one = next((each.name for each in labelled if each.codes[0] == 1), None)
        if one is None or fold(one) not in _NO:
            return Outcome(numbers, one)
    elif len(labelled) < min(len(entries), 2) or len(entries) > 3 or len(labelled) < len(entries) == 3:
        return Outcome(numbers)
    elif len(entries) == 3 and steps[0] == steps[1]:
        note = (
            f"The outcome {column.name!r} is read as a scale: {_listed(column, entries)}. If it is none, "
            f"name the label that counts with {_ASK}."
        )
        return Outcome(numbers, None, (note,))
    raise InputError(
        f"The outcome {column.name!r} has {_listed(column, entries)}, and as numbers those codes could turn "
        f"the effect around. Name the label that counts as 1 with {_ASK}."
    )


def _one_level(column: pd.Series, entries: Sequence[Level], spec: ColumnSpec, level: Any) -> Outcome:
    """The outcome as 1 where it has this label, or any of a list of them, and 0 where it has another."""
    wanted = {
        key(spec.meant_by(each)): each for each in (level if isinstance(level, list | tuple) else [level])
    }
    chosen = [each for each in entries if key(each.value) in wanted]
    others = [each for each in entries if key(each.value) not in wanted]
    absent = [wanted[name] for name in wanted.keys() - {key(each.value) for each in chosen}]
    if absent or len(entries) > _MOST_LEVELS:
        fault = f"has no label {listed(absent)}" if absent else "has too many values to be labels"
        raise InputError(
            f"The outcome {column.name!r} {fault}: it has {_listed(column, entries)}. Check {_ASK}."
        )
    _refuse_strays(column, entries, languages=False)
    gaps = [text for each in spec.gaps for text in each.spellings]
    if not others and "" in gaps and any(text.strip() for text in gaps):
        raise InputError(
            f"The outcome {column.name!r} has one label, blanks, and {shown(column, filter(None, gaps))}. "
            "All but the label would count as no. Write the no's out."
        )
    numbers = column.isin([each.value for each in chosen]).astype(float)
    notes: tuple[str, ...] = ()
    if len({key(each.value) for each in others}) > 1:
        notes = (
            f"In the outcome {column.name!r}, {_listed(column, others)} all count as 0. If one of them means "
            "missing, say so with missing= (--missing).",
        )
    named = " or ".join(sorted({key(each.value): each.name for each in chosen}.values()))
    return Outcome(numbers.mask(column.isna()) if others or len(wanted) > 1 else numbers, named, notes)
