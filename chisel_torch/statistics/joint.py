"""The critical value of several regions that are tested together, by the max-T method (docs/proofs.md)."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse
from scipy.special import ndtr, ndtri

from chisel_torch.statistics.base import Sample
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
    """Which of ``n`` units are in each of some regions, at one bit each."""

    def __init__(self, members: Iterator[np.ndarray], n: int) -> None:
        self._bits = np.array([np.packbits(each) for each in members], dtype=np.uint8)
        self.n = n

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
        totals = np.concatenate([inside * each.of(units) for each in terms])
        if samples[0].block is not None:
            codes = block[units] - block[units[0]]
            totals = totals @ sparse.csr_array((np.ones(len(units)), (np.arange(len(units)), codes)))
        covariance += totals @ totals.T
    return covariance


class _Terms:
    """Each unit's part in the error of each region's mean, were it in the region."""

    def __init__(self, sample: Sample, regions: Regions) -> None:
        counted = sample.weight if sample.control is None else sample.control
        self._counted = np.ones(len(sample)) if counted is None else counted
        self._gain = sample.gain / max(np.abs(sample.gain).max(), TINY)
        totals = np.array([(self._gain[each].sum(), self._counted[each].sum()) for each in regions])
        self._means = np.divide(totals[:, 0], totals[:, 1], np.zeros(len(totals)), where=totals[:, 1] > 0)

    def of(self, units: np.ndarray) -> np.ndarray:
        gain = self._gain[units].astype(np.float32)
        return gain - np.outer(self._means.astype(np.float32), self._counted[units].astype(np.float32))
