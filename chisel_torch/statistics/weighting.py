"""Rows that count unequally."""

import numpy as np


def effective_rows(weight: np.ndarray) -> float:
    """Kish's count: as many equal rows would give a mean the same variance."""
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def weighted_variance(values: np.ndarray, weight: np.ndarray | None) -> float:
    return float(np.average((values - np.average(values, weights=weight)) ** 2, weights=weight))
