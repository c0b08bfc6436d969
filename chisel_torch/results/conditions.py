"""A condition on one column of a table: in words, in JSON, in SQL, and as a test of rows."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import labels, moment_of, numbers
from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import CATEGORY, DATE, label
from chisel_torch.data.containers import SparseRows
from chisel_torch.data.where import Filter

if TYPE_CHECKING:
    from chisel_torch.results.sql import Column, Test


def column_of(x: Any, name: Hashable) -> pd.Series:
    """A frame's column by name, or an array's by position."""
    if isinstance(x, pd.DataFrame):
        return x[name]
    if isinstance(x, SparseRows):
        return pd.Series(x[:, [name]].toarray()[:, 0])
    table: Any = np.asarray(x).reshape(len(x), -1)
    return pd.Series(table[:, name])


@dataclass(frozen=True)
class Condition:
    """``low <= value < high``, or a label among ``labels`` (not among them, if ``negated``).

    Attributes:
        column: its name, or its position in an array.
        kind: "number", "date" or "category".
        missing: whether a missing value meets it.
        low: the lowest value that does. Dates count days from 1970, and durations count days.
        high: the lowest value above those that do.
        spec: the column's record. The condition is put in its terms.
    """

    column: Hashable
    kind: str
    missing: bool
    low: float = -math.inf
    high: float = math.inf
    labels: tuple[str, ...] = ()
    negated: bool = True
    spec: ColumnSpec | None = field(default=None, repr=False)

    @property
    def _record(self) -> ColumnSpec:
        return self.spec or ColumnSpec(self.kind, loose=None)

    def _listing(self) -> tuple[list[Level], bool] | None:
        """The values that the condition lists, and whether it negates them; or None if it is of numbers."""
        if self.kind == CATEGORY:
            return [self._record.level(name) for name in self.labels], self.negated
        if self._record.is_yes_or_no and not self.admits_any_value:
            return [each for each in self._record.present if self.low <= each.value < self.high], False
        return None

    @property
    def admits_any_value(self) -> bool:
        """Whether every value that is not missing meets the condition."""
        return self.negated and not self.labels and (self.low, self.high) == (-math.inf, math.inf)

    @property
    def _no_value(self) -> bool:
        return self.low >= self.high or not (self.negated or self.labels)

    def __and__(self, other: "Condition") -> "Condition":
        named = {*self.labels, *other.labels}
        negated = self.negated and other.negated
        kept = {
            name for name in named if all((name in part.labels) != part.negated for part in (self, other))
        }
        return replace(
            self,
            missing=self.missing and other.missing,
            low=max(self.low, other.low),
            high=min(self.high, other.high),
            labels=tuple(sorted(named if negated else kept)),
            negated=negated,
        )

    def admits(self, x: Any) -> np.ndarray:
        """Whether each row of ``x`` meets the condition."""
        column = column_of(x, self.column)
        if self.kind == CATEGORY:
            codes, names = labels(column)
            return np.array([*((name in self.labels) != self.negated for name in names), self.missing])[codes]
        values = numbers(column)
        within = (values >= self.low) & ((values < self.high) | (self.high == math.inf))
        return np.where(np.isnan(values), self.missing, within)

    def to_dict(self) -> dict[str, Any]:
        """The condition as it is in ``rule.json``."""
        spec = self._record
        if listing := self._listing():
            named, negated = listing
            # What the file writes for a missing value is a label to any other reader.
            named += spec.gaps if self.missing != negated else []
            spellings = [text for each in named for text in each.spellings or [each.value] if text]
            tests: dict[str, Any] = {"type": CATEGORY, "not_in" if negated else "in": spellings}
            if codes := [code for each in named for code in each.codes]:
                tests["codes"] = codes
            if spec.loose is False:
                tests["exact"] = True
        elif self._no_value:
            tests = _terms(spec) | {"in": []}
        else:
            ends = {"at_least": self.low, "below": self.high}
            tests = _terms(spec) | {
                key: _in_json(end, spec) for key, end in ends.items() if math.isfinite(end)
            }
        return {"column": self.column, **tests, "missing": self.missing}

    def to_sql(self, dialect: str | None = None) -> str:
        """The condition as an expression of SQL, in a ``dialect`` as for ``Rule.to_sql``."""
        from chisel_torch.results import sql  # Sqlglot is slow to load.

        dialect = sql.dialect_named(dialect)
        column = sql.Column(self.column, self._record, dialect)
        tests = [sql.all_of(each) for each in self._tests(column)]
        return sql.any_of([*tests, *(column.is_missing() if self.missing else ())]).sql(dialect)

    def _tests(self, column: "Column") -> "list[list[Test]]":
        """The tests that a value which is not missing must all pass; or nothing, if none can."""
        if self.admits_any_value:
            return [[column.is_present()]]
        listing = self._listing()
        if listing is None and self._record.is_boolean:
            listing = [Level(k) for k in (0, 1) if self.low <= k < self.high], False
        if self._no_value or (listing and not listing[0]):
            return []
        if listing:
            return [[column.among(*listing)]]
        ends = {">=": self.low, "<": self.high}
        return [[column.compared(sign, end) for sign, end in ends.items() if math.isfinite(end)]]

    def __str__(self) -> str:
        name = self.column if isinstance(self.column, str) else f"column {self.column}"
        if self.admits_any_value:
            return f"{name} is not missing"
        if self._no_value:
            return f"{name} is missing" if self.missing else "no one"
        listing = self._listing()
        text = _worded_list(name, *listing) if listing else self._worded_range(name)
        return f"({text}, or missing)" if self.missing else text

    def _worded_range(self, name: str) -> str:
        if self.high == math.inf:
            return f"{name} >= {_worded(self.low, self._record)}"
        below = f"{name} < {_worded(self.high, self._record)}"
        return below if self.low == -math.inf else f"{_worded(self.low, self._record)} <= {below}"


@dataclass(frozen=True)
class Comparison:
    """A condition of ``where=`` on a number or a date, whose ends are not those of a ``Condition``."""

    of: Filter

    def __str__(self) -> str:
        text = f"{self.of.column} {self.of.operator} {_worded(self.of.value, self.of.spec)}"
        return f"({text}, or missing)" if self.of.operator == "!=" else text

    def to_dict(self) -> dict[str, Any]:
        """Its ends are the nearest values that ``at_least`` and ``below`` can have."""
        spec = self.of.spec
        value = _in_json(self.of.value, spec)
        just_above: Any = math.nextafter(self.of.value, math.inf)
        if spec.kind == DATE:
            just_above = (moment_of(self.of.value, spec.zone) + pd.Timedelta(microseconds=1)).isoformat()
        tests = {
            ">": {"at_least": just_above},
            ">=": {"at_least": value},
            "<": {"below": value},
            "<=": {"below": just_above},
            "==": {"at_least": value, "below": just_above},
            "!=": {"not_in": [value]},
        }[self.of.operator]
        return {"column": self.of.column, **_terms(spec), **tests, "missing": self.of.operator == "!="}

    def to_sql(self, dialect: str | None = None) -> str:
        from chisel_torch.results import sql  # Sqlglot is slow to load.

        dialect = sql.dialect_named(dialect)
        column = sql.Column(self.of.column, self.of.spec, dialect)
        gaps = column.is_missing() if self.of.operator == "!=" else []
        return sql.any_of([column.compared(self.of.operator, self.of.value), *gaps]).sql(dialect)


def as_condition(of: Filter) -> Condition | Comparison:
    """A condition of ``where=`` as a rule has it."""
    is_negated = of.operator == "!="
    plain = Condition(of.column, of.spec.kind, is_negated, spec=of.spec)
    if of.labels is not None:
        return replace(plain, labels=of.labels, negated=is_negated)
    if math.isnan(of.value):
        return replace(plain, missing=not is_negated, negated=is_negated)
    if of.spec.is_of_words:  # A yes or a no, which the table has as 1 or 0.
        passing = np.flatnonzero(of.holds(pd.Series([0.0, 1.0])))
        return replace(plain, low=float(passing.min(initial=2)), high=float(passing.max(initial=-1) + 1))
    return Comparison(of)


def _terms(spec: ColumnSpec) -> dict[str, Any]:
    """What a reader of ``rule.json`` must know of a column of numbers or dates."""
    terms = {
        "zone": spec.zone,
        "unit": "days" if spec.is_duration else None,
        "missing_codes": spec.missing_numbers,
    }
    return {"type": "duration" if spec.is_duration else spec.kind} | {
        key: each for key, each in terms.items() if each
    }


def _in_json(value: float, spec: ColumnSpec) -> Any:
    if spec.kind != DATE:
        return value
    moment = moment_of(value, spec.zone)
    return str(moment.date()) if spec.zone is None and moment == moment.normalize() else moment.isoformat()


def _worded(value: float, spec: ColumnSpec) -> str:
    if spec.kind == DATE:
        moment = str(moment_of(value, spec.zone).tz_localize(None)).removesuffix(" 00:00:00")
        return moment if spec.zone is None else f"{moment} ({spec.zone})"
    if not spec.is_duration:
        return label(value)
    seconds = round(value * 86_400, 6)
    units = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}
    unit = next((name for name, size in units.items() if not seconds % size), "second")
    return f"{label(seconds / units[unit])} {unit}{'s' * (seconds != units[unit])}"


def _worded_list(name: str, named: list[Level], negated: bool) -> str:
    quoted = ", ".join(map(_quoted, named))
    verb = "is not" if negated else "is"
    return f"{name} {verb} {quoted}" if len(named) == 1 else f"{name} {verb} one of ({quoted})"


def _quoted(level: Level) -> str:
    name = level.value if isinstance(level.value, str) else level.name
    codes = ", ".join(map(label, level.codes))
    return f'"{name}" (code {codes})' if codes and codes != name else f'"{name}"'
