"""Whom a study's rows stand for, where some rows of its table were left out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from chisel_torch.designs.columns import codes_of
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import ALL_METHODS, Part
from chisel_torch.statistics.balance import difference_p_value

#: The share of sound trials that may be refused for their missing outcomes.
_FALSE_ALARMS = 0.005
#: A propensity with more distinct values is split into so many ranges, within which arms are compared.
_PROPENSITY_CELLS = 10


@dataclass(frozen=True)
class Population(Part):
    """By default, everyone whom the table stands for.

    Attributes:
        conditions: those that the rows were chosen by, in words that are safe to show.
        filters: the same conditions, as a region applies them.
        dropped_outcomes: whether rows were left out because their outcome is missing.
        unequal_loss: the reason to refuse the study, if the arms lost unequal shares in that way.
    """

    conditions: tuple[str, ...] = ()
    dropped_outcomes: bool = False
    unequal_loss: str | None = None
    filters: tuple[Any, ...] = ()

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self:
        return given.options.get("population", cls())

    def doubts(self, context: Context) -> list[str]:
        return [self.unequal_loss] if self.unequal_loss else []

    def facts(self, context: Context) -> dict[str, Any]:
        return {"dropped_outcomes": self.dropped_outcomes, "where": list(self.conditions) or None}

    def digest(self) -> dict[str, Any]:
        return {}


def unequal_loss(missing: np.ndarray, arm: np.ndarray, columns: Mapping[str, pd.Series]) -> str | None:
    """The reason, if the counts by arm refute that treatment does not change which outcomes are missing.

    Args:
        missing: whether each row's outcome is.
        arm: each row's, from 0 for control.
        columns: the study's, for its strata, propensity and clusters.
    """
    cell = np.zeros(len(arm), dtype=int)
    if "strata" in columns:
        cell = codes_of(columns["strata"]) + 1
    if "propensity" in columns:
        rank = codes_of(columns["propensity"]) + 1
        if rank.max() > _PROPENSITY_CELLS:
            rank = np.ceil(_PROPENSITY_CELLS * columns["propensity"].rank(pct=True).fillna(0)).to_numpy(int)
        cell = cell * (_PROPENSITY_CELLS + 1) + rank
    unit = codes_of(columns["cluster"]) + 1 if "cluster" in columns else np.arange(len(arm))
    # Of two arms, each is the other's rest, so one test does.
    compared = range(1, 2) if arm.max() == 1 else range(arm.max() + 1)
    least = min(difference_p_value(1.0 * missing, 1.0 * (arm == each), cell, unit) for each in compared)
    if least * len(compared) > _FALSE_ALARMS:
        return None
    shares = np.bincount(arm, missing) / np.bincount(arm).clip(1)
    treated = ", ".join(f"{share:.1%}" for share in shares[1:])
    return (
        f"The outcome is missing for {shares[0]:.1%} of the control rows, and for {treated} of the treated. "
        "So treatment changes which outcomes are missing, and dropping those rows can bias the effect. For "
        "a binary outcome, use missing_outcome='worst' (--missing-outcome worst). Otherwise, fill each gap "
        "with the worst value that it could have."
    )
