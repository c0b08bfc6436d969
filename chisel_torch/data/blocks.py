"""Small strata, such as matched pairs, in which a revealed row's arm gives away a masked row's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from chisel_torch.data.covariates import Schema, take
from chisel_torch.data.tabulate import Tabulator

#: A stratum is a block up to the first size always, and up to the second if it is under this share of all.
SMALL, _MIDDLING, _SMALL_SHARE = 12, 50, 1 / 40
#: With fewer blocks, a likeness of their rows could go unseen. The most rows that are looked at for one.
_FEWEST_TO_JUDGE, _JUDGED_ROWS = 30, 20_000
#: How often blocks that are unrelated to the covariates are taken to be related. That costs power only.
_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Blocks:
    """How a trial's units, which are rows or clusters, fall into strata.

    Attributes:
        stratum: each unit's.
        small: whether each unit's stratum is a block.
        traceable: whether covariates could point a score to the block of a revealed row.
    """

    stratum: np.ndarray
    small: np.ndarray
    traceable: bool

    @classmethod
    def of(cls, strata: np.ndarray, cluster: np.ndarray | None, x: Any, schema: Schema) -> "Blocks | None":
        """None if strata lie within clusters, which keep them together already."""
        if cluster is not None:
            first = np.unique(cluster, return_index=True)[1]
            if (strata[first][cluster] != strata).any():
                return None
            strata = strata[first]
        sizes = np.bincount(strata)[strata]
        small = (sizes > 1) & (sizes <= max(SMALL, min(_MIDDLING, _SMALL_SHARE * len(strata))))
        judged = cluster is None and schema.is_table and len(np.unique(strata[small])) >= _FEWEST_TO_JUDGE
        return cls(strata, small, bool(small.any()) and (not judged or _are_alike(strata, small, x, schema)))

    @property
    def block(self) -> np.ndarray | None:
        """A code for each unit that only those of one block share, or None if there is no block."""
        alone = self.stratum.max() + 1 + np.arange(len(self.small))
        return np.where(self.small, self.stratum, alone) if self.small.any() else None


def _are_alike(strata: np.ndarray, small: np.ndarray, x: Any, schema: Schema) -> bool:
    """Whether rows of one block resemble each other more than any two rows, in some column or in all."""
    rows = np.flatnonzero(small)
    rows = rows[np.argsort(strata[rows], kind="stable")[:_JUDGED_ROWS]]
    some = take(x, rows)
    z = Tabulator.fit(take(some, np.random.default_rng(0).permutation(len(rows))), schema)(some).clip(-2, 2)
    z = np.c_[z, np.abs(z)]
    z -= z.mean(axis=0)
    starts = np.flatnonzero(np.diff(strata[rows], prepend=-1))
    likeness = np.add.reduceat(z, starts) ** 2 - np.add.reduceat(z * z, starts)
    likeness = np.c_[likeness, likeness.sum(axis=1)]
    scores = likeness.sum(axis=0) / np.sqrt((likeness**2).sum(axis=0) + 1e-12)
    return bool(scores.max() > -ndtri(_FALSE_ALARMS / len(scores)))
