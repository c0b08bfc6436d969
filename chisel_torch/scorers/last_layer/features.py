"""Candidate features for the last layer: curves of one input, and products of two."""

from dataclasses import dataclass

import numpy as np
import torch

from chisel_torch.scorers.last_layer.table import columns, tensor_like, to_numpy
from chisel_torch.scorers.tuning import LAYER, ROWS
from chisel_torch.storage.records import stored

#: Where the soft steps lie, in standard deviations.
_KNOTS = (-1.0, -0.4, 0.2, 0.9)
N_CURVES = len(_KNOTS) + 2


def curve(kind: int, z: torch.Tensor) -> torch.Tensor:
    """A bump, a saturating line, or a soft step, of standardized inputs."""
    if kind == 0:
        return (z * z).mul_(-0.5).exp_()
    return tanh(z) if kind == 1 else tanh(z - _KNOTS[kind - 2], 4)


def tanh(z: torch.Tensor, slope: float = 1.0) -> torch.Tensor:
    """By way of the sigmoid, which is several times faster on a CPU."""
    return (z * (2 * slope)).sigmoid_().mul_(2).sub_(1)


@stored("terms")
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
    trends: torch.Tensor
    pairs: np.ndarray

    @classmethod
    def fit(cls, z: torch.Tensor, lines: np.ndarray, bent: np.ndarray, pairs: np.ndarray) -> "Terms":
        head = columns(z[: ROWS.trends], bent[:, 0])
        return cls(lines, bent, _trends(curves(head, bent[:, 1]), head), pairs)

    def __call__(self, z: torch.Tensor) -> list[torch.Tensor]:
        """The lines, the curves and the pairs, each (n, k)."""
        inputs = columns(z, self.curves[:, 0])
        bent = (curves(inputs, self.curves[:, 1]) - self.trends[0] - self.trends[1] * inputs) / self.trends[2]
        products = (columns(z, self.pairs[:, 0]) * columns(z, self.pairs[:, 1])).clamp_(-6, 6)
        return [z if len(self.lines) == z.shape[1] else columns(z, self.lines), bent, products]


def curves(inputs: torch.Tensor, kinds: np.ndarray) -> torch.Tensor:
    """``curve`` of each column's own kind."""
    knots = tensor_like(inputs, np.r_[0, 0, _KNOTS][kinds])
    slopes = tensor_like(inputs, np.where(kinds > 1, 4, 1))
    return torch.lerp(tanh((inputs - knots) * slopes), curve(0, inputs), tensor_like(inputs, kinds == 0))


def _trends(values: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
    """Each curve's own regression line and what is left, so that curves do not compete with lines."""
    mean = values.mean(0)
    centre = z.mean(0)
    covariance = (values * z).mean(0) - mean * centre
    slope = covariance / ((z * z).mean(0) - centre**2).clamp(min=1e-4)
    left = (values * values).mean(0) - mean**2 - slope * covariance
    return torch.stack([mean - slope * centre, slope, torch.where(left > 1e-3, left, torch.inf).sqrt()])


def best(scores: np.ndarray, count: int, floor: float = 0.0) -> np.ndarray:
    """The flat positions of the highest scores above ``floor``, best first."""
    above = np.flatnonzero(scores.ravel() > floor)
    return above[np.argsort(-scores.ravel()[above], kind="stable")[:count]]


def screen_lines(z: torch.Tensor, signals: torch.Tensor) -> np.ndarray:
    """For each input, its largest squared z-score against the rows of ``signals``, which have norm 1."""
    return to_numpy((signals @ z).square().amax(0) / (z * z).mean(0).clamp(min=0.1))


def screen_curves(z: torch.Tensor, signals: torch.Tensor) -> np.ndarray:
    """The same for each curve of each input, (inputs, kinds)."""
    scores = []
    along = signals @ z
    for kind in range(N_CURVES):
        values = curve(kind, z)
        _, slope, scale = _trends(values[:1000], z[:1000])
        scores.append(((signals @ values - slope * along) / scale).square().amax(0))
    return to_numpy(torch.stack(scores, dim=1))


def screen_pairs(
    z: torch.Tensor, signals: torch.Tensor, relevance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs among the most relevant inputs, (k, 2), and their squared z-scores."""
    inputs = np.sort(np.argsort(-relevance, kind="stable")[: LAYER.pair_inputs])
    z = (z if len(inputs) == z.shape[1] else columns(z, inputs)).clamp(-2.5, 2.5)
    scores = to_numpy(torch.stack([z.T @ (z * signal[:, None]) for signal in signals]).square().amax(0))
    first, second = np.triu_indices(len(inputs), 1)
    return np.column_stack([inputs[first], inputs[second]]), scores[first, second]
