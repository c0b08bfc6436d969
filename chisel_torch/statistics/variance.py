"""The variance of a sum of gains if the null were true, which few events or a small arm can hide."""

import math

import numpy as np

from chisel_torch.statistics.base import Sample
from chisel_torch.statistics.weighting import effective_rows

#: The arms' variances are pooled unless they differ by this many standard errors.
_CLEARLY_UNEQUAL = 3.5


def is_binary_trial(sample: Sample) -> bool:
    both_arms = sample.treatment is not None and 0 < sample.treatment.sum() < len(sample)
    return bool(both_arms and ((sample.y == 0) | (sample.y == 1)).all())


def arm_risks(sample: Sample) -> tuple[float, float, float, float]:
    """The treated and the control risk, and the effective size of each arm."""
    weight = np.ones(len(sample)) if sample.weight is None else sample.weight
    arms = [sample.treatment == arm for arm in (1, 0)]
    p1, p0 = (min(float(np.average(sample.y[rows], weights=weight[rows])), 1.0) for rows in arms)
    return p1, p0, effective_rows(weight[arms[0]]), effective_rows(weight[arms[1]])


def restricted_risks(p1: float, p0: float, ratio: float, difference: float) -> tuple[float, float]:
    """The likeliest risks with this difference (Farrington and Manning 1990). ``ratio`` is n0 over n1."""
    a = 1 + ratio
    b = -(a + p1 + ratio * p0 + difference * (ratio + 2)) / a
    c = (difference**2 + difference * (2 * p1 + a) + p1 + ratio * p0) / a
    d = -p1 * difference * (1 + difference) / a
    # The three roots are real, and the middle one is the risk.
    risk = float(np.sort(np.roots([1, b, c, d]).real)[1].clip(max(difference, 0), min(1 + difference, 1)))
    return risk, risk - difference


def null_variance(sample: Sample, variance: float) -> float:
    """The variance of the sum under the null, given its usual estimate."""
    if is_binary_trial(sample) and abs(sample.cutoff) < 1:
        p1, p0, n1, n0 = arm_risks(sample)
        q1, q0 = restricted_risks(p1, p0, n0 / n1, sample.cutoff)
        usual = p1 * (1 - p1) / n1 + p0 * (1 - p0) / n0
        restricted = q1 * (1 - q1) / n1 + q0 * (1 - q0) / n0
        mass = len(sample) if sample.weight is None else float(sample.weight.sum())
        return variance * restricted / usual if usual else mass**2 * restricted
    sums = sample.sums(sample.gain)
    return float(sums @ sums) * pooling(sample)


def pooling(sample: Sample) -> float:
    """How much pooling the arms' variances raises that of the sum; 1 if they clearly differ."""
    if sample.treatment is None or sample.propensity is None or not np.ptp(sample.treatment):
        return 1.0
    own = np.where(sample.treatment == 1, sample.propensity, 1 - sample.propensity)
    squares = (sample.centred() * own) ** 2
    if (
        not np.ptp(squares)
        or abs(np.corrcoef(squares, sample.treatment)[0, 1]) * math.sqrt(len(sample)) > _CLEARLY_UNEQUAL
    ):
        return 1.0
    # The weights turn the sum of squared gains into sum(residual**2 / (e * (1 - e))).
    return float(np.average(own / (1 - own), weights=sample.gain**2))
