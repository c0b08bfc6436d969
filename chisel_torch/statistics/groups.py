"""Groups of rows that share a value, and the evidence that such rows depend on one another.

A grouping is a code from 0 for each row. A row that shares nothing has a code of its own.
"""

import math

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

#: A few wild values must not decide whether rows are alike, so terms are clipped at so many spreads.
_CLIP = 3.0
#: A random sample of this many times the root of the rows holds 200 pairs, if every row has one twin.
_ROWS_A_ROOT = 20
_FEWEST_SAMPLED = 2000


def sample_of(rows: np.ndarray) -> np.ndarray:
    """Enough of ``rows``, at random, to see whether any repeat."""
    count = max(_FEWEST_SAMPLED, round(_ROWS_A_ROOT * math.sqrt(len(rows))))
    return rows[np.random.default_rng(0).permutation(len(rows))[:count]]


def numbered(values: np.ndarray | pd.Series, *, ordered: bool = False) -> np.ndarray:
    """The grouping by ``values``, in which each missing one is alone. Codes may follow the values' order."""
    codes, distinct = pd.factorize(values, sort=ordered)
    missing = codes < 0
    codes[missing] = len(distinct) + np.arange(missing.sum())
    return codes


def crossed(one: np.ndarray, other: np.ndarray, *, ordered: bool = False) -> np.ndarray:
    """The grouping by both codes at once."""
    return numbered(one.astype(np.int64) * (other.max() + 1) + other, ordered=ordered)


def linked(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The finest grouping that keeps together all rows that either of these does."""
    first = one.max() + 1
    size = first + other.max() + 1
    edges = coo_array((np.ones(len(one), dtype=bool), (one, first + other)), shape=(size, size))
    return numbered(connected_components(edges, directed=False)[1][one])


def pairs_within(codes: np.ndarray) -> float:
    """How many pairs of rows share a group."""
    sizes = np.bincount(codes).astype(float)
    return float(sizes @ (sizes - 1) / 2)


def chance_of_a_match(codes: np.ndarray) -> float:
    """The chance that two rows, drawn at random, share a group."""
    return pairs_within(codes) / max(math.comb(len(codes), 2), 1)


def mean_size(codes: np.ndarray) -> float:
    """The mean size of a row's group. It is the most by which dependence can raise the variance of a mean."""
    return 1 + 2 * pairs_within(codes) / len(codes)


def likeness(codes: np.ndarray, terms: np.ndarray) -> float:
    """A z-score for ``terms`` being more alike within groups than between groups with adjacent codes.

    Rows that tie on a measurement are no more alike than their neighbours, however much it matters. Rows that
    share a key are. Where adjacent codes mean nothing, this is a test of the intraclass correlation.
    """
    terms = (terms - terms.mean()).clip(-_CLIP * terms.std(), _CLIP * terms.std())
    terms -= terms.mean()
    sizes = np.bincount(codes)
    sums = np.bincount(codes, terms)[sizes > 0]
    squares = np.bincount(codes, terms**2)[sizes > 0]
    sizes = sizes[sizes > 0]
    if len(sizes) < 3:
        return 0.0
    means = np.pad(sums / sizes, 1, mode="reflect")
    within = (sums**2 - squares) / sizes
    with_next = (sizes - 1) * means[1:-1] * means[2:] / 2
    with_last = (sizes - 1) * means[1:-1] * means[:-2] / 2
    excess = within - with_next - with_last
    # Two adjacent groups share one product, which so counts twice.
    variance = excess @ excess + 2 * max(float(with_next[:-1] @ with_last[1:]), 0.0)
    return float(excess.sum() / math.sqrt(variance)) if variance else 0.0
