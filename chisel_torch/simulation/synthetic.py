"""Synthetic tables with an effect to find: the paper's, and further ones that stress other structure."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from chisel_torch.simulation.base import Draw, Scenario, trial

Rng = np.random.Generator


def correlated(rng: Rng, n: int, d: int, rho: float = 0.2) -> np.ndarray:
    """Standard normal columns with correlation ``rho ** |i - j|``."""
    x = rng.standard_normal((d, n), dtype=np.float32)
    for j in range(1, d):
        x[j] = rho * x[j - 1] + (1 - rho**2) ** 0.5 * x[j]
    return np.ascontiguousarray(x.T, dtype=float)


def linear(rng: Rng, n: int, theta: float, tau: float) -> Draw:
    x = correlated(rng, n, 100)
    return trial(rng, x, tau + theta * x[:, :5].sum(axis=1) / 5**0.5, rng.exponential(size=n) - 1)


def binary(rng: Rng, n: int, theta: float, tau: float) -> Draw:
    x = correlated(rng, n, 100)
    mean = expit(tau + theta * x[:, :5].sum(axis=1) / 5**0.5)
    return Draw(x, (rng.random(n) < mean).astype(float), mean)


def kang_schafer(rng: Rng, n: int, tau: float) -> Draw:
    z = rng.standard_normal((4, n))
    x = np.c_[
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    return trial(rng, x, tau + np.array([27.4, 13.7, 13.7, 13.7]) @ z, 125 * rng.standard_normal(n))


def ring(rng: Rng, n: int) -> Draw:
    x = rng.standard_normal((n, 20))
    effect = 1.5 * np.exp(-(x[:, 0] ** 2 + x[:, 1] ** 2) / 2) - 0.9
    return trial(rng, x, effect, x[:, 2] + np.sin(2 * x[:, 3]) + rng.standard_normal(n))


def no_harm(rng: Rng, n: int, q: float, harm: float = 0.0) -> Draw:
    """A share ``q`` responds, with effect 0.1 / q. The others lose ``harm`` times that."""
    effect = 0.1 / q * np.where(rng.random(n) < q, 1.0, -harm)
    noise = rng.standard_normal((n, 5))
    return trial(
        rng, effect[:, None] + noise - noise.mean(axis=1, keepdims=True), effect, rng.standard_normal(n)
    )


def dense(rng: Rng, n: int, d: int = 60, tau: float = -0.2, norm: float = 0.6) -> Draw:
    x = rng.standard_normal((n, d))
    return trial(rng, x, tau + norm * x.sum(axis=1) / d**0.5, rng.standard_normal(n))


def interaction(rng: Rng, n: int) -> Draw:
    x = rng.standard_normal((n, 15))
    return trial(rng, x, 0.6 * x[:, 0] * x[:, 1] - 0.15, x[:, 2] + rng.standard_normal(n))


def threshold(rng: Rng, n: int) -> Draw:
    x = rng.random((n, 12))
    effect = np.where((x[:, 0] > 0.6) & (x[:, 1] < 0.5), 0.7, -0.3)
    return trial(rng, x, effect, 0.7 * rng.standard_t(3, n))


def diagonal(rng: Rng, n: int) -> Draw:
    """A band along no axis."""
    x = rng.standard_normal((n, 10))
    return trial(rng, x, 1.2 * np.exp(-(x[:, :3].sum(axis=1) ** 2) / 2) - 0.7, rng.standard_normal(n))


def categories(rng: Rng, n: int) -> Draw:
    site, age = rng.integers(12, size=n), rng.normal(50, 12, n)
    x = pd.DataFrame(
        {"site": np.array(list("ABCDEFGHIJKL"))[site], "age": np.where(rng.random(n) < 0.15, np.nan, age)}
    )
    for j in range(4):
        x[f"group{j}"], x[f"cost{j}"] = rng.choice(["a", "b", "c"], n), rng.lognormal(0, 1.5, n)
    return trial(
        rng, x, np.where(site % 4 == 0, 0.5, -0.3) + (age - 50) / 80, site / 6 + rng.standard_normal(n)
    )


def strong_baseline(rng: Rng, n: int) -> Draw:
    x = rng.standard_normal((n, 20))
    control = 3 * x[:, 0] + 2 * np.abs(x[:, 1]) + x[:, 2] * x[:, 3] + rng.standard_normal(n)
    return trial(rng, x, 0.4 * x[:, 4] - 0.1, control)


def wide(rng: Rng, n: int) -> Draw:
    x = rng.standard_normal((n, 2000), dtype=np.float32)
    return trial(rng, x, 0.5 * x[:, :3].sum(axis=1) - 0.2, x[:, 3] + rng.standard_normal(n))


def motif(rng: Rng, n: int, length: int = 40) -> Draw:
    """Sequences of four letters, one-hot by position. The effect is high if one word occurs anywhere."""
    letters, word = rng.integers(4, size=(n, length)), np.array([2, 0, 3, 1])
    planted = np.flatnonzero(rng.random(n) < 0.25)
    letters[planted[:, None], rng.integers(length - 3, size=(len(planted), 1)) + np.arange(4)] = word
    occurs = (np.lib.stride_tricks.sliding_window_view(letters, 4, axis=1) == word).all(axis=2).any(axis=1)
    return trial(rng, np.eye(4)[letters].reshape(n, -1), np.where(occurs, 1.0, -0.75), rng.standard_normal(n))


def constant(rng: Rng, n: int, effect: float = 0.13) -> Draw:
    return trial(rng, rng.standard_normal((n, 10)), effect, rng.standard_normal(n))


TABLES = {
    "linear-50": Scenario(partial(linear, theta=0.45, tau=0.0), 1000),
    "linear-10": Scenario(partial(linear, theta=0.4, tau=-0.601), 5000),
    "linear-01": Scenario(partial(linear, theta=0.8, tau=-2.201), 25_000),
    "binary-50": Scenario(partial(binary, theta=2.0, tau=2.2), 1000, 0.9),
    "binary-10": Scenario(partial(binary, theta=1.3, tau=0.243), 5000, 0.9),
    "binary-01": Scenario(partial(binary, theta=1.5, tau=-1.936), 25_000, 0.9),
    "kang-schafer-75": Scenario(partial(kang_schafer, tau=24.45), 500),
    "kang-schafer-50": Scenario(partial(kang_schafer, tau=0.0), 1500),
    "kang-schafer-25": Scenario(partial(kang_schafer, tau=-24.35), 3600),
    "ring": Scenario(ring, 4000),
    "no-harm": Scenario(partial(no_harm, q=0.1), 1000),
    "dense": Scenario(dense, 2500),
    "mostly-positive": Scenario(partial(dense, d=5, tau=0.25), 3000),
    "interaction": Scenario(interaction, 2500),
    "threshold": Scenario(threshold, 2500),
    "diagonal": Scenario(diagonal, 4000),
    "categories": Scenario(categories, 2500),
    "strong-baseline": Scenario(strong_baseline, 2500),
    "wide": Scenario(wide, 800),
    "motif": Scenario(motif, 4000),
    "constant": Scenario(constant, 1000),
}
