"""A time to an event: who had the event, and the horizon at which the arms are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.identifiers import shown, words
from chisel_torch.columns.values import label
from chisel_torch.designs.columns import LEAVE_OUT, key, refuse
from chisel_torch.errors import InputError
from chisel_torch.statistics.censoring import LEAST_FOLLOWED, at_horizon
from chisel_torch.statistics.hazards import Timeline

MEASURES = ("survival", "rmst")
#: With fewer rows of an arm still followed, its curve at the horizon rests on next to nothing.
_FEWEST_FOLLOWED = 5
#: In a flag with such a name, 1 may stand for censoring rather than for the event.
_CENSORING = {"cens", "censor", "censored", "censoring", "cnsr", "alive", "survived", "lost"}


@dataclass(frozen=True)
class FollowUp:
    """What makes a study's outcome a follow-up time.

    Attributes:
        event: per row, whether its time ended in the event rather than in censoring.
        group: per row, its arm as it was assigned, even where arms are pooled. Each has its own hazards.
    """

    event: np.ndarray
    group: np.ndarray
    horizon: float
    measure: str

    @classmethod
    def of(
        cls, time: pd.Series, event: pd.Series, level: Any, horizon: Any, measure: str, arm: pd.Series | None
    ) -> "FollowUp":
        if measure not in MEASURES:
            raise InputError(f"measure is 'survival' or 'rmst', not {measure!r}.")
        if horizon is None:
            raise InputError(
                "A time to an event needs horizon= (--horizon): the time at which arms are compared, in the "
                "outcome's units. Choose it before you look at any curve."
            )
        if not (isinstance(horizon, Real) and 0 < float(horizon) < math.inf):
            raise InputError(f"The horizon must be a positive number, not {horizon!r}.")
        refuse(time, time < 0, "is negative", f"A follow-up time starts at 0: correct it, or {LEAVE_OUT}.")
        group = np.zeros(len(time), dtype=int)
        names = ["the study"]
        if arm is not None:
            codes, values = pd.factorize(arm)
            _, first, place = np.unique(
                [key(each) for each in values], return_index=True, return_inverse=True
            )
            group = place[codes]
            names = [f"the arm {label(values[k])!r}" for k in first]
        follow_up = cls(_events(event, level), group, float(horizon), measure)
        follow_up._check_horizon(time.to_numpy(), names)
        return follow_up

    def lost(self, time: np.ndarray) -> np.ndarray:
        """Whether each row was censored before the horizon."""
        return ~self.event & (time < self.horizon)

    def uncensored(self, time: np.ndarray) -> np.ndarray | None:
        """Each row's outcome at the horizon, if all are known."""
        return None if self.lost(time).any() else at_horizon(time, self.event, self.horizon, self.measure)

    def _check_horizon(self, time: np.ndarray, names: Sequence[str]) -> None:
        if not self.lost(time).any() and (time >= self.horizon).any():
            return
        groups = [self.group == k for k in range(len(names))]
        limits = [_longest_horizon(time[rows], self.event[rows]) for rows in groups]
        if (longest := min(limits)) < self.horizon:
            rows = groups[limits.index(longest)]
            unit = 10.0 ** (math.floor(math.log10(longest)) - 2) if longest else 1.0
            remedy = f"A horizon of at most {math.floor(longest / unit) * unit:.10g} would do."
            raise InputError(
                f"At the horizon {self.horizon:g}, only {(time[rows] >= self.horizon).sum():,} of the "
                f"{rows.sum():,} rows of {names[limits.index(longest)]} are still followed, too few to stand "
                f"for the rest. {remedy if longest else 'No horizon would do: it needs more rows.'}"
            )


def _longest_horizon(time: np.ndarray, event: np.ndarray) -> float:
    line = Timeline(time, event, np.ones(len(time)), math.inf)
    followed = np.exp(-line.before(line.hazard(line.lost), line.time)) >= LEAST_FOLLOWED
    return float(line.time[followed & (np.arange(len(time)) <= len(time) - _FEWEST_FOLLOWED)].max(initial=0))


def _events(column: pd.Series, level: Any) -> np.ndarray:
    """Whether each row had the event, which ``level`` names unless it is 1 or yes."""
    codes, values = pd.factorize(column)
    remedy = f"Fill it in, use missing_outcome='drop' (--missing-outcome drop), or {LEAVE_OUT}."
    refuse(column, codes < 0, "is missing", remedy)
    keys = np.array([key(value) for value in values])
    found = f"The {column.name} has {shown(column, sorted(map(label, values)))}"
    if len(set(keys)) > 2:
        raise InputError(
            f"{found}, but it needs one code for the event and one for censoring. Competing risks are not "
            "covered. Recode it: for a combined endpoint, give every kind of event one code."
        )
    if level is None and (words(column.name) & _CENSORING or not set(keys) <= {"0", "1"}):
        raise InputError(
            f"{found}, and which of them is the event cannot be told. Name it with event_level= "
            "(--event-level). In CDISC's CNSR it is 0."
        )
    event = keys == key(1 if level is None else level)
    if not event.any():
        raise InputError(
            f"{found}, so no row has the event {1 if level is None else level!r}. Check event_level= "
            "(--event-level)."
        )
    return event[codes]
