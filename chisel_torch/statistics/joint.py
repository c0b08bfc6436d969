"""The critical value of several regions that are tested together, by the max-T method (docs/proofs.md)."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse
from scipy.special import ndtr, ndtri

from chisel_torch.statistics.base import Ratios, Sample
from chisel_torch.statistics.weighting import TINY

#: So many simulated maxima lie past the quantile, which gives its level to within a tenth.
_IN_THE_TAIL = 100
#: Past this many draws, the level is so low that the union bound loses little.
_MOST_DRAWS = 100_000
#: A part of a matrix of regions by units has about so many cells, and takes 16 MB.
_CELLS = 2**22
#: A direction with less variance than this moves no statistic by a hundredth of a standard error.
_NO_VARIANCE = 1e-5


class Regions:
    """Which of ``n`` units are in each of some regions, at one bit each.

    Args:
        against_the_rest: whether each region's statistic is its lead over the units outside it.
    """

    def __init__(self, members: Iterator[np.ndarray], n: int, against_the_rest: bool = False) -> None:
        self._bits = np.array([np.packbits(each) for each in members], dtype=np.uint8)
        self.n = n
        self.against_the_rest = against_the_rest

    def __len__(self) -> int:
        return len(self._bits)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (np.unpackbits(each, count=self.n).view(bool) for each in self._bits)

    def among(self, units: np.ndarray) -> np.ndarray:
        """Whether each of these units is in each region, (regions, units)."""
        return (self._bits[:, units >> 3] >> (7 - units & 7).astype(np.uint8)) & 1


def union_bar(alpha: float, handicaps: np.ndarray) -> float:
    """The z-score at which the normal tails beyond it and each of the ``handicaps`` add up to ``alpha``."""
    lowest = -ndtri(alpha) - handicaps.min()
    highest = -ndtri(alpha / len(handicaps)) - handicaps.min()
    return float(optimize.brentq(lambda bar: ndtr(-bar - handicaps).sum() - alpha, lowest - 1, highest + 1))


def joint_bar(
    sample: Sample, regions: Regions, alpha: float, handicaps: np.ndarray, rng: np.random.Generator
) -> float:
    """The z-score that any of the regions' statistics, less its handicap, passes by chance with ``alpha``.

    Args:
        sample: the units that the regions are made of, with any guardrails.
        handicaps: how many standard errors each region's bar is raised by.
    """
    bar = union_bar(alpha, handicaps)
    draws = math.ceil(_IN_THE_TAIL / alpha)
    if draws <= _MOST_DRAWS:
        # A claim may be false for any one outcome, so each outcome of each region enters the maximum.
        samples = [sample, *sample.guardrails]
        root = _root(_covariance(samples, regions))
        raised = np.tile(handicaps, len(samples)).astype(np.float32)
        maxima = np.concatenate(
            [
                (rng.standard_normal((len(part), len(root)), dtype=np.float32) @ root - raised).max(axis=1)
                for part in np.array_split(np.arange(draws), math.ceil(draws * len(raised) / _CELLS))
            ]
        )
        # The real maximum is exchangeable with these, so it passes this one with chance at most alpha.
        simulated = float(np.sort(maxima)[-math.floor(alpha * (draws + 1))])
        bar = max(min(bar, simulated), -ndtri(alpha) - handicaps.min())
    return float(bar)


def _root(covariance: np.ndarray) -> np.ndarray:
    """A matrix that turns independent normal draws into statistics with this correlation."""
    spread = np.sqrt(np.diag(covariance)).clip(TINY)
    correlation = covariance / spread / spread[:, None]
    np.fill_diagonal(correlation, 1.0)  # Where a region's outcome is constant, it counts as independent.
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > _NO_VARIANCE
    return (axes[:, kept] * np.sqrt(variances[kept])).T.astype(np.float32)


def _covariance(samples: list[Sample], regions: Regions) -> np.ndarray:
    """Of the regions' sums about their own means, from the totals of independent blocks, summed in parts."""
    block = np.arange(regions.n) if samples[0].block is None else samples[0].block
    order = np.argsort(block, kind="stable")
    starts = np.unique(block[order].searchsorted(block[order][:: max(_CELLS // len(regions), 1)]))
    terms = [_Terms(each, regions) for each in samples]
    covariance = np.zeros((len(samples) * len(regions),) * 2)
    for units in np.split(order, starts[1:]):
        inside = regions.among(units)
        totals = np.concatenate([each.of(units, inside) for each in terms])
        if samples[0].block is not None:
            codes = block[units] - block[units[0]]
            totals = totals @ sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), codes)))
        covariance += totals @ totals.T
    return covariance


def z_scores(sample: Sample, regions: Regions) -> np.ndarray:
    """That of each region's plain normal test."""
    ratios = _as_ratios(replace(sample, control=None))
    found = []
    for inside in regions:
        sides = [inside, ~inside] if regions.against_the_rest else [inside]
        gain = -sample.sign * sample.cutoff if regions.against_the_rest else 0.0
        terms = np.zeros(regions.n)
        for sign, side in zip((1, -1), sides, strict=False):
            own = Ratios(ratios.numerators * side, ratios.denominators * side)
            gain += sign * own.values().sum()
            terms += sign * own.terms() / regions.n
        sums = sample.sums(terms)
        found.append(gain / max(math.sqrt(sums @ sums), TINY))
    return np.array(found)


def _as_ratios(sample: Sample) -> Ratios:
    """The sample's mean gain, as a sum of ratios."""
    counted = sample.weight if sample.control is None else sample.control
    return sample.parts or Ratios(
        sample.gain[None], np.ones((1, len(sample))) if counted is None else counted[None]
    )


class _Terms:
    """Each unit's part in the error of each region's statistic, up to a factor."""

    def __init__(self, sample: Sample, regions: Regions) -> None:
        numerators, denominators = _as_ratios(sample)
        self._columns = np.r_[numerators / max(np.abs(numerators).max(), TINY), denominators]
        totals = np.array([self._columns @ each for each in regions])
        self._inside = _slopes(totals)
        self._outside = -_slopes(self._columns.sum(axis=1) - totals) if regions.against_the_rest else None

    def of(self, units: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """For some ``units``, given whether each is ``inside`` each region, (regions, units)."""
        columns = self._columns[:, units].astype(np.float32)
        terms = inside * (self._inside @ columns)
        return terms if self._outside is None else terms + (1 - inside) * (self._outside @ columns)


def _slopes(totals: np.ndarray) -> np.ndarray:
    """Those of a sum of ratios in the totals of its numerators and then of its denominators, by region."""
    numerators, denominators = np.split(totals, 2, axis=1)
    inverse = np.divide(1, denominators, np.zeros(denominators.shape), where=denominators > TINY)
    return np.c_[inverse, -numerators * inverse**2].astype(np.float32)
