"""Evaluate a score on rows, and make sure that it is a fixed, finite function of one row."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from chisel_torch.core.freezing import Frozen, Snapshot, evaluating
from chisel_torch.core.rows import to_device
from chisel_torch.core.team import Team
from chisel_torch.data.covariates import as_tensor, take
from chisel_torch.errors import InputError, ProtocolError

Score = Callable[[Any], Any]

_CELLS_PER_BATCH = 2**19
_ITEMS_PER_BATCH = 128
# Relative noise to allow for: float32 networks give one row several scores, by its place in a batch.
_TOLERANCE = {8: 1e-11, 4: 1e-5, 2: 2e-2}


def apply(function: Score, batch: Any) -> np.ndarray:
    """Call a function on covariates as they are, or a module on tensors on its device."""
    if isinstance(function, nn.Module):
        like = next(
            (t for t in chain(function.parameters(), function.buffers()) if t.is_floating_point()), None
        )
        batch = to_device(as_tensor(batch), "cpu" if like is None else like.device)
        if like is not None and isinstance(batch, torch.Tensor) and batch.is_floating_point():
            batch = batch.to(like.dtype)
    values = function(batch)
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = values.half() if values.dtype == torch.bfloat16 else values
    values = np.asarray(values)
    try:
        return values if values.dtype.kind == "f" else values.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"A score must return numbers, but this one returned {values.dtype} values."
        ) from None


def evaluate(function: Score, x: Any, rows: np.ndarray, width: int = 1) -> np.ndarray:
    """``width`` finite numbers for each of ``rows``, computed in batches."""
    size = _ITEMS_PER_BATCH
    if isinstance(x, np.ndarray | torch.Tensor | pd.DataFrame) and x.ndim <= 2:
        size = max(
            size, _CELLS_PER_BATCH * (8 if isinstance(x, pd.DataFrame) else 1) // int(np.prod(x.shape[1:]))
        )
    parts = []
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        values = apply(function, take(x, some))
        if values.size != len(some) * width:
            raise InputError(
                f"Expected {width} number(s) for each of {len(some)} rows, but got shape {values.shape}."
            )
        parts.append(values.reshape(len(some), width))
    values = np.concatenate(parts) if parts else np.zeros((0, width), dtype=np.float32)
    if not np.isfinite(values).all():
        raise InputError(
            "The score is not finite for some rows. Make it handle missing and extreme covariates."
        )
    return values[:, 0] if width == 1 else values


@dataclass
class Scores:
    """A frozen score, its values on the rows asked for, and the relative noise to allow in them."""

    frozen: Score
    values: np.ndarray
    noise: float


class Scoring:
    """Scores a study's rows, and remembers the last score so as to tell when it is used again."""

    def __init__(self, x: Any, team: Team) -> None:
        self._x, self._team = x, team
        self._snapshot: Snapshot | None = None
        self._last: Any = None

    def is_last(self, score: Score) -> bool:
        """Whether ``score`` is the one that was scored last, and has not changed since."""
        if isinstance(score, Frozen) or self._snapshot is None or isinstance(self._last, Frozen):
            return score is self._last
        now = Snapshot(score)
        if any(module.training for module in now.modules):
            with evaluating(now.modules):
                now = Snapshot(score)
        return now.matches(self._snapshot)

    def __call__(self, score: Score, rows: np.ndarray, width: int = 1) -> Scores:
        if not callable(score):
            raise InputError(f"A score is a module or a function of covariates, not {type(score).__name__}.")
        self._last = None
        if isinstance(score, Frozen):
            values = self._sharded(score, rows, width)
            self._last = score
            return Scores(score, values, _TOLERANCE[values.itemsize])
        with evaluating(Snapshot(score).modules):
            values = self._sharded(score, rows, width)
            noise = self._team.agree(self._noise(score, rows, values, width))
            snapshot = Snapshot(score)
        self._last, self._snapshot = snapshot.freeze(self._snapshot), snapshot
        return Scores(self._last, values, noise)

    def _sharded(self, score: Score, rows: np.ndarray, width: int) -> np.ndarray:
        return self._team.gather(lambda mine: evaluate(score, self._x, mine, width), rows)

    def _noise(self, score: Score, rows: np.ndarray, values: np.ndarray, width: int) -> float:
        """Score a few rows again in other company, and refuse a score that then changes."""
        allowed = _TOLERANCE.get(values.itemsize, _TOLERANCE[8])
        first = values.reshape(len(rows), -1)[:, 0]
        some = np.r_[first.argmax(), np.linspace(len(rows) - 1, 0, 6).astype(int), first.argmin()]
        again = np.concatenate([evaluate(score, self._x, rows[part], width) for part in (some[:2], some[2:])])
        change = np.abs(again - values[some]).max() / max(np.abs(values[some]).max(), 1e-30)
        if change > 100 * max(allowed, 1e-6) or change > 0.1:
            raise ProtocolError(
                "The score of a row depends on the other rows in its batch, or on chance, so it defines no "
                "region. Do not standardize, rank or augment inside a score, or in the study's Dataset."
            )
        return allowed if change <= allowed / 10 else max(allowed, _TOLERANCE[4])
