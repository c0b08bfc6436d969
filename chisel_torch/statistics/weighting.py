"""Rows that count unequally."""

import numpy as np

#: Keeps a divisor above zero, and changes no other number.
TINY = 1e-300


def effective_rows(weight: np.ndarray) -> float:
    """Kish's count: as many equal rows would give a mean the same variance."""
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def weighted_variance(values: np.ndarray, weight: np.ndarray | None) -> float:
    """The variance of ``values`` about their weighted mean."""
    return float(np.average((values - np.average(values, weights=weight)) ** 2, weights=weight))
