"""A region of covariate space: the rows that survive every cut."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch

from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.values import listed
from chisel_torch.data.arguments import as_column, as_one_key
from chisel_torch.data.covariates import Schema, table_of
from chisel_torch.data.study import Study
from chisel_torch.data.where import Filter
from chisel_torch.designs.columns import groups
from chisel_torch.errors import InputError
from chisel_torch.results.conditions import Condition
from chisel_torch.results.contents import as_stored
from chisel_torch.results.points import PointsScore
from chisel_torch.results.rule import BoxScore, Rule
from chisel_torch.results.scores import Evaluator, Frozen, Score, not_traceable, on_device
from chisel_torch.results.traceable import Membership
from chisel_torch.storage.records import stored

#: Arms whose scores are this close, as a share of the largest, tie. Rounding then cannot choose among them.
_ARM_TOLERANCE = 1e-4


def best_arms(scores: np.ndarray) -> np.ndarray:
    """Each row's highest of ``scores``, (rows, arms), by its place. Of arms that tie, the first."""
    tolerance = _ARM_TOLERANCE * np.abs(scores).max(axis=1, keepdims=True)
    return (scores >= scores.max(axis=1, keepdims=True) - tolerance).argmax(axis=1)


@stored("tie-break")
@dataclass(frozen=True)
class TieBreak(Frozen):
    """The paper's random tie-break: an extra uniform covariate, drawn by each unit's position."""

    seed: int

    def draw(self, n: int) -> np.ndarray:
        return np.random.default_rng(self.seed).random(n)

    def __call__(self, x: Any) -> np.ndarray:
        return self.draw(len(x))

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        raise not_traceable("breaks ties at random")


@stored("cut")
@dataclass(frozen=True)
class Cut:
    """A unit survives above the first score's band. Within that band, the next score decides."""

    scores: tuple[Score, ...]
    bands: tuple[tuple[float, float], ...]


@runtime_checkable
class _ReadsVectors(Protocol):
    """An encoder that takes its embeddings from these columns of a table."""

    vectors: tuple[Hashable, ...]


@stored("region")
@dataclass(frozen=True, repr=False)
class Region:
    """A subgroup, as a function from covariates to membership.

    Attributes:
        schema: the types of the covariates.
        cuts: None is the empty region, and no cuts at all is everyone.
        encoder: what turns texts and images into the columns that the cuts score.
        clustered: whether it is a region of whole clusters.
        cluster_name: the column that holds each row's cluster, or a list of those that together do.
        joined: a disjoint region that is joined to this one, as in cross-screening.
        arms: where arms were chosen, their labels, the control's first.
        arm_score: a score for each treated arm.
        cluster_specs: the records of those columns.
        where: the conditions that the study's rows were chosen by. A member must meet them too.
    """

    schema: Schema
    cuts: tuple[Cut, ...] | None
    encoder: Callable[[Any], pd.DataFrame] | None = None
    clustered: bool = False
    cluster_name: Any = None
    joined: "Region | None" = None
    arms: tuple[Any, ...] = ()
    arm_score: Score | None = None
    cluster_specs: dict[Hashable, ColumnSpec] = field(default_factory=dict)
    where: tuple[Filter, ...] = ()

    @classmethod
    def of(cls, study: Study, cuts: tuple[Cut, ...] | None, arm_score: Score | None = None) -> "Region":
        """The region of a ``study`` that survives these ``cuts``, with any ``arm_score`` that was frozen."""
        scores = [score for cut in cuts or () for score in cut.scores]
        return cls(
            schema=as_stored(study.source.schema, [*scores, *filter(None, [arm_score])]),
            cuts=cuts,
            encoder=study.encoder,
            clustered=study.design.units.codes is not None,
            cluster_name=study.cluster_name,
            arms=study.design.assignment.labels,
            arm_score=arm_score,
            cluster_specs=study.cluster_specs,
            where=study.design.population.filters,
        )

    def __repr__(self) -> str:
        if self.cuts is None:
            return "Region(empty)"
        return f"Region({self.rule.in_words() if self.rule else f'{len(self.cuts)} learned cuts'})"

    @property
    def rule(self) -> Rule | None:
        """The region as readable conditions, if it is a box, a points score or everyone; otherwise None."""
        if self.cuts is None or self.joined or (self.cuts and self.clustered):
            return None
        plain = [(cut.scores[0], cut.bands[0][1]) for cut in self.cuts if len(cut.scores) == 1]
        boxes = [score.above(threshold) for score, threshold in plain if isinstance(score, BoxScore)]
        points = [(score, threshold) for score, threshold in plain if isinstance(score, PointsScore)]
        if len(boxes) + len(points) < len(self.cuts) or any(score != points[0][0] for score, _ in points):
            return None
        rule = box = Rule.intersection(boxes)
        if points:
            rule = points[0][0].above(max(threshold for _, threshold in points), box)
        on_columns = {
            each.column for each in (*box.conditions, *rule.conditions) if isinstance(each, Condition)
        }
        if self.encoder is not None and not on_columns <= set(self.schema.kinds):
            return None  # A condition on one entry of an embedding tells a reader nothing.
        return replace(rule, where=self.where).in_terms_of(self.schema.specs)

    @property
    def columns(self) -> list[Hashable]:
        """The columns of a DataFrame that membership depends on."""
        if self.cuts is None:
            return []
        rule = self.rule
        encoded = self.schema.media if self.cuts and self.encoder is not None else {}
        vectors = self.encoder.vectors if encoded and isinstance(self.encoder, _ReadsVectors) else ()
        scored = self.schema.kinds if rule is None else [*rule.columns, *encoded, *vectors]
        return list(dict.fromkeys([*(each.column for each in self.where), *scored]))

    @property
    def specs(self) -> dict[Hashable, ColumnSpec]:
        """The records of those columns, by which new rows are read."""
        return {each.column: each.spec for each in self.where} | {
            name: self.schema.specs[name] for name in self.columns if name in self.schema.specs
        }

    def without_where(self) -> "Region":
        """The region for rows that are known to meet the study's ``where=``, and may lack its columns."""
        return replace(self, where=(), joined=self.joined and self.joined.without_where())

    def _eligible(self, x: Any, cluster: Any) -> tuple[np.ndarray, Any, Any]:
        """Whether each row meets ``where``; and the covariates and any clusters of those that do."""
        table = table_of(x)
        absent = [each.column for each in self.where]
        if table is None or (absent := table.absent(absent)):
            raise InputError(
                f"The study kept only some rows, by {listed(dict.fromkeys(absent))}, and these rows have no "
                "such column. Add it. If all of them meet that condition, or you mean to go beyond the "
                "guarantee, use region.without_where() (--ignore-where)."
            )
        meets = np.all(
            [each.holds(table.as_recorded({each.column: each.spec})[each.column]) for each in self.where],
            axis=0,
        )
        if cluster is not None:
            cluster = as_column(as_one_key(cluster), "cluster", len(table), None)[meets]
        return meets, table.rows(meets), cluster

    def contains(self, x: Any, cluster: Any = None, *, device: Any = None) -> np.ndarray:
        """Whether each row is in the region.

        Args:
            x: covariates like the study's. The columns of a DataFrame are matched by name.
            cluster: for a study of clusters, each row's cluster; by default, the column of the same name.
            device: where networks and encoders run, such as "cuda". Membership is the same on any.
        """
        if self.where and self.cuts is not None:
            inside, eligible, cluster = self._eligible(x, cluster)
            inside[inside] = self.without_where().contains(eligible, cluster, device=device)
            return inside
        rows = self.schema.conform(x, [name for name in self.columns if name in self.schema.kinds])
        if not self.cuts or not len(rows):
            return np.full(len(rows), self.cuts is not None)
        inside = self._survivors(self._evaluator(rows, device), self._units(x, cluster, len(rows)), device)
        return inside | (self.joined.contains(x, cluster, device=device) if self.joined else False)

    def best_arm(self, x: Any, cluster: Any = None, *, device: Any = None) -> np.ndarray:
        """With ``choose_arm``, the label of each row's arm: the control's for a row outside the region.

        What is certified is this policy's gain over control, not that a row's arm is its best.

        Args:
            x: covariates like the study's. All its columns are needed, even for a box.
            cluster: as for ``contains``.
            device: as for ``contains``.
        """
        if not self.arms or (self.cuts is not None and self.arm_score is None):
            raise InputError("No arm was chosen in this run. That needs a Study with choose_arm=True.")
        labels = pd.Series(self.arms).to_numpy()
        if self.where and self.cuts is not None:
            meets, eligible, cluster = self._eligible(x, cluster)
            arms = labels[np.zeros(len(meets), dtype=int)]
            arms[meets] = self.without_where().best_arm(eligible, cluster, device=device)
            return arms
        rows = self.schema.conform(x, [] if self.cuts is None else None)
        if self.arm_score is None or not len(rows):
            return labels[np.zeros(len(rows), dtype=int)]
        evaluator = self._evaluator(rows, device)
        chosen = np.zeros(len(rows), dtype=int)
        unit = self._units(x, cluster, len(rows)) if self.cuts else np.arange(len(rows))
        inside = np.flatnonzero(self._survivors(evaluator, unit, device))
        score = self.arm_score if device is None else on_device(self.arm_score, device)
        chosen[inside] = 1 + best_arms(evaluator(score, inside, len(labels) - 1))
        elsewhere = self.joined.best_arm(x, cluster, device=device) if self.joined else labels[chosen]
        return np.where(chosen > 0, labels[chosen], elsewhere)

    def to_module(self) -> torch.nn.Module:
        """For array covariates, a module from a tensor of rows to a bool tensor, as ``contains`` gives.

        It has its own copy of every weight, moves with ``.to(device)``, and passes ``torch.export``.
        """
        if self.schema.form not in ("array", "tensor"):
            raise InputError(
                "to_module needs a study whose covariates were one array or tensor. Use region.contains, or "
                "for a box, region.rule.to_sql()."
            )
        if self.cuts and self.clustered:
            raise not_traceable("is one of whole clusters")
        if self.cuts and self.encoder is not None:
            raise not_traceable("uses an encoder or a collate_fn")
        parts = (self, self.joined) if self.joined else (self,)
        module = Membership(tuple(part.cuts for part in parts if part.cuts is not None))
        # Any score that torch cannot compute is refused now.
        module(torch.zeros(2, *self.schema.shape, device="cpu"))
        return module

    def _evaluator(self, rows: Any, device: Any) -> Evaluator:
        if self.encoder is not None:
            rows = (self.encoder if device is None else on_device(self.encoder, device))(rows)
        return Evaluator(rows)

    def _survivors(self, evaluator: Evaluator, unit: np.ndarray, device: Any) -> np.ndarray:
        inside = np.ones(unit.max() + 1, dtype=bool)
        for cut in self.cuts or ():
            undecided = inside.copy()
            for score, (low, high) in zip(cut.scores, cut.bands, strict=True):
                moved = score if device is None else on_device(score, device)
                values = _unit_scores(moved, evaluator, unit, undecided)
                inside[undecided] = values > high
                undecided[undecided] = (values >= low) & (values <= high)
        return inside[unit]

    def clusters_in(self, x: Any) -> pd.DataFrame | None:
        """The columns of the rows ``x`` that name their clusters, if they have those."""
        table = table_of(x) if self.cluster_specs else None
        if table is None or table.absent(self.cluster_specs):
            return None
        return table.as_recorded(self.cluster_specs).reset_index(drop=True)

    def _units(self, x: Any, cluster: Any, n: int) -> np.ndarray:
        if not self.clustered:
            return np.arange(n)
        if cluster is None:
            cluster = self.clusters_in(x)
        if cluster is None:
            named = f"Add the column {listed(self.cluster_specs)}, or pass" if self.cluster_specs else "Pass"
            raise InputError(
                f"This region is one of whole clusters, and these rows have none. {named} cluster= with each "
                "row's. If each row is a cluster of its own, pass cluster=range(len(x))."
            )
        return groups(as_column(as_one_key(cluster), "cluster", n, None))


def members_among(region: Region, x: Any, unit: np.ndarray) -> np.ndarray:
    """As ``contains``, for rows of the run's own study, which need no check and are already encoded."""
    return region._survivors(Evaluator(x), np.unique(unit, return_inverse=True)[1], None)


def _unit_scores(score: Score, evaluator: Evaluator, unit: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mean score of the rows of each wanted unit."""
    if isinstance(score, TieBreak):
        return score.draw(len(wanted))[wanted]
    rows = np.flatnonzero(wanted[unit])
    sums = np.bincount(unit[rows], evaluator(score, rows), len(wanted))
    return sums[wanted] / np.bincount(unit)[wanted]
