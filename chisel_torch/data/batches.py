"""The one way from rows to a batch. Training, scoring, ``contains`` and ``predict`` all use ``take``."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch
from PIL.Image import Image
from torch.utils.data import DataLoader, default_collate

from chisel_torch.data.containers import Collated, Loaded, SparseRows
from chisel_torch.errors import InputError


class NoBatchError(InputError):
    """Rows that need a ``collate_fn``."""


@runtime_checkable
class _Shaped(Protocol):
    """An array or a tensor of any library."""

    shape: Any


@runtime_checkable
class _Movable(Protocol):
    """A batch that moves itself, as a packed sequence or a batch of graphs does."""

    def to(self, device: Any) -> Any: ...


@dataclass(frozen=True)
class Selection:
    """Some rows of covariates, which are not read until they are taken."""

    _x: Any
    _rows: np.ndarray

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: int) -> Any:
        return self._x[int(self._rows[place])]


def take(x: Any, rows: np.ndarray) -> Any:
    """A copy of some rows, in the form of ``x``. A Dataset's items are collated if they are numeric."""
    if isinstance(x, Selection):
        return take(x._x, x._rows[rows])  # noqa: SLF001
    if isinstance(x, Loaded):
        if x.collate_fn is None:
            return take(x.x, rows)
        return Collated(x.collate_fn([x[row] for row in rows.tolist()]), len(rows))
    if isinstance(x, np.ndarray):
        return x.take(rows, axis=0)
    if isinstance(x, pd.DataFrame):
        return x.take(rows)
    if isinstance(x, torch.Tensor):
        return x[torch.tensor(rows, device=x.device)]
    if isinstance(x, SparseRows):
        return x[rows]
    if isinstance(x, Mapping):
        return {key: take(value, rows) for key, value in x.items()}
    return _stacked(items_of(x, rows))


def items_of(x: Any, rows: np.ndarray) -> list[Any]:
    """Some items of a Dataset, one by one."""
    return [without_label(x[row]) for row in rows.tolist()]


def _stacked(items: list[Any]) -> Any:
    if not items or isinstance(items[0], str | os.PathLike | Image):
        return items
    if is_array(items[0]) and len({item.shape for item in items}) > 1:
        return items
    try:
        batch = default_collate(items)
    except (RuntimeError, TypeError, KeyError) as error:
        raise NoBatchError(
            f"The Dataset's items cannot be stacked into a batch: {error}. Pass a function from a list of "
            "them to a batch, as in scorers.NeuralScorer(module, collate_fn=...), or pad them."
        ) from error
    return batch.float() if isinstance(batch, torch.Tensor) and batch.dtype == torch.bfloat16 else batch


def workers_of(x: Any) -> int:
    """How many processes are to read these covariates. With 0, the caller's does."""
    if isinstance(x, Selection):
        return workers_of(x._x)  # noqa: SLF001
    return x.num_workers if isinstance(x, Loaded) else 0


@dataclass(frozen=True, eq=False)
class _Parts:
    """A Dataset whose items are whole batches."""

    x: Any
    parts: Sequence[np.ndarray]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, place: int) -> Any:
        return take(self.x, self.parts[place])


def unchanged(batch: Any) -> Any:
    """The ``collate_fn`` of a DataLoader whose Dataset makes the batches."""
    return batch


def batches(x: Any, parts: Sequence[np.ndarray]) -> Iterator[Any]:
    """``take`` of each of ``parts``, in worker processes if the covariates ask for them."""
    workers = min(workers_of(x), len(parts)) if len(parts) > 1 else 0
    if not workers:
        return (take(x, part) for part in parts)
    dataset: Any = _Parts(x, parts)
    loader = DataLoader(dataset, None, num_workers=workers, collate_fn=unchanged, generator=torch.Generator())
    return started(loader)


def started(loader: DataLoader[Any]) -> Iterator[Any]:
    """Its iterator, which draws its seed on the host, whatever torch's default device is."""
    with torch.device("cpu"):
        return iter(loader)


def is_array(item: Any) -> bool:
    """Whether it is an array or a tensor of any library, which all tell by a shape."""
    return isinstance(item, _Shaped)


def count_rows(x: Any) -> int:
    """The number of rows in a batch, which may be a dict of parts."""
    return count_rows(next(iter(x.values()))) if isinstance(x, Mapping) else len(x)


def as_array(x: Any) -> np.ndarray:
    """Numbers on the host. NumPy has no bfloat16."""
    if isinstance(x, torch.Tensor):
        return (x.float() if x.dtype == torch.bfloat16 else x).detach().cpu().numpy()
    return np.asarray(x)


def without_label(item: Any) -> Any:
    """A Dataset's item. One that may hold a label is refused, as a score could read it off masked rows."""
    if not isinstance(item, tuple):
        return item
    if len(item) != 1:
        raise InputError(
            f"The Dataset's items are tuples of {len(item)}, which may hold a label. Pass outcomes as y, and "
            "the covariates alone: [item[0] for item in dataset] if they fit in memory, and otherwise a "
            "Dataset whose __getitem__ returns dataset[i][0]. Covariates of several parts go in a dict."
        )
    return item[0]


def as_tensor(x: Any) -> Any:
    """A batch as a network takes it: float32 where it is numeric, and otherwise unchanged."""
    if isinstance(x, Collated):
        return x.batch
    if isinstance(x, SparseRows):
        return torch.from_numpy(x.astype(np.float32).toarray())
    if isinstance(x, pd.DataFrame) and all(dtype.kind in "biuf" for dtype in x.dtypes):
        x = x.to_numpy(dtype=np.float32, na_value=np.nan)
    if isinstance(x, Mapping):
        return {key: as_tensor(value) for key, value in x.items()}
    if isinstance(x, np.ndarray):
        return torch.tensor(x, dtype=torch.float32, device="cpu")
    return x.float() if isinstance(x, torch.Tensor) and x.is_floating_point() else x


def to_device(x: Any, device: Any, **options: Any) -> Any:
    """Move each tensor of a batch, in any containers. Anything else stays as it is."""
    if isinstance(x, torch.Tensor):
        return x.to(device, **options)
    if x is None or isinstance(x, str | pd.DataFrame):
        return x
    if isinstance(x, _Movable):
        return x.to(device)
    if isinstance(x, Mapping):
        return {key: to_device(value, device, **options) for key, value in x.items()}
    if isinstance(x, list | tuple):
        moved = [to_device(part, device, **options) for part in x]
        return type(x)(moved) if type(x) in (list, tuple) else type(x)(*moved)
    if is_dataclass(x) and not isinstance(x, type):
        parts = {each.name: getattr(x, each.name) for each in fields(x) if each.init}
        return replace(x, **to_device(parts, device, **options))
    return x
