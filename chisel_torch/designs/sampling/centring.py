"""Take the level of each stratum out of the outcomes that are tested (docs/proofs.md, "Strata")."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chisel_torch.designs.sampling.base import Units
from chisel_torch.designs.sampling.blocks import is_block
from chisel_torch.statistics.outcomes import aipw_offset, stratum_levels

#: A large stratum is centred nearly in full, as its revealed arms tell something of its masked ones.
_MOST_SHRINKAGE = 4.0


@dataclass(frozen=True, eq=False)
class Centring:
    """The plain form, for a study with no strata: it takes nothing out."""

    units: Units

    @cached_property
    def always_needed(self) -> np.ndarray:
        """Whether each unit helps to centre others, even after it has left the mask."""
        return np.zeros(self.units.count, dtype=bool)

    def centred(
        self, residuals: np.ndarray, units: np.ndarray, chosen: np.ndarray, propensity: np.ndarray
    ) -> np.ndarray:
        """The residuals of the rows of ``units``, less what they owe to their strata.

        Args:
            chosen: the treated arm that each of those rows is tested under.
            propensity: each one's chance of that arm, against control.
        """
        return residuals


@dataclass(frozen=True, eq=False)
class StratumCentring(Centring):
    """Centres each unit by the arm means of the other units of its stratum.

    Attributes:
        stratum: each unit's.
        arm: each row's, from 0 for control.
        chances: each row's chance of each arm, (rows, arms).
    """

    stratum: np.ndarray
    arm: np.ndarray
    chances: np.ndarray

    @cached_property
    def always_needed(self) -> np.ndarray:
        """A block is centred only if the rest of it has every arm, whichever unit is left out."""
        rarest = self.units.means(self.chances.min(axis=1), np.arange(self.units.count))
        expected = rarest * np.bincount(self.stratum)[self.stratum]
        return is_block(self.stratum) & (expected > 2 - 1e-9)

    def centred(
        self, residuals: np.ndarray, units: np.ndarray, chosen: np.ndarray, propensity: np.ndarray
    ) -> np.ndarray:
        return self.centred_rows(residuals, self.units.rows_of(units), chosen, propensity)

    def centred_rows(
        self, residuals: np.ndarray, rows: np.ndarray, chosen: np.ndarray, propensity: np.ndarray
    ) -> np.ndarray:
        """The same, of any ``rows``, which need not be all of their units'."""
        units, owner, sizes = np.unique(self.units.of_rows(rows), return_inverse=True, return_counts=True)
        arm = np.bincount(owner, self.arm[rows]) / sizes
        small = is_block(self.stratum)[units]
        centred = ~small | self.always_needed[units]
        if not centred.any() or (arm[owner] != self.arm[rows]).any():
            return residuals
        levels = np.zeros((len(units), self.chances.shape[1]))
        levels[centred] = stratum_levels(
            (np.bincount(owner, residuals) / sizes)[centred],
            arm[centred].astype(int),
            levels.shape[1],
            self.stratum[units][centred],
            np.where(small, np.inf, _MOST_SHRINKAGE)[centred],
        )
        return residuals - aipw_offset(levels[owner, 0], levels[owner, chosen], propensity)


@dataclass(frozen=True, eq=False)
class ClusterCentring(Centring):
    """For rows within clusters of one arm each: a row is centred by its stratum's other clusters."""

    of_clusters: StratumCentring

    @cached_property
    def always_needed(self) -> np.ndarray:
        return self.of_clusters.units.per_row(self.of_clusters.always_needed)

    def centred(
        self, residuals: np.ndarray, units: np.ndarray, chosen: np.ndarray, propensity: np.ndarray
    ) -> np.ndarray:
        return self.of_clusters.centred_rows(residuals, units, chosen, propensity)
