"""Conditions such as "site != south", which say what rows a study keeps. They are parsed, never evaluated."""

import operator
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import kind_of, numbers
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

    def holds(self, column: pd.Series, written: Sequence[Written]) -> np.ndarray:
        """A missing value differs from any other, and is neither above nor below it."""
        if holds_vectors(column):
            raise InputError(f"A condition needs one value a row, and {self.column!r} holds lists.")
        compare = _OPERATORS[self.operator]
        kind = kind_of(column)
        value = resolve(self.value, written)
        is_order = self.operator not in ("==", "!=")
        keys = column.astype(object).map(key, na_action="ignore") if kind == CATEGORY else None
        if fold(value) in MISSING | MISSING_NUMBER and not (keys is not None and (keys == key(value)).any()):
            if not is_order:
                blank = column.isna() if keys is None else keys.isna() | (keys == "")
                return compare(blank.to_numpy(), True)
        elif keys is not None and not is_order:
            if (keys == key(value)).any():
                return compare((keys == key(value)).to_numpy(), True)
            labels = shown(column, column.dropna().unique())
            raise InputError(
                f"A condition names a value that {self.column!r} does not have. It has {labels}."
            )
        try:
            if keys is not None:  # Labels are in the order of their codes.
                codes = {each.value: float(each.codes[0]) for each in written if each.value is not None}
                return compare(column.astype(object).map(codes).to_numpy(float), codes[value])
            if kind == DATE:
                return compare(numbers(column), numbers(pd.Series(pd.to_datetime([value], format="ISO8601"))))
            return compare(numbers(column), float(TRUTH.get(fold(value), value)))
        except (KeyError, IndexError, ValueError):
            wanted = {CATEGORY: "== or !=, as it holds labels", DATE: "a date such as 2024-01-31"}
            raise InputError(
                f"A condition on {self.column!r} needs {wanted.get(kind, 'a number')}. Give several "
                "conditions by repeating --where."
            ) from None

    def worded(self, column: pd.Series) -> str:
        if not self.value:
            return f"{self.column} is not missing" if self.operator == "!=" else f"{self.column} is missing"
        return f"{self.column} {self.operator} {'(not shown)' if is_identifier(column) else self.value}"


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`" else text


class Restriction(NamedTuple):
    """Which rows are kept; each condition in words that are safe to show; and a note on each."""

    rows: np.ndarray
    conditions: list[str]
    notes: list[str]


def restrict(table: pd.DataFrame, conditions: Sequence[Where]) -> Restriction:
    """The rows of the table that meet all conditions. It is an error if none does."""
    found = Restriction(np.ones(len(table), dtype=bool), [], [])
    written = recall(table) if conditions else {}
    for each in conditions:
        fails = found.rows & ~each.holds(table[each.column], written.get(each.column, ()))
        found.rows[fails] = False
        found.conditions.append(each.worded(table[each.column]))
        if not found.rows.any():
            raise InputError(f"No row is left where {found.conditions[-1]}. A condition says what to keep.")
        found.notes.append(
            f"Only rows where {found.conditions[-1]} are used, which left out {fails.sum():,}. The guarantee "
            "assumes that treatment did not change which rows those are."
        )
    return found
