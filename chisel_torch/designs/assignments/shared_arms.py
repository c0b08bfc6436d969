"""Find the columns within whose values the arm is constant, as it is where whole clusters were randomized."""

import math
from collections.abc import Hashable, Iterator
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from chisel_torch.columns.values import listed
from chisel_torch.designs.context import Covariates
from chisel_torch.errors import DesignError
from chisel_torch.statistics.balance import cluster_evidences, evidence_of_neighbours
from chisel_torch.statistics.groups import crossed, numbered, pairs_within, sample_of

#: The share of sound trials in which such columns may be found.
_FALSE_ALARMS = 0.001
#: The log evidence in a sample of rows that earns a look at all of them.
_WORTH_A_LOOK = 3.0
#: The most candidates that get that look.
_MOST_LOOKS = 5
#: The most columns that are tried two at a time, and three at a time.
_MOST_PAIRED = 60
_MOST_IN_THREES = 10
#: So many columns fit the processor's cache.
_COLUMNS_AT_ONCE = 256
#: The fewest repeated values that make a column one of clusters. Fewer may be the cells of a factorial trial.
_FEWEST_CLUSTERS = 8
#: The same in each arm. With one, the column may be a dose or a variant that the other arm lacks.
_FEWEST_IN_AN_ARM = 2
#: The least share of a cluster's further rows that have its arm. It allows for some errors.
_LEAST_AGREEMENT = 0.9

Names = tuple[Hashable, ...]


class SharedArms(NamedTuple):
    """The ``names`` of one or more columns, and the grouping of all rows by them."""

    names: Names
    codes: np.ndarray

    @property
    def described(self) -> str:
        return " and ".join(map(repr, self.names))


def shared_arms(
    covariates: Covariates, arm: np.ndarray, chance: np.ndarray, rows: np.ndarray
) -> SharedArms | None:
    """The coarsest grouping by up to three columns in which the arm is constant, if there is one.

    Args:
        arm: 1 for each treated row of the study.
        chance: each one's chance of that.
        rows: those that are taken to be independent.
    """
    sample = sample_of(rows)
    screened = dict(_screened(covariates.every_column(sample), arm[sample], chance[sample]))
    best = None
    most = math.log(max(len(screened), 1) / _FALSE_ALARMS)
    for names in sorted(screened, key=lambda names: -screened[names])[:_MOST_LOOKS]:
        if screened[names] < _WORTH_A_LOOK:
            break
        columns = {name: numbered(covariates.column(name)) for name in names}
        codes = reduce(crossed, columns.values())
        evidence = cluster_evidences(codes[None, rows], arm[rows], chance[rows])[0]
        if evidence > most and _are_clusters(codes[rows], arm[rows]):
            if _has_a_derived(columns, arm):
                if set(names) <= set(covariates.kinds):
                    raise DesignError(
                        f"Together, the covariates {listed(names)} tell the arm, so one of them was not "
                        "measured before randomization. Leave it out (--exclude)."
                    )
                continue
            best = SharedArms(names, codes)
            most = evidence
    return best


def _screened(
    columns: dict[Hashable, np.ndarray], arm: np.ndarray, chance: np.ndarray
) -> Iterator[tuple[Names, float]]:
    """The log evidence for each column, and for each pair or three of those that repeat."""
    names = list(columns)
    repeating: dict[Hashable, np.ndarray] = {}
    for start in range(0, len(names), _COLUMNS_AT_ONCE):
        some = names[start : start + _COLUMNS_AT_ONCE]
        table = np.array([columns[name] for name in some])
        for name, evidence in zip(some, cluster_evidences(table, arm, chance).tolist(), strict=True):
            if evidence < _WORTH_A_LOOK or _are_clusters(numbered(columns[name]), arm):
                yield (name,), evidence
            # With a column that all but tells the arm, any pair would have a constant arm.
            if evidence < 0 and len(repeating) < _MOST_PAIRED:
                repeating[name] = numbered(columns[name])
    if len(repeating) < 2:
        return
    table = np.array(list(repeating.values()), dtype=np.int32).T.copy()
    for size in (1, 2) if len(repeating) <= _MOST_IN_THREES else (1,):
        for first in combinations(repeating, size):
            codes = reduce(crossed, (repeating[name] for name in first))
            evidences = evidence_of_neighbours(codes, table, arm, chance).tolist()
            for name, evidence in zip(repeating, evidences, strict=True):
                if name not in first:
                    # Of groupings that are the same, that with the fewest columns comes first.
                    yield tuple(each for each in repeating if each in (*first, name)), evidence / size


def _has_a_derived(columns: dict[Hashable, np.ndarray], arm: np.ndarray) -> bool:
    """Whether the arm and the other columns fix one, as a discount and a list price fix the price paid.

    A column of two values does not count, as two cities may simply take turns.
    """
    for name, codes in columns.items() if len(columns) > 1 else ():
        rest = reduce(crossed, (columns[other] for other in columns if other != name), arm.astype(int))
        if codes.max() > 1 and pairs_within(crossed(rest, codes)) > _LEAST_AGREEMENT * pairs_within(rest):
            return True
    return False


def _are_clusters(codes: np.ndarray, arm: np.ndarray) -> bool:
    """Whether nearly all groups have one arm, and each arm has several that repeat."""
    sizes = np.bincount(codes)
    treated = np.bincount(codes, arm)
    is_treated = 2 * treated > sizes
    strays = np.where(is_treated, sizes - treated, treated).sum()
    by_arm = np.bincount(is_treated[sizes > 1], minlength=2)
    are_enough = by_arm.min() >= _FEWEST_IN_AN_ARM and by_arm.sum() >= _FEWEST_CLUSTERS
    return bool(are_enough and strays <= (1 - _LEAST_AGREEMENT) * (sizes - 1).clip(0).sum())
