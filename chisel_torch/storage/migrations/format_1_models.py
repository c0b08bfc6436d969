"""The default's and the networks' models as format 1 stored them, with the arithmetic that cut their rows."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from chisel_torch.data.batches import as_tensor
from chisel_torch.data.images import image_tensor
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.storage import records
from chisel_torch.storage.modules import predicts_outcomes

__all__ = ["DefaultModel", "Inputs", "KernelExpert", "NetworkExpert", "NetworkModel", "Terms"]
T = TypeVar("T", bound=type)
_KNOTS = (-1.0, -0.4, 0.2, 0.9)


def _kept(cls: T) -> T:
    """A run that was opened can be saved again, so each class is a record of later formats too."""
    return records.stored(f"format 1 {cls.__name__}", " ".join(each.name for each in fields(cls)))(cls)


@_kept
@dataclass(frozen=True)
class Terms:
    lines: np.ndarray
    curves: np.ndarray
    trends: np.ndarray
    pairs: np.ndarray

    def __call__(self, z: np.ndarray) -> list[np.ndarray]:
        inputs = z[:, self.curves[:, 0]]
        kinds = self.curves[:, 1]
        bent = np.empty_like(inputs)
        for kind in set(kinds.tolist()):
            some = inputs[:, kinds == kind]
            if kind == 0:
                bent[:, kinds == kind] = np.exp(np.float32(-0.5) * some * some)
            else:
                bent[:, kinds == kind] = np.tanh(some if kind == 1 else 4 * (some - _KNOTS[kind - 2]))
        bent = (bent - self.trends[0] - self.trends[1] * inputs) / self.trends[2]
        products = np.clip(z[:, self.pairs[:, 0]] * z[:, self.pairs[:, 1]], -6, 6)
        return [z if len(self.lines) == z.shape[1] else z[:, self.lines], bent, products]


@_kept
@dataclass(frozen=True)
class NetworkExpert:
    columns: np.ndarray
    inner: np.ndarray
    bias: np.ndarray
    outer: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = z[:, self.columns]
        members = zip(self.inner, self.bias, self.outer, strict=True)
        return np.mean(
            [np.tanh(x @ inner + bias) @ outer[:-1] + outer[-1] for inner, bias, outer in members], 0
        )


@_kept
@dataclass(frozen=True)
class KernelExpert:
    landmarks: np.ndarray
    width: float
    weights: np.ndarray
    intercept: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        marks = self.landmarks.astype(np.float32)
        squares = [np.einsum("ij,ij->i", each, each) for each in (z, marks)]
        distance = z @ (-2 * marks.T) + squares[0][:, None] + squares[1]
        return np.exp(distance * np.float32(-1 / self.width)) @ self.weights + self.intercept


@_kept
@dataclass(frozen=True)
class Inputs:
    tabulator: Tabulator | None
    image_size: int | None
    column: Any

    def __call__(self, x: Any) -> Any:
        if self.tabulator is not None:
            return torch.from_numpy(self.tabulator(x))
        if self.column is not None:
            x = x[self.column].fillna("").tolist()
        if self.image_size:
            return image_tensor(x, self.image_size, stretch=False).contiguous()
        if isinstance(x, np.ndarray | torch.Tensor) and x.ndim > 2 and x.dtype in (np.uint8, torch.uint8):
            return as_tensor(x) / 255
        return as_tensor(x)


class _Model:
    """A strategy that resumes may hold such a model, and ask it for a score."""

    def score(self, chiseler: Any, optimism: float = 0.0) -> Any:
        return records.public_object("scorers.Model").score(self, chiseler, optimism)


@_kept
@dataclass(frozen=True)
class DefaultModel(_Model):
    tabulator: Tabulator
    terms: Terms
    experts: tuple[NetworkExpert | KernelExpert, ...]
    weights: np.ndarray
    logistic: bool
    rows_wanted: int = 0

    def predict(self, x: Any) -> Any:
        z = self.tabulator(x)
        parts = [*self.terms(z), *(expert(z) for expert in self.experts), np.ones((len(z), 1), np.float32)]
        values = np.concatenate(parts, axis=1) @ self.weights.reshape(len(self.weights), -1)
        values = values.reshape(len(z), *self.weights.shape[1:])
        values = 0.5 + 0.5 * np.tanh(0.5 * values) if self.logistic else values
        trial = values.shape[1] == 2
        effects = values[:, 1] - values[:, 0] if trial else values[:, 0]
        deviations = effects[:, 1:] - effects[:, :1]
        spread = np.sqrt(np.einsum("ij,ij->i", deviations, deviations) / deviations.shape[1])
        return records.public_object("scorers.Prediction")(
            effects[:, 0], spread, values[..., 0] if trial else None
        )


@_kept
@dataclass(frozen=True)
class NetworkModel(_Model):
    network: nn.Module
    inputs: Inputs
    trial: bool
    centre: float
    scale: float

    rows_wanted = 200

    @torch.no_grad()
    def predict(self, x: Any) -> Any:
        network: Any = self.network.eval()
        x = self.inputs(x)
        arms = None
        effect = network(x).float().reshape(-1).numpy() * self.scale + (0.0 if self.trial else self.centre)
        if self.trial and predicts_outcomes(network):
            arms = network.outcomes(x).float().numpy() * self.scale + self.centre
        return records.public_object("scorers.Prediction")(effect, None, arms)
