"""The conditions of ``where=`` as a rule has them: in words, in JSON and in SQL."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.where import Filter
from chisel_torch.files.values import CATEGORY, DATE, label
from chisel_torch.files.written import Written
from chisel_torch.results import sql
from chisel_torch.results.conditions import Condition

_IN_SQL = {"==": "=", "!=": "<>"}


@dataclass(frozen=True)
class Comparison:
    """A comparison with a number or a date that no ``Condition`` can state, as its ends are other ones."""

    of: Filter

    @property
    def _value(self) -> Any:
        return _date(self.of.value) if self.of.kind == DATE else self.of.value

    def __str__(self) -> str:
        text = f"{self.of.column} {self.of.operator} {label(self._value)}"
        return f"({text}, or missing)" if self.of.operator == "!=" else text

    def to_dict(self) -> dict[str, Any]:
        """Its ends are the nearest values that ``at_least`` and ``below`` can have."""
        just_above: Any = math.nextafter(self.of.value, math.inf)
        if self.of.kind == DATE:
            just_above = (pd.Timestamp(self._value) + pd.Timedelta(microseconds=1)).isoformat()
        tests = {
            ">": {"at_least": just_above},
            ">=": {"at_least": self._value},
            "<": {"below": self._value},
            "<=": {"below": just_above},
            "==": {"at_least": self._value, "below": just_above},
            "!=": {"not_in": [self._value]},
        }[self.of.operator]
        return {"column": self.of.column, "type": self.of.kind, **tests, "missing": self.of.operator == "!="}

    def to_sql(self) -> str:
        name = sql.identifier(self.of.column)
        value = f"'{self._value}'" if self.of.kind == DATE else label(self._value)
        test = f"{name} {_IN_SQL.get(self.of.operator, self.of.operator)} {value}"
        return f"({test} OR {name} IS NULL)" if self.of.operator == "!=" else test


def _date(days: float) -> str:
    moment = pd.Timestamp(0) + pd.Timedelta(days=days).round("ms")
    return str(moment if days % 1 else moment.date())


def as_condition(of: Filter) -> Condition | Comparison:
    """The same test of rows, in the terms of the file."""
    written = tuple(Written(*each) for each in of.written)
    is_negated = of.operator == "!="
    if of.labels is not None:
        return Condition(
            of.column, CATEGORY, is_negated, labels=of.labels, negated=is_negated, written=written
        )
    if math.isnan(of.value):
        return Condition(of.column, of.kind, missing=not is_negated, negated=is_negated)
    if written:  # A yes or a no, which the table has as 1 or 0.
        passing = np.flatnonzero(of.holds(pd.Series([0.0, 1.0])))
        ends = float(passing.min(initial=2)), float(passing.max(initial=-1) + 1)
        return Condition(of.column, of.kind, is_negated, *ends, written=written)
    return Comparison(of)
