"""Which units are still hidden. A unit is a row, or a whole cluster."""

import numpy as np
import torch

from chisel_torch.data.blocks import Blocks


class Mask:
    """The step at which each unit was revealed, and a log of revealed rows in that order.

    Attributes:
        step: per unit, -1 while it is masked.
        log: the number of revealed rows, followed by those rows.
        cuts: per step, whether it was a cut rather than a random reveal.
        block: per unit, a code that those of one small block share. A random reveal takes blocks whole.
    """

    def __init__(self, n_rows: int, cluster: np.ndarray | None, blocks: Blocks | None = None) -> None:
        self.cluster, self.block = cluster, None if blocks is None else blocks.block
        # Where a score could find a revealed row's block, a cut row is shown only with its whole block.
        self._withholds = blocks is not None and blocks.traceable
        self.n_masked = n_rows if cluster is None else int(cluster.max()) + 1
        self.step = np.full(self.n_masked, -1)
        self.log = np.zeros(n_rows + 1, dtype=np.int64)
        self.cuts: list[bool] = []
        self._shared: torch.Tensor | None = None

    def masked(self) -> np.ndarray:
        return np.flatnonzero(self.step < 0)

    def revealed_rows(self) -> np.ndarray:
        return self.log[1 : self.log[0] + 1].copy()

    def rows_of(self, units: np.ndarray) -> np.ndarray:
        return units if self.cluster is None else np.flatnonzero(np.isin(self.cluster, units))

    def per_row(self, values: np.ndarray) -> np.ndarray:
        return values if self.cluster is None else values[self.cluster]

    def per_unit(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The mean in each of ``units`` of values that are given for ``rows_of(units)``."""
        if self.cluster is None:
            return values
        owner = self.cluster[self.rows_of(units)]
        return np.bincount(owner, values)[units] / np.bincount(owner)[units]

    def masked_at(self, step: int) -> np.ndarray:
        """The units that were masked after so many steps."""
        return np.flatnonzero((self.step < 0) | (self.step >= step))

    def draw(self, units: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """``count`` of ``units`` at random; or as many whole blocks as that allows, and at least one."""
        if self.block is None or not count or not len(units):
            return rng.permutation(units)[:count]
        _, block, sizes = np.unique(self.block[units], return_inverse=True, return_counts=True)
        order = rng.permutation(len(sizes))
        return units[np.isin(block, order[: max(int((sizes[order].cumsum() <= count).sum()), 1)])]

    def reveal(self, units: np.ndarray, *, cut: bool) -> None:
        if len(units):
            self.step[units] = len(self.cuts)
            self.n_masked -= len(units)
            self.cuts.append(cut)
            if self._withholds and self.block is not None:
                units = np.flatnonzero(
                    np.isin(self.block, np.setdiff1d(self.block[units], self.block[self.masked()]))
                )
            rows, start = self.rows_of(np.sort(units)), self.log[0] + 1
            self.log[start : start + len(rows)] = rows
            self.log[0] += len(rows)

    def shares(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The share of the population in the region before each step, and now: what has survived each cut.

        Args:
            weights: what each row counts for.
        """
        gone, units = self.step >= 0, np.arange(len(self.step))
        mass = np.ones(len(units)) if weights is None else self.per_unit(weights, units)
        left = np.bincount(self.step[gone], mass[gone], len(self.cuts))
        before = mass.sum() - np.cumsum(left) + left
        return np.cumprod(np.r_[1.0, np.where(self.cuts, (1 - left / before.clip(1e-300)).clip(0), 1.0)])

    def shared_log(self) -> torch.Tensor:
        """The log in shared memory, so that running DataLoader workers see it grow."""
        if self._shared is None:
            self._shared = torch.tensor(self.log).share_memory_()
            self.log = self._shared.numpy()
        return self._shared
