"""Estimands for the paper's Bonferroni wrapper: each gives an estimate and a two-sided interval."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, betaincinv, stdtrit

from chisel_torch.statistics.base import Sample

#: Maps the masked units of a region and a level to (estimate, lower, upper).
Estimand = Callable[[Sample, float], tuple[float, float, float]]


def student_interval(mean: float, variance: float, n: int, alpha: float) -> tuple[float, float]:
    """The t interval of a mean, unbounded where it is undefined."""
    if n < 2 or not variance > 0:
        return -math.inf, math.inf
    half = -float(stdtrit(n - 1, alpha / 2)) * math.sqrt(variance / n)
    return mean - half, mean + half


def mean_interval(sample: Sample, alpha: float) -> tuple[float, float, float]:
    """The region's mean or average effect: Clopper-Pearson for one binary arm, else a t interval."""
    n, values = len(sample), sample.cutoff + sample.sign * sample.gain
    if not n:
        return math.nan, -math.inf, math.inf
    mean = float(values.mean())
    if sample.treatment is None and np.isin(sample.y, (0, 1)).all() and np.allclose(values, sample.y):
        k = sample.y.sum()
        lower = betaincinv(k, n - k + 1, alpha / 2) if k > 0 else 0.0
        return mean, float(lower), float(betaincinv(k + 1, n - k, 1 - alpha / 2) if k < n else 1.0)
    return mean, *student_interval(mean, float(values.var(ddof=min(1, n - 1))), n, alpha)


def median_interval(sample: Sample, alpha: float) -> tuple[float, float, float]:
    """The median of the raw outcome (both arms together in a trial), by inverting the sign test."""
    values, n = np.sort(sample.y), len(sample)
    if not n:
        return math.nan, -math.inf, math.inf
    outside = int((bdtr(np.arange(n // 2 + 1), n, 0.5) <= alpha / 2).sum())
    padded = np.r_[-math.inf, values, math.inf]
    return float(np.median(values)), float(padded[outside]), float(padded[n + 1 - outside])
