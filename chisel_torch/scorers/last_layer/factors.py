"""The few factors behind many correlated columns, as in gene expression. They are fitted on revealed rows."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from chisel_torch.scorers.last_layer.table import tensor_like, to_numpy
from chisel_torch.scorers.tuning import LAYER, PRIOR, ROWS
from chisel_torch.storage.records import stored

#: The rotation has settled well before so many steps.
_ROTATIONS = 30
#: A component with a smaller share of the largest variance may be rounding error, which scaling blows up.
_ROUNDING = 1e-4


@stored("factors")
@dataclass(frozen=True)
class Factors:
    """Scores along some ``axes``, (inputs, factors), of a table's leading inputs."""

    axes: torch.Tensor
    source: ClassVar[str] = "table"

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        return z[:, : self.axes.shape[0]] @ self.axes


def fit_factors(z: torch.Tensor) -> Factors | None:
    """The principal components that stand out of the noise, after a varimax rotation; or None."""
    z = z[: ROWS.factors]
    z = z - z.mean(0)
    n, width = z.shape
    values, vectors = np.linalg.eigh(to_numpy(z @ z.T if n < width else z.T @ z))
    values = values[::-1]
    count = _count(values[: min(n - 1, width)], n, width)
    if not count:
        return None
    leading = tensor_like(z, vectors[:, ::-1][:, :count])
    sizes = np.sqrt(values[:count])
    axes = to_numpy(z.T @ leading) / sizes if n < width else to_numpy(leading)
    return Factors(tensor_like(z, axes * (np.sqrt(n) / sizes) @ _varimax(axes * sizes)))


def _count(values: np.ndarray, n: int, width: int) -> int:
    """How many eigenvalues pass the edge of the Marchenko-Pastur law, for the noise that the rest show."""
    most = min(LAYER.factors, len(values) // 3, int((values > _ROUNDING * values[0]).sum()))
    count = 0
    for _ in range(3):  # The noise is estimated again without the factors that were found.
        noise = values[count:].sum() / ((n - 1 - count) * (width - count))
        edge = noise * (np.sqrt(n) + np.sqrt(width)) ** 2
        count = int((values[:most] > PRIOR.factor_above_noise * edge).sum())
    return count


def _varimax(loadings: np.ndarray) -> np.ndarray:
    """The rotation under which each factor loads on few columns (Kaiser 1958).

    Factors of like strength come out of the decomposition mixed, and an effect of one would need them all.
    """
    loadings = (loadings / np.abs(loadings).max()).astype(np.float32)
    rotation = np.eye(loadings.shape[1], dtype=np.float32)
    for _ in range(_ROTATIONS):
        turned = loadings @ rotation
        squares = turned * turned
        left, _, right = np.linalg.svd(loadings.T @ (turned * (squares - squares.mean(axis=0))))
        rotation = left @ right
    return rotation
