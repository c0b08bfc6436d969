"""Evidence against the hypothesis that each unit was treated by its own coin, at a stated chance."""

import math

import numpy as np
from scipy.special import bdtr, logsumexp, ndtr, rel_entr

#: The shifts in the log odds of treatment that a group of units is tried for.
_TILTS = np.array([0.0, *(sign * 2.0**power for power in range(-4, 4) for sign in (-1, 1))])
#: The log of the prior weight of each. Half is on no shift, so that a sound group costs the others little.
_TILT_WEIGHTS = np.log(np.r_[0.5, np.full(len(_TILTS) - 1, 0.5 / (len(_TILTS) - 1))])
#: The chance that a row of an undeclared cluster has the arm of the one before. It allows for some errors.
_SAME_ARM = 0.98


def _tilt_ratios(cell: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The log likelihood ratio of each tilt in each cell, (cells, tilts)."""
    size = np.bincount(cell)[:, None]
    treated = np.bincount(cell, arm)[:, None]
    expected = np.bincount(cell, chance)[:, None]
    return _TILTS * treated - size * np.log1p(expected / size.clip(1) * np.expm1(_TILTS))


def tilt_evidence(cell: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each cell, the log evidence that its units are not treated at their stated chances."""
    return logsumexp(_tilt_ratios(cell, arm, chance) + _TILT_WEIGHTS, axis=1)


def most_evidence(cells: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each row of ``cells``, (columns, units), the log likelihood ratio at each cell's own best tilt.

    No average of ratios can pass it, so a column under the bar here needs no closer look.
    """
    width = int(cells.max(initial=0)) + 1
    places = (cells + width * np.arange(len(cells))[:, None]).ravel()
    size, treated, expected = (
        np.bincount(places, np.tile(each, len(cells)), width * len(cells))
        for each in (np.ones(len(arm)), arm, chance)
    )
    ratios = rel_entr(treated, expected) + rel_entr(size - treated, size - expected)
    return ratios.reshape(-1, width).sum(axis=1)


def spread_evidence(cell: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> float:
    """The log evidence that the cells' shares spread more than chance allows, though each is small.

    Each cell is tilted up or down by one amount that all share, so their evidence adds up.
    """
    ratios = _tilt_ratios(cell, arm, chance)
    either_way = np.logaddexp(ratios[:, 1::2], ratios[:, 2::2]) - math.log(2)
    return float(logsumexp(either_way.sum(axis=0)) - math.log(either_way.shape[1]))


def share_p_value(arm: np.ndarray, chance: np.ndarray) -> float:
    """The two-sided p-value of the number treated: binomial for one chance, and otherwise normal."""
    treated = int(arm.sum())
    if np.ptp(chance) == 0:
        tails = bdtr(treated, len(arm), chance[0]), bdtr(len(arm) - treated, len(arm), 1 - chance[0])
        return 2 * float(min(tails))
    excess = abs(treated - chance.sum()) - 0.5
    return 2 * float(ndtr(-excess / math.sqrt(chance @ (1 - chance))))


def difference_p_value(values: np.ndarray, arm: np.ndarray, cell: np.ndarray, unit: np.ndarray) -> float:
    """The two-sided p-value for ``values`` having the same mean in an arm as outside it, within cells.

    It is the test of Cochran, Mantel and Haenszel, with the variance between units where that is larger.
    """
    size = np.bincount(cell)[cell]
    share = np.bincount(cell, arm)[cell] / size
    excess = values - np.bincount(cell, values)[cell] / size
    by_unit = np.bincount(unit, (arm - share) * excess)
    variance = max(by_unit @ by_unit, (share * (1 - share) * size / (size - 1).clip(1)) @ excess**2)
    return 2 * float(ndtr(-abs(by_unit.sum()) / math.sqrt(variance))) if variance else 1.0


def all_or_one(evidence: np.ndarray) -> float:
    """From each cell's log evidence, the log evidence that all cells are off, or that one is."""
    one = logsumexp(evidence) - math.log(len(evidence))
    return float(np.logaddexp(evidence.sum(), one) - math.log(2))


def cluster_evidences(table: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each of some columns, (columns, units), the log evidence that equal values got one arm."""
    evidence = np.zeros(len(table))
    in_order = np.sort(table, axis=1)
    repeats = in_order[:, 1:] == in_order[:, :-1]
    some = repeats.any(axis=1)
    # In the file's own order, a table that is sorted by arm would seem to be of clusters.
    shuffled = np.random.default_rng(0).permutation(len(arm))
    order = shuffled[np.argsort(table[some][:, shuffled], axis=1, kind="stable")]
    evidence[some] = (_evidence_of_each_step(order, arm, chance) * repeats[some]).sum(axis=1)
    return evidence


def evidence_of_neighbours(
    codes: np.ndarray, others: np.ndarray, arm: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """The same for ``codes`` paired with each of ``others``, (units, columns), from some pairs of units.

    The units must be in a random order.
    """
    order = np.argsort(codes, kind="stable")
    ties = np.flatnonzero(np.diff(codes[order]) == 0)
    return _evidence_of_each_step(order, arm, chance)[ties] @ (others[order[ties]] == others[order[ties + 1]])


def _evidence_of_each_step(order: np.ndarray, arm: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """For each unit in an ``order``, the log evidence that it got the arm of the one before it."""
    by_coin = np.log(np.where(arm == 1, chance, 1 - chance))[order[..., 1:]]
    arms = (arm == 1)[order]
    return np.where(arms[..., 1:] == arms[..., :-1], math.log(_SAME_ARM), math.log(1 - _SAME_ARM)) - by_coin
