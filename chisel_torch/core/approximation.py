"""How many units the normal approximation needs, and whether a certificate can rest on it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.tested import TestedOutcome
from chisel_torch.statistics.base import Sample, SequentialTest
from chisel_torch.statistics.normal import skewness
from chisel_torch.statistics.variance import has_known_variance, like_the_worst
from chisel_torch.statistics.weighting import TINY, effective_rows

#: Enough revealed rows to show the skew. More would only cost time.
_SKEW_ROWS = 20_000
#: A tail is taken to lie outside a region if luck would keep all of it out with less than this chance.
_TAIL_IS_ELSEWHERE = 0.001


class Approximation:
    """Judges a test's minimum sample from revealed rows alone, and at the end each certificate."""

    def __init__(self, tested: TestedOutcome, mask: Mask) -> None:
        self._tested = tested
        self._mask = mask
        design = tested.design
        self._tested_share = design.assignment.tested_share()
        weight = design.units.means(design.weights.per_row, np.arange(design.units.count))
        self._effective_share = effective_rows(weight) / len(weight)
        self.forget()

    def forget(self) -> None:
        """Drop the skew that was last computed, as the tested outcome has changed."""
        self._skew_by_rows: dict[int, float] = {}

    def min_rows(self, test: SequentialTest) -> int:
        """A cut down to the minimum stays testable, even if what it reveals raises the minimum."""
        fewest = self._rows_needed(test, self._revealed_skew(test))
        if fewest > self._mask.n_hidden:
            fewest = min(fewest, self._rows_needed(test, self._revealed_skew(test, steps_back=1)))
        return fewest

    def _rows_needed(self, test: SequentialTest, skew: float) -> int:
        """The test's minimum is of effective rows. The skewness is of weighted gains already."""
        n = round(self._mask.units.count * self._tested_share)
        needed: float = test.min_rows(skew, n)
        if self._effective_share < 1:
            needed = max(needed, test.min_rows(0.0, n) / self._effective_share)
        return math.ceil(needed / self._tested_share)

    def _revealed_skew(self, test: SequentialTest, steps_back: int = 0) -> float:
        """The skewness of the gains of the units that were revealed, now or so many steps ago."""
        mask = self._mask
        rows = mask.revealed_rows(_SKEW_ROWS)
        if steps_back:
            rows = rows[mask.step_of_rows(rows) < mask.n_steps - steps_back]
        if test.exact or not len(rows):
            return 0.0
        if len(rows) not in self._skew_by_rows:
            outcome = self._tested.outcome
            y = outcome.among(mask.revealed_rows()) if outcome.known is None else outcome.known
            self._skew_by_rows = {len(rows): self._tested.skew(rows, y)}
        return self._skew_by_rows[len(rows)]

    def stressed(self, sample: Sample, step: int) -> Sample | None:
        """The sample of this step with one more unit, as bad as the worst that its region might hold.

        None if the variance under the null already allows for such units. Only for a run that is finished.
        """
        if has_known_variance(sample):
            return None
        plain = self._tested.plain_gains()
        inside = self._tested.counted_at(step)[0]
        alike = _like_the_region(plain, inside)
        if self._both_arms_have_the_tail(plain, alike):
            return None
        centred = sample.centred()
        worst = int(centred.argmin())
        shortfall = centred[worst]
        if plain[alike].min() < plain[inside].min():
            # The tested gains may be adjusted for covariates, so the worst is brought to their scale.
            scale = centred.std() / max(plain[inside].std(), TINY)
            shortfall = min(shortfall, scale * (plain[alike].min() - plain[inside].mean()))
        return _with_copy_of(sample, worst, sample.gain[worst] - centred[worst] + shortfall)

    def _both_arms_have_the_tail(self, plain: np.ndarray, units: np.ndarray) -> bool:
        """Whether the other arm has outcomes like the worst, which the pooled variance then takes in."""
        treatment, propensity = self._tested.all_arms()
        if treatment is None or propensity is None:
            return False
        return like_the_worst(plain[units], treatment[units], propensity[units]) > 0

    def caution(self, test: SequentialTest, sample: Sample) -> str | None:
        """A warning with its remedy, if the sample has too few units for its skewness."""
        sums = sample.sums(sample.centred())
        if not (caution := test.caution(skewness(sums), len(sums))):
            return None
        design = self._tested.design
        remedy = "It needs more events." if self._tested.outcome.binary else design.outcome.remedy_for_skew
        return f"{caution} {remedy}{design.weights.remedy_for_skew}"


def _like_the_region(gains: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The units whose tail the region may share: all, as it can lack the rare worst ones by luck.

    If so many are worse than any inside that luck cannot explain it, the tail is theirs alone.
    """
    n_worse = int((gains < gains[inside].min()).sum())
    by_luck = (1 - len(inside) / len(gains)) ** n_worse
    return np.arange(len(gains)) if by_luck > _TAIL_IS_ELSEWHERE else inside


def _with_copy_of(sample: Sample, unit: int, gain: float) -> Sample:
    """The sample with one more unit, which is like this one but for its gain, and in a block of its own."""

    def extended(values: np.ndarray | None) -> Any:
        return None if values is None else np.r_[values, values[unit]]

    return replace(
        sample,
        gain=np.r_[sample.gain, gain],
        y=extended(sample.y),
        treatment=extended(sample.treatment),
        propensity=extended(sample.propensity),
        weight=extended(sample.weight),
        control=extended(sample.control),
        block=None if sample.block is None else np.r_[sample.block, sample.block.max() + 1],
    )
