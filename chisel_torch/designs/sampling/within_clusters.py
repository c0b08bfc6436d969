"""A region of rows, where the rows of one cluster may depend on one another."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.columns import groups, one_row_of_each
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.sampling.blocks import Blocks, SmallBlocks, is_block
from chisel_torch.designs.sampling.rows import SingleRows
from chisel_torch.errors import InputError
from chisel_torch.statistics.balance import difference_p_value
from chisel_torch.statistics.groups import crossed, linked, mean_size, numbered

#: With fewer effective clusters in a region, Student's allowance no longer covers a skewed outcome.
FEWEST_CLUSTERS = 12
#: Those, and a few to learn from.
FEWEST_IN_A_STUDY = 16
#: The share of sound trials that may be refused for the sizes of their clusters.
_FALSE_ALARMS = 0.001
#: The share of clusters that have one arm, where arms were given to clusters. It allows for some errors.
_NEARLY_ALL = 0.9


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
        cluster = groups(given.columns["cluster"])
        if (count := int(cluster.max()) + 1) < FEWEST_IN_A_STUDY:
            raise InputError(
                f"There are too few clusters: {count}. Rows within them need {FEWEST_IN_A_STUDY} or more."
            )
        return cls(len(cluster), cluster)

    @property
    def sampled_rows(self) -> np.ndarray:
        return one_row_of_each(self.cluster)

    @property
    def clusters(self) -> np.ndarray:
        return self.cluster

    def blocks(self, stratum: np.ndarray | None) -> Blocks:
        return WholeClusters(self.count, self._with_small_strata(stratum), traceable=False)

    def _with_small_strata(self, stratum: np.ndarray | None) -> np.ndarray:
        """Each row's group. Clusters that share a small block, such as a matched pair, are one."""
        if stratum is None:
            return self.cluster
        part = crossed(stratum, self.cluster)
        is_small = is_block(stratum[one_row_of_each(part)])[part]
        return linked(self.cluster, numbered(np.where(is_small, stratum, np.nan)))

    def doubts(self, context: Context) -> Iterator[str]:
        """A mean over rows is no effect if treatment decides how many rows there are."""
        if context.randomized is None or (context.given and "denominator" in context.given.columns):
            return
        sizes = np.bincount(self.cluster)
        treated = np.bincount(self.cluster, context.randomized) / sizes
        has_one_arm = np.isin(treated, (0, 1))
        if has_one_arm[sizes > 1].sum() <= _NEARLY_ALL * (sizes > 1).sum():
            return
        cell = np.zeros_like(sizes) if context.stratum is None else context.stratum[self.sampled_rows]
        sizes, treated, cell = sizes[has_one_arm], treated[has_one_arm] == 1, cell[has_one_arm]
        if difference_p_value(np.log(sizes), 1.0 * treated, cell, np.arange(len(sizes))) < _FALSE_ALARMS:
            yield (
                f"The arm changes the number of rows: a treated cluster has {sizes[treated].mean():.3g} on "
                f"average, and a control one {sizes[~treated].mean():.3g}. The mean over rows is then a "
                "ratio of two totals, as revenue an order is. To ask about that ratio, add denominator=1 "
                "(--denominator 1). To ask about the total, give one row for each cluster."
            )

    def facts(self, context: Context) -> dict[str, Any]:
        return {"within_clusters": int(self.cluster.max()) + 1}

    def overview(self) -> dict[str, str]:
        return {"Clusters": f"{self.cluster.max() + 1:,}, with a subgroup of rows"}

    def digest(self) -> dict[str, Any]:
        return {"cluster": self.cluster, "within_clusters": True}


@dataclass(frozen=True, eq=False)
class WholeClusters(SmallBlocks):
    """A row that is cut stays hidden, as it would tell of the masked rows of its cluster."""

    cuts_reveal: bool = field(default=False, kw_only=True)

    fewest: ClassVar[int] = FEWEST_CLUSTERS

    def is_alone(self) -> np.ndarray:
        return np.zeros(self.n_units, dtype=bool)


@dataclass(frozen=True, eq=False)
class RepeatedRows(RowsWithinClusters):
    """Many clusters, whose rows mostly have the same covariates. A cut reveals such a cluster whole."""

    truncates = True

    def blocks(self, stratum: np.ndarray | None) -> Blocks:
        return ClustersOfTwins(self.count, self._with_small_strata(stratum), traceable=True)


@dataclass(frozen=True, eq=False)
class ClustersOfTwins(SmallBlocks):
    """A row that is cut is shown once its whole cluster has left."""

    fewest: ClassVar[int] = FEWEST_CLUSTERS

    @property
    def effective_share(self) -> float:
        """A test's minimum of 30 rows is then one of 15 clusters."""
        return min(2 / mean_size(self.block), 1.0)
