"""Quantities that are no mean of one number a unit, by the delta method (docs/proofs.md, "Ratios")."""

import math
from dataclasses import replace

import numpy as np

from chisel_torch.statistics.base import Ratios, Sample, Support
from chisel_torch.statistics.variance import null_variance
from chisel_torch.statistics.weighting import TINY, effective_rows


def as_ratios(plain: Sample, ratios: Ratios) -> Sample:
    """The units of a ``plain`` sample, for a claim about the sum of some ``ratios`` of their totals."""
    sign = plain.sign
    numerators = sign * ratios.numerators
    numerators[0] -= sign * plain.cutoff * ratios.denominators[0]
    parts = Ratios(numerators, ratios.denominators)
    support = min((_support(plain, each) for each in parts.denominators), key=lambda each: each.units)
    sample = replace(plain, weight=None, rows=None, parts=parts, support=support)
    if len(numerators) > 1:
        gain = parts.terms() + parts.values().sum()
        return replace(sample, gain=gain, y=gain)
    # One ratio is above the cutoff just if the numerator, less the cutoff times the denominator, is above 0.
    weight = ratios.denominators[0]
    y = np.divide(ratios.numerators[0], weight, np.full(len(weight), math.nan), where=weight > 0)
    if len(weight) and 0 < weight.min() == weight.max():
        return replace(sample, gain=numerators[0] / weight, y=y)
    return replace(sample, gain=numerators[0], y=y, weight=weight)


def against_the_rest(region: Sample, rest: Sample, block: np.ndarray | None) -> Sample:
    """Both samples as one, for the claim that the ``region`` beats the ``rest`` by the cutoff.

    Membership takes the place of a trial's arm, so that the robust test guards it as it guards a trial.

    Args:
        block: a code for each unit of the region and then of the rest, which only dependent units share.
    """
    sides = region, rest
    weights = [np.ones(len(each)) if each.weight is None else each.weight for each in sides]
    masses = np.array([each.sum() for each in weights])
    if not masses.all():
        return replace(region, gain=np.zeros(len(region)), support=Support(0.0, 0.0))
    shares = masses / masses.sum()
    means = np.array([each.gain.sum() for each in sides]) / masses
    weight = np.concatenate(weights)
    lead = means[0] - means[1] - region.sign * region.cutoff
    gain = np.r_[region.centred() / shares[0], -rest.centred() / shares[1]] + lead * weight
    supports = [each.support or _support(each, mass) for each, mass in zip(sides, weights, strict=True)]
    is_trial = region.treatment is not None or region.rows is not None
    hidden = _hidden_by_arms(region, rest, shares, lead) if is_trial else 1.0
    return Sample(
        gain=gain,
        y=gain if is_trial else np.r_[region.y, rest.y],
        treatment=np.r_[np.ones(len(region)), np.zeros(len(rest))],
        propensity=np.full(len(gain), shares[0]),
        cutoff=region.cutoff,
        sign=region.sign,
        block=block,
        weight=weight if np.ptp(weight) else None,
        inflation=max(region.inflation, rest.inflation) * hidden,
        support=Support(*np.min(supports, axis=0)),
    )


def _hidden_by_arms(region: Sample, rest: Sample, shares: np.ndarray, lead: float) -> float:
    """By what factor the standard error grows if each side has the variance that it would under the null."""
    usual = 0.0
    guarded = 0.0
    for side, share, moved in zip((region, rest), shares, (-shares[1] * lead, shares[0] * lead), strict=True):
        centred = side.sums(side.centred())
        null = side.against(side.unscale(float(side.gain.mean())) + side.sign * moved)
        usual += centred @ centred / share**2
        guarded += max(null_variance(null, centred @ centred), centred @ centred) / share**2
    return math.sqrt(guarded / max(usual, TINY))


def _support(sample: Sample, mass: np.ndarray) -> Support:
    if not mass.any():
        return Support(0.0, 0.0)
    return Support(effective_rows(mass), effective_rows(sample.sums(mass)))
