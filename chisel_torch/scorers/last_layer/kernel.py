"""Kernel ridge regression, for a signal that is spread thinly over many columns or learned features."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh, solve_triangular

from chisel_torch.data.images import THUMBNAIL_MARK
from chisel_torch.scorers.last_layer.table import Table, tensor_like, to_numpy
from chisel_torch.scorers.tuning import LAYER, ROWS
from chisel_torch.storage.records import stored

#: Enough steps of the power method for axes that need only be about right.
_POWER_STEPS = 2
#: It keeps a Gram matrix of entries near 1 invertible in single precision.
_JITTER = 1e-3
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
    """A sum of Gaussian bumps along the inputs' leading axes, and of lines along all others.

    Together they stand for a Gaussian kernel on every row, but hold none of the rows.

    Attributes:
        source: "table" or "backbone", whichever it takes its inputs from.
        centre: what is taken from each input.
        stretch: what each is then multiplied by, which sets how much it counts in a distance.
        landmarks: where the bumps lie, in half precision to keep saved runs small.
        slopes: those of the lines. Up to format 3 there were none, and the landmarks were rows.
    """

    source: str
    centre: torch.Tensor
    stretch: torch.Tensor
    landmarks: torch.Tensor
    weights: torch.Tensor
    intercept: torch.Tensor
    slopes: torch.Tensor | None = None

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        inputs = inputs - self.centre
        bumps = _similarity(inputs, self.landmarks, self.stretch) @ self.weights + self.intercept
        return bumps if self.slopes is None else bumps + _damped(inputs * self.stretch) @ self.slopes


def _damped(rows: torch.Tensor) -> torch.Tensor:
    """The features of a Gaussian kernel's term of the first order."""
    return rows * (rows * rows).sum(1, keepdim=True).div(-2).exp()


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
    judges = (weight if honest is None else weight * honest)[-ROWS.kernel :]
    last = inputs[-ROWS.kernel :]
    goals = targets[-ROWS.kernel :]
    weight = weight[-ROWS.kernel :]
    fits = [
        _ridge(source, last, tensor_like(inputs, stretch), goals, judges, weight, most)
        for stretch in stretches
    ]
    explained, kernel, left_out, error = max(fits, key=lambda fit: fit[0])
    if explained <= 0:
        return None
    return kernel, HeldOut(torch.cat([kernel(inputs[: -ROWS.kernel]), left_out]), error, honest)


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
    n = len(inputs)
    centre = inputs.mean(0)
    inputs = inputs - centre
    goals = tensor_like(inputs, targets)
    landmarks, directions = _basis(inputs[torch.linspace(0, n - 1, min(n, LAYER.directions)).long()], stretch)
    whiten = _whitening(_similarity(landmarks.float(), landmarks, stretch))
    similarity = _similarity(inputs, landmarks, stretch)
    lines = _damped(inputs * stretch)
    typical = similarity.mean(0), lines.mean(0)
    features = torch.cat([(similarity - typical[0]) @ whiten, (lines - typical[1]) @ directions], dim=1)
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
    solved = axes @ (shrink[:, penalty] * along[:, chosen])
    weights = whiten @ solved[: len(landmarks)]
    slopes = directions @ solved[len(landmarks) :]
    # The posterior variance of a Gaussian process is the noise variance times the leverage.
    error = targets[:, chosen].std(axis=0) * np.sqrt(to_numpy(leverage[:, penalty, 0].mean(0)))
    kernel = Kernel(
        source, centre, stretch, landmarks, weights, -typical[0] @ weights - typical[1] @ slopes, slopes
    )
    return float(explained.max()), kernel, left_out[:, penalty, chosen], error


def _basis(inputs: torch.Tensor, stretch: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Landmarks, drawn from a normal law on the leading axes of centred inputs; and the directions left."""
    rows = inputs * stretch
    n, width = rows.shape
    rng = np.random.default_rng(0)
    distinct = len(np.unique(to_numpy((rows * rows).sum(1))))
    count = max(min(LAYER.axes, distinct // LAYER.rows_an_axis, width // 2), 1)
    axes = tensor_like(rows, rng.standard_normal((width, count)))
    for _ in range(_POWER_STEPS):
        axes = tensor_like(rows, np.linalg.qr(to_numpy(rows.T @ (rows @ axes)))[0])
    scores = rows @ axes
    draws = tensor_like(rows, rng.standard_normal((min(LAYER.landmarks, n), n)) / np.sqrt(n))
    landmarks = (draws @ scores @ axes.T) * torch.where(stretch > 0, 1 / stretch, 0.0)
    if width <= n:
        directions = torch.eye(width, device=rows.device) - axes @ axes.T
    else:
        rest = rows - scores @ axes.T
        directions = rest.T @ _whitening(rest @ rest.T)
    return landmarks.clamp(-6e4, 6e4).half(), directions


def _whitening(gram: torch.Tensor) -> torch.Tensor:
    """The inverse root of a Gram matrix."""
    identity = np.eye(len(gram))
    root = np.linalg.cholesky(to_numpy(gram) + _JITTER * identity)
    return tensor_like(gram, solve_triangular(root, identity, lower=True).T)
