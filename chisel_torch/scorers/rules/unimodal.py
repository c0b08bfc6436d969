"""Unimodal step functions of one column, on a grid of round thresholds."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from chisel_torch.columns.dates import zone_of
from chisel_torch.columns.frames import labels, moment_of, numbers
from chisel_torch.columns.values import CATEGORY, DATE, FEWEST_SHOWN, NUMBER
from chisel_torch.results.conditions import column_of
from chisel_torch.results.rule import Steps
from chisel_torch.scorers.tuning import BOX


def grid(x: Any, name: Hashable, kind: str) -> Steps:
    """A column's steps, with no values yet."""
    column = column_of(x, name)
    if kind != CATEGORY:
        edges = round_edges(numbers(column))
        is_time = kind == DATE or column.dtype.kind == "m"
        return Steps(name, kind, _on_the_clock(edges, zone_of(column)) if is_time else edges, (), 0.0)
    # A label of a few rows teaches little, and a saved run must not hold it.
    codes, names = labels(column)
    repeated = np.flatnonzero(np.bincount(codes + 1, minlength=len(names) + 1)[1:] >= FEWEST_SHOWN)
    return Steps(name, kind, tuple(sorted(names[k] for k in repeated)), (), 0.0)


def fit_steps(
    steps: Steps, position: np.ndarray, gain: np.ndarray, weight: np.ndarray, prior: float
) -> np.ndarray:
    """The value of each step and, last, of missing. Each is shrunk by ``prior`` rows of the overall mean."""
    size = len(steps.edges) + 2
    mean = float(np.average(gain, weights=weight))
    mass = np.bincount(position % size, weight, size)
    values = mean + np.bincount(position % size, weight * (gain - mean), size) / (mass + prior)
    if steps.trend:
        rising = steps.trend > 0
        values[:-1] = isotonic_regression(values[:-1], weights=mass[:-1] + prior, increasing=rising).x
    elif steps.kind != CATEGORY:
        values[:-1] = _unimodal(values[:-1], mass[:-1] + prior)
    # What was never seen goes with the worst: a rule then mentions missing values only if they occur.
    unseen = (mass == 0) & (np.arange(size) >= len(steps.edges) + (steps.kind != CATEGORY))
    values[unseen] = values[~unseen].min()
    return values


def best_run(gains: np.ndarray, trend: int = 0) -> slice:
    """The neighbouring steps with the largest sum; of equals, the most. A ``trend`` fixes one end."""
    totals = np.concatenate([[0], gains.cumsum()])
    if trend > 0:
        return slice(int(totals.argmin()), len(gains))
    if trend < 0:
        return slice(0, len(gains) - int(totals[::-1].argmax()))
    end = len(gains) - int((totals - np.minimum.accumulate(totals))[::-1].argmax())
    return slice(int(totals[: end + 1].argmin()), end)


def rounded(steps: Steps, position: np.ndarray, gain: np.ndarray) -> tuple[Steps, np.ndarray]:
    """The grid with only the roundest of the thresholds that are about as good as each best one."""
    if steps.kind != NUMBER or not steps.edges:
        return steps, position
    gains = np.bincount(position + 1, gain, len(steps.edges) + 2)[1:]
    run = best_run(gains)
    below = gains.cumsum()[:-1]
    kept = np.ones(len(below), dtype=bool)
    allowed = BOX.rounding_loss * max(gains[run].sum(), 0.0)  # Rounding can leave the best run below zero.
    for end in {run.start - 1, run.stop - 1} - {-1, len(below)}:
        stretch = (np.abs(below - below[end]) > allowed).cumsum()
        near = np.flatnonzero((stretch == stretch[end]) & (np.diff(stretch, prepend=0) == 0)).tolist()
        kept[near] = False
        kept[min(near, key=lambda k: (digits(steps.edges[k]), abs(k - end)))] = True
    edges = tuple(edge for edge, keep in zip(steps.edges, kept, strict=True) if keep)
    return replace(steps, edges=edges), np.r_[0, kept.cumsum(), -1][position]


def with_values(steps: Steps, values: np.ndarray, top: float) -> Steps:
    """The function, with its best step raised to ``top`` so that no cut empties the box through it."""
    *rest, missing = np.where(values >= values.max() - 1e-12, top, values).tolist()
    return replace(steps, values=tuple(rest), missing=missing)


def _unimodal(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The best monotone fit or, if it leaves under half the error, the best one that rises then falls."""
    fits = []
    for peak in (0, len(values), int(np.argmax(np.convolve(values - values.mean(), [1, 2, 1])[1:-1]))):
        rising = slice(0, peak)
        falling = slice(peak, len(values))
        parts = [
            isotonic_regression(values[part], weights=weight[part], increasing=part is rising).x
            for part in (rising, falling)
            if len(values[part])
        ]
        fits.append(np.concatenate(parts))
    errors = np.array([weight @ (fit - values) ** 2 for fit in fits]) * [1, 1, 2]
    return fits[int(errors.argmin())]


def round_edges(values: np.ndarray) -> tuple[float, ...]:
    """Thresholds near the quantiles, each the roundest number in its neighbourhood."""
    values = np.sort(values[np.isfinite(values)])
    # A threshold among the last few values would tell those.
    if len(values) < 2 * FEWEST_SHOWN:
        return ()
    values = values.clip(values[FEWEST_SHOWN - 1], values[-FEWEST_SHOWN])
    distinct = np.unique(values)
    if len(distinct) <= BOX.bins:
        spans = list(pairwise(distinct.tolist()))
    else:
        marks = values[np.linspace(0, len(values) - 1, 2 * BOX.bins + 1).astype(int)[1::2]]
        spans = [
            (low if low < high else np.nextafter(high, -np.inf), high)
            for low, high in pairwise(marks.tolist())
            if high > distinct[0]
        ]
    return tuple(sorted({_roundest(low, high) for low, high in spans}))


def _on_the_clock(edges: tuple[float, ...], zone: str | None) -> tuple[float, ...]:
    """Thresholds in days, each moved up to a whole local day; or to a finer unit, if few would be left."""
    local = pd.DatetimeIndex([moment_of(edge, zone).tz_localize(None) for edge in edges])
    for unit in ("D", "h", "min", "s", "ms"):
        moved = local.ceil(unit).unique()
        if len(moved) >= min(len(edges), BOX.fewest_times):
            break
    moved = moved.tz_localize(zone, np.ones(len(moved), dtype=bool), nonexistent="shift_forward")
    return tuple(np.unique(numbers(pd.Series(moved))).tolist())


def digits(value: float) -> float:
    """Significant digits, of which a last 5 counts as half."""
    written = f"{abs(value):.12e}".partition("e")[0].replace(".", "").rstrip("0")
    return len(written) - written.endswith("5") / 2


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above ``low`` and at most ``high``."""
    if high % 1 == 0 and high - low <= 1:
        return high
    first = -int(np.floor(np.log10(max(abs(low), abs(high))))) - 1
    for places in range(first, first + 17):
        middle = (low + high) / 2
        for value in (
            round(high, places),
            round(middle, places),
            round(round(2 * middle, places) / 2, places + 1),
        ):
            if low < value <= high:
                return float(value) + 0.0
    return high
