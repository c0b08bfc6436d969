"""Unimodal step functions of one column, on a grid of round thresholds."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from chisel_torch.data.covariates import labels, numbers
from chisel_torch.files.values import CATEGORY, DATE
from chisel_torch.results.rule import Steps, column_of

_BINS = 20


def grid(x: Any, name: Hashable, kind: str) -> Steps:
    """A column's steps, with no values yet."""
    column = column_of(x, name)
    edges = (
        tuple(sorted(labels(column)[1])) if kind == CATEGORY else _round_edges(numbers(column), kind == DATE)
    )
    return Steps(name, kind, edges, (), 0.0)


def fit_steps(
    steps: Steps, position: np.ndarray, gain: np.ndarray, weight: np.ndarray, prior: float
) -> np.ndarray:
    """The value of each step and, last, of missing. Each is shrunk by ``prior`` rows of the overall mean."""
    size, mean = len(steps.edges) + 2, float(np.average(gain, weights=weight))
    mass = np.bincount(position % size, weight, size)
    values = mean + np.bincount(position % size, weight * (gain - mean), size) / (mass + prior)
    if steps.kind != CATEGORY:
        values[:-1] = _unimodal(values[:-1], mass[:-1] + prior)
    # What was never seen goes with the worst: a rule then mentions missing values only if they occur.
    unseen = (mass == 0) & (np.arange(size) >= len(steps.edges) + (steps.kind != CATEGORY))
    values[unseen] = values[~unseen].min()
    return values


def with_values(steps: Steps, values: np.ndarray, top: float) -> Steps:
    """The function, with its best step raised to ``top`` so that no cut empties the box through it."""
    *rest, missing = np.where(values >= values.max() - 1e-12, top, values).tolist()
    return replace(steps, values=tuple(rest), missing=missing)


def _unimodal(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The best monotone fit or, if it leaves under half the error, the best one that rises then falls."""
    fits = []
    for peak in (0, len(values), int(np.argmax(np.convolve(values - values.mean(), [1, 2, 1])[1:-1]))):
        rising, falling = slice(0, peak), slice(peak, len(values))
        parts = [
            isotonic_regression(values[part], weights=weight[part], increasing=part is rising).x
            for part in (rising, falling)
            if len(values[part])
        ]
        fits.append(np.concatenate(parts))
    errors = np.array([weight @ (fit - values) ** 2 for fit in fits]) * [1, 1, 2]
    return fits[int(errors.argmin())]


def _round_edges(values: np.ndarray, whole: bool) -> tuple[float, ...]:
    """Thresholds near the quantiles, each the roundest number in its neighbourhood."""
    values = np.sort(values[np.isfinite(values)])
    distinct = np.unique(values)
    if len(distinct) <= _BINS:
        spans = list(pairwise(distinct.tolist()))
    else:
        marks = values[np.linspace(0, len(values) - 1, 2 * _BINS + 1).astype(int)]
        spans = [
            (max(low, distinct[0]), high)
            for low, high in zip(marks[1:-1:2].tolist(), marks[2::2].tolist(), strict=False)
        ][:-1]
        spans = [
            (low if low < high else np.nextafter(high, -np.inf), high)
            for low, high in spans
            if high > distinct[0]
        ]
    edges = {_roundest(low, high) for low, high in spans}
    return tuple(sorted({float(np.ceil(edge)) for edge in edges} if whole else edges))


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above ``low`` and at most ``high``."""
    if high % 1 == 0 and high - low <= 1:
        return high
    first = -int(np.floor(np.log10(max(abs(low), abs(high))))) - 1
    for digits in range(first, first + 17):
        for value in (round(high, digits), round((low + high) / 2, digits)):
            if low < value <= high:
                return float(value) + 0.0
    return high
