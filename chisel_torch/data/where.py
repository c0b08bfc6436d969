"""Conditions such as "site != south", which say what rows a study keeps. They are parsed, never evaluated."""

import math
import operator
import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import holds_vectors, labels, numbers
from chisel_torch.columns.identifiers import shown
from chisel_torch.columns.records import describe
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import CATEGORY, DATE, MISSING, MISSING_NUMBER, TRUTH, fold
from chisel_torch.data.selection import existing
from chisel_torch.data.suspects import is_identifier
from chisel_torch.designs.columns import key
from chisel_torch.errors import InputError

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
        column = existing(table, [_unquoted(name)], "condition's column")[0]
        if column in outcomes:
            raise InputError(
                f"A condition may not name the outcome {column!r}: choosing rows by it voids the guarantee. "
                "For rows that have none, there is missing_outcome= (--missing-outcome)."
            )
        return cls(column, sign, _unquoted(value))

    def resolved(self, column: pd.Series, spec: ColumnSpec) -> "Filter":
        """The condition in the terms of this column, whose record lists the labels that its file has."""
        kind = spec.kind
        value = spec.meant_by(self.value)
        is_order = self.operator not in ("==", "!=")
        found = sorted(labels(column)[1]) if kind == CATEGORY else []
        same = tuple(name for name in found if key(name) == key(value) and key(name))
        if fold(value) in MISSING | MISSING_NUMBER and not same:
            if not is_order:
                return Filter(self.column, spec.naming_only(()), self.operator)
        elif kind == CATEGORY and not is_order:
            if not same:
                has = shown(column, column.dropna().unique())
                raise InputError(
                    f"A condition names a value that {self.column!r} does not have. It has {has}."
                )
            return self._of_labels(self.operator, same, spec)
        try:
            if kind == CATEGORY:  # Labels are in the order of their codes.
                codes = {each.value: float(each.codes[0]) for each in spec.present}
                limit = codes[value]
                passing = (name for name in codes if _OPERATORS[self.operator](codes[name], limit))
                return self._of_labels("==", tuple(passing), spec)
            if kind == DATE:
                moment = pd.Series(pd.to_datetime([value], format="ISO8601"))
                number = numbers(moment if moment.dt.tz else moment.dt.tz_localize(spec.zone))[0]
            elif spec.is_duration and re.search("[a-z:]", fold(value)):
                number = pd.Timedelta(value) / pd.Timedelta(days=1)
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
        return Filter(self.column, spec.naming_only(()), self.operator, float(number))

    def _of_labels(self, sign: str, names: tuple[str, ...], spec: ColumnSpec) -> "Filter":
        levels = (*map(spec.level, names), *spec.naming_only(()).levels)
        return Filter(
            self.column,
            replace(spec, levels=tuple(dict.fromkeys(levels)), complete=False),
            sign,
            labels=names,
        )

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
        spec: the column's record.
        value: dates count days from 1970.
    """

    column: Hashable
    spec: ColumnSpec
    operator: str
    value: float = math.nan
    labels: tuple[str, ...] | None = None

    def holds(self, column: pd.Series) -> np.ndarray:
        """Whether each value, as the column's record reads it, meets the condition."""
        compare = _OPERATORS[self.operator]
        if self.labels is not None:
            codes, names = labels(column)
            return compare(np.array([*(name in self.labels for name in names), False])[codes], True)
        if math.isnan(self.value):
            return compare(column.isna().to_numpy(), True)
        return compare(numbers(column), self.value)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'`" else text


class Restriction(NamedTuple):
    """Which rows are kept; each condition in words that are safe to show; a note on each; and filters."""

    rows: np.ndarray
    conditions: list[str]
    notes: list[str]
    filters: list[Filter]


def restrict(table: Table, conditions: Sequence[Where]) -> Restriction:
    """The rows of the table that meet all conditions. It is an error if none does."""
    found = Restriction(np.ones(len(table), dtype=bool), [], [], [])
    for each in conditions:
        column, spec = _read(table, each.column)
        resolved = each.resolved(column, spec)
        fails = found.rows & ~resolved.holds(column)
        # To leave out one record describes no population, and a saved region must not name that record.
        if not (each.operator == "!=" and each.value and is_identifier(column)):
            found.filters.append(resolved)
        found.rows[fails] = False
        found.conditions.append(each.worded(column))
        if not found.rows.any():
            raise InputError(f"No row is left where {found.conditions[-1]}. A condition says what to keep.")
        found.notes.append(
            f"Only rows where {found.conditions[-1]} are used, which left out {fails.sum():,}. The guarantee "
            "assumes that treatment did not change which rows those are."
        )
    return found


def _read(table: Table, name: Hashable) -> tuple[pd.Series, ColumnSpec]:
    """A column, and its record with every label that its file has codes or other spellings for."""
    if holds_vectors(table.frame[name]):
        raise InputError(f"A condition needs one value a row, and {name!r} holds lists.")
    table = table.only([name]).read([name], {}, strays="ignore")
    specs = describe(table.frame, table.specs, {})
    spec = specs[name]
    if spec.kind == CATEGORY and name in table.specs:
        named = {each.value for each in spec.levels}
        rare = [each for each in table.specs[name].present if each.value not in named]
        spec = replace(spec, levels=(*spec.levels, *rare))
    return Table(table.frame).as_recorded(specs)[name], spec
