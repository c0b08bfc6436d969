"""Flexible models whose held-out predictions become features of the default scorer's last layer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular

_LANDMARKS = 600
_PENALTIES = np.logspace(-1, 2.5, 8)


class HeldOut(NamedTuple):
    """An expert's outputs for rows that it did not learn from, (rows, k), and their likely error, (k,)."""

    outputs: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class NetworkExpert:
    """A frozen copy of the ensemble. It runs in NumPy, so that a region is the same on any device."""

    columns: np.ndarray
    inner: np.ndarray
    bias: np.ndarray
    outer: np.ndarray

    def member(self, x: np.ndarray, which: int) -> np.ndarray:
        return (
            np.tanh(x @ self.inner[which] + self.bias[which]) @ self.outer[which, :-1] + self.outer[which, -1]
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        x = z[:, self.columns]
        return np.mean([self.member(x, which) for which in range(len(self.inner))], axis=0)


@dataclass(frozen=True)
class KernelExpert:
    """Kernel ridge regression on landmarks, for signal that is spread thinly over many columns."""

    landmarks: np.ndarray
    width: float
    weights: np.ndarray
    intercept: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return _kernel(z, self.landmarks, self.width) @ self.weights + self.intercept


def _kernel(z: np.ndarray, landmarks: np.ndarray, width: float) -> np.ndarray:
    marks = landmarks.astype(np.float32)
    distance = z @ (-2 * marks.T) + np.einsum("ij,ij->i", z, z)[:, None] + np.einsum("ij,ij->i", marks, marks)
    return np.exp(distance * np.float32(-1 / width))


def fit_kernel(z: np.ndarray, targets: np.ndarray) -> tuple[KernelExpert, HeldOut] | None:
    """Fit the two of ``targets``, (rows, k), that leave-one-out predicts best; None if none beats zero.

    Returns:
        The expert, and its leave-one-out predictions.
    """
    landmarks = z[
        np.linspace(0, len(z) - 1, min(len(z), _LANDMARKS, round(1.5 * z.shape[1]))).astype(int)
    ].astype(np.float16)
    width = 2 * float(z[:1000].var(axis=0).sum()) + 1e-6
    among = _kernel(landmarks.astype(np.float32), landmarks, width).astype(float) + 1e-3 * np.eye(
        len(landmarks)
    )
    whiten = solve_triangular(np.linalg.cholesky(among), np.eye(len(among)), lower=True).T.astype(np.float32)
    similarity = _kernel(z, landmarks, width)
    centre = similarity.mean(axis=0)
    features = (similarity - centre) @ whiten
    spectrum, axes = eigh(features.T @ features, driver="evd")
    features = features @ axes
    along, shrink = (
        features.T @ targets.astype(np.float32),
        1 / (spectrum.clip(0)[:, None] + _PENALTIES).astype(np.float32),
    )
    leverage = (features**2 @ shrink)[:, :, None]
    fitted = (features @ (shrink[:, :, None] * along[:, None]).reshape(len(along), -1)).reshape(
        len(z), len(_PENALTIES), -1
    )
    held_out = (fitted - leverage * targets[:, None]) / (1 - leverage)
    explained = 1 - ((targets[:, None] - held_out) ** 2).sum(axis=0) / ((targets**2).sum(axis=0) + 1e-12)
    chosen = [k for k in np.argsort(-explained.max(axis=0))[:2] if explained[:, k].max() > 0]
    if not chosen:
        return None
    penalty = explained.argmax(axis=0)[chosen]
    weights = whiten @ (axes @ (shrink[:, penalty] * along[:, chosen]))
    # The posterior variance of a Gaussian process is the noise variance times the leverage.
    error = targets[:, chosen].std(axis=0) * np.sqrt(leverage[:, penalty, 0].mean(axis=0))
    expert = KernelExpert(landmarks, width, weights, -centre @ weights)
    return expert, HeldOut(held_out[:, penalty, chosen].astype(np.float32), error)
