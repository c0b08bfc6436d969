"""A time to an event, which becomes one number a row by augmented censoring weights (IPCW)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.outcomes.base import Estimated, Outcome
from chisel_torch.designs.outcomes.follow_up import FollowUp
from chisel_torch.designs.outcomes.intervals import split_follow_up
from chisel_torch.designs.part import Method
from chisel_torch.errors import InputError
from chisel_torch.statistics.censoring import LEAST_FOLLOWED, augmented_ipcw

#: With more of a region's rows all but sure to be censored, its outcome is a model's guess.
_MOST_UNFOLLOWED = 0.25


@dataclass(frozen=True, eq=False)
class Survival(Outcome):
    """Survival at a horizon, or the restricted mean up to it. ``y`` is the follow-up time."""

    follow_up: FollowUp

    arguments: ClassVar[dict[str, str]] = {"event": "event"}
    # With any row censored the outcome is not binary, which rules the exact tests out by itself.
    allows = frozenset({Method.EXACT_TEST})
    name = "follow-up times"
    remedy_for_skew = "It needs more events."

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        level = given.options["event_level"]
        horizon = given.options["horizon"]
        measure = given.options["measure"]
        if "event" not in given.columns:
            if horizon is not None or level is not None or measure != "survival":
                raise InputError(
                    "horizon, measure and event_level are for a time to an event. Give event= (--event) too: "
                    "whether each time ended in the event, or was censored."
                )
            return None
        column = given.columns["outcome"]
        time = pd.Series(given.y, column.index, name=column.name)
        arm = given.columns.get("treatment")
        return cls(given.y, FollowUp.of(time, given.columns["event"], level, horizon, measure, arm))

    def doubts(self, context: Context) -> Iterator[str]:
        return split_follow_up(self.y, self.follow_up.event, context)

    def known(self) -> np.ndarray | None:
        return self.follow_up.uncensored(self.y)

    def estimated(self, rows: np.ndarray, context: Context) -> Estimated:
        follow_up = self.follow_up
        z = context.covariates.standardized(rows)
        group = follow_up.group[rows]
        values = np.full(len(self.y), np.nan)
        followed = np.full(len(self.y), np.nan)
        for each in np.unique(group):
            arm = rows[group == each]
            values[arm], followed[arm] = augmented_ipcw(
                self.y[arm],
                follow_up.event[arm],
                context.weight[arm],
                z[group == each],
                follow_up.horizon,
                follow_up.measure,
            )
        return Transformed(values, followed, follow_up.group)

    def limits(self) -> tuple[float, float]:
        return 0.0, self.follow_up.horizon if self.follow_up.measure == "rmst" else 1.0

    def recorded(self) -> dict[str, np.ndarray]:
        event = 1.0 * self.follow_up.event
        return {"outcome": self.y, "event": event, "censoring flag": 1.0 - event}

    def revealed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"event": self.follow_up.event[rows]}

    def digest(self) -> dict[str, Any]:
        return {"y": self.y, "follow_up": vars(self.follow_up)}

    def labelled(self, name: str) -> str:
        return f"{name}, a time to an event ({self.follow_up.measure} at {self.follow_up.horizon:g})"

    def facts(self, context: Context) -> dict[str, Any]:
        given = ["the arm"] if context.trial else []
        if context.covariates.is_table:
            given.append("the covariates")
        elif context.covariates.kinds:
            given.append("the covariates other than texts and images")
        return {
            "horizon": self.follow_up.horizon,
            "measure": self.follow_up.measure,
            "censored": int(self.follow_up.lost(self.y).sum()),
            "censoring_given": " and ".join(given),
        }


@dataclass(frozen=True, eq=False)
class Transformed(Estimated):
    """Censored times after the transformation.

    Attributes:
        followed: each row's chance of being followed to the horizon.
        group: each row's arm, as it was assigned.
    """

    followed: np.ndarray
    group: np.ndarray

    def _unfollowed(self, rows: np.ndarray) -> float:
        """The share of an arm's rows with little chance of being followed, in the arm where it is most."""
        group = self.group[rows]
        unfollowed = np.bincount(group, self.followed[rows] < LEAST_FOLLOWED)
        return float((unfollowed / np.bincount(group).clip(1)).max(initial=0.0))

    def inflation(self, rows: np.ndarray) -> float:
        """A row that could not be followed repeats what a model learned from the others, and adds no news."""
        return 1 / max(1 - self._unfollowed(rows), LEAST_FOLLOWED)

    def doubts(self, rows: np.ndarray) -> list[str]:
        share = self._unfollowed(rows)
        if share <= _MOST_UNFOLLOWED:
            return []
        return [
            f"In one arm, {share:.0%} of the subgroup had almost no chance of being followed to the "
            "horizon, so their outcome is a model's guess. Choose an earlier horizon."
        ]
