"""Boxes: scores whose level sets are rules, and those rules in words and in JSON."""

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.columns.frames import labels, numbers
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.values import CATEGORY
from chisel_torch.data.where import Filter
from chisel_torch.errors import InputError
from chisel_torch.results.conditions import Comparison, Condition, as_condition, column_of
from chisel_torch.results.scores import Frozen
from chisel_torch.results.terms import AnyOf, Reader, simplified, worded
from chisel_torch.storage.records import stored

#: A rule on columns alone keeps the first format, so that programs which read that one go on working.
RULE_FORMAT = 1
#: Such a program would let everyone pass a condition on words, topics or concepts.
TERMS_FORMAT = 2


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

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        return _column(x, self.column)


def _column(x: torch.Tensor, place: Any) -> torch.Tensor:
    """In float64, as thresholds are."""
    return x.reshape(x.shape[0], math.prod(x.shape[1:]))[:, place].double()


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

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        """The same for a column of numbers, which is all that a tensor has."""
        values = _column(x, self.column)
        step = (values[:, None] >= values.new_tensor(self.edges)).sum(1)
        return torch.where(values.isnan(), self.missing, values.new_tensor(self.values)[step])

    @property
    def trend(self) -> int:
        """1 if the values may only rise, -1 if they may only fall, and 0 if they may do both."""
        return 0

    def bears_on(self, condition: Condition | AnyOf) -> bool:
        """Whether a cut by this function would narrow the condition, and not add a new one."""
        return isinstance(condition, Condition) and condition.column == self.column

    def above(self, threshold: float) -> Condition | AnyOf:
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


@stored("term steps")
@dataclass(frozen=True)
class TermSteps(Steps):
    """A monotone function of a text or an image. A row's step is that of the last of the terms that it meets.

    The ``edges`` are the terms, and the first value is for a row that meets none. So the rows above a
    threshold are those that meet any of some terms or, if the values fall, none of them.

    Attributes:
        negated: whether the values fall.
    """

    reader: Reader
    negated: bool

    @classmethod
    def of(cls, reader: Reader, terms: Sequence[Any], negated: bool) -> "TermSteps":
        """The steps, with no values yet, of ``terms`` from the strongest down."""
        return cls(reader.column, reader.kind, tuple(terms)[::-1], (), 0.0, reader, negated)

    def positions(self, x: Any) -> np.ndarray:
        return (self.reader.met(x, self.edges) * np.arange(1, len(self.edges) + 1)).max(axis=1, initial=0)

    @property
    def trend(self) -> int:
        return -1 if self.negated else 1

    def bears_on(self, condition: Condition | AnyOf) -> bool:
        if not (isinstance(condition, AnyOf) and condition.reader == self.reader):
            return False
        return condition.negated == self.negated and (self.negated or set(condition.terms) <= set(self.edges))

    def above(self, threshold: float) -> AnyOf:
        meets_none, *kept = np.array(self.values) > threshold
        listed = [term for term, keep in zip(self.edges, kept, strict=True) if keep != meets_none]
        return AnyOf(self.reader, tuple(listed[::-1]), negated=bool(meets_none))


@stored("box")
@dataclass(frozen=True)
class BoxScore(Frozen):
    """The minimum of unimodal functions of single columns (the paper's hyperrectangular score)."""

    steps: tuple[Steps, ...]

    def __call__(self, x: Any) -> np.ndarray:
        return np.min([step(x) for step in self.steps], axis=0) if self.steps else np.zeros(len(x))

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        values = [step.on_tensors(x) for step in self.steps]
        return torch.stack(values).amin(0) if values else x.new_zeros(x.shape[0])

    def above(self, threshold: float) -> "Rule":
        return Rule(tuple(step.above(threshold) for step in self.steps))


@dataclass(frozen=True)
class Rule:
    """Its conditions must all hold. A missing value fails one, unless it says otherwise.

    Attributes:
        conditions: those that the search found.
        where: those that the study's rows were chosen by.
    """

    conditions: tuple[Condition | AnyOf, ...]
    where: tuple[Filter, ...] = ()

    @property
    def _all(self) -> list[Condition | Comparison | AnyOf]:
        return [*map(as_condition, self.where), *self.conditions]

    @classmethod
    def intersection(cls, rules: Sequence["Rule"]) -> "Rule":
        """One rule for the rows that meet all of ``rules``."""
        merged: dict[Hashable, Condition] = {}
        lists = []
        for condition in (condition for rule in rules for condition in rule.conditions):
            if isinstance(condition, AnyOf):
                lists.append(condition)
            else:
                merged[condition.column] = merged.get(condition.column, condition) & condition
        on_columns = [each for each in merged.values() if not (each.admits_any_value and each.missing)]
        return cls((*on_columns, *simplified(lists)))

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(each.column for each in (*self.where, *self.conditions)))

    def __str__(self) -> str:
        on_columns = " and ".join(str(each) for each in self._all if not isinstance(each, AnyOf))
        return ", and ".join(filter(None, [on_columns, *worded(lists_of(self))])) or "everyone"

    def in_words(self) -> str:
        """The rule on one line."""
        return str(self)

    def beside(self, other: "Rule | None") -> str:
        """The same for a reader who has the ``other`` rule in view."""
        return self.in_words()

    def to_dict(self) -> dict[str, Any]:
        """The rule as it is in ``rule.json``."""
        return {
            "format": TERMS_FORMAT if lists_of(self) else RULE_FORMAT,
            "conditions": [condition.to_dict() for condition in self._all],
        }

    def to_sql(self, dialect: str | None = None) -> str:
        """The text of a WHERE clause that selects the rule's rows. Words, topics and concepts are refused.

        Args:
            dialect: such as "postgres", "mysql", "sqlite", "duckdb", "spark" or "bigquery". By default it is
                standard SQL, which MySQL, Spark and BigQuery misread, as it has names in double quotes.
        """
        from chisel_torch.results import sql  # Sqlglot is slow to load.

        everyone = sql.all_of([]).sql(sql.dialect_named(dialect))
        return " AND ".join(condition.to_sql(dialect) for condition in self._all) or everyone

    def to_json(self) -> str:
        """The rule in the form that docs/formats.md describes."""
        return json.dumps(self.to_dict(), indent=2, ensure_ascii=False)

    def in_terms_of(self, specs: Mapping[Hashable, ColumnSpec]) -> "Rule":
        """The same rule, worded by the records ``specs`` of its columns."""
        conditions = (
            replace(each, spec=specs.get(each.column)) if isinstance(each, Condition) else each
            for each in self.conditions
        )
        return Rule(tuple(conditions), self.where)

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


def lists_of(rule: Rule | None) -> list[AnyOf]:
    """A rule's conditions on words, topics or concepts."""
    return [each for each in rule.conditions if isinstance(each, AnyOf)] if rule else []


def topics_of(rule: Rule | None) -> Reader | None:
    """What gives each row its one topic, if the rule is on topics."""
    return next((each.reader for each in lists_of(rule) if each.reader.exclusive), None)
