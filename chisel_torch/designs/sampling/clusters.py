"""Clusters as units: their rows may depend on one another, and a region is a set of whole clusters."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from chisel_torch.designs.columns import groups, name_of, one_row_of_each
from chisel_torch.designs.context import Arguments
from chisel_torch.designs.part import Method
from chisel_torch.designs.sampling.base import Units
from chisel_torch.statistics.weighting import TINY


@dataclass(eq=False)
class Clusters(Units):
    """Each cluster is an independent draw, and counts by the mean of its rows."""

    codes: np.ndarray
    column: Any
    count: int = field(init=False)

    arguments: ClassVar[dict[str, str]] = {"cluster": "cluster"}
    allows = frozenset({Method.MEDIAN})
    name = "clusters"

    def __post_init__(self) -> None:
        self.count = int(self.codes.max(initial=-1)) + 1

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        if "cluster" not in given.columns:
            return None
        named = given.options["cluster"]
        column = list(named.columns) if isinstance(named, pd.DataFrame) else name_of(named)
        return cls(groups(given.columns["cluster"]), column)

    @property
    def sampled_rows(self) -> np.ndarray:
        return one_row_of_each(self.codes)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.codes[rows]

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.codes, units))

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return values[self.codes]

    def means(self, values: np.ndarray, units: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        if weight is not None:
            return self.means(weight * values, units) / self.means(weight, units).clip(TINY)
        owner = self.codes[self.rows_of(units)]
        return np.bincount(owner, values)[units] / np.bincount(owner)[units]

    def means_among(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        sizes = np.bincount(self.codes[rows])
        return np.bincount(self.codes[rows], values)[sizes > 0] / sizes[sizes > 0]

    def overview(self) -> dict[str, str]:
        return {"Clusters": f"{self.count:,}"}

    def digest(self) -> dict[str, Any]:
        return {"cluster": self.codes}
