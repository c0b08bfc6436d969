"""Check that the arms look assigned as stated. Nothing here reads an outcome.

Each check of a column is a likelihood ratio against the stated design. By Markov's inequality it passes
``1 / p`` in at most a share ``p`` of sound trials, at any size, and blocks only make that rarer.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from chisel_torch.columns.identifiers import is_called, words
from chisel_torch.columns.values import CATEGORY, listed
from chisel_torch.designs.columns import groups, stratum_named
from chisel_torch.designs.context import Covariates
from chisel_torch.statistics.balance import (
    all_or_one,
    most_evidence,
    share_p_value,
    spread_evidence,
    tilt_evidence,
)

#: The share of sound trials that may fail each of the checks of columns.
_FALSE_ALARMS = 0.002
#: Experimenters expect to hear of a sample ratio mismatch from this p-value down.
_MISMATCH_P = 0.001
#: Words in the name of a column that say when or where a row was randomized.
_OF_THE_DESIGN = words(
    "phase stage wave batch period round cohort ramp rollout tranche epoch season quarter month week year "
    "day date site centre center clinic hospital school region country market block stratum strata"
)
#: What else such a name may say. With any other word, or a digit, it is more likely a later measurement, such
#: as week_12 or hospital_cost.
_BESIDE_THOSE = words(
    "study trial experiment test traffic up roll out of at start first assigned assignment allocation "
    "recruitment randomization randomisation calendar group"
)
#: These name the time at which a row entered. A yes or a no under such a name is an outcome.
_OF_ENTRY = words("enrol enroll enrolled enrolment enrollment entry signup recruited randomized randomised")
#: The most cells that are checked, which bounds the time; and the fewest rows, which keeps some power.
_MOST_CELLS = 3_000_000
_FEWEST_ROWS = 2000
#: So many columns fit the processor's cache.
_COLUMNS_AT_ONCE = 256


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
    def of(cls, treatment: np.ndarray, propensity: np.ndarray, sampled_rows: np.ndarray) -> "Balance":
        return cls(treatment[sampled_rows], propensity[sampled_rows], sampled_rows)

    def at_observed_share(self) -> "Balance":
        """For when the stated share is refuted, so that each column is not blamed for that again."""
        chance = self.chance + self.arm.mean() - self.chance.mean()
        return replace(self, chance=chance.clip(1e-6, 1 - 1e-6))

    def sample_ratio_mismatch(self) -> str | None:
        """The reason, if the treated share of all units is not the stated one."""
        if share_p_value(self.arm, self.chance) > _MISMATCH_P:
            return None
        return (
            f"The stated propensity is {self.chance.mean():.3f}, but a share of {self.arm.mean():.3f} is "
            "treated. A wrong propensity biases the effect. Check whether rows were lost. With three arms, "
            "give the chance of treatment among the two that are compared. If the design had this share, "
            "give it, or 'constant' (--propensity constant)."
        )

    def tilt_of_strata(self, column: pd.Series) -> str | None:
        """The reason, if the propensity is not the treated share within the strata of this column."""
        strata = groups(column)
        cell = strata[self.rows]
        evidence = tilt_evidence(cell, self.arm, self.chance)
        if all_or_one(evidence) > -math.log(_FALSE_ALARMS):
            worst = cell == evidence.argmax()
            named = stratum_named(column, strata == evidence.argmax())
            return (
                "Within strata, the stated propensity is not the treated share: in "
                f"{named} it is {self.chance[worst].mean():.3g}, but "
                f"{self.arm[worst].sum():.0f} of {worst.sum()} are treated. That biases the effect. Give "
                "each row its own propensity, or 'constant' for the share in each stratum (--propensity "
                "constant)."
            )
        return None

    def spread_of_strata(self, stratum: np.ndarray) -> str | None:
        """The reason, if the strata's treated shares differ by more than the stated propensity allows."""
        if spread_evidence(stratum[self.rows], self.arm, self.chance) <= -math.log(_FALSE_ALARMS):
            return None
        return (
            "The treated share differs between the strata by more than the stated propensity allows, which "
            "can bias the effect. Give each row its own propensity, or 'constant' for the share in each "
            "stratum (--propensity constant)."
        )

    def followed_column(self, covariates: Covariates) -> str | None:
        """The reason, if the arms follow some column, covariate or not."""
        width = len(covariates.kinds) + covariates.unused.shape[1]
        if not width:
            return None
        bar = math.log(width / _FALSE_ALARMS)
        stride = math.ceil(len(self.rows) / max(_MOST_CELLS // width, _FEWEST_ROWS))
        sampled = Balance(self.arm[::stride], self.chance[::stride], self.rows[::stride])
        values = sampled._not_cleared(covariates.values(sampled.rows), covariates.kinds, bar)
        doubt = sampled._followed_covariates(values, covariates.kinds, bar)
        return doubt or sampled._followed_unused_column(covariates, bar)

    def _not_cleared(
        self, values: dict[Hashable, np.ndarray], kinds: dict[Hashable, str], bar: float
    ) -> dict[Hashable, np.ndarray]:
        """The columns, less the numbers that surely pass. Those are told many at a time."""
        numeric = [name for name in values if kinds[name] != CATEGORY]
        cleared: set[Hashable] = set()
        for start in range(0, len(numeric), _COLUMNS_AT_ONCE):
            names = numeric[start : start + _COLUMNS_AT_ONCE]
            table = np.array([values[name] for name in names])
            cleared.update(compress(names, most_evidence(_fifths(table), self.arm, self.chance) <= bar))
        return {name: each for name, each in values.items() if name not in cleared}

    def _followed_covariates(
        self, values: dict[Hashable, np.ndarray], kinds: dict[Hashable, str], bar: float
    ) -> str | None:
        evidence = {
            name: _evidence(each, kinds[name], self.arm, self.chance) for name, each in values.items()
        }
        suspects = [name for name in evidence if evidence[name] > bar]
        suspects.sort(key=lambda name: -evidence[name])
        if copies := [name for name in suspects if _separates_arms(values[name], kinds[name], self.arm)]:
            each = "The covariate" if len(copies) == 1 else "Each of the covariates"
            return (
                f"{each} {listed(copies, 50)} tells the arm, by its values or its gaps, so it was not "
                "measured before randomization. Leave it out (--exclude)."
            )
        if not suspects:
            return None
        return (
            f"The treated share follows {listed(suspects, 3)}, by values or by gaps, which the stated "
            "propensity does not. If the chance of treatment depended on it, give it as strata= (--strata), "
            "with the propensity 'constant'. If its groups were randomized whole, give it as cluster= "
            "(--cluster). If it was measured after treatment, leave it out (--exclude), or name it in "
            "after_treatment= (--after-treatment). If treatment was not randomized, use "
            "propensity='estimate' (--propensity estimate)."
        )

    def _followed_unused_column(self, covariates: Covariates, bar: float) -> str | None:
        for name, (kind, values) in covariates.unused_values(self.rows).items():
            if not _is_of_the_design(name, values, self.rows) or _separates_arms(values, kind, self.arm):
                continue
            if _evidence(values, kind, self.arm, self.chance) > bar:
                return (
                    f"The treated share follows {name!r}, which the stated propensity does not. That biases "
                    "the effect, though the column is no covariate. Give it as strata= (--strata), with the "
                    "propensity 'constant'. If it was measured after treatment, name it in after_treatment= "
                    "(--after-treatment)."
                )
        return None


def _evidence(values: np.ndarray, kind: str, arm: np.ndarray, chance: np.ndarray) -> float:
    """The log evidence that the treated share follows a column: in any of its cells, or by their spread."""
    cell = _cells(values, kind)
    in_cells = all_or_one(tilt_evidence(cell, arm, chance))
    if kind != CATEGORY:
        return in_cells
    return float(np.logaddexp(in_cells, spread_evidence(cell, arm, chance)) - math.log(2))


def _is_of_the_design(name: Hashable, values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a column with no role seems to have been fixed before treatment.

    One that was measured later may well follow the arm, and no number tells the two apart. So this goes by
    its name, or by the file having its rows in the order of that column.
    """
    is_a_flag = len(np.unique(values[~np.isnan(values)])) <= 2
    names = _OF_THE_DESIGN if is_a_flag else _OF_THE_DESIGN | _OF_ENTRY
    if is_called(name, names, _BESIDE_THOSE | _OF_ENTRY) and not any(map(str.isdigit, str(name))):
        return True
    in_order = np.nan_to_num(values[np.argsort(rows)], nan=-1.0)
    runs = 1 + np.count_nonzero(np.diff(in_order))
    # A column with no repeats, such as an identifier, is in order whenever a file is sorted by arm.
    return bool(runs == len(np.unique(in_order)) and 2 * runs < len(rows))


def _cells(values: np.ndarray, kind: str) -> np.ndarray:
    """Categories, or about fifths of a number with each common value apart. Gaps are the cell 0."""
    if kind != CATEGORY:
        return _fifths(values[None])[0].astype(int)
    return np.where(np.isnan(values), 0, values + 1).astype(int)


def _fifths(table: np.ndarray) -> np.ndarray:
    """``_cells`` of each of some numeric columns, (columns, units)."""
    known = ~np.isnan(table)
    places = known.sum(axis=1, keepdims=True) * np.arange(1, 5) // 5
    cells = known.astype(np.int8)
    for edge in np.take_along_axis(np.sort(table, axis=1), places, axis=1).T:
        cells += table > edge[:, None]
        cells += table >= edge[:, None]
    return cells


def _separates_arms(values: np.ndarray, kind: str, arm: np.ndarray) -> bool:
    """Whether no value, range or gap occurs in both arms."""
    sides = [values[arm == each] for each in (0, 1)]
    if all(np.isnan(side).any() for side in sides):
        return False
    control, treated = (side[~np.isnan(side)] for side in sides)
    if kind == CATEGORY or not (len(control) and len(treated)) or min(np.ptp(control), np.ptp(treated)) == 0:
        return not np.isin(control, treated).any()
    return bool(control.max() < treated.min() or treated.max() < control.min())
