"""Likelihood ratios against the hypothesis that each unit was treated by its own coin, at a stated chance."""

import math

import numpy as np
from scipy.special import logsumexp

#: The shifts in the log odds of treatment that a group of units is tried for.
_TILTS = np.array([0.0, *(sign * 2.0**power for power in range(-4, 4) for sign in (-1, 1))])
#: The log of the prior weight of each. Half is on no shift, so that a sound group costs the others little.
_TILT_WEIGHTS = np.log(np.r_[0.5, np.full(len(_TILTS) - 1, 0.5 / (len(_TILTS) - 1))])
#: The chance that a row of an undeclared cluster has the arm of the one before. It allows for some errors.
_SAME_ARM = 0.98


def tilt_evidence(cell: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each cell, the log evidence that its units are not treated at their stated chances."""
    size = np.bincount(cell)[:, None]
    treated = np.bincount(cell, arm)[:, None]
    expected = np.bincount(cell, chance)[:, None]
    ratios = _TILTS * treated - size * np.log1p(expected / size.clip(1) * np.expm1(_TILTS))
    return logsumexp(ratios + _TILT_WEIGHTS, axis=1)


def all_or_one(evidence: np.ndarray) -> float:
    """From each cell's log evidence, the log evidence that all cells are off, or that one is."""
    one = logsumexp(evidence) - math.log(len(evidence))
    return float(np.logaddexp(evidence.sum(), one) - math.log(2))


def cluster_evidence(codes: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> float:
    """The log evidence that rows with one code were given one arm. A code of -1 is missing."""
    # In the file's own order, a table that is sorted by arm would seem to be of clusters.
    shuffled = np.random.default_rng(0).permutation(len(codes))
    order = shuffled[np.argsort(codes[shuffled], kind="stable")]
    codes = codes[order]
    arm = arm[order]
    repeats = np.flatnonzero((codes[1:] == codes[:-1]) & (codes[1:] >= 0)) + 1
    by_coin = np.where(arm == 1, chance[order], 1 - chance[order])[repeats]
    by_cluster = np.where(arm[repeats] == arm[repeats - 1], _SAME_ARM, 1 - _SAME_ARM)
    return float(np.log(by_cluster / by_coin).sum())
