"""Open a user's pickled objects that hold the library's own, such as a model that keeps revealed rows.

A pickle names a class by its module and holds its attributes, so it does not survive a move by itself.
"""

from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np

from chisel_torch.data.study import Study
from chisel_torch.designs.assignments.base import Assignment
from chisel_torch.designs.assignments.policy import Policy
from chisel_torch.designs.assignments.randomized import Randomized
from chisel_torch.designs.assignments.single_arm import SingleArm
from chisel_torch.designs.design import Design
from chisel_torch.designs.estimands.difference import Difference
from chisel_torch.designs.outcomes.observed import Observed
from chisel_torch.designs.outcomes.survival import Survival
from chisel_torch.designs.sampling.clusters import Clusters
from chisel_torch.designs.sampling.population import Population
from chisel_torch.designs.sampling.rows import SingleRows
from chisel_torch.designs.sampling.strata import Strata, Unstratified
from chisel_torch.designs.sampling.weights import EqualWeights, SurveyWeights

#: Where each class of a release is now, within the package.
_MOVED = {
    "core.completion.Completion": "storage.migrations.pickles.ReleasedOutcomes",
    "data.arms.Choice": "designs.assignments.policy.Choice",
    "data.blocks.Blocks": "storage.migrations.pickles.Attributes",
    "files.written.Written": "storage.migrations.pickles.Attributes",
    "data.follow_up.FollowUp": "designs.outcomes.follow_up.FollowUp",
    "scorers.base.FrozenOutcomes": "scorers.models.Outcomes",
    "scorers.models.FrozenOutcomes": "scorers.models.Outcomes",
    "scorers.base.row_weights": "scorers.targets.row_weights",
    "scorers.base.ModelReadout": "scorers.models.ModelReadout",
    "scorers.base.Outcomes": "scorers.models.Outcomes",
    "statistics.censoring.Completed": "statistics.censoring.TransformedTimes",
}


def moved_class(module: str, name: str) -> Any:
    """The class, function or method that a release had under this name, or None if it is still there."""
    cls, *method = name.split(".")
    place = _MOVED.get(f"{module}.{cls}".removeprefix("chisel_torch."))
    if place is None:
        return None
    home, _, cls = place.rpartition(".")
    return reduce(getattr, [cls, *method], import_module(f"chisel_torch.{home}"))


def reading_class(found: Any) -> Any:
    """What a pickle is to build in the place of a public class, whose attributes may have changed."""
    return ReleasedStudy if found is Study else found


class Attributes:
    """Stands for a private class that no fitted model calls."""

    def __new__(cls, *fields: Any) -> "Attributes":
        return super().__new__(cls)


class ReleasedStudy(Study):
    """Becomes a ``Study``, also from the attributes that one had before it had a design."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "design" not in state:
            self.design = _design_of(state)
        self.cluster_specs = {}
        self.order = self._content_order = np.arange(len(self.design.outcome.y))
        self.__class__ = Study  # type: ignore[assignment]


class ReleasedOutcomes:
    """What a release's ``Rows`` called for the outcomes of censored rows."""

    _study: Study
    known: np.ndarray | None

    def among(self, revealed: np.ndarray) -> np.ndarray:
        if self.known is not None:
            return self.known
        return self._study.design.outcome.estimated(revealed, self._study.context()).values


def _design_of(state: dict[str, Any]) -> Design:
    """The design of a study that a release pickled with optional fields."""
    y = state["y"]
    follow_up = state.get("follow_up")
    weights = state.get("weights")
    assignment: Assignment = SingleArm()
    if state.get("choice") is not None:
        assignment = Policy(state["treatment"], state["propensity"], state["choice"])
    elif state["treatment"] is not None:
        assignment = Randomized(state["treatment"], state["propensity"])
    return Design(
        outcome=Observed(y) if follow_up is None else Survival(y, follow_up),
        assignment=assignment,
        estimand=Difference(),
        units=SingleRows(len(y))
        if state["cluster"] is None
        else Clusters(state["cluster"], state["cluster_name"]),
        strata=Unstratified() if state["strata"] is None else Strata(state["strata"]),
        weights=EqualWeights(len(y)) if weights is None else SurveyWeights(len(y), weights),
        population=Population(tuple(state.get("_where", ())), state.get("_dropped", False)),
    )
