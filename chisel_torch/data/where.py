"""Conditions such as "site != south", which say what rows a study keeps. They are parsed, never evaluated."""

import math
import operator
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import TABLE, Schema, kind_of, labels, numbers
from chisel_torch.data.selection import existing, spelt_as
from chisel_torch.data.suspects import is_identifier
from chisel_torch.designs.columns import key
from chisel_torch.errors import InputError
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.identifiers import shown
from chisel_torch.files.values import CATEGORY, DATE, MISSING, MISSING_NUMBER, TRUTH, fold
from chisel_torch.files.written import Written, recall, resolve

_OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_COMPARISON = re.compile(r"""\s*(`[^`]+`|"[^"]+"|'[^']+'|.+?)\s*(==|!=|<>|<=|>=|=|<|>)(.*)""", re.DOTALL)
_PRESENCE = re.compile(r"(.+?)\s+is\s+(not\s+)?(?:missing|null|na|blank|empty)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Where:
    """``column operator value``. An empty value stands for missing."""

    column: Hashable
    operator: str
    value: str

    @classmethod
    def parse(cls, text: Any, table: pd.DataFrame, outcomes: Collection[Hashable]) -> "Where":
        if found := _PRESENCE.fullmatch(str(text)):
            name = found[1]
            sign = "!=" if found[2] else "=="
            value = ""
        elif found := _COMPARISON.fullmatch(str(text)):
            name = found[1]
            sign = {"=": "==", "<>": "!="}.get(found[2], found[2])
            value = found[3]
        else:
            raise InputError(
                'A condition has the form "COLUMN OP VALUE", with OP one of == != < <= > >=, or the form '
                '"COLUMN is not missing". Give several by repeating --where.'
            )
        column = existing(table, spelt_as([_unquoted(name)], table.columns), "condition's column")[0]
        if column in outcomes:
            raise InputError(
                f"A condition may not name the outcome {column!r}: choosing rows by it voids the guarantee. "
                "For rows that have none, there is missing_outcome= (--missing-outcome)."
            )
        return cls(column, sign, _unquoted(value))

    def resolved(self, column: pd.Series, written: Sequence[Written]) -> "Filter":
        """The condition in the terms of this column's values."""
        if holds_vectors(column):
            raise InputError(f"A condition needs one value a row, and {self.column!r} holds lists.")
        kind = kind_of(column)
        value = resolve(self.value, written)
        is_order = self.operator not in ("==", "!=")
        found = sorted(labels(column)[1]) if kind == CATEGORY else []
        same = tuple(name for name in found if key(name) == key(value) and key(name))
        if fold(value) in MISSING | MISSING_NUMBER and not same:
            if not is_order:
                return Filter(self.column, kind, self.operator)
        elif kind == CATEGORY and not is_order:
            if not same:
                has = shown(column, column.dropna().unique())
                raise InputError(
                    f"A condition names a value that {self.column!r} does not have. It has {has}."
                )
            return self._of_labels(self.operator, same, written)
        try:
            if kind == CATEGORY:  # Labels are in the order of their codes.
                codes = {each.value: float(each.codes[0]) for each in written if each.value is not None}
                limit = codes[value]
                passing = (name for name in codes if _OPERATORS[self.operator](codes[name], limit))
                return self._of_labels("==", tuple(passing), written)
            if kind == DATE:
                number = numbers(pd.Series(pd.to_datetime([value], format="ISO8601")))[0]
            else:
                number = float(TRUTH.get(fold(value), value))
            if math.isnan(number):
                raise ValueError(value)
        except (KeyError, IndexError, ValueError):
            wanted = {CATEGORY: "== or !=, as it holds labels", DATE: "a date such as 2024-01-31"}
            raise InputError(
                f"A condition on {self.column!r} needs {wanted.get(kind, 'a number')}. Give several "
                "conditions by repeating --where."
            ) from None
        spelt = [each for each in written if each.value is not None]
        is_yes_or_no = all(each.spellings and fold(each.spellings[0]) in TRUTH for each in spelt)
        kept = tuple(map(tuple, written)) if is_yes_or_no else ()
        return Filter(self.column, kind, self.operator, float(number), written=kept)

    def _of_labels(self, sign: str, names: tuple[str, ...], written: Sequence[Written]) -> "Filter":
        kept = tuple(tuple(each) for each in written if each.value is None or each.value in names)
        return Filter(self.column, CATEGORY, sign, labels=names, written=kept)

    def worded(self, column: pd.Series) -> str:
        if not self.value:
            return f"{self.column} is not missing" if self.operator == "!=" else f"{self.column} is missing"
        return f"{self.column} {self.operator} {'(not shown)' if is_identifier(column) else self.value}"


@dataclass(frozen=True)
class Filter:
    """A condition that the study's rows met, and that the members of its region must meet too.

    It compares with a number ``value``, or with ``labels``. With neither, it asks whether a value is missing.
    A missing value differs from any other, and is neither above nor below it.

    Attributes:
        kind: "number", "date" or "category".
        value: dates count days from 1970.
        written: how the file has the values that the condition names, each as the fields of a ``Written``.
    """

    column: Hashable
    kind: str
    operator: str
    value: float = math.nan
    labels: tuple[str, ...] | None = None
    written: tuple[tuple[Any, ...], ...] = ()

    def holds(self, column: pd.Series) -> np.ndarray:
        """Whether each value meets the condition."""
        compare = _OPERATORS[self.operator]
        if self.labels is None and not math.isnan(self.value):
            frame = column.to_frame(self.column)
            conformed = Schema("frame", TABLE, (1,), {self.column: self.kind}, reading=2).conform(frame)
            return compare(numbers(conformed[self.column]), self.value)
        codes, names = labels(column)
        spellings = [
            text for value, texts, codes in self.written if value is not None for text in (*texts, *codes)
        ]
        wanted = {""} if self.labels is None else {key(each) for each in (*self.labels, *spellings)}
        return compare(np.array([*(key(name) in wanted for name in names), self.labels is None])[codes], True)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`" else text


class Restriction(NamedTuple):
    """Which rows are kept; each condition in words that are safe to show; a note on each; and filters."""

    rows: np.ndarray
    conditions: list[str]
    notes: list[str]
    filters: list[Filter]


def restrict(table: pd.DataFrame, conditions: Sequence[Where]) -> Restriction:
    """The rows of the table that meet all conditions. It is an error if none does."""
    found = Restriction(np.ones(len(table), dtype=bool), [], [], [])
    written = recall(table) if conditions else {}
    for each in conditions:
        resolved = each.resolved(table[each.column], written.get(each.column, ()))
        fails = found.rows & ~resolved.holds(table[each.column])
        # To leave out one record describes no population, and a saved region must not name that record.
        if not (each.operator == "!=" and each.value and is_identifier(table[each.column])):
            found.filters.append(resolved)
        found.rows[fails] = False
        found.conditions.append(each.worded(table[each.column]))
        if not found.rows.any():
            raise InputError(f"No row is left where {found.conditions[-1]}. A condition says what to keep.")
        found.notes.append(
            f"Only rows where {found.conditions[-1]} are used, which left out {fails.sum():,}. The guarantee "
            "assumes that treatment did not change which rows those are."
        )
    return found
