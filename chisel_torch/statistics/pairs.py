"""The paper's finite-sample test for binary potential outcomes, by allowed pairs of counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from chisel_torch.errors import InputError
from chisel_torch.statistics.base import PLAIN_ROWS, Design, Sample, SequentialTest, Verdict, last_rejected

#: The search costs the product of the two arm sizes, for each grid point.
MAX_ROWS = 2000
#: A pair of risks under which the earlier verdicts are less likely than this is left to rounding error.
_NEVER = 1e-200
#: Each halving of a bound is a whole search, so it stops at about three digits.
_HALVINGS = 11


@dataclass(frozen=True)
class PairsTest(SequentialTest):
    """A finite-sample test of a risk difference or risk ratio, for at most 2,000 rows.

    The critical value is the largest over a grid of null pairs of risks, which holds the null's boundary.

    Args:
        ratio: read the cutoff as a ratio of treated to control risk, not as a difference.
        grid: the number of risks tried for each arm.
    """

    ratio: bool = False
    grid: int = 101

    name = "pairs"
    exact = True
    guarantee = "exact on a fine grid of risks, and approximate between its points"
    conditions_on_arms = True

    def __post_init__(self) -> None:
        if self.grid < 21:
            raise InputError(f"A grid of {self.grid} risks is too coarse to hold the level. Use 21 or more.")

    def unsuitable(self, design: Design) -> str | None:
        if not (design.trial and design.binary and design.simple):
            return "it needs a trial, a 0/1 outcome, one propensity, " + PLAIN_ROWS
        if design.n > MAX_ROWS:
            return f"it is limited to {MAX_ROWS:,} rows, and the study has {design.n:,}"
        if not (design.cutoff > 0 if self.ratio else -1 < design.cutoff < 1):
            return "its cutoff must be a positive risk ratio, or a risk difference between -1 and 1"
        return None

    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        assert sample.treatment is not None
        treated = sample.y[sample.treatment == 1]
        control = sample.y[sample.treatment == 0]
        n1 = len(treated)
        n0 = len(control)
        counts = (int(treated.sum()), int(control.sum()))
        if not n1 or not n0:
            return Verdict(len(sample), alpha, math.nan)
        allowed = np.ones((n1 + 1, n0 + 1), dtype=bool)
        for verdict in earlier:
            if verdict.accepted is not None:
                j = verdict.counts[0] - counts[0]
                k = verdict.counts[1] - counts[1]
                allowed &= verdict.accepted[j : j + n1 + 1, k : k + n0 + 1]

        # The null's boundary is the line p1 = slope * p0 + shift.
        slope, shift = (sample.cutoff, 0.0) if self.ratio else (1.0, sample.cutoff)
        statistic = sample.sign * _standardized(n1, n0, slope, shift)
        risks1, risks0 = self._risks(slope, shift)
        null = sample.sign * (risks1[:, None] - slope * risks0 - shift) <= 1e-12
        accepted = statistic <= _worst_quantile(
            statistic, allowed, _binomial_table(n1, risks1), _binomial_table(n0, risks0), null, alpha
        )

        def contrast(events: float) -> float:
            if not self.ratio:
                return events / n1 - counts[1] / n0
            if not counts[1]:
                return math.inf if events else math.nan
            return events / n1 / (counts[1] / n0)

        kept = np.flatnonzero(accepted[:, counts[1]])
        farthest = -1 if sample.sign > 0 else 0
        edge = contrast(float(kept[farthest])) if len(kept) else math.nan
        rejected = not accepted[counts]
        return Verdict(len(sample), alpha, contrast(counts[0]), edge, rejected, math.inf, accepted, counts)

    def bound(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> float:
        def rejects(cutoff: float) -> bool:
            return self.decide(sample.against(cutoff), alpha, earlier, uniform).rejected

        if not self.ratio:
            return last_rejected(rejects, sample.cutoff, sample.sign, _HALVINGS)
        start = math.log(sample.cutoff)
        end = start + sample.sign * math.log(len(sample))
        return math.exp(last_rejected(lambda log: rejects(math.exp(log)), start, end, _HALVINGS))

    def _risks(self, slope: float, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Grids of treated and control risks, dense near the ends, that meet on the null's boundary."""
        unit = np.sin(np.linspace(0, np.pi / 2, self.grid)) ** 2
        low = max(0.0, -shift / slope)
        high = min(1.0, (1 - shift) / slope)
        edge = low + (high - low) * unit
        return np.r_[np.clip(slope * edge + shift, 0, 1), unit[::5]], np.r_[edge, unit[::5]]


def _standardized(n1: int, n0: int, slope: float, shift: float) -> np.ndarray:
    """The standardized distance from the null's boundary for each pair of counts, (n1 + 1, n0 + 1)."""
    j = np.arange(n1 + 1)[:, None]
    k = np.arange(n0 + 1)
    # One event and one non-event added to each arm keep the variance positive.
    p1 = (j + 1) / (n1 + 2)
    p0 = (k + 1) / (n0 + 2)
    return (j / n1 - slope * k / n0 - shift) / np.sqrt(p1 * (1 - p1) / n1 + slope**2 * p0 * (1 - p0) / n0)


def _binomial_table(n: int, risks: np.ndarray) -> np.ndarray:
    """Binomial masses, (risks, n + 1). Those under 1e-150 are zeroed, so that products stay normal."""
    k = np.arange(n + 1)
    p = risks[:, None]
    log_mass = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + xlogy(k, p) + xlog1py(n - k, -p)
    return np.where(log_mass > -345, np.exp(log_mass), 0.0)


def _worst_quantile(
    statistic: np.ndarray,
    allowed: np.ndarray,
    mass1: np.ndarray,
    mass0: np.ndarray,
    null: np.ndarray,
    alpha: float,
) -> float:
    """The least value that the statistic exceeds with chance at most alpha, under every null pair."""
    total = mass1 @ allowed @ mass0.T
    null = null & (total > _NEVER)
    values = np.unique(statistic[allowed])
    low = 0
    high = len(values) - 1
    while low < high:
        middle = (low + high) // 2
        tail = mass1 @ (allowed & (statistic > values[middle])) @ mass0.T
        if (tail <= alpha * total)[null].all():
            high = middle
        else:
            low = middle + 1
    return float(values[low])
