"""Small strata, such as matched pairs, in which a revealed unit's arm gives away a masked unit's."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from chisel_torch.designs.context import Covariates
from chisel_torch.designs.sampling.base import Units

#: A stratum of up to this many units is always a block.
SMALL = 12
#: So is one of up to this many, if it also holds under the share below of all units.
_MIDDLING = 50
_SMALL_SHARE = 1 / 40
#: With fewer blocks, a likeness of their rows could go unseen.
_FEWEST_TO_JUDGE = 30
#: Enough rows to see any likeness that a score could use.
_JUDGED_ROWS = 20_000
#: How often blocks that are unrelated to the covariates are taken to be related. That costs power only.
_FALSE_ALARMS = 0.01


def is_block(stratum: np.ndarray) -> np.ndarray:
    """Whether each unit's stratum is small enough to be a block."""
    sizes = np.bincount(stratum)[stratum]
    return (sizes > 1) & (sizes <= max(SMALL, min(_MIDDLING, _SMALL_SHARE * len(stratum))))


@dataclass(frozen=True, eq=False)
class Blocks:
    """The groups of units that are independent of one another. In this plain form, each unit is its own.

    Attributes:
        cuts_reveal: whether a unit that a cut takes from the region may be shown.
        fewest: the effective number of groups that a test needs, beyond its own minimum.
    """

    n_units: int
    cuts_reveal: bool = field(default=True, kw_only=True)

    fewest: ClassVar[int] = 0

    @property
    def effective_share(self) -> float:
        """The share of units that count towards a test's minimum."""
        return 1.0

    def numbered(self) -> np.ndarray:
        """Each unit's group, from 0 up."""
        return np.arange(self.n_units)

    def shared_by(self, units: np.ndarray) -> np.ndarray | None:
        """A code for each of ``units`` that only those of one block share, or None if there is no block."""
        return None

    def is_alone(self) -> np.ndarray:
        """Whether each unit is in no block. Those are numbered after the others."""
        return np.ones(self.n_units, dtype=bool)

    def draw(self, units: np.ndarray, group: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """About ``count`` of ``units`` at random, with no ``group`` of theirs split."""
        return rng.permutation(units)[:count]

    def shown(self, leaving: np.ndarray, masked: np.ndarray) -> np.ndarray:
        """The units that a scorer may see once ``leaving`` have left, given which are ``masked``."""
        return leaving


@dataclass(frozen=True, eq=False)
class SmallBlocks(Blocks):
    """Blocks are revealed whole, and a test takes the total of each as one draw.

    Attributes:
        block: a code for each unit that only those of one block share.
        traceable: whether covariates could point a score to the block of a revealed unit.
    """

    block: np.ndarray
    traceable: bool

    @classmethod
    def of(cls, stratum: np.ndarray, units: Units, covariates: Covariates) -> "SmallBlocks":
        """From the stratum of each unit."""
        small = is_block(stratum)
        alone = stratum.max() + 1 + np.arange(units.count)
        enough = len(np.unique(stratum[small])) >= _FEWEST_TO_JUDGE
        can_judge = enough and units.codes is None and covariates.is_table
        traceable = not can_judge or _are_alike(stratum, small, covariates)
        return cls(units.count, np.where(small, stratum, alone), traceable)

    def numbered(self) -> np.ndarray:
        return np.unique(self.block, return_inverse=True)[1]

    def shared_by(self, units: np.ndarray) -> np.ndarray:
        return self.block[units]

    def is_alone(self) -> np.ndarray:
        return np.bincount(self.block)[self.block] == 1

    def draw(self, units: np.ndarray, group: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """As many whole blocks as ``count`` allows, and at least one."""
        if not count or not len(units):
            return units[:0]
        _, block, sizes = np.unique(group, return_inverse=True, return_counts=True)
        order = rng.permutation(len(sizes))
        fitting = int((sizes[order].cumsum() <= count).sum())
        return units[np.isin(block, order[: max(fitting, 1)])]

    def shown(self, leaving: np.ndarray, masked: np.ndarray) -> np.ndarray:
        """Where a score could find a unit's block, the unit is shown only once that block has left whole."""
        if not self.traceable:
            return leaving
        emptied = np.setdiff1d(self.block[leaving], self.block[masked])
        return np.flatnonzero(np.isin(self.block, emptied))


def _are_alike(stratum: np.ndarray, small: np.ndarray, covariates: Covariates) -> bool:
    """Whether rows of one block resemble each other more than any two rows, in some column or in all."""
    rows = np.flatnonzero(small)
    rows = rows[np.argsort(stratum[rows], kind="stable")[:_JUDGED_ROWS]]
    shuffled = rows[np.random.default_rng(0).permutation(len(rows))]
    z = covariates.standardized(rows, fitted_on=shuffled).clip(-2, 2)
    z = np.c_[z, np.abs(z)]
    z -= z.mean(axis=0)
    starts = np.flatnonzero(np.diff(stratum[rows], prepend=-1))
    likeness = np.add.reduceat(z, starts) ** 2 - np.add.reduceat(z * z, starts)
    likeness = np.c_[likeness, likeness.sum(axis=1)]
    scores = likeness.sum(axis=0) / np.sqrt((likeness**2).sum(axis=0) + 1e-12)
    return bool(scores.max() > -ndtri(_FALSE_ALARMS / len(scores)))
