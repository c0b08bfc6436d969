"""How many units the normal approximation needs, and the warnings where it has too few."""

import math

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.tested import TestedOutcome
from chisel_torch.statistics.base import SequentialTest
from chisel_torch.statistics.weighting import effective_rows

#: Enough revealed rows to show the skew. More would only cost time.
_SKEW_ROWS = 20_000


class Approximation:
    """Judges a test's minimum sample from revealed rows alone.

    Attributes:
        tested_share: about the least share of a region's units that a test can count.
    """

    def __init__(self, tested: TestedOutcome, mask: Mask) -> None:
        self._tested = tested
        self._mask = mask
        design = tested.design
        self.tested_share = design.assignment.tested_share()
        weight = design.units.means(design.weights.per_row, np.arange(design.units.count))
        self._effective_share = effective_rows(weight) / len(weight)
        self.forget()

    def forget(self) -> None:
        """Drop the skew that was last computed, as the tested outcome has changed."""
        self._skew_by_rows: dict[int, float] = {}

    def min_rows(self, test: SequentialTest) -> int:
        """A cut down to the minimum stays testable, even if what it reveals raises the minimum."""
        fewest = self._rows_needed(test, self.revealed_skew(test))
        if fewest > self._mask.n_masked:
            fewest = min(fewest, self._rows_needed(test, self.revealed_skew(test, steps_back=1)))
        return fewest

    def _rows_needed(self, test: SequentialTest, skew: float) -> int:
        """The test's minimum is of effective rows. The skewness is of weighted gains already."""
        n = round(self._mask.units.count * self.tested_share)
        needed: float = test.min_rows(skew, n)
        if self._effective_share < 1:
            needed = max(needed, test.min_rows(0.0, n) / self._effective_share)
        return math.ceil(needed / self.tested_share)

    def revealed_skew(self, test: SequentialTest, steps_back: int = 0) -> float:
        """The skewness of the gains of the units that were revealed, now or so many steps ago."""
        mask = self._mask
        rows = mask.revealed_rows(_SKEW_ROWS)
        if steps_back:
            rows = rows[mask.step_of_rows(rows) < mask.n_steps - steps_back]
        if test.exact or not len(rows):
            return 0.0
        if len(rows) not in self._skew_by_rows:
            y = self._tested.outcome.among(mask.revealed_rows())
            self._skew_by_rows = {len(rows): self._tested.skew(rows, y)}
        return self._skew_by_rows[len(rows)]

    def caution(self, test: SequentialTest, skew: float, n: int) -> str | None:
        """A warning with its remedy, if ``n`` units are too few for this skewness."""
        design = self._tested.design
        binary = self._tested.outcome.binary
        caution = test.caution(skew, n)
        # The variance of a binary trial under the null is known, so its skew cannot hide any.
        plain = design.units.codes is None and not np.ptp(design.weights.per_row)
        if not caution or (binary and design.assignment.trial and plain):
            return None
        remedy = "It needs more events." if binary else design.outcome.remedy_for_skew
        return f"{caution} {remedy}{design.weights.remedy_for_skew}"
