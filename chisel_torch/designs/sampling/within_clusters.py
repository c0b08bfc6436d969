"""A region of rows, where the rows of one cluster may depend on one another."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.columns import groups, one_row_of_each
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import refuse_beside
from chisel_torch.designs.sampling.blocks import Blocks, SmallBlocks
from chisel_torch.designs.sampling.rows import SingleRows
from chisel_torch.errors import InputError

#: With fewer effective clusters in a region, Student's allowance no longer covers a skewed outcome.
FEWEST_CLUSTERS = 12
#: Those, and a few to learn from.
_FEWEST_IN_A_STUDY = 16


@dataclass(frozen=True, eq=False)
class RowsWithinClusters(SingleRows):
    """Each row counts equally and is cut by itself, but only whole clusters are revealed and independent."""

    cluster: np.ndarray

    allows = frozenset()
    truncates = False
    name = "rows within clusters"

    @classmethod
    def read(cls, given: Arguments) -> Self | None:  # type: ignore[override]
        if not given.options["within_clusters"]:
            return None
        if "cluster" not in given.columns:
            raise InputError("within_clusters needs each row's cluster. Give it as cluster= (--cluster).")
        refuse_beside(
            given,
            "A subgroup of rows within clusters",
            strata="If the strata are the clusters, leave them out and give each row's propensity.",
        )
        cluster = groups(given.columns["cluster"])
        if (count := int(cluster.max()) + 1) < _FEWEST_IN_A_STUDY:
            raise InputError(
                f"There are too few clusters: {count}. Rows within them need {_FEWEST_IN_A_STUDY} or more."
            )
        return cls(len(cluster), cluster)

    @property
    def sampled_rows(self) -> np.ndarray:
        return one_row_of_each(self.cluster)

    @property
    def clusters(self) -> np.ndarray:
        return self.cluster

    def blocks(self) -> Blocks:
        return WholeClusters(self.count, self.cluster, traceable=False)

    def doubts(self, context: Context) -> list[str]:
        return []

    def facts(self, context: Context) -> dict[str, Any]:
        return {"within_clusters": int(self.cluster.max()) + 1}

    def overview(self) -> dict[str, str]:
        return {"Clusters": f"{self.cluster.max() + 1:,}, with a subgroup of rows"}

    def digest(self) -> dict[str, Any]:
        return {"cluster": self.cluster, "within_clusters": True}


@dataclass(frozen=True, eq=False)
class WholeClusters(SmallBlocks):
    """A row that is cut stays hidden, as it would tell of the masked rows of its cluster."""

    cuts_reveal: ClassVar[bool] = False
    fewest: ClassVar[int] = FEWEST_CLUSTERS
