"""How many units the normal approximation needs, and whether a certificate can rest on it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.tested import TestedOutcome
from chisel_torch.statistics.base import Sample, SequentialTest
from chisel_torch.statistics.variance import has_known_variance
from chisel_torch.statistics.weighting import TINY, effective_rows

#: Enough revealed rows to show the skew. More would only cost time.
_SKEW_ROWS = 20_000
#: A tail is taken to lie outside a region if luck would keep all of it out with less than this chance.
_TAIL_IS_ELSEWHERE = 0.001


class Stress(NamedTuple):
    """A sample that a certificate must survive, and what to say if it does not."""

    sample: Sample
    caution: str


class Approximation:
    """Judges a test's minimum sample from revealed rows alone, and at the end each certificate."""

    def __init__(self, tested: TestedOutcome, mask: Mask) -> None:
        self._tested = tested
        self._mask = mask
        design = tested.design
        self._tested_share = design.assignment.tested_share()
        weight = design.units.means(design.weights.per_row, np.arange(design.units.count))
        self._effective_share = effective_rows(weight) / len(weight) * mask.blocks.effective_share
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

    def stress(self, test: SequentialTest, sample: Sample, units: np.ndarray) -> Stress | None:
        """The sample of these ``units`` with one more draw, as bad as the worst that its region might hold.

        None where the test needs no such check. Only for a run that is finished.
        """
        has_clusters = self._tested.design.units.clusters is not None
        if test.exact or (has_known_variance(sample) and not has_clusters):
            return None
        centred = sample.centred()
        worst = int(centred.argmin())
        shortfall = min(sample.sums(centred).min(), self._worst_shortfall(sample, units))
        stressed = _with_copy_of(sample, worst, sample.gain[worst] - centred[worst] + shortfall)
        if not (caution := test.doubt(stressed.sums(stressed.centred()))):
            return None
        design = self._tested.design
        remedy = "It needs more events." if self._tested.outcome.binary else design.outcome.remedy_for_skew
        return Stress(stressed, f"{caution} {remedy}{design.weights.remedy_for_skew}")

    def _worst_shortfall(self, sample: Sample, units: np.ndarray) -> float:
        """How far under the region's mean the study's worst unit or worst cluster is."""
        plain = self._tested.plain_gains()
        inside = self._tested.counted(units)[0]
        # The tested gains may be adjusted for covariates, so the worst is brought to their scale.
        scale = sample.centred().std() / max(plain[inside].std(), TINY)
        shortfall = plain[_like_the_region(plain, inside)].min() - plain[inside].mean()
        if sample.block is not None and self._tested.design.units.clusters is not None:
            group = self._mask.groups
            present = np.unique(group[inside])
            # Each cluster is given the share of its rows in the region that the present ones have.
            share = len(inside) / np.bincount(group)[present].sum()
            sums = share * np.bincount(group, plain - plain.mean())
            shortfall = min(shortfall, sums[_like_the_region(sums, present)].min() - sums[present].mean())
        return float(scale * shortfall)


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
