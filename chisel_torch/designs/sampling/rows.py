"""The plain units: each row is an independent draw."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.context import Arguments
from chisel_torch.designs.part import ALL_METHODS
from chisel_torch.designs.sampling.base import Units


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

    def digest(self) -> dict[str, Any]:
        return {}
