"""Kernel ridge regression, for a signal that is spread thinly over many columns or learned features."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh, solve_triangular

from chisel_torch.data.images import THUMBNAIL_MARK
from chisel_torch.scorers.last_layer.table import Table, tensor_like, to_numpy
from chisel_torch.storage.records import stored

#: The solve is cubic in the landmarks.
_LANDMARKS = 600
#: Past this many rows, only the last revealed are used, which bounds the memory.
_MOST_ROWS = 20_000
_PENALTIES = np.logspace(-1, 2.5, 8)


class HeldOut(NamedTuple):
    """An expert's outputs, (rows, k), and their likely error, (k,).

    Attributes:
        honest: the rows whose outcomes it did not learn from, or None for all.
    """

    outputs: torch.Tensor
    error: np.ndarray
    honest: np.ndarray | None = None


@stored("kernel")
@dataclass(frozen=True)
class Kernel:
    """A sum of Gaussian bumps at landmark rows.

    Attributes:
        source: "table" or "backbone", whichever it takes its inputs from.
        centre: what is taken from each input.
        stretch: what each is then multiplied by, which sets how much it counts in a distance.
        landmarks: centred inputs, in half precision to keep saved runs small.
    """

    source: str
    centre: torch.Tensor
    stretch: torch.Tensor
    landmarks: torch.Tensor
    weights: torch.Tensor
    intercept: torch.Tensor

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        return _similarity(inputs - self.centre, self.landmarks, self.stretch) @ self.weights + self.intercept


def _similarity(inputs: torch.Tensor, landmarks: torch.Tensor, stretch: torch.Tensor) -> torch.Tensor:
    rows = inputs * stretch
    marks = landmarks.float() * stretch
    halves = (rows * rows).sum(1, keepdim=True) / 2, (marks * marks).sum(1) / 2
    return (rows @ marks.T).sub_(halves[0]).sub_(halves[1]).exp_()


def table_stretches(table: Table) -> list[np.ndarray]:
    """The distances to choose from: all columns alike and, for images, the thumbnail as one half."""
    variance = to_numpy(table.z[:1000].var(0))
    pixel = np.array([THUMBNAIL_MARK in name for name in table.names])
    plain = _spanning(~pixel * 1.0, variance, 1.0)
    if table.tabulator is None or not pixel.any():
        return [plain]
    # Pixels keep their own scale, as one that is nearly always blank should count for little.
    scale = np.where(pixel & np.isfinite(table.tabulator.scale), table.tabulator.scale, 0.0)
    return [plain, plain + _spanning(scale, variance, 1.0)]


def feature_stretches(features: torch.Tensor) -> list[np.ndarray]:
    """A wide and a narrow kernel on a backbone's features, which keep their relative scales."""
    variance = to_numpy(features[:1000].var(0))
    return [_spanning(np.ones(len(variance)), variance, sharpness) for sharpness in (1.0, 3.0)]


def _spanning(stretch: np.ndarray, variance: np.ndarray, total: float) -> np.ndarray:
    """``stretch``, scaled so that the stretched inputs have this total variance."""
    return stretch * np.sqrt(total / (stretch**2 @ variance + 1e-12))


def fit_kernel(
    source: str,
    inputs: torch.Tensor,
    stretches: list[np.ndarray],
    targets: np.ndarray,
    honest: np.ndarray | None,
    weight: np.ndarray,
    most: int = 2,
) -> tuple[Kernel, HeldOut] | None:
    """Fit the ``most`` of ``targets``, (rows, k), that leave-one-out predicts best; None if none beats zero.

    Args:
        stretches: the distances to choose from, likewise by leave-one-out.
        honest: the rows to judge by, if the inputs were learned from the outcomes of the others.
    """
    judges = (weight if honest is None else weight * honest)[-_MOST_ROWS:]
    last = inputs[-_MOST_ROWS:]
    goals = targets[-_MOST_ROWS:]
    weight = weight[-_MOST_ROWS:]
    fits = [
        _ridge(source, last, tensor_like(inputs, stretch), goals, judges, weight, most)
        for stretch in stretches
    ]
    explained, kernel, left_out, error = max(fits, key=lambda fit: fit[0])
    if explained <= 0:
        return None
    return kernel, HeldOut(torch.cat([kernel(inputs[:-_MOST_ROWS]), left_out]), error, honest)


def _ridge(
    source: str,
    inputs: torch.Tensor,
    stretch: torch.Tensor,
    targets: np.ndarray,
    judges: np.ndarray,
    weight: np.ndarray,
    most: int,
) -> tuple[float, Kernel, torch.Tensor, np.ndarray]:
    """The share of variance explained, the fit, its leave-one-out predictions and their error."""
    n, width = inputs.shape
    centre = inputs.mean(0)
    count = min(n, _LANDMARKS, round(1.5 * width) if source == "table" else _LANDMARKS // 2)
    inputs = inputs - centre
    goals = tensor_like(inputs, targets)
    landmarks = inputs[torch.linspace(0, n - 1, count).long()].clamp(-6e4, 6e4).half()
    among = to_numpy(_similarity(landmarks.float(), landmarks, stretch)) + 1e-3 * np.eye(count)
    whiten = tensor_like(inputs, solve_triangular(np.linalg.cholesky(among), np.eye(count), lower=True).T)
    similarity = _similarity(inputs, landmarks, stretch)
    typical = similarity.mean(0)
    features = (similarity - typical) @ whiten
    root = tensor_like(inputs, np.sqrt(weight))[:, None]
    weighted = features * root
    spectrum, rotation = eigh((weighted.T @ weighted).cpu().numpy(), driver="evd")
    axes = tensor_like(inputs, rotation)
    shrink = tensor_like(inputs, 1 / (spectrum.clip(0)[:, None] + _PENALTIES))
    features = features @ axes
    along = features.T @ (root**2 * goals)
    leverage = (root**2 * (features**2 @ shrink))[:, :, None]
    fitted = (features @ (shrink[:, :, None] * along[:, None]).flatten(1)).reshape(n, len(_PENALTIES), -1)
    left_out = (fitted - leverage * goals[:, None]) / (1 - leverage)
    missed = to_numpy(tensor_like(inputs, judges) @ (goals[:, None] - left_out).square().flatten(1))
    explained = 1 - missed.reshape(len(_PENALTIES), -1) / (judges @ targets**2 + 1e-12)
    chosen = [int(k) for k in np.argsort(-explained.max(axis=0))[:most] if explained[:, k].max() > 0]
    penalty = explained.argmax(axis=0)[chosen].tolist()
    weights = whiten @ (axes @ (shrink[:, penalty] * along[:, chosen]))
    # The posterior variance of a Gaussian process is the noise variance times the leverage.
    error = targets[:, chosen].std(axis=0) * np.sqrt(to_numpy(leverage[:, penalty, 0].mean(0)))
    kernel = Kernel(source, centre, stretch, landmarks, weights, -typical @ weights)
    return float(explained.max()), kernel, left_out[:, penalty, chosen], error
