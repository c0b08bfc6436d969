"""A randomized trial of two arms, in which each row's chance of treatment is known by design."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.assignments.arms import Arms
from chisel_torch.designs.assignments.balance import Balance
from chisel_torch.designs.assignments.base import Assignment, Contrast
from chisel_torch.designs.assignments.shared_arms import shared_arms
from chisel_torch.designs.columns import groups
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import ALL_METHODS, Method


@dataclass(frozen=True, eq=False)
class Randomized(Assignment):
    """Treatment against control. Several treated arms count as one."""

    treatment: np.ndarray
    propensity: np.ndarray

    arguments: ClassVar[dict[str, str]] = {"treatment": "treatment"}
    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        if "treatment" not in given.columns:
            return None
        arms = Arms.of(given.columns["treatment"], given.options)
        n = len(given.y)
        unit = groups(given.columns["cluster"]) if "cluster" in given.columns else np.arange(n)
        strata = given.columns.get("strata")
        propensity = given.columns.get("propensity", given.options["propensity"])
        counted = 1.0 if given.counted is None else given.counted
        return cls.of(arms, arms.chances(propensity, strata, counted / np.bincount(unit)[unit]))

    @classmethod
    def of(cls, arms: Arms, chances: np.ndarray) -> Self:
        """From each row's arm and its chance of each, (rows, arms)."""
        return cls(1.0 * (arms.code > 0), chances[:, 1:].sum(axis=1))

    def permits(self, method: Method) -> bool:
        if method is Method.EXACT_TEST and np.ptp(self.propensity) > 0:
            return False
        return super().permits(method)

    def contrast(self, rows: np.ndarray, chosen: np.ndarray | None) -> Contrast:
        return Contrast.unweighted(len(rows), self.treatment[rows], self.propensity[rows])

    def stated_propensity(self, n: int) -> np.ndarray:
        return self.propensity

    def balances(self, sampled_rows: np.ndarray) -> dict[str, Balance]:
        """Each arm whose share must be checked, by the words that a refusal starts with."""
        return {"": Balance.of(self.treatment, self.propensity, sampled_rows)}

    def doubts(self, context: Context) -> list[str]:
        pooled = Balance.of(self.treatment, self.propensity, context.sampled_rows)
        if coarser := self._coarser_clusters(context):
            return [coarser]  # That explains a share that is off, and whatever else such rows have in common.
        strata = context.given.columns.get("strata") if context.given else None
        for start, balance in self.balances(context.sampled_rows).items():
            if strata is not None and (tilt := balance.tilt_of_strata(strata)):
                return [tilt]
            if mismatch := balance.sample_ratio_mismatch():
                followed = pooled.at_observed_share().followed_column(context.covariates)
                return [start + mismatch, *filter(None, [followed])]
            if context.stratum is not None and (spread := balance.spread_of_strata(context.stratum)):
                return [start + spread]  # Any column that goes with the strata would be blamed for it again.
        return list(filter(None, [pooled.followed_column(context.covariates)]))

    def _coarser_clusters(self, context: Context) -> str | None:
        """The reason, if the arm is constant over whole groups of the clusters that were declared."""
        if context.given is None or context.given.options["cluster"] is None or context.cluster is None:
            return None
        rows = context.sampled_rows
        shared = shared_arms(context.covariates, self.treatment, self.propensity, rows)
        return shared and (
            f"Clusters with the same {shared.described} are in the same arm, so they are not independent. "
            "Give that as cluster= (--cluster) in their place."
        )

    def overview(self) -> dict[str, str]:
        counts = f"{self.treatment.sum():,.0f} treated and {(1 - self.treatment).sum():,.0f} control"
        return {"Arms": f"{counts}; propensity {self.propensity.mean():.3g}"}

    def digest(self) -> dict[str, Any]:
        return {"treatment": self.treatment, "propensity": self.propensity}
