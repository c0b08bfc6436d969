"""The arms of a trial, and each row's chance of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.identifiers import shown
from chisel_torch.columns.values import label, listed
from chisel_torch.designs.columns import LEAVE_OUT, as_numbers, key, refuse, stratum_named, without_gaps
from chisel_torch.errors import InputError

#: Chances that are written to two places may sum to this.
_MOST_TOTAL = 1.02


@dataclass(frozen=True)
class Arms:
    """A control and the treated arms that are compared with it.

    Attributes:
        labels: as the data have them, the control's first.
        code: each row's place among those, or -1 for a row of another arm.
        keys: for each place, the keys of the labels that it pools.
    """

    labels: tuple[Any, ...]
    code: np.ndarray
    keys: tuple[frozenset[str], ...]

    @classmethod
    def of(cls, column: pd.Series, options: Mapping[str, Any]) -> "Arms":
        """The arms that a study's options name. Unless one is to be chosen, the treated are pooled."""
        choose = options["choose_arm"]
        if not isinstance(choose, bool | np.bool_):
            raise InputError("choose_arm is True or False. The arms' chances go in propensity=.")
        codes, values = pd.factorize(column)
        refuse(column, codes < 0, "is missing", without_gaps(column))
        keys = [key(value) for value in values]
        treated, control = _sides(
            column, values, options.get("treated"), options.get("control"), bool(choose)
        )
        if choose and len(treated) < 2:
            raise InputError(
                f"choose_arm needs two or more treated arms, and the {column.name} gives one. Name more "
                "(--treated), or leave choose_arm out."
            )
        groups = [control, *([each] for each in treated)] if choose else [control, treated]
        place = {each: k for k, group in enumerate(groups) for each in group}
        return cls(
            labels=tuple(_plain(values[keys.index(group[0])]) for group in groups),
            code=np.array([place.get(each, -1) for each in keys])[codes],
            keys=tuple(map(frozenset, groups)),
        )

    def chances(self, given: Any, strata: pd.Series | None, weight: np.ndarray) -> np.ndarray:
        """Each row's chance of each arm, (rows, arms). ``weight`` is one over the size of its cluster."""
        shape = len(self.code), len(self.labels)
        if given is None:
            raise InputError(
                "A treatment needs a propensity: its probability by design, as a number, a value per row, or "
                "'constant' for the observed share. If treatment was not randomized, give 'estimate'."
            )
        if isinstance(given, Mapping):
            return np.broadcast_to(self._stated(given), shape)
        if isinstance(given, str):
            if given != "constant":
                raise InputError(
                    f"The propensity {given!r} is not a number, a column, 'constant' or 'estimate'."
                )
            return self._observed(strata, weight)
        if len(self.labels) > 2:
            raise InputError(
                "With choose_arm, each arm needs its own chance. Give the propensity as a mapping from arm "
                "to probability (--propensity A=0.5,B=0.25,C=0.25), or 'constant' for the observed shares."
            )
        if isinstance(given, pd.Series):
            values = as_numbers(given)
            remedy = f"It must lie between 0 and 1: correct it, or {LEAVE_OUT}."
            refuse(given, ~((values > 0) & (values < 1)), "is missing, 0, 1 or beyond", remedy)
        elif 0 < given < 1:
            values = np.full(shape[0], float(given))
        else:
            raise InputError(f"The propensity is {given}, but it must lie strictly between 0 and 1.")
        return np.c_[1 - values, values]

    def _stated(self, given: Mapping[Any, Any]) -> np.ndarray:
        stated = {key(arm): chance for arm, chance in given.items()}
        if absent := sorted(frozenset().union(*self.keys) - set(stated)):
            raise InputError(f"The propensity has no chance for the arm {listed(absent)}. Give each its own.")
        if not all(isinstance(each, Real) and 0 < float(each) < 1 for each in stated.values()) or (
            sum(stated.values()) > _MOST_TOTAL
        ):
            raise InputError(
                f"The arms' chances are {listed(stated.values())}. Each must lie between 0 and 1, and their "
                "sum must not pass 1."
            )
        chances = np.array([sum(stated[each] for each in sorted(keys)) for keys in self.keys], dtype=float)
        return chances / chances.sum()

    def _observed(self, strata: pd.Series | None, weight: np.ndarray) -> np.ndarray:
        block = np.zeros(len(self.code), dtype=int) if strata is None else pd.factorize(strata)[0]
        counts = [np.bincount(block, weight * (self.code == k)) for k in range(len(self.labels))]
        shares = np.column_stack(counts) / np.bincount(block, weight)[:, None]
        if strata is not None and (lone := (shares.min(axis=1) < 1e-9)[block]).any():
            raise InputError(
                f"In {stratum_named(strata, lone)}, an arm has no rows, so the "
                f"propensity there is 0 or 1. Merge those strata, or {LEAVE_OUT}."
            )
        return shares[block]


def _sides(
    column: pd.Series, values: Any, treated: Any, control: Any, choose: bool
) -> tuple[list[str], list[str]]:
    """The keys of the treated arms and of the control. A side that is not named is the rest."""
    keys = {key(value) for value in values}
    found = shown(column, [label(value) for value in values])

    def named(arms: Any) -> list[str]:
        if arms is None:
            return []
        arms = arms if isinstance(arms, list | tuple | set) else [arms]
        if unknown := [arm for arm in arms if key(arm) not in keys]:
            raise InputError(f"The {column.name} has no arm {listed(unknown)}. Its arms are {found}.")
        return sorted({key(arm) for arm in arms})

    ones = named(treated)
    zeros = named(control)
    if not ones and not zeros and keys <= {"0", "1"}:
        ones = sorted(keys & {"1"})
    elif not ones and not zeros and choose and "0" in keys:
        zeros = ["0"]
    elif both := set(ones) & set(zeros):
        raise InputError(f"The arm {listed(both)} is given as both treated and control.")
    if ones and zeros:
        return ones, zeros
    rest = sorted(keys - {*ones, *zeros})
    if len(keys) < 2 or not rest:
        raise InputError(f"The {column.name} leaves no arm to compare with: it has {found}.")
    if len(rest) > 1 and not (choose and zeros):
        missing = "treated (--treated), and control if there are three"
        if ones or choose:
            missing = "control (--control)"
        raise InputError(f"The {column.name} has the arms {found}. Say which is {missing}.")
    return ones or rest, zeros or rest


def _plain(value: Any) -> Any:
    """A label in a form that a saved run can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) else label(value)
