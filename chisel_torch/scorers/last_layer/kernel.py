"""Kernel ridge regression, for a signal that is spread thinly over many columns or learned features."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh, solve_triangular

from chisel_torch.scorers.clusters import GRAPH_MARK, NARROWEST, VIEW_MARK, numbered_columns
from chisel_torch.scorers.graphs import Graph
from chisel_torch.scorers.last_layer.table import Table, columns, tensor_like, to_numpy
from chisel_torch.scorers.tuning import LAYER, ROWS
from chisel_torch.storage.records import stored

#: Enough steps of the power method for axes that need only be about right.
_POWER_STEPS = 2
#: It keeps a Gram matrix of entries near 1 invertible in single precision.
_JITTER = 1e-3
#: The variance that a distance spans over all views, and on a graph, whose kinds of row lie in tight
#: clusters.
_ALL_VIEWS = 1.5
_ON_A_GRAPH = 2.0
#: A baseline that explains more of the outcome's variance than this is seldom only that of an effect.
_STRONG_BASELINE = 0.08
_PENALTIES = np.logspace(-1, 2.5, 8)


class Targets(NamedTuple):
    """What a kernel may be fitted to, (rows, k).

    Attributes:
        contrast: in a trial, each row's treatment less its propensity. The first target is then the baseline.
    """

    values: np.ndarray
    contrast: np.ndarray | None = None

    def last(self, count: int) -> "Targets":
        return Targets(self.values[-count:], None if self.contrast is None else self.contrast[-count:])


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
        columns: the places of the inputs that it uses, or None for all.
        graph: what first turns the inputs into coordinates, if anything.
    """

    source: str
    centre: torch.Tensor
    stretch: torch.Tensor
    landmarks: torch.Tensor
    weights: torch.Tensor
    intercept: torch.Tensor
    slopes: torch.Tensor | None = None
    columns: np.ndarray | None = None
    graph: Graph | None = None

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        inputs = inputs if self.graph is None else self.graph(inputs)
        inputs = (inputs if self.columns is None else columns(inputs, self.columns)) - self.centre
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
    """The distances to choose from: the table's own columns alike, each further view alone, and all."""
    views = _groups(table, VIEW_MARK)
    is_apart = np.any([np.zeros(len(table.names), dtype=bool), *views, *_groups(table, GRAPH_MARK)], axis=0)
    variance = to_numpy(table.z[:1000].var(0))
    alone = [_spanning(~is_apart * 1.0, variance, 1.0), *_in_own_scale(table, views, variance, 1.0)]
    return [*alone, _spanning(np.sum(alone, axis=0), variance, _ALL_VIEWS)] if views else alone


def graph_stretches(table: Table) -> list[np.ndarray]:
    """The same for the coordinates of each graph, and of all."""
    if not (graphs := _groups(table, GRAPH_MARK)):
        return []
    variance = to_numpy(table.z[:1000].var(0))
    alone = _in_own_scale(table, graphs, variance, _ON_A_GRAPH)
    return [*alone, _spanning(np.sum(alone, axis=0), variance, _ON_A_GRAPH)] if len(alone) > 1 else alone


def _groups(table: Table, mark: str) -> list[np.ndarray]:
    """Which inputs are of each graph, or of each further view that is as wide as an embedding."""
    groups = numbered_columns(name for name in table.names if mark in name)
    if mark == VIEW_MARK:
        groups = {
            name: each for name, each in groups.items() if GRAPH_MARK not in name and len(each) >= NARROWEST
        }
    return [np.isin(table.names, np.array(each)) for each in groups.values()]


def _in_own_scale(
    table: Table, groups: list[np.ndarray], variance: np.ndarray, total: float
) -> list[np.ndarray]:
    """Inputs keep their scales within a group, as one that hardly varies should count for little."""
    scale = np.nan_to_num(table.tabulator.scale, posinf=0.0) if table.tabulator else 0.0
    return [_spanning(group * scale, variance, total) for group in groups]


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
    targets: Targets,
    honest: np.ndarray | None,
    weight: np.ndarray,
    most: int = 2,
) -> tuple[Kernel, HeldOut] | None:
    """Fit the ``most`` of ``targets`` that leave-one-out predicts best; None if none beats zero.

    Args:
        stretches: the distances to choose from, likewise by leave-one-out.
        honest: the rows to judge by, if the inputs were learned from the outcomes of the others.
    """
    judges = (weight if honest is None else weight * honest)[-ROWS.kernel :]
    last = inputs[-ROWS.kernel :]
    goals = targets.last(ROWS.kernel)
    weight = weight[-ROWS.kernel :]
    fits = [
        (
            _ridge(
                source, columns(last, used), tensor_like(inputs, stretch[used]), goals, judges, weight, most
            ),
            used,
        )
        for stretch in stretches
        if len(used := np.flatnonzero(stretch))
    ]
    if not fits:
        return None
    (explained, kernel, left_out, error), used = max(fits, key=lambda fit: fit[0][0])
    if explained <= 0:
        return None
    kernel = replace(kernel, columns=None if len(used) == inputs.shape[1] else used)
    return kernel, HeldOut(torch.cat([kernel(inputs[: -ROWS.kernel]), left_out]), error, honest)


def fit_graph_kernel(
    features: torch.Tensor, unit: np.ndarray, targets: Targets, honest: np.ndarray | None, weight: np.ndarray
) -> tuple[Kernel, HeldOut] | None:
    """As ``fit_kernel``, on the graph of neighbours among a backbone's features."""
    if (graph := Graph.fit(features.cpu().numpy(), unit)) is None:
        return None
    coordinates = graph(features)
    variance = to_numpy(coordinates[:1000].var(0))
    stretch = _spanning(np.ones(len(variance)), variance, _ON_A_GRAPH)
    fit = fit_kernel("backbone", coordinates, [stretch], targets, honest, weight)
    return fit and (replace(fit[0], graph=graph), fit[1])


def _ridge(
    source: str,
    inputs: torch.Tensor,
    stretch: torch.Tensor,
    targets: Targets,
    judges: np.ndarray,
    weight: np.ndarray,
    most: int,
) -> tuple[float, Kernel, torch.Tensor, np.ndarray]:
    """The share of variance explained, the fit, its leave-one-out predictions and their error."""
    n = len(inputs)
    centre = inputs.mean(0)
    inputs = inputs - centre
    landmarks, directions = _basis(
        inputs[torch.linspace(0, n - 1, min(n, LAYER.directions), device="cpu").long()], stretch
    )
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
    leverage = (root**2 * (features**2 @ shrink))[:, :, None]

    def solve(values: np.ndarray) -> tuple[torch.Tensor, torch.Tensor, np.ndarray]:
        """The moments, and under each penalty the leave-one-out predictions and what they explain."""
        goals = tensor_like(inputs, values)
        along = features.T @ (root**2 * goals)
        fitted = (features @ (shrink[:, :, None] * along[:, None]).flatten(1)).reshape(n, len(_PENALTIES), -1)
        left_out = (fitted - leverage * goals[:, None]) / (1 - leverage)
        missed = to_numpy(tensor_like(inputs, judges) @ (goals[:, None] - left_out).square().flatten(1))
        return along, left_out, 1 - missed.reshape(len(_PENALTIES), -1) / (judges @ values**2 + 1e-12)

    values = targets.values
    along, left_out, explained = solve(values)
    chosen = [int(k) for k in np.argsort(-explained.max(axis=0))[:most] if explained[:, k].max() > 0]
    merit = float(explained.max())
    if targets.contrast is not None and explained[:, 0].max() > _STRONG_BASELINE:
        # Such a baseline would crowd out the effect and be its noise, so that is fitted on what it leaves.
        baseline = to_numpy(left_out[:, int(explained[:, 0].argmax()), 0])
        values = np.c_[values, (values[:, 0] - baseline) * targets.contrast]
        along, left_out, explained = solve(values)
        if explained[:, -1].max() > 0:
            chosen = [0, values.shape[1] - 1]
    penalty = explained.argmax(axis=0)[chosen].tolist()
    solved = axes @ (shrink[:, penalty] * along[:, chosen])
    weights = whiten @ solved[: len(landmarks)]
    slopes = directions @ solved[len(landmarks) :]
    # The posterior variance of a Gaussian process is the noise variance times the leverage.
    error = values[:, chosen].std(axis=0) * np.sqrt(to_numpy(leverage[:, penalty, 0].mean(0)))
    kernel = Kernel(
        source, centre, stretch, landmarks, weights, -typical[0] @ weights - typical[1] @ slopes, slopes
    )
    return merit, kernel, left_out[:, penalty, chosen], error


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
