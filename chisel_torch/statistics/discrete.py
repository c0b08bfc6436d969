"""Exact truncated tests of one count: binomial for one arm, hypergeometric for a trial."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from chisel_torch.statistics.base import (
    PLAIN_ROWS,
    Design,
    Sample,
    SequentialTest,
    Verdict,
    last_rejected,
    truncation_margin,
)

#: Past an odds ratio of a million, the risk difference no longer moves.
_LARGEST_LOG_ODDS = 14.0


def truncated_quantile(
    odds: Callable[[np.ndarray], np.ndarray],
    support: tuple[int, float],
    moments: tuple[float, float],
    alpha: float,
    uniform: float | None,
) -> tuple[int, float]:
    """The ``1 - alpha`` quantile of a log-concave count, truncated to ``support``.

    Args:
        odds: maps k to ``P(k + 1) / P(k)``. Ratios stay accurate where the masses underflow.
        moments: the mean and variance before truncation, which locate the mass.
        uniform: a draw that makes the level exact, or None to round the quantile up.

    Returns:
        The critical count, which must be exceeded, and the level attained.
    """
    centre = min(moments[0], support[1])
    reach = 40 * math.sqrt(moments[1]) + 200
    low = int(max(support[0], centre - reach))
    high = int(min(support[1], centre + reach))
    log_mass = np.zeros(high - low + 1)
    np.cumsum(np.log(odds(np.arange(low, high, dtype=float))), out=log_mass[1:])
    mass = np.exp(log_mass - log_mass.max())[::-1]
    tail = np.cumsum(mass)
    top = int(np.searchsorted(tail, alpha * tail[-1], side="right"))
    above = tail[top - 1] if top else 0.0
    if uniform is None:
        return high - top, float(above / tail[-1])
    return high - top - int(uniform * mass[top] < alpha * tail[-1] - above), alpha


def successes(sample: Sample) -> np.ndarray:
    """A binary outcome, recoded so that 1 is the favourable value."""
    return sample.y if sample.sign > 0 else 1 - sample.y


@dataclass(frozen=True)
class BinomialTest(SequentialTest):
    """The paper's exact test for a binary outcome with one arm (Definition 4).

    Args:
        randomized: use the randomized quantile, whose level is exact. Otherwise the level is rounded
            down to one that a count attains, and only that much is charged.
    """

    randomized: bool = True

    name = "binomial"
    exact = True

    def unsuitable(self, design: Design) -> str | None:
        if design.trial or not (design.binary and design.simple and 0 < design.cutoff < 1):
            return "it needs one arm, a 0/1 outcome, a cutoff between 0 and 1, " + PLAIN_ROWS
        return None

    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        n = len(sample)
        count = int(successes(sample).sum())
        rate = sample.cutoff if sample.sign > 0 else 1 - sample.cutoff
        critical, level = truncated_quantile(
            lambda k: (n - k) / (k + 1) * (rate / (1 - rate)),
            (0, min(n, count + truncation_margin(earlier))),
            (n * rate, n * rate * (1 - rate)),
            alpha,
            uniform if self.randomized else None,
        )
        critical_value = sample.unscale(critical / n - rate)
        return Verdict(n, level, float(sample.y.mean()), critical_value, count > critical, critical - count)

    def bound(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> float:
        def rejects(rate: float) -> bool:
            return self.decide(sample.against(rate), alpha, earlier, uniform).rejected

        return last_rejected(rejects, sample.cutoff, float(sample.sign > 0))


@dataclass(frozen=True)
class HypergeometricTest(SequentialTest):
    """The exact conditional test of no benefit, for a trial with a binary outcome.

    This goes beyond the paper; docs/proofs.md has the proof.

    Args:
        randomized: use the randomized quantile, whose level is exact.
    """

    randomized: bool = True

    name = "hypergeometric"
    exact = True
    guarantee = "exact for the certificate, and asymptotic for the bound"
    conditions_on_arms = True

    def unsuitable(self, design: Design) -> str | None:
        if not (design.trial and design.binary and design.simple and design.cutoff == 0):
            return "it needs a trial, a 0/1 outcome, cutoff 0, one propensity, " + PLAIN_ROWS
        return None

    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        table = _Table.of(sample)
        if table.treated in (0, table.n):
            return Verdict(table.n, alpha, math.nan)
        estimate = sample.sign * table.difference(table.both)
        if table.events in (0, table.n):
            return Verdict(table.n, alpha, estimate)
        critical = table.critical(1.0, alpha, earlier, uniform if self.randomized else None)
        # The level attained depends on masked totals, so the whole level is charged.
        bar = sample.sign * table.difference(critical)
        margin = critical - table.both
        return Verdict(table.n, alpha, estimate, bar, margin < 0, margin)

    def bound(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> float:
        """The exact bound on the odds ratio as a risk difference, widened for noise in the total."""
        table = _Table.of(sample)
        draw = uniform if self.randomized else None

        def rejects(log_odds: float) -> bool:
            return table.both > table.critical(math.exp(log_odds), alpha, earlier, draw)

        odds = math.exp(last_rejected(rejects, 0.0, _LARGEST_LOG_ODDS))
        estimate = table.difference(table.both)
        distance = estimate - table.difference(table.expected(odds))
        allowance = max(-float(ndtri(alpha)), 0.0) * table.error_from_total()
        return sample.sign * max(estimate - math.hypot(distance, allowance), 0.0)


class _Table(NamedTuple):
    """A two-by-two table: its rows, the treated, the favourable events, and the treated among those."""

    n: int
    treated: int
    events: int
    both: int

    @classmethod
    def of(cls, sample: Sample) -> "_Table":
        assert sample.treatment is not None
        good = successes(sample)
        return cls(len(sample), int(sample.treatment.sum()), int(good.sum()), int(good @ sample.treatment))

    def difference(self, count: float) -> float:
        """The risk difference, if ``count`` of the events were among the treated."""
        return count / self.treated - (self.events - count) / (self.n - self.treated)

    def error_from_total(self) -> float:
        """The part of the risk difference's standard error that a fixed total of events leaves out."""
        control = self.n - self.treated
        risks = self.both / self.treated, (self.events - self.both) / control
        v1, v0 = (risk * (1 - risk) for risk in risks)
        total = self.treated * v1 + control * v0
        return abs(v1 - v0) / math.sqrt(total) if total else 0.0

    def expected(self, odds: float) -> float:
        """The count whose table has this odds ratio (Cornfield 1956)."""
        n, treated, events, _ = self
        linear = n + (odds - 1) * (treated + events)
        root = math.sqrt(max(linear**2 - 4 * odds * (odds - 1) * treated * events, 0.0))
        return 2 * odds * treated * events / (linear + root)

    def critical(self, odds: float, alpha: float, earlier: Sequence[Verdict], uniform: float | None) -> int:
        n, treated, events, both = self
        variance = treated * events / n * (1 - events / n) * (1 - treated / n)
        return truncated_quantile(
            lambda k: odds * (events - k) * (treated - k) / ((k + 1) * (n - events - treated + k + 1)),
            (max(0, treated + events - n), min(treated, events, both + truncation_margin(earlier))),
            (self.expected(odds), variance),
            alpha,
            uniform,
        )[0]
