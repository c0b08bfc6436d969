"""Check that the arms look assigned as stated. Nothing here reads an outcome.

Each check is a likelihood ratio against the stated design. By Markov's inequality it passes ``1 / p`` in at
most a share ``p`` of sound trials, at any size, and blocks only make that rarer.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from chisel_torch.data.covariates import Schema, as_array, numbers, take
from chisel_torch.data.design import stratum_named
from chisel_torch.errors import InputError
from chisel_torch.files.values import CATEGORY, DATE, NUMBER, listed

#: How many sound trials may fail each of the two checks of columns, and how many may be refused for strata.
_FALSE_ALARMS, _FALSE_REFUSALS = 0.004, 1e-5
#: The shifts in the log odds of treatment that a group of rows is tried for, and the weight of each.
_TILTS = np.array([0.0, *(sign * 2.0**power for power in range(-4, 4) for sign in (-1, 1))])
_TILT_WEIGHTS = np.log(np.r_[0.5, np.full(len(_TILTS) - 1, 0.5 / (len(_TILTS) - 1))])
#: The chance that a row of an undeclared cluster has the arm of the one before.
_SAME_ARM = 0.98
#: The most cells that are checked, and the fewest repeated values in each arm that make a column a cluster.
_MOST_CELLS, _FEWEST_CLUSTERS = 3_000_000, 4


def _tilt_evidence(cell: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each cell, the log evidence that its rows are not treated at their stated chances."""
    size, treated, expected = (np.bincount(cell, each)[:, None] for each in (np.ones(len(arm)), arm, chance))
    ratios = _TILTS * treated - size * np.log1p(expected / size.clip(1) * np.expm1(_TILTS))
    return logsumexp(ratios + _TILT_WEIGHTS, axis=1)


def _combined(evidence: np.ndarray) -> float:
    """The evidence that all cells are off, or that one is."""
    return float(np.logaddexp(evidence.sum(), logsumexp(evidence) - math.log(len(evidence))) - math.log(2))


def _cluster_evidence(codes: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> float:
    """The log evidence that rows with one code were given one arm."""
    # In the file's own order, a table that is sorted by arm would seem to be of clusters.
    shuffled = np.random.default_rng(0).permutation(len(codes))
    order = shuffled[np.argsort(codes[shuffled], kind="stable")]
    codes, arm, chance = codes[order], arm[order], chance[order]
    repeats = np.flatnonzero((codes[1:] == codes[:-1]) & (codes[1:] >= 0)) + 1
    stated = np.where(arm == 1, chance, 1 - chance)[repeats]
    return float(np.log(np.where(arm[repeats] == arm[repeats - 1], _SAME_ARM, 1 - _SAME_ARM) / stated).sum())


@dataclass(frozen=True)
class Assignment:
    """The arms and their stated chances, at ``rows``: one row of each cluster, or else all."""

    arm: np.ndarray
    chance: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, treatment: np.ndarray, propensity: np.ndarray, cluster: np.ndarray | None) -> "Assignment":
        rows = np.arange(len(treatment)) if cluster is None else np.unique(cluster, return_index=True)[1]
        return cls(treatment[rows], propensity[rows], rows)

    def overall(self) -> Iterator[str]:
        if abs((self.arm - self.chance).sum()) > 4 * np.sqrt(self.chance @ (1 - self.chance)) + 1:
            yield (
                f"The stated propensity is {self.chance.mean():.3f}, but a share of {self.arm.mean():.3f} is "
                "treated. A wrong propensity biases the effect. Check the design; with three arms, give the "
                "chance of treatment among the two that are compared."
            )

    def check_strata(self, strata: np.ndarray, given: pd.Series) -> None:
        cell = strata[self.rows]
        evidence = _tilt_evidence(cell, self.arm, self.chance)
        if _combined(evidence) > -math.log(_FALSE_REFUSALS):
            worst = cell == evidence.argmax()
            named = stratum_named(given, strata == evidence.argmax())
            raise InputError(
                "Within strata, the stated propensity is not the treated share: in "
                f"{named} it is {self.chance[worst].mean():.3g}, but "
                f"{self.arm[worst].sum():.0f} of {worst.sum()} are treated. That biases the effect. Give "
                "each row its own propensity, or 'constant' for the share in each stratum (--propensity "
                "constant)."
            )

    def covariates(self, x: Any, schema: Schema, others: pd.DataFrame | None) -> Iterator[str]:
        """Doubts about the columns. Those of ``others``, which are no covariates, can only be clusters."""
        kinds = {name: kind for name, kind in schema.columns.items() if kind in (NUMBER, DATE, CATEGORY)}
        width = len(kinds) + (0 if others is None else others.shape[1])
        if not width:
            return
        bar = math.log(width / _FALSE_ALARMS)
        some = np.arange(0, len(self.rows), -(-len(self.rows) // max(_MOST_CELLS // width, 2000)))
        table = _as_table(take(x, self.rows[some])) if kinds else None
        values = (
            {name: _values(table[name], kind) for name, kind in kinds.items()} if table is not None else {}
        )
        whole = {name: x[name] for name in kinds} if isinstance(x, pd.DataFrame) else {}
        whole |= {} if others is None else dict(others.items())
        if (cluster := self._cluster(values, whole, some, bar)) is not None:
            yield (
                f"Rows with the same {cluster!r} are in the same arm, so they seem to be one cluster or one "
                "person, and are not independent. Declare that column with cluster= (--cluster)."
            )
            return  # Whatever else such rows share would seem to tell the arm.
        arm, chance = self.arm[some], self.chance[some]
        evidence = {
            name: _combined(_tilt_evidence(_cells(each, kinds[name]), arm, chance))
            for name, each in values.items()
        }
        suspects = sorted(
            (name for name in evidence if evidence[name] > bar), key=lambda name: -evidence[name]
        )
        for name in (name for name in suspects if _tells(values[name], kinds[name], arm)):
            raise InputError(
                f"The covariate {name!r} tells the arm, by its values or its gaps, so it was not measured "
                "before randomization. Leave it out (--exclude)."
            )
        if suspects:
            yield (
                f"The treated share follows {listed(suspects, 3)}, by values or by gaps, which the stated "
                "propensity does not. Leave out a column that was measured after treatment (--exclude). If "
                "the chance of treatment depended on it, give it as strata, with the propensity 'constant'."
            )

    def _cluster(
        self,
        values: dict[Hashable, np.ndarray],
        whole: dict[Hashable, pd.Series],
        some: np.ndarray,
        bar: float,
    ) -> Hashable | None:
        """The column that most looks like clusters. It is read whole unless ``some`` rows rule it out."""
        found: dict[Hashable, float] = {}
        for name in {**values, **whole}:
            rows = some
            codes = _codes(values[name] if name in values else whole[name].iloc[self.rows[some]])
            if name in whole and len(some) < len(self.rows) and whole[name].dtype.kind != "f":
                if _cluster_evidence(codes, self.arm[some], self.chance[some]) < -bar:
                    continue
                rows, codes = np.arange(len(self.rows)), _codes(whole[name].iloc[self.rows])
            if codes.max() + 1 == (codes >= 0).sum():
                continue
            arm, repeated = self.arm[rows], (codes >= 0) & (np.bincount(codes + 1)[codes + 1] > 1)
            if min(len(np.unique(codes[repeated & (arm == each)])) for each in (0, 1)) >= _FEWEST_CLUSTERS:
                found[name] = _cluster_evidence(codes, arm, self.chance[rows])
        return max((name for name in found if found[name] > bar), key=found.__getitem__, default=None)


def _as_table(x: Any) -> Any:
    """Columns by name or by position."""
    return x if isinstance(x, pd.DataFrame) else as_array(x).reshape(len(x), -1).T.copy()


def _codes(column: Any) -> np.ndarray:
    try:
        return pd.factorize(column)[0]
    except TypeError:  # Cells that cannot be compared, such as lists, name no cluster.
        return np.full(len(column), -1)


def _values(column: Any, kind: str) -> np.ndarray:
    """Numbers, or the codes of categories, with NaN where missing."""
    if kind == CATEGORY:
        return np.where((codes := _codes(column)) < 0, np.nan, codes)
    return numbers(column) if isinstance(column, pd.Series) else column.astype(float)


def _cells(values: np.ndarray, kind: str) -> np.ndarray:
    """Categories, or about fifths of a number with each common value apart. Gaps are the cell 0."""
    missing = np.isnan(values)
    if kind != CATEGORY and not missing.all():
        known = np.sort(values[~missing])
        edges = known[len(known) * np.arange(1, 5) // 5]
        values = edges.searchsorted(values) + edges.searchsorted(values, side="right")
    return np.where(missing, 0, values + 1).astype(int)


def _tells(values: np.ndarray, kind: str, arm: np.ndarray) -> bool:
    """Whether no value, range or gap occurs in both arms."""
    sides = [values[arm == each] for each in (0, 1)]
    if all(np.isnan(side).any() for side in sides):
        return False
    control, treated = (side[~np.isnan(side)] for side in sides)
    if kind == CATEGORY or not (len(control) and len(treated)) or min(np.ptp(control), np.ptp(treated)) == 0:
        return not np.isin(control, treated).any()
    return bool(control.max() < treated.min() or treated.max() < control.min())
