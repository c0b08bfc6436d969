"""Guardrails: other outcomes, each of which must stay within a limit in the region."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from chisel_torch.designs.columns import as_numbers, refuse
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.estimands.difference import Difference
from chisel_torch.designs.outcomes.observed import Observed
from chisel_torch.designs.part import ALL_METHODS, Part, refuse_beside
from chisel_torch.errors import InputError

_FORM = re.compile(r"\s*(.+?)\s*([<>])=?\s*(\S+)\s*", re.DOTALL)


class Limit(NamedTuple):
    """The effect on a column, or with one arm its mean, must be "below" or "above" a cutoff."""

    name: Hashable
    direction: str
    cutoff: float

    @classmethod
    def parse(cls, text: Any) -> "Limit":
        found = _FORM.fullmatch(text) if isinstance(text, str) else None
        try:
            cutoff = float(found[3]) if found else math.nan
        except ValueError:
            cutoff = math.nan
        if not (found and math.isfinite(cutoff)):
            raise InputError(
                f'A guardrail has the form "COLUMN < NUMBER" or "COLUMN > NUMBER", not {text!r}. '
                "The number is in the column's own units, so two points of a rate are 0.02."
            )
        return cls(found[1].strip("\"'`"), "below" if found[2] == "<" else "above", cutoff)


class Guardrail(NamedTuple):
    """A limit, with the outcome and the estimand that it is about."""

    limit: Limit
    outcome: Observed
    estimand: Difference = Difference()


@dataclass(frozen=True, eq=False)
class NoGuardrails(Part):
    """The plain part: the outcome is the only claim."""

    each: tuple[Guardrail, ...] = ()

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        return cls()

    def recorded(self) -> dict[str, np.ndarray]:
        """As for an outcome: none of these may be a covariate."""
        return {f"guardrail {each.limit.name!r}": each.outcome.y for each in self.each}

    def by_name(self) -> dict[Hashable, np.ndarray]:
        """The outcome of each, by the name of its column."""
        return {each.limit.name: each.outcome.y for each in self.each}

    def digest(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, eq=False)
class Guardrails(NoGuardrails):
    """One region is certified for the outcome and for all of these at once."""

    allows = frozenset()
    truncates = False
    name = "guardrails"

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        if not given.guardrails:
            return None
        refuse_beside(given, "A guardrail", choose_arm="Compare one treated arm with control.")
        found = []
        for limit, column in given.guardrails:
            y = as_numbers(column)
            remedy = (
                "Fill in the value that counts against the claim, as leaving rows out by it would void that."
            )
            refuse(column, ~np.isfinite(y), "is missing or infinite", remedy)
            if not np.ptp(y):
                raise InputError(
                    f"The {column.name} is {y[0]:g} in every row, so no test can judge it. Leave it out."
                )
            guardrail = Guardrail(limit, Observed(y))
            sign = 1.0 if limit.direction == "above" else -1.0
            try:
                guardrail.estimand.check_cutoff(
                    limit.cutoff, sign, guardrail.outcome.limits(), "treatment" in given.columns
                )
            except InputError as error:
                raise InputError(f"The {column.name} cannot be tested. {error}") from None
            found.append(guardrail)
        return cls(tuple(found))

    def facts(self, context: Context) -> dict[str, Any]:
        return {"guardrails": [each.limit._asdict() for each in self.each]}

    def overview(self) -> dict[str, str]:
        return {"Guardrails": ", ".join("{} {} {:g}".format(*each.limit) for each in self.each)}

    def digest(self) -> dict[str, Any]:
        return {"guardrails": [[list(each.limit), each.outcome.y] for each in self.each]}
