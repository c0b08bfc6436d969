"""Whom a study's rows stand for, where some rows of its table were left out."""

from dataclasses import dataclass
from typing import Any, Self

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import ALL_METHODS, Part


@dataclass(frozen=True)
class Population(Part):
    """By default, everyone whom the table stands for.

    Attributes:
        conditions: those that the rows were chosen by, in words that are safe to show.
        dropped_outcomes: whether rows were left out because their outcome is missing.
    """

    conditions: tuple[str, ...] = ()
    dropped_outcomes: bool = False

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self:
        return given.options.get("population", cls())

    def facts(self, context: Context) -> dict[str, Any]:
        return {"dropped_outcomes": self.dropped_outcomes, "where": list(self.conditions) or None}

    def digest(self) -> dict[str, Any]:
        return {}
