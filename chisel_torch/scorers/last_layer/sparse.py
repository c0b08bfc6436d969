"""A sparse matrix for the last layer: its few leading columns, and a ridge regression on all of them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from chisel_torch.columns.values import NUMBER
from chisel_torch.core.rows import Rows
from chisel_torch.scorers.last_layer.features import best
from chisel_torch.scorers.last_layer.fitted import Activations
from chisel_torch.scorers.last_layer.target import Target
from chisel_torch.scorers.tuning import LAYER, PRIOR
from chisel_torch.storage.records import stored

_FOLDS = 4
#: So many steps fit the strong directions. Stopping there only shrinks the weak ones more.
_STEPS = 8


@stored("leading columns")
@dataclass(frozen=True)
class LeadingColumns:
    """The ``columns``, out of ``width``, that best follow the baseline or the effect."""

    columns: np.ndarray
    width: int

    @classmethod
    def fit(cls, rows: Rows) -> "LeadingColumns":
        x = rows.x
        target = Target.of(rows, binary=False)
        signals = target.weight[:, None] * target.contrasts()
        signals -= signals.mean(axis=0)
        spread = (x.multiply(x).sum(axis=0) - x.sum(axis=0) ** 2 / len(rows)).astype(float)
        usable = (np.bincount(x.indices, minlength=x.shape[1]) >= LAYER.sparse_entries) & (spread > 1e-9)
        squared_z = ((x.T @ signals) ** 2 / (signals.var(axis=0) + 1e-12)).max(axis=1)
        leading = best(squared_z / np.where(usable, spread, np.inf), LAYER.sparse_columns)
        return cls(np.sort(leading) if len(leading) else np.zeros(1, dtype=int), x.shape[1])

    @property
    def kinds(self) -> dict[Hashable, str]:
        return dict.fromkeys(self.columns.tolist(), NUMBER)

    def __call__(self, x: Any) -> pd.DataFrame:
        return pd.DataFrame(x[:, self.columns].toarray(), columns=self.columns.tolist(), copy=False)


@stored("sparse ridge")
@dataclass(frozen=True)
class SparseRidge:
    """It takes the place of a network, for a signal that is spread thinly over many columns.

    Attributes:
        weights: for the baseline and any effect, (columns, outputs).
    """

    weights: np.ndarray
    intercept: np.ndarray

    @classmethod
    def fit(cls, rows: Rows) -> tuple["SparseRidge", np.ndarray]:
        """The mean of the fits that each leave out a fold; and what each says of the fold it left out."""
        x = rows.x.astype(np.float32, copy=False)
        target = Target.of(rows, binary=False)
        goals = target.contrasts()[:, :2]
        sizes = abs(x).max(axis=0).toarray().ravel().astype(float)
        # The weights of rarer columns would also tell what single rows hold.
        is_common = np.bincount(x.indices, minlength=x.shape[1]) >= LAYER.sparse_entries
        scale = 1 / np.where(is_common & (sizes > 0), sizes, np.inf)
        scale /= np.sqrt(x.multiply(x).sum(axis=0) @ scale**2 / len(rows)) or 1.0
        design = _Centred(x, x.mean(axis=0).astype(np.float32), scale.astype(np.float32)[:, None])
        fold = rows.folds(_FOLDS)
        # Each combination of a fold, a penalty and a goal is one column of what is solved.
        shape = (_FOLDS, len(PRIOR.sparse_penalties), goals.shape[1])
        left_out, penalty, goal = np.indices(shape).reshape(3, -1)
        counted = target.weight[:, None] * (fold[:, None] != left_out)
        slopes = _ridge(design, goals[:, goal], counted, np.array(PRIOR.sparse_penalties)[penalty])
        held_out = design.times(slopes).reshape(-1, *shape)[np.arange(len(rows)), fold]
        # The layer sets the size of each output, so a penalty is judged by its correlation alone.
        merit = (held_out * goals[:, None]).sum(axis=0) / (np.linalg.norm(held_out, axis=0) + 1e-12)
        chosen = (slice(None), merit.argmax(axis=0), np.arange(goals.shape[1]))
        weights = design.scale * slopes.reshape(-1, *shape).mean(axis=1)[chosen]
        return cls(weights, -design.centre @ weights), held_out[chosen]

    def __call__(self, x: Any, z: torch.Tensor) -> Activations:
        return Activations(
            torch.from_numpy((x @ self.weights + self.intercept).astype(np.float32)).to(z.device)
        )


class _Centred(NamedTuple):
    """``(x - centre) * scale``, which is never formed, as it would be dense."""

    x: Any
    centre: np.ndarray
    scale: np.ndarray

    def times(self, slopes: np.ndarray) -> np.ndarray:
        scaled = self.scale * slopes
        return self.x @ scaled - self.centre @ scaled

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        return self.scale * (self.x.T @ values - np.outer(self.centre, values.sum(axis=0)))


def _ridge(design: _Centred, goals: np.ndarray, weight: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Conjugate gradients for many goals at once, so that each pass over the matrix serves them all."""
    goals, weight, penalty = (each.astype(np.float32) for each in (goals, weight, penalty))
    residual = design.transposed_times(weight * goals)
    direction = residual.copy()
    slopes = np.zeros_like(residual)
    size = (residual**2).sum(axis=0)
    for _ in range(_STEPS):
        pushed = design.transposed_times(weight * design.times(direction)) + penalty * direction
        step = size / ((direction * pushed).sum(axis=0) + 1e-20)
        slopes += step * direction
        residual -= step * pushed
        earlier = size
        size = (residual**2).sum(axis=0)
        direction = residual + size / (earlier + 1e-20) * direction
    return slopes
