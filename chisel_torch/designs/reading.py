"""Choose a design's parts from a study's arguments. A new part gets one line here."""

from collections.abc import Sequence
from typing import TypeVar

from chisel_torch.designs.adjustment import Adjustment
from chisel_torch.designs.assignments.base import Assignment
from chisel_torch.designs.assignments.observational import Observational
from chisel_torch.designs.assignments.policy import Policy
from chisel_torch.designs.assignments.randomized import Randomized
from chisel_torch.designs.assignments.single_arm import SingleArm
from chisel_torch.designs.context import Arguments
from chisel_torch.designs.design import Design
from chisel_torch.designs.estimands.base import Estimand
from chisel_torch.designs.estimands.difference import Difference
from chisel_torch.designs.estimands.relative import Relative
from chisel_torch.designs.guardrails import Guardrails, NoGuardrails
from chisel_torch.designs.outcomes.base import Outcome
from chisel_torch.designs.outcomes.capped import Capped
from chisel_torch.designs.outcomes.observed import Observed
from chisel_torch.designs.outcomes.proxied import Proxied
from chisel_torch.designs.outcomes.ratio import Ratio
from chisel_torch.designs.outcomes.survival import Survival
from chisel_torch.designs.outcomes.worst_case import WorstCase
from chisel_torch.designs.part import Part
from chisel_torch.designs.sampling.base import Units
from chisel_torch.designs.sampling.clusters import Clusters
from chisel_torch.designs.sampling.population import Population
from chisel_torch.designs.sampling.rows import SingleRows
from chisel_torch.designs.sampling.strata import Strata, Unstratified
from chisel_torch.designs.sampling.weights import EqualWeights, SomeRowsLeftOut, SurveyWeights
from chisel_torch.designs.sampling.within_clusters import RowsWithinClusters
from chisel_torch.errors import InputError

P = TypeVar("P", bound=Part)

# Of each kind, the first part that the arguments ask for is taken. The last is the plain one.
OUTCOMES: list[type[Outcome]] = [Ratio, Proxied, Capped, Survival, WorstCase, Observed]
ASSIGNMENTS: list[type[Assignment]] = [Observational, Policy, Randomized, SingleArm]
ESTIMANDS: list[type[Estimand]] = [Relative, Difference]
UNITS: list[type[Units]] = [RowsWithinClusters, Clusters, SingleRows]
STRATA: list[type[Unstratified]] = [Strata, Unstratified]
WEIGHTS: list[type[EqualWeights]] = [SurveyWeights, SomeRowsLeftOut, EqualWeights]
GUARDRAILS: list[type[NoGuardrails]] = [Guardrails, NoGuardrails]
_ALL: list[type[Part]] = [*ASSIGNMENTS, *OUTCOMES, *ESTIMANDS, *STRATA, *UNITS, *WEIGHTS]

#: For each argument that holds one value a row, what a message calls it.
ROLES = {"outcome": "outcome", "counts": "count"}
ROLES |= {name: role for part in _ALL for name, role in part.arguments.items()}
#: Those that may also be one number for all rows.
MAY_BE_CONSTANT = ("denominator", "label_chance")
#: The propensities that are given by a word, and not by a column's name.
NAMED_PROPENSITIES = ("constant", "estimate")
#: Two units to learn from, and two for a variance.
_FEWEST_UNITS = 4


def read_design(given: Arguments) -> Design:
    """The design that a study's arguments describe."""
    units = _first(UNITS, given)
    if units.count < _FEWEST_UNITS:
        raise InputError(
            f"There are too few {units.name}: {units.count}. A study needs {_FEWEST_UNITS} or more."
        )
    # A part may rely on the columns of those before it, which have been checked by then.
    return Design(
        units=units,
        strata=_first(STRATA, given),
        weights=_first(WEIGHTS, given),
        assignment=_first(ASSIGNMENTS, given),
        outcome=_first(OUTCOMES, given),
        estimand=_first(ESTIMANDS, given),
        population=Population.read(given),
        guardrails=_first(GUARDRAILS, given),
        adjustment=Adjustment.read(given),
    )


def _first(parts: Sequence[type[P]], given: Arguments) -> P:
    return next(found for part in parts if (found := part.read(given)) is not None)
