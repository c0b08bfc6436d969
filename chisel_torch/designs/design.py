"""A design: one part of each kind."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chisel_torch.designs.adjustment import Adjustment
from chisel_torch.designs.assignments.base import Assignment, Contrast
from chisel_torch.designs.comparison import WithCutoff, WithRest
from chisel_torch.designs.context import Context, Covariates
from chisel_torch.designs.estimands.base import Estimand
from chisel_torch.designs.guardrails import Guardrail, NoGuardrails
from chisel_torch.designs.outcomes.base import Outcome
from chisel_torch.designs.part import Method, Part
from chisel_torch.designs.sampling.base import Units
from chisel_torch.designs.sampling.blocks import Blocks
from chisel_torch.designs.sampling.centring import Centring
from chisel_torch.designs.sampling.population import Population
from chisel_torch.designs.sampling.strata import Unstratified
from chisel_torch.designs.sampling.weights import EqualWeights
from chisel_torch.errors import InputError, refuse_all

#: Checkpoints hold fingerprints, so the order of what they cover is fixed. The first names always count.
_ALWAYS_DIGESTED = ("y", "treatment", "propensity", "strata", "cluster")
_DIGESTED_NEXT = ("weights", "follow_up", "choice")


@dataclass(frozen=True, eq=False)
class Design:
    """All of a study apart from its covariates. A plain trial has the plain part of each kind.

    Attributes:
        outcome: what was measured.
        assignment: how treatment was assigned.
        estimand: what the cutoff is compared with.
        strata: the groups within which units were randomized.
        units: what is revealed, cut and tested as one: a row or a cluster.
        weights: what each row counts for.
        population: whom the rows stand for, where some were left out.
        guardrails: the other outcomes that must stay within limits.
        adjustment: the covariates that only adjust.
        comparison: what a region is compared with.
    """

    outcome: Outcome
    assignment: Assignment
    estimand: Estimand
    strata: Unstratified
    units: Units
    weights: EqualWeights
    population: Population
    guardrails: NoGuardrails = field(default_factory=NoGuardrails)
    adjustment: Adjustment = field(default_factory=Adjustment)
    comparison: WithCutoff = field(default_factory=WithCutoff)

    @property
    def parts(self) -> list[Part]:
        """Every part, in the order of the attributes."""
        return list(vars(self).values())

    def context(self, covariates: Covariates, outcome_name: str) -> Context:
        """What each part is told of a study with these ``covariates`` and this ``outcome_name``."""
        sampled = self.units.sampled_rows
        return Context(
            covariates=covariates,
            outcome_name=outcome_name,
            sampled_rows=sampled[self.weights.per_row[sampled] > 0],
            stratum=self.strata.codes,
            weight=self.weights.per_row,
            trial=self.assignment.trial,
            randomized=None if self.assignment.is_observational else self.assignment.treatment,
            cluster=self.units.clusters,
        )

    def permits(self, method: Method) -> bool:
        """Whether every part allows the ``method``."""
        return all(part.permits(method) for part in self.parts)

    def require(self, method: Method, remedy: str) -> None:
        """Refuse a ``method`` that some part does not allow, and give the ``remedy``."""
        if names := [part.name for part in self.parts if not part.permits(method)]:
            raise InputError(f"{method.value} takes no {' or '.join(names)}. {remedy}")

    @property
    def truncates(self) -> bool:
        """Whether a test that has failed may make later ones easier to pass."""
        return all(part.truncates for part in self.parts)

    def of_guardrail(self, guardrail: Guardrail) -> "Design":
        """The design of the one claim that a ``guardrail`` makes."""
        return replace(
            self, outcome=guardrail.outcome, estimand=guardrail.estimand, guardrails=NoGuardrails()
        )

    def against(self, sign: float) -> "Design":
        """The design for a claim of "above" (``sign`` +1) or of "below" (-1)."""
        outcome = self.outcome.against(sign, self.assignment.treatment)
        return self if outcome is self.outcome else replace(self, outcome=outcome)

    def versus(self, other: str) -> "Design":
        """The design for a comparison with the ``other``, "rest". With "cutoff", it stays as it is."""
        if other not in ("cutoff", "rest"):
            raise InputError(f"versus is 'cutoff' or 'rest', not {other!r}.")
        if other == "cutoff":
            return self
        obstacles = {
            "a relative effect. Leave scale out, to compare differences": self.estimand.is_relative,
            "a choice of arm. Compare one treated arm with control": self.assignment.labels,
            "guardrails, which are claims about the region alone. Leave them out": self.guardrails.each,
            "an estimated propensity, whose bias may differ. Give a cutoff": self.assignment.is_observational,
        }
        refuse_all(
            f"versus='rest' cannot be combined with {why}." for why, is_so in obstacles.items() if is_so
        )
        return replace(self, comparison=WithRest())

    def contrast(self, rows: np.ndarray, chosen: np.ndarray | None = None) -> Contrast:
        """These ``rows`` as a weighted trial: of all treated arms, or of each row's ``chosen`` one."""
        return self.weights.applied_to(self.assignment.contrast(rows, chosen), rows)

    def blocks(self, covariates: Covariates) -> Blocks:
        """The groups of units that must be revealed together, given the ``covariates`` that scores read."""
        within = self.units.blocks(self.strata.codes if self.assignment.trial else None)
        blocks = within or self.strata.blocks(self.units, self.assignment, covariates)
        return replace(blocks, cuts_reveal=False) if self.comparison.needs_the_rest else blocks

    def centring(self) -> Centring:
        """What takes the levels of the strata out of the tested outcome."""
        return self.strata.centring(self.units, self.assignment)

    def facts(self, context: Context) -> dict[str, Any]:
        """What the parts add to ``Result.settings``, given the ``context`` of the run."""
        return _merged(part.facts(context) for part in self.parts)

    def overview(self) -> dict[str, str]:
        """The lines that the parts add to a notebook's card."""
        return _merged(part.overview() for part in self.parts)

    def revealed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """What the parts show of these revealed ``rows``."""
        return _merged(part.revealed(rows) for part in self.parts)

    def digested(self) -> list[Any]:
        """The values that a fingerprint covers, in a fixed order."""
        found = _merged(part.digest() for part in self.parts)
        values = [found.pop(name, None) for name in _ALWAYS_DIGESTED]
        values += [found.pop(name) for name in _DIGESTED_NEXT if name in found]
        return values + sorted(found.items())


def _merged(mappings: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return {name: value for mapping in mappings for name, value in mapping.items()}
