"""Candidate features for the last layer: curves of one input, and products of two."""

from dataclasses import dataclass

import numpy as np

_KNOTS = (-1.0, -0.4, 0.2, 0.9)
N_CURVES = len(_KNOTS) + 2
_SCREENING_ROWS = 6000
_PAIR_INPUTS = 128


def curve(kind: int, z: np.ndarray) -> np.ndarray:
    """A bump, a saturating line, or a soft step, of standardized inputs."""
    if kind == 0:
        return np.exp(np.float32(-0.5) * z * z)
    return np.tanh(z) if kind == 1 else np.tanh(4 * (z - _KNOTS[kind - 2]))


@dataclass(frozen=True)
class Terms:
    """The features in use.

    Attributes:
        lines: the inputs that enter as they are, (k,).
        curves: rows of (input, kind), (k, 2).
        trends: for each curve, the intercept and slope taken out of it and the scale left, (3, k).
        pairs: rows of two inputs, (k, 2).
    """

    lines: np.ndarray
    curves: np.ndarray
    trends: np.ndarray
    pairs: np.ndarray

    @classmethod
    def fit(cls, z: np.ndarray, lines: np.ndarray, curves: np.ndarray, pairs: np.ndarray) -> "Terms":
        head = z[:_SCREENING_ROWS, curves[:, 0]]
        return cls(lines, curves, _trends(_curves(head, curves[:, 1]), head), pairs)

    def __call__(self, z: np.ndarray) -> list[np.ndarray]:
        """The lines, the curves and the pairs, each (n, k)."""
        inputs = z[:, self.curves[:, 0]]
        bent = (_curves(inputs, self.curves[:, 1]) - self.trends[0] - self.trends[1] * inputs) / self.trends[
            2
        ]
        products = np.clip(z[:, self.pairs[:, 0]] * z[:, self.pairs[:, 1]], -6, 6)
        return [z if len(self.lines) == z.shape[1] else z[:, self.lines], bent, products]


def _curves(inputs: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    out = np.empty_like(inputs)
    for kind in set(kinds.tolist()):
        out[:, kinds == kind] = curve(kind, inputs[:, kinds == kind])
    return out


def _trends(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Each curve's own regression line and what is left, so that curves do not compete with lines."""
    mean, centre = values.mean(axis=0), z.mean(axis=0)
    variance = np.einsum("ij,ij->j", z, z) / len(z) - centre**2
    covariance = np.einsum("ij,ij->j", values, z) / len(z) - mean * centre
    slope = covariance / np.maximum(variance, 1e-4)
    left = np.einsum("ij,ij->j", values, values) / len(z) - mean**2 - slope * covariance
    return np.stack([mean - slope * centre, slope, np.sqrt(np.where(left > 1e-3, left, np.inf))])


def best(scores: np.ndarray, count: int, floor: float = 0.0) -> np.ndarray:
    """The flat positions of the highest scores above ``floor``, best first."""
    above = np.flatnonzero(scores.ravel() > floor)
    return above[np.argsort(-scores.ravel()[above], kind="stable")[:count]]


def screen_lines(z: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """For each input, its largest squared z-score against the columns of ``signals``, which have norm 1."""
    return ((signals.T @ z) ** 2).max(axis=0) / np.maximum(np.einsum("ij,ij->j", z, z) / len(z), 0.1)


def screen_curves(z: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The same for each curve of each input, (inputs, kinds)."""
    scores, along = np.empty((z.shape[1], N_CURVES)), signals.T @ z
    for kind in range(N_CURVES):
        values = curve(kind, z)
        intercept, slope, scale = _trends(values[:1000], z[:1000])
        scores[:, kind] = (
            ((signals.T @ values - np.outer(signals.sum(axis=0), intercept) - slope * along) / scale) ** 2
        ).max(axis=0)
    return scores


def screen_pairs(z: np.ndarray, signals: np.ndarray, relevance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs among the most relevant inputs, (k, 2), and their squared z-scores."""
    inputs = np.sort(np.argsort(-relevance, kind="stable")[:_PAIR_INPUTS])
    z = np.clip(z[:, inputs], -2.5, 2.5)
    scores = np.max([(z.T @ (z * signal[:, None])) ** 2 for signal in signals.T], axis=0)
    first, second = np.triu_indices(len(inputs), 1)
    return np.column_stack([inputs[first], inputs[second]]), scores[first, second]
