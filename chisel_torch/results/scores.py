"""What a score is, and how it is evaluated on rows: in batches, in eval mode and in full float32."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from chisel_torch.data.batches import as_tensor, batches, take, to_device
from chisel_torch.data.containers import Collated, SparseRows
from chisel_torch.errors import InputError
from chisel_torch.results.precision import evaluating, is_out_of_memory
from chisel_torch.storage.modules import frozen_copy

Score = Callable[[Any], Any]
#: Does ``work(rows)``, perhaps shared among processes.
Share = Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], np.ndarray]

#: A batch of a table fits the processor's cache.
_CELLS_PER_BATCH = 2**19
#: A batch of images fits a small accelerator.
_ITEMS_PER_BATCH = 128
#: A network makes a sparse batch dense, which then takes 128 MB.
_SPARSE_CELLS_PER_BATCH = 2**25


class Evaluable:
    """A model, a score or an encoder of the library's kind, which says how it may be evaluated."""

    @property
    def foreign(self) -> bool:
        """Whether it runs a user's code, which must then be checked to be a function of one row."""
        return False

    @property
    def never_changes(self) -> bool:
        """Whether a cut can keep it without a copy."""
        return False

    @property
    def movable(self) -> bool:
        """Whether a copy whose tensors are on the host computes the same."""
        return False

    def on_device(self, device: Any) -> Any:
        """The same function, computed on ``device`` if it can be."""
        return self

    def on_tensors(self, x: torch.Tensor) -> Any:
        """What it says of rows that are one tensor, by operations that ``torch.export`` can trace."""
        raise not_traceable(f"uses {type(self).__name__}, which is not computed in torch")


def not_traceable(reason: str) -> InputError:
    """The refusal of ``Region.to_module``."""
    return InputError(f"This region cannot be a module, as it {reason}. Use region.contains.")


def on_tensors(score: Score, x: torch.Tensor) -> torch.Tensor:
    """Each row's score, as ``Evaluable.on_tensors`` has it. A module is called as ``apply`` calls it."""
    if isinstance(score, nn.Module):
        return score(_as_input(score, x.float())).reshape(-1)
    if not isinstance(score, Evaluable):
        raise not_traceable("uses a function of yours that is no nn.Module")
    return score.on_tensors(x)


def is_foreign(value: Any) -> bool:
    """Whether a model or a score says that it runs a user's code."""
    return isinstance(value, Evaluable) and value.foreign


def is_movable(value: Any) -> bool:
    """Whether a model or a score says that a copy on the host computes the same."""
    return isinstance(value, Evaluable) and value.movable


def is_frozen(value: Any) -> bool:
    """Whether a model or a score says that it never changes."""
    return isinstance(value, Evaluable) and value.never_changes


class Frozen(Evaluable):
    """A model or a score that holds nothing which could change."""

    never_changes = True


class Readout(Evaluable, ABC):
    """A score that is a cheap function of a model's outputs. Readouts of a frozen model share those."""

    model: Any

    @abstractmethod
    def outputs(self, x: Any) -> np.ndarray:
        """All that the model says, (rows, k). It depends on nothing but the model."""

    @abstractmethod
    def read(self, outputs: np.ndarray) -> np.ndarray:
        """The score, from what ``outputs`` gave."""

    def __call__(self, x: Any) -> np.ndarray:
        return self.read(self.outputs(x))

    @property
    def foreign(self) -> bool:
        return is_foreign(self.model)

    @property
    def never_changes(self) -> bool:
        return is_frozen(self.model)


def on_device(score: Any, device: Any) -> Any:
    """The same function, computed on ``device`` if it is a module or knows how to move."""
    if isinstance(score, nn.Module):
        return frozen_copy(score, device)
    return score.on_device(device) if isinstance(score, Evaluable) else score


def _as_input(module: nn.Module, batch: Any) -> Any:
    """The batch on the module's device, and in its precision."""
    like = next((t for t in chain(module.parameters(), module.buffers()) if t.is_floating_point()), None)
    if like is None:
        return batch
    batch = to_device(batch, like.device)
    return batch.to(like.dtype) if isinstance(batch, torch.Tensor) and batch.is_floating_point() else batch


def apply(function: Score, batch: Any) -> np.ndarray:
    """Call a function on covariates as they are, or a module on tensors on its device."""
    if isinstance(function, nn.Module):
        batch = _as_input(function, as_tensor(batch))
    with evaluating([function] if isinstance(function, nn.Module) else []):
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


def evaluate(function: Score, x: Any, rows: np.ndarray, width: int | None = 1) -> np.ndarray:
    """``width`` numbers for each of ``rows``, or as many as the function gives, computed in batches."""
    size = _ITEMS_PER_BATCH
    if isinstance(x, np.ndarray | torch.Tensor | pd.DataFrame) and x.ndim <= 2:
        cells = _CELLS_PER_BATCH * (8 if isinstance(x, pd.DataFrame) else 1)  # A frame costs much per call.
        size = max(size, cells // int(np.prod(x.shape[1:])))
    if isinstance(x, SparseRows):
        size = max(size, _SPARSE_CELLS_PER_BATCH // x.shape[1])
    parts = []
    batched = [rows[start : start + size] for start in range(0, len(rows), size)]
    for some, batch in zip(batched, batches(x, batched), strict=True):
        values = _in_parts_that_fit(function, batch, len(some))
        fits = values.size == len(some) * width if width else len(values) == len(some)
        if not fits:
            raise InputError(
                f"Expected {width or 1} number(s) for each of {len(some)} rows, but got shape {values.shape}."
            )
        parts.append(values.reshape(len(some), -1))
    values = np.concatenate(parts) if parts else np.zeros((0, width or 1), dtype=np.float32)
    return values[:, 0] if width == 1 else values


def _in_parts_that_fit(function: Score, batch: Any, count: int) -> np.ndarray:
    """``apply``, on halves of the batch if the memory runs out, as no setting decides its size."""
    try:
        return apply(function, batch)
    except Exception as error:
        if count < 2 or isinstance(batch, Collated) or not is_out_of_memory(error):
            raise
    halves = np.array_split(np.arange(count), 2)
    return np.concatenate([_in_parts_that_fit(function, take(batch, half), len(half)) for half in halves])


class Evaluator:
    """Scores rows of ``x``. A row goes through a frozen model once, however many readouts of it follow."""

    def __init__(self, x: Any, share: Share = lambda work, rows: work(rows)) -> None:
        self._x = x
        self._share = share
        self._model: Any = None
        self._known = np.zeros(0, dtype=bool)
        self._outputs = np.zeros((0, 0))
        self._rows: np.ndarray | None = None
        self._of_rows = self._outputs

    def __call__(self, score: Score, rows: np.ndarray, width: int = 1) -> np.ndarray:
        """``width`` finite numbers for each of ``rows``."""
        if isinstance(score, Readout) and score.never_changes and len(rows):
            values = score.read(self.outputs(score, rows))
        else:
            values = self._share(lambda mine: evaluate(score, self._x, mine, width), rows)
        if not np.isfinite(values).all():
            raise InputError(
                "The score is not finite for some rows. Make it handle missing and extreme covariates."
            )
        return values

    def outputs(self, score: Readout, rows: np.ndarray) -> np.ndarray:
        """What the score's model says of ``rows``, (rows, k)."""
        fresh = score.model is not self._model or not score.never_changes
        if rows is self._rows and not fresh:  # A family reads the same rows hundreds of times.
            return self._of_rows
        new = rows if fresh else rows[~self._known[rows]]
        if fresh or len(new):
            values = self._share(lambda mine: evaluate(score.outputs, self._x, mine, None), new)
            if fresh:
                self._model = score.model
                self._known = np.zeros(len(self._x), dtype=bool)
                self._outputs = np.empty((len(self._x), values.shape[1]), dtype=values.dtype)
            self._outputs[new] = values
            self._known[new] = True
        self._rows = rows
        self._of_rows = self._outputs[rows]
        return self._of_rows
