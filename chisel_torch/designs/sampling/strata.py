"""Strata: the groups within which units were randomized."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.assignments.base import Assignment
from chisel_torch.designs.columns import groups
from chisel_torch.designs.context import Arguments, Covariates
from chisel_torch.designs.part import ALL_METHODS, Method, Part
from chisel_torch.designs.sampling.base import Units
from chisel_torch.designs.sampling.blocks import Blocks, SmallBlocks, is_block
from chisel_torch.designs.sampling.centring import Centring, ClusterCentring, StratumCentring
from chisel_torch.designs.sampling.clusters import Clusters


@dataclass(frozen=True, eq=False)
class Unstratified(Part):
    """The plain part: each unit got its arm by itself.

    Attributes:
        codes: each row's stratum, or None if there are no strata.
    """

    codes: np.ndarray | None = None

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        return cls()

    def blocks(self, units: Units, assignment: Assignment, covariates: Covariates) -> Blocks:
        return Blocks(units.count)

    def centring(self, units: Units, assignment: Assignment) -> Centring:
        return Centring(units)

    def digest(self) -> dict[str, Any]:
        return {"strata": self.codes}


@dataclass(frozen=True, eq=False)
class Strata(Unstratified):
    """The number that is treated in each stratum may have been fixed, so its arms depend on one another."""

    codes: np.ndarray

    arguments: ClassVar[dict[str, str]] = {"strata": "stratum"}
    allows = ALL_METHODS - {Method.EXACT_TEST}
    name = "strata"

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        return cls(groups(given.columns["strata"])) if "strata" in given.columns else None

    def blocks(self, units: Units, assignment: Assignment, covariates: Covariates) -> Blocks:
        stratum = self._of_units(units, assignment)
        if stratum is None or not is_block(stratum).any():
            return Blocks(units.count)
        return SmallBlocks.of(stratum, units, covariates)

    def centring(self, units: Units, assignment: Assignment) -> Centring:
        stratum = self._of_units(units, assignment)
        if stratum is None:
            return Centring(units)
        arm, chances = assignment.arms_and_chances()
        if units.codes is None and units.clusters is not None:
            clusters = Clusters(units.clusters, None)
            of_clusters = self._of_units(clusters, assignment)
            if of_clusters is not None and (clusters.per_row(arm[clusters.sampled_rows]) == arm).all():
                return ClusterCentring(units, StratumCentring(clusters, of_clusters, arm, chances))
        return StratumCentring(units, stratum, arm, chances)

    def _of_units(self, units: Units, assignment: Assignment) -> np.ndarray | None:
        """Each unit's stratum. None if no arm was assigned, or if strata lie within units."""
        stratum = self.codes if units.codes is None else self.codes[units.sampled_rows]
        return stratum if assignment.trial and (units.per_row(stratum) == self.codes).all() else None

    def overview(self) -> dict[str, str]:
        return {"Strata": f"{self.codes.max() + 1:,}"}
