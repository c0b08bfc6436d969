"""Boxes: scores whose level sets are rules, and those rules in words and in JSON."""

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import labels, numbers
from chisel_torch.errors import InputError
from chisel_torch.files.values import CATEGORY, DATE, TRUTH, fold, label
from chisel_torch.files.written import Written
from chisel_torch.results.scores import Frozen
from chisel_torch.storage.records import stored

RULE_FORMAT = 1


def column_of(x: Any, name: Hashable) -> pd.Series:
    """A frame's column by name, or an array's by position."""
    if isinstance(x, pd.DataFrame):
        return x[name]
    table: Any = np.asarray(x).reshape(len(x), -1)
    return pd.Series(table[:, name])


@stored("column")
@dataclass(frozen=True)
class ByColumn(Frozen):
    """A score that is one complete numeric ``column``, by name or position."""

    column: Hashable

    def __call__(self, x: Any) -> np.ndarray:
        try:
            values = numbers(column_of(x, self.column))
        except (KeyError, IndexError, ValueError):
            raise InputError(
                f"A score needs {self.column!r} to be a numeric covariate. Name one that is."
            ) from None
        return values


@stored("steps")
@dataclass(frozen=True)
class Steps:
    """A unimodal step function of one column.

    Attributes:
        edges: increasing thresholds, each the lowest value of the next step; or the category labels.
        values: one for each step; or for each label, and then one for every other label.
        missing: the value where the column is missing.
    """

    column: Hashable
    kind: str
    edges: tuple[Any, ...]
    values: tuple[float, ...]
    missing: float

    def positions(self, x: Any) -> np.ndarray:
        """Each row's step, or -1 where it is missing."""
        column = column_of(x, self.column)
        if self.kind == CATEGORY:
            codes, names = labels(column)
            known = {name: i for i, name in enumerate(self.edges)}
            return np.array([*(known.get(name, len(known)) for name in names), -1])[codes]
        values = numbers(column)
        return np.where(np.isnan(values), -1, np.searchsorted(self.edges, values, side="right"))

    def __call__(self, x: Any) -> np.ndarray:
        return np.array([*self.values, self.missing])[self.positions(x)]

    def above(self, threshold: float) -> "Condition":
        kept = np.array(self.values) > threshold
        missing = bool(self.missing > threshold)
        if self.kind == CATEGORY:
            named = tuple(
                sorted(name for name, keep in zip(self.edges, kept, strict=False) if keep != kept[-1])
            )
            return Condition(self.column, self.kind, missing, labels=named, negated=bool(kept[-1]))
        bounds = [-math.inf, *self.edges, math.inf]
        steps = np.flatnonzero(kept)
        low, high = (bounds[steps[0]], bounds[steps[-1] + 1]) if len(steps) else (math.inf, -math.inf)
        return Condition(self.column, self.kind, missing, low, high)


@stored("box")
@dataclass(frozen=True)
class BoxScore(Frozen):
    """The minimum of unimodal functions of single columns (the paper's hyperrectangular score)."""

    steps: tuple[Steps, ...]

    def __call__(self, x: Any) -> np.ndarray:
        return np.min([step(x) for step in self.steps], axis=0) if self.steps else np.zeros(len(x))

    def above(self, threshold: float) -> "Rule":
        return Rule(tuple(step.above(threshold) for step in self.steps))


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


@dataclass(frozen=True)
class Rule:
    """Its ``conditions`` must all hold. A missing value fails one, unless it says otherwise."""

    conditions: tuple[Condition, ...]

    @classmethod
    def intersection(cls, rules: Sequence["Rule"]) -> "Rule":
        """One rule for the rows that meet all of ``rules``."""
        merged: dict[Hashable, Condition] = {}
        for rule in rules:
            for condition in rule.conditions:
                merged[condition.column] = merged.get(condition.column, condition) & condition
        return cls(tuple(each for each in merged.values() if not (each.admits_any_value and each.missing)))

    @property
    def columns(self) -> list[Hashable]:
        return [condition.column for condition in self.conditions]

    def __str__(self) -> str:
        return " and ".join(map(str, self.conditions)) or "everyone"

    def to_dict(self) -> dict[str, Any]:
        """The rule as it is in ``rule.json``."""
        return {"format": RULE_FORMAT, "conditions": [condition.to_dict() for condition in self.conditions]}

    def to_json(self) -> str:
        """The rule in the form that docs/formats.md describes."""
        return json.dumps(self.to_dict(), indent=2, ensure_ascii=False)

    def as_written(self, written: Mapping[Hashable, Sequence[Written]]) -> "Rule":
        """The same rule in the terms of a file, given how each column is ``written`` there."""

        def needed(condition: Condition) -> tuple[Written, ...]:
            values = written.get(condition.column, ())
            if condition.kind == CATEGORY:
                return tuple(each for each in values if each.value is None or each.value in condition.labels)
            names = [
                fold(each.spellings[0]) if each.spellings else "" for each in values if each.value is not None
            ]
            return tuple(values) if all(name in TRUTH for name in names) else ()

        return Rule(tuple(replace(each, written=needed(each)) for each in self.conditions))

    def ranking(self, x: Any, weights: np.ndarray | None = None) -> pd.DataFrame:
        """The share of ``x`` that each condition admits by itself, from the most selective down.

        Args:
            weights: what each row counts for.
        """
        rows = [
            (each.column, str(each), float(np.average(each.admits(x), weights=weights)))
            for each in self.conditions
        ]
        return pd.DataFrame(sorted(rows, key=lambda row: row[2]), columns=["column", "condition", "share"])
