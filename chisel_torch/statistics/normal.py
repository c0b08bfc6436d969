"""The asymptotic tests: the paper's truncated normal test, and a robust one that only raises its bar."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from chisel_torch.errors import InputError
from chisel_torch.statistics.base import Design, Sample, SequentialTest, Verdict, headroom

_MOST_TESTS = 40
_ROWS_PER_SQUARED_SKEW = 80


def truncated_normal_quantile(alpha: float, bound: float) -> float:
    """The ``1 - alpha`` quantile of a standard normal that is at most ``bound``, accurate in both tails."""
    return float(ndtri_exp(math.log1p(-alpha) + log_ndtr(bound)))


def skewness(values: np.ndarray) -> float:
    """The sample skewness, or 0 where it is undefined."""
    if len(values) < 3 or values.min() == values.max():
        return 0.0
    centred = values - values.mean()
    centred /= np.abs(centred).max()
    square = centred * centred
    return float(square @ centred / len(values) / square.mean() ** 1.5)


@dataclass(frozen=True)
class NormalTest(SequentialTest):
    """The paper's truncated normal test (Definition 5), to the letter.

    Args:
        n_min: the fewest masked units that may be tested.
        distal: an earlier test lends no truncation once the region has under this share of its rows.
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
        total = float(sample.gain.sum())
        centred = sample.gain - total / n
        spread = math.sqrt(centred @ centred)
        estimate = sample.unscale(total / n)
        # A spread at the level of rounding error is a constant outcome, and the statistic is undefined.
        if not 1e-12 * abs(total) / math.sqrt(n) < spread < math.inf:
            return Verdict(n, alpha, estimate)
        bound = total + headroom([v for v in earlier if n >= self.distal * v.n])
        # A truncated quantile need not grow with the spread, so compare critical values, not spreads.
        quantiles = [
            s * truncated_normal_quantile(alpha, bound / s) for s in self._spreads(sample, spread, alpha)
        ]
        critical = max(0.0, *quantiles)
        return Verdict(n, alpha, estimate, sample.unscale(critical / n), total > critical, critical - total)

    def _spreads(self, sample: Sample, spread: float, alpha: float) -> list[float]:
        """Candidates for the standard deviation of the masked sum."""
        return [spread]


@dataclass(frozen=True)
class RobustTest(NormalTest):
    """The normal test, guarded against skew. Its critical value is never below the paper's.

    It takes the largest critical value under the usual variance, a Cornish-Fisher inflation of it, and
    the variance under the null (pooled over the arms of a trial). Its minimum sample grows with the
    skewness of the revealed rows.
    """

    name = "robust"

    def min_rows(self, skew: float, n: int) -> int:
        return max(self.n_min, min(_rows_for(skew), n // 3))

    def caution(self, skew: float, n: int) -> str | None:
        if n >= _rows_for(skew):
            return None
        return (
            f"The tested outcome has skewness {skew:.1f}, with its long tail on the unfavourable side. The "
            f"normal approximation needs about {_rows_for(skew)} rows for that, and as few as {n} may be "
            "tested, so the error rate may exceed alpha. Use a bounded, binary or log outcome, or more rows."
        )

    def _spreads(self, sample: Sample, spread: float, alpha: float) -> list[float]:
        # A long left tail makes the studentized mean reject too often; a long right tail is safe.
        z = max(-float(ndtri(alpha)), 1.0)
        skew = max(-skewness(sample.gain), 0.0)
        inflated = spread * (1 + skew * (2 * z * z + 1) / (6 * z * math.sqrt(len(sample))))
        weighted = sample.gain
        if sample.treatment is not None and sample.propensity is not None:
            # This turns the sum of squared gains into sum(residual**2 / (e * (1 - e))).
            odds = sample.propensity / (1 - sample.propensity)
            weighted = weighted * np.where(sample.treatment == 1, odds, 1 / odds)
        return [spread, inflated, math.sqrt(weighted @ sample.gain)]


def _rows_for(skew: float) -> int:
    return math.ceil(_ROWS_PER_SQUARED_SKEW * min(skew, 0.0) ** 2)
