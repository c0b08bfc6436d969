"""The asymptotic tests: the paper's truncated normal test, and a robust one that only raises its bar."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp, stdtrit

from chisel_torch.errors import InputError
from chisel_torch.statistics.base import (
    Design,
    Sample,
    SequentialTest,
    Verdict,
    last_rejected,
    skewness,
    truncation_margin,
)
from chisel_torch.statistics.variance import has_known_variance, null_variance, pools_the_tail
from chisel_torch.statistics.weighting import effective_rows

#: The paper's lowest level is that of this many equal tests.
_MOST_TESTS = 40
#: With these, the error under an exponential's skew is back at alpha.
_ROWS_PER_SQUARED_SKEW = 80
#: A sample that rejects tends to lack its worst values, and so understates its skew: the more, the more
#: skewed its sum is. With this factor, lognormal, zero-heavy and overdispersed outcomes keep their level.
_UNDERSTATEMENT = 8.0
#: With a more skewed sum, a handful of values make up the tail, and they tell too little of it.
_MOST_SKEW_OF_SUM = 0.25
#: They also do if the variance rests on fewer values than this, and the worst is so many spreads out. These
#: were chosen by simulation, to hold the level with rare large purchases at little cost to sound revenue.
_FEWEST_IN_VARIANCE = 12
_FAR_OUT = 4.0
#: With no events in control, the estimated lift is infinite. A bound is sought only this far.
_LARGEST_LIFT = 1000.0
#: Fewer independent totals give no usable variance.
_FEWEST_BLOCKS = 4


def truncated_normal_quantile(alpha: float, bound: float) -> float:
    """The ``1 - alpha`` quantile of a standard normal that is at most ``bound``, accurate in both tails."""
    return float(ndtri_exp(math.log1p(-alpha) + log_ndtr(bound)))


@dataclass(frozen=True)
class NormalTest(SequentialTest):
    """The paper's truncated normal test (Definition 5), to the letter.

    Args:
        n_min: the fewest masked units that may be tested; with weights, the fewest effective ones.
        distal: an earlier test no longer truncates once the region has under this share of its rows.
    """

    n_min: int = 30
    distal: float = 0.0

    name = "normal"
    exact = False

    def __post_init__(self) -> None:
        if self.n_min < 2 or not 0 <= self.distal <= 1:
            raise InputError("A normal test needs n_min of at least 2, and distal from 0 to 1.")

    def unsuitable(self, design: Design) -> str | None:
        return None

    def min_rows(self, skew: float, n: int) -> int:
        return self.n_min

    def min_alpha(self, alpha: float) -> float:
        return -math.expm1(math.log1p(-alpha) / _MOST_TESTS)

    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        n = len(sample)
        if not n:
            return Verdict(n, alpha, math.nan)
        total = float(sample.gain.sum())
        centred = sample.sums(sample.centred())
        spread = math.sqrt(centred @ centred)
        estimate = sample.unscale(total / n)
        # A spread at the level of rounding error is a constant outcome, and the statistic is undefined.
        if not 1e-12 * abs(total) / math.sqrt(n) < spread < math.inf:
            return Verdict(n, alpha, estimate)
        widening = _student_factor(sample, alpha) * sample.inflation
        is_uneven = sample.weight is not None or sample.support is not None
        if widening == math.inf or (is_uneven and sample.effective < self.n_min):
            return Verdict(n, alpha, estimate)
        bound = total + truncation_margin([_rescaled(v, sample) for v in earlier if n >= self.distal * v.n])
        spreads = [widening * each for each in self._spreads(sample, spread, alpha)]
        # A truncated quantile need not grow with the spread, so compare critical values, not spreads.
        quantiles = [s * truncated_normal_quantile(alpha, bound / s) for s in spreads]
        critical = max(0.0, *quantiles)
        return Verdict(n, alpha, estimate, sample.unscale(critical / n), total > critical, critical - total)

    def bound(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> float:
        def rejects(cutoff: float) -> bool:
            return self.decide(sample.against(cutoff), alpha, earlier, uniform).rejected

        estimate = sample.unscale(float(sample.gain.mean()))
        if sample.control is not None:
            estimate = min(estimate, _LARGEST_LIFT * (2 + sample.cutoff))
        return last_rejected(rejects, sample.cutoff, estimate)

    def _spreads(self, sample: Sample, spread: float, alpha: float) -> list[float]:
        """Candidates for the standard deviation of the masked sum."""
        return [spread]


@dataclass(frozen=True)
class RobustTest(NormalTest):
    """The normal test, guarded against skew. Its critical value is never below the paper's.

    It takes the largest critical value under the usual variance, a Cornish-Fisher inflation of it, and
    the variance under the null. Its minimum sample grows with the
    skewness of the revealed rows.
    """

    name = "robust"

    def min_rows(self, skew: float, n: int) -> int:
        return max(self.n_min, min(_rows_for(skew), n // 3))

    def caution(self, skew: float, n: int) -> str | None:
        if skew >= -_MOST_SKEW_OF_SUM * math.sqrt(n):
            return None
        return (
            f"The tested outcome has skewness {skew:.1f}, with its long tail on the unfavourable side, and a "
            f"few of its {n:,} values make up that tail. One more like the worst would undo its test."
        )

    def doubt(self, terms: np.ndarray) -> str | None:
        """Rare large values in both arms leave no skew, though a region may lack those of one by luck."""
        squares = (terms / np.abs(terms).max()) ** 2 if terms.any() else np.ones(len(terms))
        is_far_out = squares[terms.argmin()] > _FAR_OUT**2 * squares.mean()
        if (
            (caution := super().doubt(terms))
            or not is_far_out
            or effective_rows(squares) >= _FEWEST_IN_VARIANCE
        ):
            return caution
        return (
            f"The tested outcome has a long tail: about {effective_rows(squares):.0f} of its {len(terms):,} "
            "values make up its variance. One more like the worst would undo its test."
        )

    def _spreads(self, sample: Sample, spread: float, alpha: float) -> list[float]:
        inflated = spread * _skew_factor(sample, alpha)
        return [spread, inflated, math.sqrt(null_variance(sample, spread**2)) or spread]


def skew_of_sum(sample: Sample) -> float:
    """The skewness of the sum of the gains, which is that of its terms over the root of their number."""
    sums = sample.sums(sample.centred())
    return skewness(sums) / math.sqrt(len(sums))


def _skew_factor(sample: Sample, alpha: float) -> float:
    """The Cornish-Fisher allowance. A long left tail makes a t-test reject too often; a right one is safe."""
    skew = max(-skew_of_sum(sample), 0.0)
    if skew and not (has_known_variance(sample) or pools_the_tail(sample)):
        skew *= 1 + _UNDERSTATEMENT * skew
    z = max(-float(ndtri(alpha)), 1.0)
    return 1 + skew * (2 * z * z + 1) / (6 * z)


def _rows_for(skew: float) -> int:
    return math.ceil(_ROWS_PER_SQUARED_SKEW * min(skew, 0.0) ** 2)


def _student_factor(sample: Sample, alpha: float) -> float:
    """Student's allowance for a variance that comes from few blocks, by Satterthwaite's count of them."""
    if sample.support:
        count = sample.support.blocks
    elif sample.block is not None:
        count = effective_rows(np.bincount(sample.block).astype(float))
    else:
        return 1.0
    level = min(alpha, 0.25)
    if count < _FEWEST_BLOCKS:
        return math.inf
    return float(stdtrit(count - 1, level) / ndtri(level)) * math.sqrt(count / (count - 1))


def _rescaled(earlier: Verdict, sample: Sample) -> Verdict:
    """Where blocks were split, an earlier sum rises less than this one does, and so leaves more room."""
    if sample.coupling <= 0:
        return replace(earlier, margin=math.inf)
    overlap = min(sample.overlap.get(earlier.n, 1.0), 1.0) * min(sample.coupling, 1.0)
    return replace(earlier, margin=earlier.margin / overlap if overlap > 0 else math.inf)
