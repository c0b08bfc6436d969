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

from chisel_torch.data.covariates import Schema, take
from chisel_torch.files.values import IMAGE

#: Fingerprints depend on this, and checkpoints hold them, so it must never change.
_ROWS_AT_ONCE = 1024


def digest(value: Any) -> bytes:
    """A SHA-256 of what ``value`` holds. A path stands for the bytes of its file."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, Image):
        value = np.asarray(value.convert("RGBA"))
    if isinstance(value, pd.DataFrame):
        value = [[str(name) for name in value], pd.util.hash_pandas_object(value, index=False).to_numpy()]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, np.ndarray):
        content = f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, list | tuple):
        content = b"".join(map(digest, value))
    else:
        content = Path(value).read_bytes() if isinstance(value, os.PathLike) else repr(value).encode()
    return hashlib.sha256(content).digest()


def fingerprint(design: Iterable[Any], x: Any, schema: Schema, n: int) -> str:
    """A hash of the values of a design, and of ``n`` rows of covariates."""
    total = hashlib.sha256()
    for value in design:
        total.update(digest(value))
    for rows in np.array_split(np.arange(n), n // _ROWS_AT_ONCE + 1):
        batch = take(x, rows)
        for name, kind in schema.kinds.items():
            if kind == IMAGE:
                batch[name] = [digest(Path(path)).hex() for path in batch[name]]
        total.update(digest(batch))
    return total.hexdigest()[:32]
