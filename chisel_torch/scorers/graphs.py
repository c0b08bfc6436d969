"""Coordinates in which an embedding's neighbours lie close, learned from revealed rows with no outcome.

They are the smoothest functions on the graph of nearest neighbours (Belkin and Niyogi 2003), sought among
sums of lines and of bumps at the centres of clusters. So they extend to new rows, and hold none of the rows.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import eigh

from chisel_torch.data.words import FEWEST_UNITS
from chisel_torch.scorers.tuning import GRAPH, ROWS
from chisel_torch.storage.records import stored


@stored("graph")
@dataclass(frozen=True)
class Graph:
    """A function from the rows of one embedding to their coordinates.

    Attributes:
        axes: its leading principal axes, (entries, axes), after the ``centre`` is taken off.
        landmarks: where the bumps lie along those axes.
        weights: of the bumps and then the lines, (features, coordinates).
    """

    centre: torch.Tensor
    axes: torch.Tensor
    landmarks: torch.Tensor
    weights: torch.Tensor

    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        """In the precision of the ``vectors``, and on their device."""
        points = (vectors - self.centre.to(vectors)).nan_to_num() @ self.axes.to(vectors)
        return _features(points, self.landmarks.to(vectors)) @ self.weights.to(vectors)

    @classmethod
    def fit(cls, vectors: np.ndarray, unit: np.ndarray) -> "Graph | None":
        """None if too few rows differ. A row that repeats counts once, or it would be its own neighbour."""
        from sklearn.utils.extmath import randomized_svd

        some = np.linspace(0, len(vectors) - 1, min(len(vectors), ROWS.centres)).astype(int)
        vectors = np.nan_to_num(vectors[some])
        distinct = np.sort(np.unique(vectors @ np.cos(np.arange(vectors.shape[1])), return_index=True)[1])
        if len(distinct) < GRAPH.fewest_rows:
            return None
        centre = vectors[distinct].mean(axis=0)
        centred = vectors[distinct] - centre
        count = min(GRAPH.axes, vectors.shape[1], len(distinct) // GRAPH.rows_an_axis)
        _, sizes, axes = randomized_svd(centred, count, n_iter=2, random_state=0)
        # Rows then lie about 1 from the centre, which is the width of a bump.
        axes = axes.T * np.sqrt(len(distinct) / (sizes @ sizes))
        points = centred @ axes
        landmarks = _centres(points, unit[some][distinct])
        features = _features(torch.from_numpy(points).double(), torch.from_numpy(landmarks).double())
        weights = _smoothest(features.numpy(), _neighbours(points))
        return cls(
            *(
                torch.from_numpy(np.array(each, np.float32, order="C"))
                for each in (centre, axes, landmarks, weights)
            )
        )


def _features(points: torch.Tensor, landmarks: torch.Tensor) -> torch.Tensor:
    distances = points.square().sum(1, keepdim=True) + landmarks.square().sum(1) - 2 * points @ landmarks.T
    return torch.cat([(-distances).exp(), points / 2], dim=1)


def _centres(points: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The centres of clusters by k-means. None is the mean of only a few units."""
    from sklearn.cluster import KMeans

    count = min(len(points) // GRAPH.rows_a_landmark, GRAPH.landmarks)
    cluster = KMeans(count, init="random", n_init=1, max_iter=8, random_state=0).fit_predict(points)
    kept = [k for k in range(count) if len(np.unique(unit[cluster == k])) >= FEWEST_UNITS]
    return np.array([points[cluster == k].mean(axis=0) for k in kept]).reshape(-1, points.shape[1])


def _neighbours(points: np.ndarray) -> sparse.csr_array:
    """The symmetric matrix that joins each point to its nearest."""
    distances = (points**2).sum(axis=1) - 2 * points @ points.T
    np.fill_diagonal(distances, np.inf)
    nearest = np.argpartition(distances, GRAPH.neighbours, axis=1)[:, : GRAPH.neighbours]
    ends = np.repeat(np.arange(len(points)), GRAPH.neighbours), nearest.ravel()
    joined = sparse.csr_array((np.ones(nearest.size), ends), shape=distances.shape)
    return joined + joined.T


def _smoothest(features: np.ndarray, joined: sparse.csr_array) -> np.ndarray:
    """The sums of features that are most alike in neighbours, each scaled by how alike."""
    degree = joined.sum(axis=1)
    features = features - degree @ features / degree.sum()
    total = (features.T * degree) @ features
    ridge = GRAPH.ridge * np.trace(total) / len(total) * np.eye(len(total))
    likeness, weights = eigh(features.T @ (joined @ features), total + ridge)
    leading = slice(None, -GRAPH.coordinates - 1, -1)
    return weights[:, leading] * np.sqrt(degree.sum()) * likeness[leading].clip(0) ** GRAPH.steps
