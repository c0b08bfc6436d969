"""Estimands for the paper's Bonferroni wrapper: each gives an estimate and a two-sided interval."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, betaincinv, ndtri, stdtrit

from chisel_torch.statistics.base import Sample, last_rejected
from chisel_torch.statistics.normal import RobustTest, skew_of_sum
from chisel_torch.statistics.variance import arm_risks, counts_evenly, is_binary_trial, pooling

#: Maps the masked units of a region and a level to (estimate, lower, upper).
Estimand = Callable[[Sample, float], tuple[float, float, float]]
#: With fewer in a cell of the table, a t interval misses too often.
_FEW_EVENTS = 30
#: It also does once the sum of the gains is more skewed than this.
_MILD_SKEW = 0.1
#: An end of an interval is sought within so many half-widths of the t interval.
_REACH = 64


def student_interval(mean: float, variance: float, n: int, alpha: float) -> tuple[float, float]:
    """The t interval of a mean, unbounded where it is undefined."""
    if n < 2 or not variance > 0:
        return -math.inf, math.inf
    half = -float(stdtrit(n - 1, alpha / 2)) * math.sqrt(variance / n)
    return mean - half, mean + half


def wilson_interval(risk: float, n: float, alpha: float) -> tuple[float, float]:
    """Wilson's score interval for a risk that was seen in ``n`` rows."""
    z = -float(ndtri(alpha / 2))
    centre = risk + z * z / (2 * n)
    half = z * math.sqrt(risk * (1 - risk) / n + z * z / (4 * n * n))
    return (centre - half) / (1 + z * z / n), (centre + half) / (1 + z * z / n)


def mean_interval(sample: Sample, alpha: float) -> tuple[float, float, float]:
    """The region's mean or average effect.

    It is Clopper-Pearson's for one binary arm, Newcombe's for a trial with few events, and otherwise a t
    interval whose variance is at least that pooled over the arms. Where the outcome is skewed, or binary with
    unequal weights, or clusters hold both arms, it also has all that the robust test does not reject. With
    weights, rows are effective ones.

    Args:
        sample: the masked units of the region.
        alpha: the chance that the interval misses.
    """
    n = len(sample)
    if not n:
        return math.nan, -math.inf, math.inf
    mean = sample.unscale(float(sample.gain.mean()))
    weight = 1.0 if sample.weight is None else sample.weight
    values = sample.cutoff + sample.sign * sample.gain / weight
    if sample.treatment is None and np.isin(sample.y, (0, 1)).all() and np.allclose(values, sample.y):
        good, bad = (
            sample.effective * np.average(sample.y == each, weights=sample.weight) for each in (1, 0)
        )
        lower = betaincinv(good, bad + 1, alpha / 2) if good else 0.0
        return mean, float(lower), float(betaincinv(good + 1, bad, 1 - alpha / 2) if bad else 1.0)
    if is_binary_trial(sample) and sample.propensity is not None and not np.ptp(sample.propensity):
        p1, p0, n1, n0 = arm_risks(sample)
        if min(p1 * n1, p0 * n0, (1 - p1) * n1, (1 - p0) * n0) < _FEW_EVENTS:
            low1, high1 = wilson_interval(p1, n1, alpha)
            low0, high0 = wilson_interval(p0, n0, alpha)
            return (
                p1 - p0,
                p1 - p0 - math.hypot(p1 - low1, high0 - p0),
                p1 - p0 + math.hypot(high1 - p1, p0 - low0),
            )
    sums = sample.sums(sample.relative * (values - mean))
    variance = float(sums @ sums) / max(len(sums) - 1, 1) * (len(sums) / n) ** 2
    variance *= max(pooling(sample.against(mean)), 1.0) * sample.inflation**2
    lower, upper = student_interval(mean, variance, len(sums), alpha)
    uneven = sample.rows is not None or (is_binary_trial(sample) and not counts_evenly(sample))
    if math.isfinite(lower) and (uneven or abs(skew_of_sum(sample)) > _MILD_SKEW):
        above = sample if sample.sign > 0 else sample.mirrored()
        lower = _not_rejected(above, alpha / 2, mean, lower)
        upper = _not_rejected(above.mirrored(), alpha / 2, mean, upper)
    return mean, lower, upper


def _not_rejected(sample: Sample, alpha: float, mean: float, end: float) -> float:
    """The end of an interval, moved outwards until the robust test rejects it."""

    def rejects(value: float) -> bool:
        return RobustTest(n_min=2).decide(sample.against(value), alpha, [], 0.0).rejected

    if rejects(end):
        return end
    far = mean + _REACH * (end - mean)
    return last_rejected(rejects, far, end) if rejects(far) else math.copysign(math.inf, end - mean)


def median_interval(sample: Sample, alpha: float) -> tuple[float, float, float]:
    """The median of the raw outcome (both arms together in a trial), by inverting the sign test.

    Args:
        sample: the masked units of the region.
        alpha: the chance that the interval misses.
    """
    values = np.sort(sample.y)
    n = len(sample)
    if not n:
        return math.nan, -math.inf, math.inf
    outside = int((bdtr(np.arange(n // 2 + 1), n, 0.5) <= alpha / 2).sum())
    padded = np.r_[-math.inf, values, math.inf]
    return float(np.median(values)), float(padded[outside]), float(padded[n + 1 - outside])
