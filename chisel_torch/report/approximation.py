"""A plain rule that comes close to a set of rows. It only describes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chisel_torch.results.rule import Rule, Steps
from chisel_torch.scorers.rules.search import BoxSearch
from chisel_torch.scorers.rules.unimodal import rounded

#: A longer rule is no longer read at a glance.
_MOST_COLUMNS = 3


@dataclass(frozen=True)
class Approximation:
    """A rule that is not certified, and how it agrees with the rows that it stands for.

    Attributes:
        agreement: the share of all rows on which the two agree.
        covered: the share of those rows that meet the rule.
        precision: the share of the rows that meet it which are among them.
    """

    rule: Rule
    agreement: float
    covered: float
    precision: float


def approximate(
    x: Any, grids: Sequence[Steps], members: np.ndarray, weight: np.ndarray
) -> Approximation | None:
    """The box that disagrees on the fewest rows; None if none beats "everyone" or "no one"."""
    if not grids:
        return None
    positions = np.array([steps.positions(x) for steps in grids])
    gain = weight * (2.0 * members - 1)
    found = BoxSearch(grids, positions).best(gain, [], min(_MOST_COLUMNS, len(grids))).conditions
    conditions = []
    for j in found:
        others = np.all([gain != 0, *(rows for k, rows in found.items() if k != j)], axis=0)
        steps, at = rounded(grids[j], positions[j], gain * others)
        kept = BoxSearch([steps], at[None]).kept_steps(0, gain * others) * 1.0
        conditions.append(replace(steps, values=tuple(kept[:-1]), missing=kept[-1]).above(0.5))
    rule = Rule.intersection([Rule(tuple(conditions))])
    meets = np.all([gain != 0, *(each.admits(x) for each in rule.conditions)], axis=0)
    if not rule.conditions or gain @ meets <= max(gain.sum(), 0) + 0.01 * weight.sum():
        return None
    both = weight @ (meets & members)
    agree = weight @ (meets == members)
    return Approximation(rule, agree / weight.sum(), both / (weight @ members), both / (weight @ meets))
