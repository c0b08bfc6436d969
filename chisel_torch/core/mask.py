"""Which units are still hidden."""

from functools import cached_property

import numpy as np
import torch

from chisel_torch.designs.sampling.base import Units
from chisel_torch.designs.sampling.blocks import Blocks
from chisel_torch.statistics.weighting import TINY


class Mask:
    """The step at which each unit was revealed, and a log of the rows that scorers may see, in that order.

    Attributes:
        step: per unit, -1 while it is masked.
        log: the number of revealed rows, followed by those rows.
        cuts: per step, whether it was a cut rather than a random reveal.
        rank: each row's place in the order that random draws go by, which sorting a table does not change.
    """

    def __init__(self, rank: np.ndarray, units: Units, blocks: Blocks) -> None:
        self.rank = rank
        self.units = units
        self.blocks = blocks
        self.n_masked = units.count
        self.step = np.full(units.count, -1)
        self.log = np.zeros(len(rank) + 1, dtype=np.int64)
        self.cuts: list[bool] = []
        self._shared: torch.Tensor | None = None

    @property
    def n_steps(self) -> int:
        return len(self.cuts)

    @property
    def n_hidden(self) -> int:
        """The count of masked units that may be told. If cuts reveal nothing, it has those that were cut."""
        return self.n_masked if self.blocks.cuts_reveal else int(self.hidden().sum())

    def hidden(self) -> np.ndarray:
        """Whether each unit is among those that ``n_hidden`` counts."""
        if self.blocks.cuts_reveal:
            return self.step < 0
        return np.bincount(self.units.of_rows(self.revealed_rows()), minlength=self.units.count) == 0

    def masked(self) -> np.ndarray:
        return np.flatnonzero(self.step < 0)

    def masked_at(self, step: int) -> np.ndarray:
        """The units that were masked after so many steps."""
        return np.flatnonzero((self.step < 0) | (self.step >= step))

    def revealed_rows(self, most: int | None = None) -> np.ndarray:
        """The rows that scorers may see, in the order of their reveal; or the first ``most`` of them."""
        return self.log[1 : self.log[0] + 1][:most].copy()

    def step_of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.step[self.units.of_rows(rows)]

    def draw(self, units: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """About ``count`` of ``units`` at random, with no block split."""
        units = units[np.argsort(self._unit_rank[units])]
        return self.blocks.draw(units, self.groups[units], count, rng)

    @cached_property
    def _unit_rank(self) -> np.ndarray:
        return _lowest(self.rank, self.units.of_rows(np.arange(len(self.rank))))

    @cached_property
    def groups(self) -> np.ndarray:
        """For each unit, a code from 0 that only its dependent units share. Codes follow the rank."""
        group = self.blocks.numbered()
        lowest = _lowest(self._unit_rank + len(self.rank) * self.blocks.is_alone(), group)
        return np.argsort(np.argsort(lowest))[group]

    def reveal(self, units: np.ndarray, *, cut: bool) -> None:
        """Take one step, in which these units leave the mask: by a ``cut``, or else at random."""
        # A cut that reveals nothing is always a step, or the count of steps would tell of masked rows.
        stays_hidden = cut and not self.blocks.cuts_reveal
        if not (len(units) or stays_hidden):
            return
        self.step[units] = self.n_steps
        self.n_masked -= len(units)
        self.cuts.append(cut)
        if stays_hidden:
            return
        rows = self.units.rows_of(self.blocks.shown(units, self.step < 0))
        rows = rows[np.argsort(self.rank[rows])]
        start = self.log[0] + 1
        self.log[start : start + len(rows)] = rows
        self.log[0] += len(rows)

    def shares(self, weight: np.ndarray | None = None) -> np.ndarray:
        """The share of the population in the region before each step, and now: what has survived each cut.

        Args:
            weight: what each row counts for. Without it, all units count equally.
        """
        everyone = np.arange(self.units.count)
        mass = np.ones(len(everyone)) if weight is None else self.units.means(weight, everyone)
        gone = self.step >= 0
        leaving = np.bincount(self.step[gone], mass[gone], self.n_steps)
        before = mass.sum() - np.cumsum(leaving) + leaving
        surviving = (1 - leaving / before.clip(TINY)).clip(0)
        return np.cumprod(np.r_[1.0, np.where(self.cuts, surviving, 1.0)])

    def shared_log(self) -> torch.Tensor:
        """The log in shared memory, so that running DataLoader workers see it grow."""
        if self._shared is None:
            self._shared = torch.tensor(self.log, device="cpu").share_memory_()
            self.log = self._shared.numpy()
        return self._shared


def _lowest(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The lowest of ``values`` for each code."""
    lowest = np.full(codes.max() + 1, values.max())
    np.minimum.at(lowest, codes, values)
    return lowest
