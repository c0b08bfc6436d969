"""Hashes of content, for fingerprints and cache keys."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from PIL.Image import Image

from chisel_torch.columns.values import IMAGE
from chisel_torch.data.batches import NoBatchError, items_of, take
from chisel_torch.data.containers import SparseRows
from chisel_torch.data.covariates import Schema, is_picture
from chisel_torch.data.entries import Withheld, entries_of

#: Fingerprints depend on this, and checkpoints hold them, so it must never change.
_ROWS_AT_ONCE = 1024
#: An object may refer back to itself, so it is followed only so deep.
_DEEPEST = 6


def digest(value: Any) -> bytes:
    """A SHA-256 of what ``value`` holds. A path stands for the bytes of its file."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, Image):
        value = np.asarray(value.convert("RGBA"))
    if isinstance(value, pd.DataFrame):
        value = [[str(name) for name in value], pd.util.hash_pandas_object(value, index=False).to_numpy()]
    if isinstance(value, SparseRows):
        value = [value.shape, value.data, value.indices.astype(np.int64), value.indptr.astype(np.int64)]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, np.ndarray):
        content = f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, list | tuple):
        content = b"".join(map(digest, value))
    else:
        content = Path(value).read_bytes() if isinstance(value, os.PathLike) else repr(value).encode()
    return hashlib.sha256(content).digest()


def contents(item: Any, depth: int = _DEEPEST) -> Any:
    """What an item of the user's own class holds. Its ``repr`` may show only its shapes, or its address."""
    if not depth:
        return type(item).__name__
    if isinstance(item, list | tuple):
        return [contents(part, depth - 1) for part in item]
    if isinstance(item, torch.Tensor):
        return item.to_dense()
    if isinstance(item, Image | SparseRows) or (entries := entries_of(item)) is None:
        return item
    return [[key, contents(value, depth - 1)] for key, value in entries.items()]


def fingerprint(design: Iterable[Any], x: Any, schema: Schema, n: int) -> str:
    """A hash of the values of a design, and of ``n`` rows of covariates."""
    x = x.x if isinstance(x, Withheld) else x
    total = hashlib.sha256()
    for value in design:
        total.update(digest(value))
    for rows in np.array_split(np.arange(n), n // _ROWS_AT_ONCE + 1):
        try:
            batch = take(x, rows)
        except NoBatchError:
            batch = [contents(item) for item in items_of(x, rows)]
        for name, kind in schema.kinds.items():
            if kind == IMAGE:
                batch[name] = [digest(cell if is_picture(cell) else Path(cell)).hex() for cell in batch[name]]
        total.update(digest(batch))
    return total.hexdigest()[:32]
