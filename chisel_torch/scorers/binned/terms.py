"""The terms that sums by bin can judge: lines, squares, conditions on one input, and pairs of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from chisel_torch.scorers.last_layer.table import columns
from chisel_torch.storage.records import stored

#: A standardized input has so many bins of one width, within so many standard deviations of its mean.
BINS = 64
REACH = 2.5
_EDGES = np.linspace(-REACH, REACH, BINS + 1)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
#: The inputs whose conditions are all tried, and the fewer that are paired with one another.
_LEADING_INPUTS = 8
_PAIRED_INPUTS = 4
#: The pairs of conditions that are kept, which bounds the time.
_PAIRS = 300
#: The prior chance that a term is a line, a square, one condition, or a pair of them.
_PRIOR = (0.3, 0.05, 0.4, 0.25)
#: A condition that a smaller share of rows meets, or fails, is not tried.
_LEAST_SHARE = 0.002

#: For each set of one or two inputs, the total weight and the weighted total of the signal in each of its
#: cells, (2, BINS) or (2, BINS, BINS).
SumsByBin = Callable[[Sequence[tuple[int, ...]]], list[np.ndarray]]


def bins_of(z: np.ndarray) -> np.ndarray:
    return ((z + REACH) * (BINS / 2 / REACH)).clip(0, BINS - 1).astype(np.uint8)


@stored("binned terms")
@dataclass(frozen=True)
class BinnedTerms:
    """Each term is the product of two factors of standardized inputs. All arrays are (terms, 2).

    Attributes:
        edges: a factor is whether its input is at least this.
        kinds: 1 for that, -1 for its negation, and 0 for the input itself, within the reach of the bins.
    """

    inputs: np.ndarray
    edges: np.ndarray
    kinds: np.ndarray

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        factors, place = np.unique(
            np.c_[self.inputs.ravel(), self.edges.ravel(), self.kinds.ravel()], axis=0, return_inverse=True
        )
        values = columns(z, factors[:, 0].astype(int))
        edges, kinds = z.new_tensor(factors[:, 1]), z.new_tensor(factors[:, 2])
        met = torch.where(kinds == 0, values.clamp(-REACH, REACH), ((values >= edges) == (kinds > 0)).float())
        first, second = place.reshape(-1, 2).T
        return columns(met, first) * columns(met, second)

    def only(self, kept: np.ndarray) -> "BinnedTerms":
        return BinnedTerms(self.inputs[kept], self.edges[kept], self.kinds[kept])


class Judged(NamedTuple):
    """Some terms, with each one's mean and spread, its covariance with the signal, and its prior chance."""

    terms: BinnedTerms
    mean: np.ndarray
    spread: np.ndarray
    covariance: np.ndarray
    prior: np.ndarray


def judged_terms(sums_of: SumsByBin, width: int) -> tuple[Judged, float, float]:
    """The terms that are worth a fit, of ``width`` inputs; the total weight; and the signal's mean."""
    sums = np.array(sums_of([(j,) for j in range(width)]))
    total, level = sums[0, 0].sum(), sums[0, 1].sum() / sums[0, 0].sum()

    def centred(each: np.ndarray) -> np.ndarray:
        return np.array([each[0], each[1] - level * each[0]]) / total

    singles = [centred(each) for each in sums]
    steps = [_steps(j, each, _PRIOR[2] / width) for j, each in enumerate(singles)]
    leading = np.argsort([-_strength(each).max(initial=0) for each in steps], kind="stable").tolist()
    found = [_powers(j, each, width) for j, each in enumerate(singles)]
    found += [steps[j] for j in leading[:_LEADING_INPUTS]]
    paired = [(j, k) for place, j in enumerate(leading[:_PAIRED_INPUTS]) for k in leading[:place]]
    if paired:
        prior = _PRIOR[3] / (width * (width - 1) / 2)
        tables = zip(paired, sums_of(paired), strict=True)
        pairs = np.concatenate([_pairs(inputs, centred(each), prior) for inputs, each in tables])
        found.append(pairs[np.argsort(-_strength(pairs), kind="stable")[:_PAIRS]])
    rows = np.concatenate(found)
    terms = BinnedTerms(rows[:, :2].astype(int), rows[:, 2:4], rows[:, 4:6].astype(int))
    return Judged(terms, *rows[:, 6:].T), float(total), float(level)


# Each of the following gives a row for each term: its six numbers, and then the other fields of ``Judged``.


def _strength(rows: np.ndarray) -> np.ndarray:
    return np.abs(rows[:, 8]) / rows[:, 7]


def _powers(j: int, sums: np.ndarray, width: int) -> np.ndarray:
    rows = []
    for values, second, prior in ((_MIDDLES, 1, _PRIOR[0]), (_MIDDLES**2, 0, _PRIOR[1])):
        mean, covariance = sums @ values
        spread = np.sqrt(sums[0] @ (values - mean) ** 2)
        rows.append([j, j, 0, -np.inf, 0, second, mean, spread, covariance, prior / width])
    # With two values, an input is a condition.
    return np.array(rows) if np.count_nonzero(sums[0]) > 2 else np.zeros((0, 10))


def _steps(j: int, sums: np.ndarray, prior: float) -> np.ndarray:
    share, covariance = sums[:, ::-1].cumsum(axis=1)[:, ::-1]
    kept = np.flatnonzero(sums[0])
    return _conditions((j, j), (_EDGES[kept], -np.inf), (1, 1), share[kept], covariance[kept], prior)


def _pairs(inputs: tuple[int, int], sums: np.ndarray, prior: float) -> np.ndarray:
    one, other = (np.flatnonzero(sums[0].sum(axis=axis))[1:] for axis in (1, 0))
    edges = tuple(each.ravel() for each in np.meshgrid(_EDGES[one], _EDGES[other], indexing="ij"))
    below = np.pad(sums.cumsum(axis=1).cumsum(axis=2), ((0, 0), (1, 0), (1, 0)))
    rows = []
    for kinds in product((1, -1), repeat=2):
        sides = below[:, one] if kinds[0] < 0 else below[:, -1:] - below[:, one]
        sides = sides[:, :, other] if kinds[1] < 0 else sides[:, :, -1:] - sides[:, :, other]
        rows.append(_conditions(inputs, edges, kinds, sides[0].ravel(), sides[1].ravel(), prior / 4))
    return np.concatenate(rows)


def _conditions(
    inputs: tuple[int, int],
    edges: tuple[np.ndarray | float, ...],
    kinds: tuple[int, ...],
    share: np.ndarray,
    covariance: np.ndarray,
    prior: float,
) -> np.ndarray:
    """They share the ``prior`` equally."""
    is_kept = np.minimum(share, 1 - share) >= _LEAST_SHARE
    spread = np.sqrt((share * (1 - share)).clip(0))
    fields = *inputs, *edges, *kinds, share, spread, covariance, prior / max(is_kept.sum(), 1)
    return np.column_stack(np.broadcast_arrays(*fields))[is_kept]
