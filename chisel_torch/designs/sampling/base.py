"""What every kind of unit answers for."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from chisel_torch.designs.part import Part


class Units(Part, ABC):
    """The groups of rows that are revealed, cut and tested whole. They are numbered from 0.

    Attributes:
        count: how many there are.
        codes: each row's unit, or None if each row is its own.
        column: the name of the column that holds the units, or a list of those that together do, or None.
    """

    count: int
    codes: np.ndarray | None
    column: Any

    @property
    def clusters(self) -> np.ndarray | None:
        """Each row's cluster, whether or not those are the units; or None if rows are independent."""
        return self.codes

    def blocks(self, stratum: np.ndarray | None) -> Any:
        """The ``Blocks`` of dependent units, or None to leave that to each row's ``stratum``."""
        return None

    @property
    @abstractmethod
    def sampled_rows(self) -> np.ndarray:
        """One row of each unit, taken at random, so that the order of a file does not matter."""

    @abstractmethod
    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        """The unit of each of ``rows``."""

    @abstractmethod
    def rows_of(self, units: np.ndarray) -> np.ndarray:
        """All rows of ``units``."""

    @abstractmethod
    def per_row(self, values: np.ndarray) -> np.ndarray:
        """For every row, the value of its unit."""

    @abstractmethod
    def means(self, values: np.ndarray, units: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """The mean in each of ``units``, of values and weights that are given for ``rows_of(units)``."""

    @abstractmethod
    def means_among(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The mean in each unit that has any of ``rows``, of values that are given for those."""
