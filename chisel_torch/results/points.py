"""Points scores: as a score of rows, and as a rule in a table, in JSON and in SQL."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.results.rule import Rule, Steps
from chisel_torch.results.scores import Frozen
from chisel_torch.storage.records import stored

#: A program that reads an earlier format would take no notice of the points.
POINTS_FORMAT = 3


@stored("points")
@dataclass(frozen=True)
class PointsScore(Frozen):
    """A row's points, less a half under the ``total`` that a member needs.

    Attributes:
        conditions: each is 0 for a row that does not meet it, and else its points.
    """

    conditions: tuple[Steps, ...]
    total: int

    def __call__(self, x: Any) -> np.ndarray:
        return sum((each(x) for each in self.conditions), np.full(len(x), 0.5 - self.total))

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        start = x.new_full((x.shape[0],), 0.5 - self.total, dtype=torch.float64)
        return sum((each.on_tensors(x) for each in self.conditions), start)

    def above(self, threshold: float, required: Rule) -> Rule:
        """The rule for the rows that score above the ``threshold``, and meet the ``required`` one."""
        points = tuple(round(max(*each.values, each.missing)) for each in self.conditions)
        total = math.floor(min(threshold + self.total + 0.5, sum(points) + 1))
        if total <= 0:
            return required
        conditions = tuple(each.above(0.5) for each in self.conditions)
        return PointsRule(conditions, points=points, total=total, required=required)


@dataclass(frozen=True, kw_only=True)
class PointsRule(Rule):
    """A row gets the ``points`` of each condition that it meets, and is a member if they reach the ``total``.

    Attributes:
        required: what a member must meet whatever its points, as in one of several slices.
    """

    points: tuple[int, ...]
    total: int
    required: Rule

    @property
    def prerequisites(self) -> Rule | None:
        """All that a member must meet whatever its points, with ``where``; or None if there is nothing."""
        return replace(self.required, where=self.where) if self.where or self.required.conditions else None

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys([*super().columns, *self.required.columns]))

    def __str__(self) -> str:
        rows = [f"{points:>6}  {each}" for points, each in zip(self.points, self.conditions, strict=True)]
        also = f", and {self.prerequisites}" if self.prerequisites else ""
        return "\n".join(["Points  Condition", *rows, f"A member has a total of {self.total} or more{also}."])

    def in_words(self) -> str:
        items = [f"{points} for {each}" for points, each in zip(self.points, self.conditions, strict=True)]
        reached = f"at least {self.total} point{'s' * (self.total > 1)}, with {'; '.join(items)}"
        return f"{self.prerequisites}, and {reached}" if self.prerequisites else reached

    def beside(self, other: Rule | None) -> str:
        is_same_score = isinstance(other, PointsRule) and replace(other, total=self.total) == self
        return f"a total of {self.total} or more" if is_same_score else self.in_words()

    def to_dict(self) -> dict[str, Any]:
        items = zip(self.points, self.conditions, strict=True)
        return {
            "format": POINTS_FORMAT,
            "conditions": self.prerequisites.to_dict()["conditions"] if self.prerequisites else [],
            "points": [{"points": points, **each.to_dict()} for points, each in items],
            "total": self.total,
        }

    def to_sql(self, dialect: str | None = None) -> str:
        cases = [
            f"CASE WHEN {each.to_sql(dialect)} THEN {points} ELSE 0 END"
            for points, each in zip(self.points, self.conditions, strict=True)
        ]
        reached = f"({' + '.join(cases or ['0'])}) >= {self.total}"
        return f"{self.prerequisites.to_sql(dialect)} AND {reached}" if self.prerequisites else reached

    def in_terms_of(self, specs: Mapping[Hashable, ColumnSpec]) -> Rule:
        conditions = super().in_terms_of(specs).conditions
        return replace(self, conditions=conditions, required=self.required.in_terms_of(specs))
