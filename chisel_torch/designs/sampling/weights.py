"""What each row counts for: the same as any other, or its survey weight."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from chisel_torch.designs.assignments.base import Contrast
from chisel_torch.designs.columns import as_numbers, refuse, without_gaps
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import ALL_METHODS, Part
from chisel_torch.errors import InputError
from chisel_torch.statistics.weighting import effective_rows

#: Weights dominate if they leave under this share of effective rows.
_FEW_EFFECTIVE = 0.1
#: They also do under this share, if the largest hundredth of them makes half of the variance.
_SOME_EFFECTIVE = 0.25
#: Where a sample would have so many pairs of equal rows, it has none with a chance under one in a million.
_SURE_REPEATS = 14
#: The rows that are searched for such a pair.
_MOST_CELLS = 5000


@dataclass(frozen=True, eq=False)
class EqualWeights(Part):
    """The plain part: each of ``n`` rows counts equally.

    Attributes:
        remedy_for_skew: what to add to the advice about a skewed outcome.
    """

    n: int

    allows = ALL_METHODS
    remedy_for_skew: ClassVar[str] = ""

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        return cls(len(given.y))

    @property
    def per_row(self) -> np.ndarray:
        """Each row's weight. Their mean is 1."""
        return np.broadcast_to(1.0, self.n)

    def applied_to(self, contrast: Contrast, rows: np.ndarray) -> Contrast:
        """The contrast of ``rows``, with their weights multiplied in."""
        return contrast

    def described(self, units: str) -> str:
        """A word for the units, as a message about how many are needed has it."""
        return units

    def digest(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, eq=False)
class SurveyWeights(EqualWeights):
    """Each row stands for a part of the population that is in proportion to its weight."""

    values: np.ndarray

    arguments: ClassVar[dict[str, str]] = {"weights": "weight"}
    allows = frozenset()
    name = "weights"
    remedy_for_skew = " Trimming the weights helps too."

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        """Weights that are all the same are no weights."""
        if "weights" not in given.columns:
            return None
        column = given.columns["weights"]
        values = as_numbers(column)
        refuse(column, np.isnan(values), "is missing", without_gaps(column))
        refuse(column, (values < 0) | np.isinf(values), "is negative or infinite", "Correct those values.")
        if not values.any():
            raise InputError(f"The {column.name} is 0 in every row. Name the column that holds the weights.")
        values = values / values.max() * (1.0 if given.counted is None else given.counted)
        return cls(len(values), values / values.mean()) if np.ptp(values) > 1e-12 else None

    @property
    def per_row(self) -> np.ndarray:
        return self.values

    def applied_to(self, contrast: Contrast, rows: np.ndarray) -> Contrast:
        return replace(contrast, weight=contrast.weight * self.values[rows], weighted=True)

    def described(self, units: str) -> str:
        return f"{units} with these weights"

    def doubts(self, context: Context) -> Iterator[str]:
        """With so few cells, a sample would repeat some rows. A table of counts repeats none."""
        given = context.given
        if (
            given is None
            or not context.covariates.is_table
            or (as_numbers(given.columns["weights"]) % 1).any()
        ):
            return
        rows = np.arange(min(self.n, _MOST_CELLS))
        measured = [
            given.columns[name].iloc[rows] for name in ("outcome", "treatment") if name in given.columns
        ]
        columns = [*context.covariates.values(rows).values(), *measured]
        codes = [pd.factorize(each, use_na_sentinel=False)[0] for each in columns]
        cells = math.prod(int(each.max()) + 1 for each in codes)
        if math.comb(len(rows), 2) > _SURE_REPEATS * cells and not pd.DataFrame(codes).T.duplicated().any():
            yield (
                f"The {given.columns['weights'].name} holds whole numbers, and no row of this small table "
                "of categories repeats, so they seem to be counts of rows. As survey weights, each would "
                "be one observation. Give that column as counts= (--counts), and leave the weights out."
            )

    def remarks(self, context: Context) -> Iterator[str]:
        weights = np.sort(self.values[self.values > 0])
        largest = weights[-max(len(weights) // 100, 3) :]
        effective = effective_rows(weights)
        few = _SOME_EFFECTIVE if largest @ largest > weights @ weights / 2 else _FEW_EFFECTIVE
        if effective < few * len(weights):
            yield (
                f"A few weights dominate: the {len(weights):,} rows are worth {effective:,.0f} equal ones. "
                "Little can be certified from so few. Check the weights, or trim them."
            )

    def facts(self, context: Context) -> dict[str, Any]:
        return {"effective_rows": round(effective_rows(self.values))}

    def overview(self) -> dict[str, str]:
        return {"Weights": f"worth {effective_rows(self.values):,.0f} equal rows"}

    def digest(self) -> dict[str, Any]:
        return {"weights": self.values}


@dataclass(frozen=True, eq=False)
class SomeRowsLeftOut(SurveyWeights):
    """All rows count equally, but for some that keep their place in the study and count for nothing."""

    name = "rows that are left out"
    remedy_for_skew = ""

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        if given.counted is None:
            return None
        return cls(len(given.counted), given.counted / given.counted.mean())

    def doubts(self, context: Context) -> Iterator[str]:
        return iter(())

    def facts(self, context: Context) -> dict[str, Any]:
        return {}

    def overview(self) -> dict[str, str]:
        return {}
