"""A ratio of sums, such as revenue an order, clicks a view or errors a word."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.columns import as_numbers, name_of, refuse, without_gaps
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.outcomes.base import Estimated, Learned, Outcome, refuse_other_questions
from chisel_torch.designs.part import refuse_beside
from chisel_torch.errors import InputError
from chisel_torch.statistics.base import Ratios
from chisel_torch.statistics.outcomes import is_binary


@dataclass(frozen=True, eq=False)
class Ratio(Outcome):
    """The total of ``y`` over that of the ``denominator``. In a trial, the claim is of its change.

    Attributes:
        called: what the verdict calls the denominator.
    """

    denominator: np.ndarray
    called: str

    arguments: ClassVar[dict[str, str]] = {"denominator": "denominator"}
    truncates = False
    name = "denominator"
    remedy_for_skew = "Cap the outcome of each row, or use more rows."

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        if "denominator" not in given.columns:
            return None
        refuse_beside(given, "A denominator", proxy="Use the labelled rows alone, or a mean over rows.")
        refuse_other_questions(given, "A denominator")
        column = given.columns["denominator"]
        values = as_numbers(column)
        refuse(column, np.isnan(values), "is missing", without_gaps(column))
        refuse(column, (values < 0) | np.isinf(values), "is negative or infinite", "Correct those values.")
        arm = given.columns.get("treatment")
        if not (values.any() if arm is None else (column != 0).groupby(arm.to_numpy()).any().all()):
            raise InputError(
                f"The {column.name} is 0 in every row{'' if arm is None else ' of an arm'}, so there is no "
                "ratio. Name the column that the outcome is to be divided by."
            )
        named = given.options["denominator"]
        called = "rows" if isinstance(named, Real) else name_of(named) or "the denominator"
        return cls(given.y, values, str(called))

    def estimated(self, rows: np.ndarray, context: Context) -> Estimated:
        return Estimated.of_ratios(
            Ratios(self.y[None], self.denominator[None]), rows, context, of_totals=True
        )

    def learned(self, rows: np.ndarray) -> Learned:
        """Each row's own ratio, weighted by its denominator, has the ratio of totals as its mean."""
        return Learned.of(self._own_ratios(), self.denominator, rows)

    def _own_ratios(self) -> np.ndarray:
        return np.divide(self.y, self.denominator, np.zeros(len(self.y)), where=self.denominator > 0)

    def is_binary(self) -> bool:
        return is_binary(self._own_ratios())

    def limits(self) -> tuple[float, float]:
        # A count of errors may pass the count of words in other rows than these.
        return (0.0, 1.0) if self.is_binary() else (-math.inf, math.inf)

    def labelled(self, name: str) -> str:
        return f"{name} over {self.called}"

    def facts(self, context: Context) -> dict[str, Any]:
        return {"denominator": self.called}

    def digest(self) -> dict[str, Any]:
        return {"y": self.y, "denominator": self.denominator}

    def revealed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"denominator": self.denominator[rows]}
