"""Check that the arms look assigned as stated. Nothing here reads an outcome.

Each check of a column is a likelihood ratio against the stated design. By Markov's inequality it passes
``1 / p`` in at most a share ``p`` of sound trials, at any size, and blocks only make that rarer.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from chisel_torch.designs.columns import codes_of, groups, stratum_named
from chisel_torch.designs.context import Covariates
from chisel_torch.errors import InputError
from chisel_torch.files.values import CATEGORY, listed
from chisel_torch.statistics.balance import all_or_one, cluster_evidence, tilt_evidence

#: The share of sound trials that may fail each of the two checks of columns.
_FALSE_ALARMS = 0.004
#: The share that may be refused for their strata, which stops the analysis and so must be far rarer.
_FALSE_REFUSALS = 1e-5
#: The most cells that are checked, which bounds the time; and the fewest rows, which keeps some power.
_MOST_CELLS = 3_000_000
_FEWEST_ROWS = 2000
#: The fewest repeated values in each arm that make a column one of clusters.
_FEWEST_CLUSTERS = 4


@dataclass(frozen=True)
class Balance:
    """One arm against the rest, at one row of each unit.

    Attributes:
        arm: 1 where the unit is in that arm.
        chance: its stated chance of that.
    """

    arm: np.ndarray
    chance: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, treatment: np.ndarray, propensity: np.ndarray, first_rows: np.ndarray) -> "Balance":
        return cls(treatment[first_rows], propensity[first_rows], first_rows)

    def at_observed_share(self) -> "Balance":
        """For when the stated share is refuted, so that each column is not blamed for that again."""
        return replace(self, chance=np.full(len(self.arm), self.arm.mean().clip(1e-6, 1 - 1e-6)))

    def sample_ratio_mismatch(self) -> str | None:
        """A warning, if the treated share of all units is not the stated one."""
        if abs((self.arm - self.chance).sum()) <= 4 * np.sqrt(self.chance @ (1 - self.chance)) + 1:
            return None
        return (
            f"The stated propensity is {self.chance.mean():.3f}, but a share of {self.arm.mean():.3f} is "
            "treated. A wrong propensity biases the effect. Check the design; with three arms, give the "
            "chance of treatment among the two that are compared."
        )

    def check_strata(self, column: pd.Series) -> None:
        """Refuse a propensity that is not the treated share within the strata of this column."""
        strata = groups(column)
        cell = strata[self.rows]
        evidence = tilt_evidence(cell, self.arm, self.chance)
        if all_or_one(evidence) > -math.log(_FALSE_REFUSALS):
            worst = cell == evidence.argmax()
            named = stratum_named(column, strata == evidence.argmax())
            raise InputError(
                "Within strata, the stated propensity is not the treated share: in "
                f"{named} it is {self.chance[worst].mean():.3g}, but "
                f"{self.arm[worst].sum():.0f} of {worst.sum()} are treated. That biases the effect. Give "
                "each row its own propensity, or 'constant' for the share in each stratum (--propensity "
                "constant)."
            )

    def column_doubts(self, covariates: Covariates) -> Iterator[str]:
        """Doubts about columns that the arms follow. Those with no role can only be clusters."""
        kinds = covariates.kinds
        width = len(kinds) + covariates.unused.shape[1]
        if not width:
            return
        bar = math.log(width / _FALSE_ALARMS)
        stride = math.ceil(len(self.rows) / max(_MOST_CELLS // width, _FEWEST_ROWS))
        some = np.arange(0, len(self.rows), stride)
        values = covariates.values(self.rows[some])
        whole = covariates.whole_columns() | dict(covariates.unused.items())
        if (cluster := self._cluster(values, whole, some, bar)) is not None:
            yield (
                f"Rows with the same {cluster!r} are in the same arm, so they seem to be one cluster or one "
                "person, and are not independent. Declare that column with cluster= (--cluster)."
            )
            return  # Whatever else such rows share would seem to tell the arm.
        arm = self.arm[some]
        evidence = {
            name: all_or_one(tilt_evidence(_cells(each, kinds[name]), arm, self.chance[some]))
            for name, each in values.items()
        }
        suspects = [name for name in evidence if evidence[name] > bar]
        suspects.sort(key=lambda name: -evidence[name])
        for name in suspects:
            if _separates_arms(values[name], kinds[name], arm):
                raise InputError(
                    f"The covariate {name!r} tells the arm, by its values or its gaps, so it was not "
                    "measured before randomization. Leave it out (--exclude)."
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
            units = some
            codes = codes_of(values[name] if name in values else whole[name].iloc[self.rows[some]])
            if name in whole and len(some) < len(self.rows) and whole[name].dtype.kind != "f":
                if cluster_evidence(codes, self.arm[some], self.chance[some]) < -bar:
                    continue
                units = np.arange(len(self.rows))
                codes = codes_of(whole[name].iloc[self.rows])
            if _repeats_in_each_arm(codes, self.arm[units]):
                found[name] = cluster_evidence(codes, self.arm[units], self.chance[units])
        return max((name for name in found if found[name] > bar), key=found.__getitem__, default=None)


def _repeats_in_each_arm(codes: np.ndarray, arm: np.ndarray) -> bool:
    """Whether enough values repeat, among treated and among control rows, to be those of clusters."""
    if codes.max() + 1 == (codes >= 0).sum():
        return False
    repeated = (codes >= 0) & (np.bincount(codes + 1)[codes + 1] > 1)
    return min(len(np.unique(codes[repeated & (arm == each)])) for each in (0, 1)) >= _FEWEST_CLUSTERS


def _cells(values: np.ndarray, kind: str) -> np.ndarray:
    """Categories, or about fifths of a number with each common value apart. Gaps are the cell 0."""
    missing = np.isnan(values)
    if kind != CATEGORY and not missing.all():
        known = np.sort(values[~missing])
        edges = known[len(known) * np.arange(1, 5) // 5]
        values = edges.searchsorted(values) + edges.searchsorted(values, side="right")
    return np.where(missing, 0, values + 1).astype(int)


def _separates_arms(values: np.ndarray, kind: str, arm: np.ndarray) -> bool:
    """Whether no value, range or gap occurs in both arms."""
    sides = [values[arm == each] for each in (0, 1)]
    if all(np.isnan(side).any() for side in sides):
        return False
    control, treated = (side[~np.isnan(side)] for side in sides)
    if kind == CATEGORY or not (len(control) and len(treated)) or min(np.ptp(control), np.ptp(treated)) == 0:
        return not np.isin(control, treated).any()
    return bool(control.max() < treated.min() or treated.max() < control.min())
