"""The variance of a sum of gains if the null were true, which few events or a small arm can hide."""

import math

import numpy as np

from chisel_torch.statistics.base import Sample
from chisel_torch.statistics.outcomes import is_binary
from chisel_torch.statistics.weighting import effective_rows

#: The arms' variances are pooled unless they differ by this many standard errors.
_CLEARLY_UNEQUAL = 3.5
#: An outcome is like the worst from this share of its size. At a half, a tail in one arm passed for shared.
_LIKE_THE_WORST = 0.75
#: An arm that shows so many such outcomes knows that tail better than the arm that has the worst.
_ENOUGH_OF_A_TAIL = 3


def is_binary_trial(sample: Sample) -> bool:
    """Whether the units are of two arms, and each outcome is 0 or 1."""
    both_arms = sample.treatment is not None and 0 < sample.treatment.sum() < len(sample)
    return bool(both_arms and is_binary(sample.y))


def _chance_of_own_arm(sample: Sample) -> np.ndarray:
    assert sample.propensity is not None
    return np.where(sample.treatment == 1, sample.propensity, 1 - sample.propensity)


def counts_evenly(sample: Sample) -> bool:
    """Whether all units of an arm count the same: there are no weights, and one propensity."""
    return sample.weight is None and (sample.propensity is None or not np.ptp(sample.propensity))


def has_known_variance(sample: Sample) -> bool:
    """Whether the null fixes the variance, so that no unseen tail can hide any of it."""
    return is_binary_trial(sample) and sample.weight is None


def lacks_a_control_mean(sample: Sample) -> bool:
    """Whether the effect is relative to a mean that is within two standard errors of 0."""
    if sample.control is None:
        return False
    errors = sample.sums(sample.control - sample.relative * sample.control.mean())
    return bool(sample.control.sum() <= 2 * math.sqrt(errors @ errors))


def arm_risks(sample: Sample) -> tuple[float, float, float, float]:
    """The treated and the control risk, and the effective size of each arm."""
    weight = np.ones(len(sample)) if sample.weight is None else sample.weight
    if not counts_evenly(sample):
        weight = weight / _chance_of_own_arm(sample)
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


def risks_in_ratio(p1: float, p0: float, sizes: float, ratio: float) -> tuple[float, float]:
    """The likeliest risks with this ``ratio``, by the same authors. ``sizes`` is n0 over n1."""
    a = 1 + sizes
    b = ratio * (1 + sizes * p0) + sizes + p1
    c = ratio * (p1 + sizes * p0)
    risk = 2 * c / (b + math.sqrt(max(b * b - 4 * a * c, 0.0)))
    return risk, min(risk / ratio, 1.0) if ratio > 0 else p0


def null_variance(sample: Sample, variance: float) -> float:
    """The variance of the sum under the null, given its usual estimate."""
    if is_binary_trial(sample) and (sample.control is not None or abs(sample.cutoff) < 1):
        return _binary_null_variance(sample, variance)
    sums = sample.sums(sample.gain)
    about_the_cutoff = float(sums @ sums) * pooling(sample)
    if sample.rows is None:
        return about_the_cutoff
    # Clusters that hold both arms hide as large a share of their variance as their rows do.
    centred = sample.rows.centred()
    of_rows = float(centred @ centred)
    factor = null_variance(sample.rows, of_rows) / of_rows if of_rows else 1.0
    return max(about_the_cutoff, variance * factor)


def _binary_null_variance(sample: Sample, variance: float) -> float:
    """The usual variance, rescaled to the likeliest risks whose difference, or lift, is the cutoff."""
    p1, p0, n1, n0 = arm_risks(sample)
    if sample.control is None:
        factor = 1.0
        q1, q0 = restricted_risks(p1, p0, n0 / n1, sample.cutoff)
    else:
        factor = 1 + sample.cutoff
        q1, q0 = risks_in_ratio(p1, p0, n0 / n1, factor)
    seen_treated, null_treated = (risk * (1 - risk) for risk in (p1, q1))
    seen_control, null_control = (factor**2 * risk * (1 - risk) for risk in (p0, q0))
    usual = seen_treated / n1 + seen_control / n0
    restricted = null_treated / n1 + null_control / n0
    if not usual:
        mass = len(sample) if sample.weight is None else float(sample.weight.sum())
        return mass**2 * restricted
    rescaled = variance * restricted / usual
    if counts_evenly(sample):
        return rescaled
    # The rare events that would count most are often absent, so each residual stands for both arms.
    assert sample.propensity is not None
    squares = (sample.centred() * _chance_of_own_arm(sample)) ** 2
    in_both_arms = null_treated / sample.propensity + null_control / (1 - sample.propensity)
    seen = np.where(sample.treatment == 1, seen_treated, seen_control).mean()
    return max(rescaled, float(squares @ in_both_arms / seen))


def pooling(sample: Sample) -> float:
    """How much pooling the arms' variances raises that of the sum; 1 if they clearly differ."""
    if not _can_be_pooled(sample):
        return 1.0
    own = _chance_of_own_arm(sample)
    # The weights turn the sum of squared gains into sum(residual**2 / (e * (1 - e))).
    return float(np.average(own / (1 - own), weights=sample.gain**2))


def _can_be_pooled(sample: Sample) -> bool:
    if sample.treatment is None or sample.propensity is None or not np.ptp(sample.treatment):
        return False
    squares = (sample.centred() * _chance_of_own_arm(sample)) ** 2
    if not np.ptp(squares):
        return False
    return bool(
        abs(np.corrcoef(squares, sample.treatment)[0, 1]) * math.sqrt(len(sample)) <= _CLEARLY_UNEQUAL
    )


def _like_the_worst(gains: np.ndarray, treatment: np.ndarray, propensity: np.ndarray) -> int:
    """How many outcomes in the other arm are like the one with the worst of these centred ``gains``."""
    # What counts against the claim in one arm counts for it in the other.
    residuals = gains * np.where(treatment == 1, propensity, 1 - propensity)
    worst = gains.argmin()
    return int((residuals[treatment != treatment[worst]] >= -_LIKE_THE_WORST * residuals[worst]).sum())


def pools_the_tail(sample: Sample) -> bool:
    """Whether the pooled variance has seen enough of the unfavourable tail, as from a larger arm."""
    if sample.treatment is None or sample.propensity is None:
        return False
    seen = _like_the_worst(sample.centred(), sample.treatment, sample.propensity)
    return seen >= _ENOUGH_OF_A_TAIL and _can_be_pooled(sample)
