"""Clusters of embeddings, by the angle between them (spherical k-means)."""

import re
import warnings
from collections.abc import Hashable, Iterable

import numpy as np

from chisel_torch.data.covariates import Schema
from chisel_torch.data.words import FEWEST_UNITS
from chisel_torch.scorers.tuning import ROWS

Embeddings = dict[str, tuple[Hashable, ...]]

#: What the names of columns have that are a further view of a text or an image, or coordinates of a graph.
VIEW_MARK = "::view "
GRAPH_MARK = "::graph among "
#: Fewer entries are a few measurements, and not an embedding.
NARROWEST = 32
#: The clusters are found among so many leading components, which is quicker and less noisy.
_COMPONENTS = 48


def embedding_columns(schema: Schema) -> Embeddings:
    """By its name, the columns ``name::0``, ``name::1`` and so on of each embedding."""
    return {
        name: columns for name, columns in numbered_columns(schema.kinds).items() if len(columns) >= NARROWEST
    }


def numbered_columns(names: Iterable[Hashable]) -> Embeddings:
    """The same among these ``names``, however few each has."""
    found: dict[str, dict[int, Hashable]] = {}
    for column in names:
        if match := re.fullmatch(r"(.*)::(\d+)", str(column), re.DOTALL):
            found.setdefault(match[1], {})[int(match[2])] = column
    return {name: tuple(columns[place] for place in sorted(columns)) for name, columns in found.items()}


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """Each row scaled to length 1. A gap counts as 0."""
    vectors = np.nan_to_num(vectors)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)


def closeness(vectors: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """How near each row is to each centre, (rows, centres), in float64 so that rounding moves no row."""
    centres = centres.astype(float)
    return unit_length(vectors.astype(float)) @ centres.T - (centres**2).sum(axis=1) / 2


def nearest(vectors: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The place of each row's nearest centre."""
    return closeness(vectors, centres).argmax(axis=1)


def unit_centres(vectors: np.ndarray, unit: np.ndarray, count: int, starts: int = 1) -> np.ndarray:
    """The centres of up to ``count`` clusters, from the largest down. None is the mean of only a few units.

    Args:
        starts: how many runs of k-means to take the best of.
    """
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.extmath import randomized_svd

    some = np.linspace(0, len(vectors) - 1, min(len(vectors), ROWS.centres)).astype(int)
    points = unit_length(vectors[some])
    left, sizes, _ = randomized_svd(points - points.mean(axis=0), _COMPONENTS, n_iter=2, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Repeated rows may make fewer clusters.
        cluster = KMeans(min(count, len(points)), n_init=starts, random_state=0).fit_predict(left * sizes)
    units = np.array([len(np.unique(unit[some][cluster == k])) for k in range(count)])
    kept = [k for k in np.argsort(-units, kind="stable") if units[k] >= FEWEST_UNITS]
    return np.array([points[cluster == k].mean(axis=0) for k in kept] or [points.mean(axis=0)])
