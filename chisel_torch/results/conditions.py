"""A condition on one column of a table: in words, in JSON, and as a test of rows."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.containers import SparseRows
from chisel_torch.data.covariates import labels, numbers
from chisel_torch.files.values import CATEGORY, DATE, label
from chisel_torch.files.written import Written
from chisel_torch.results import sql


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
        low: the lowest value that does. Dates count days from 1970.
        high: the lowest value above those that do.
        written: how the file has the column's values. The condition is then put in the file's terms.
    """

    column: Hashable
    kind: str
    missing: bool
    low: float = -math.inf
    high: float = math.inf
    labels: tuple[str, ...] = ()
    negated: bool = True
    written: tuple[Written, ...] = ()

    def _in_the_file(self) -> tuple[list[Written], bool] | None:
        """The values that the condition lists, and whether it negates them; or None if it is of numbers."""
        known = {each.value: each for each in self.written}
        if self.kind == CATEGORY:
            named = [known.get(name, Written(name, [], [])) for name in self.labels]
            negated = self.negated
        elif known and not self.admits_any_value:  # A yes or a no, which the table has as 1 or 0.
            named = [known[k] for k in (0, 1) if k in known and self.low <= k < self.high]
            negated = False
        else:
            return None
        return named, negated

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

    def _bound(self, value: float) -> Any:
        return str(np.datetime64(int(value), "D")) if self.kind == DATE else value

    def to_dict(self) -> dict[str, Any]:
        """The condition as it is in ``rule.json``."""
        kind = self.kind
        tests = dict[str, Any]()
        if listing := self._in_the_file():
            named, negated = listing
            kind = CATEGORY
            # What the file writes for a missing value is a label to any other reader.
            named = named + [each for each in self.written if each.value is None and self.missing != negated]
            spellings = [text for each in named for text in each.spellings or [each.value] if text]
            tests = {"not_in" if negated else "in": spellings}
            if codes := [code for each in named for code in each.codes]:
                tests["codes"] = codes
        elif self._no_value:
            tests = {"in": []}
        else:
            bounds = {"at_least": self.low, "below": self.high}
            tests = {key: self._bound(value) for key, value in bounds.items() if math.isfinite(value)}
        return {"column": self.column, "type": kind, **tests, "missing": self.missing}

    def to_sql(self) -> str:
        """The condition as an expression of SQL."""
        name = sql.identifier(self.column)
        if self.admits_any_value:
            return f"{name} IS NOT NULL"
        if self._no_value:
            return f"{name} IS NULL" if self.missing else sql.NEVER
        if listing := self._in_the_file():
            named, negated = listing
            named = named + [each for each in self.written if each.value is None and self.missing != negated]
            test = sql.among(name, named, negated)
        else:
            test = sql.between(name, self.low, self.high, self.kind == DATE)
        return f"({test} OR {name} IS NULL)" if self.missing else test

    def __str__(self) -> str:
        name = self.column if isinstance(self.column, str) else f"column {self.column}"
        if self.admits_any_value:
            return f"{name} is not missing"
        if self._no_value:
            return f"{name} is missing" if self.missing else "no one"
        listing = self._in_the_file()
        text = _worded_list(name, *listing) if listing else self._worded_range(name)
        return f"({text}, or missing)" if self.missing else text

    def _worded_range(self, name: str) -> str:
        if self.high == math.inf:
            return f"{name} >= {label(self._bound(self.low))}"
        below = f"{name} < {label(self._bound(self.high))}"
        return below if self.low == -math.inf else f"{label(self._bound(self.low))} <= {below}"


def _worded_list(name: str, named: list[Written], negated: bool) -> str:
    quoted = ", ".join(map(_quoted, named))
    verb = "is not" if negated else "is"
    return f"{name} {verb} {quoted}" if len(named) == 1 else f"{name} {verb} one of ({quoted})"


def _quoted(entry: Written) -> str:
    name = entry.value if isinstance(entry.value, str) else entry.spellings[0].strip()
    codes = ", ".join(map(label, entry.codes))
    return f'"{name}" (code {codes})' if codes and codes != name else f'"{name}"'
