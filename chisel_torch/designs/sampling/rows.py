"""The plain units: each row is an independent draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import ALL_METHODS
from chisel_torch.designs.sampling.base import Units
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.identifiers import PERSON, is_called

#: A column with fewer values is more likely one of categories than of people.
_FEWEST_PEOPLE = 20


@dataclass(frozen=True)
class SingleRows(Units):
    """Each row is a unit of its own."""

    count: int

    codes = None
    column = None
    allows = ALL_METHODS
    name = "rows"

    @classmethod
    def read(cls, given: Arguments) -> Self:
        return cls(len(given.y))

    @property
    def sampled_rows(self) -> np.ndarray:
        return np.arange(self.count)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        return units

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return values

    def means(self, values: np.ndarray, units: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        return values

    def means_among(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return values

    def doubts(self, context: Context) -> list[str]:
        if context.doubts:  # A check of the arms says more, if it has found the same column.
            return []
        for frame in context.covariates.frames:
            if found := list(_repeated_people(frame)):
                return found
        return []

    def digest(self) -> dict[str, Any]:
        return {}


def _repeated_people(frame: pd.DataFrame) -> Iterator[str]:
    for name in frame:
        if not is_called(name, PERSON) or holds_vectors(frame[name]):
            continue
        people = frame[name].nunique()
        rows = frame[name].count()
        if _FEWEST_PEOPLE <= people < 0.9 * rows:
            yield (
                f"Column {name!r} has {people:,} values in {rows:,} rows, so some seem to be rows of one "
                "person, which are not independent. Declare that column with cluster= (--cluster)."
            )
