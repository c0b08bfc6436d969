"""Simultaneous tests of nested regions on a held-out split, as in the paper's baseline."""

import numpy as np

#: Enough draws to place a critical value within about a tenth of its level.
_DRAWS = 2000


def simultaneous_bootstrap(
    gain: np.ndarray, sizes: np.ndarray, alpha: float, rng: np.random.Generator
) -> np.ndarray:
    """Critical mean gains for the regions ``gain[:size]``, from a bootstrap of the largest z-statistic."""
    means = np.cumsum(gain)[sizes - 1] / sizes
    draws = np.empty((_DRAWS // 2, len(sizes)))
    for draw in draws:
        weights = np.bincount(rng.integers(len(gain), size=len(gain)), minlength=len(gain))
        draw[:] = np.cumsum(weights * gain)[sizes - 1] / np.maximum(np.cumsum(weights)[sizes - 1], 1)
    errors = draws.std(axis=0)
    defined = errors > 1e-12 * np.abs(means)
    if not defined.any():
        return np.full(len(sizes), np.nan)
    largest = ((draws - means)[:, defined] / errors[defined]).max(axis=1)
    return np.where(defined, errors * np.quantile(largest, 1 - alpha), np.nan)


def simultaneous_binary(
    good: np.ndarray, sizes: np.ndarray, rate: float, alpha: float, rng: np.random.Generator
) -> np.ndarray:
    """Which regions ``good[:size]`` beat ``rate``, calibrated where every row is on the cutoff.

    ``sizes`` increases. As the paper notes, this calibration is slightly liberal.
    """

    def statistic(counts: np.ndarray) -> np.ndarray:
        share = counts / sizes
        with np.errstate(divide="ignore"):
            return np.sqrt(sizes) * (share - rate) / np.sqrt(share * (1 - share))

    null = rng.binomial(np.diff(sizes, prepend=0), rate, size=(_DRAWS, len(sizes))).cumsum(axis=1)
    largest = statistic(null).max(axis=1)
    critical = np.quantile(largest, 1 - alpha, method="inverted_cdf")
    on_edge = rng.random() * np.mean(largest == critical) < alpha - np.mean(largest > critical)
    observed = statistic(np.cumsum(good)[sizes - 1])
    return observed >= critical if on_edge else observed > critical
