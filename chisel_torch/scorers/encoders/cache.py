"""Embeddings on disk, keyed by content."""

import os
import sqlite3
from pathlib import Path

import numpy as np
from PIL.Image import Image

from chisel_torch.data.digest import digest
from chisel_torch.errors import InputError

#: The EXIF tag that says which way up an image is.
_ORIENTATION = 0x0112


def cache_key(item: object, encoder: str) -> bytes:
    """An image in memory goes by all its bits, however deep, and by how it is to be shown."""
    if isinstance(item, Image):
        shown = item.mode, item.getpalette(), item.info.get("transparency"), item.getexif().get(_ORIENTATION)
        item = [repr(shown), np.asarray(item)]
    return digest([encoder, item])


class Cache:
    """In ``$CHISEL_CACHE`` or ``~/.cache/chisel_torch``. One that is not ``kept`` holds nothing."""

    def __init__(self, kept: bool) -> None:
        folder = Path(os.environ.get("CHISEL_CACHE") or Path.home() / ".cache" / "chisel_torch")
        self._kept = kept
        try:
            if kept:
                folder.mkdir(parents=True, exist_ok=True)
            self._store = sqlite3.connect(folder / "embeddings.sqlite" if kept else ":memory:", timeout=60)
            self._store.execute("CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB)")
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"The embedding cache in {folder} cannot be used: {error}. Delete it, or set CHISEL_CACHE."
            ) from error

    def get(self, keys: list[bytes]) -> dict[bytes, np.ndarray]:
        found = self._store.execute(f"SELECT * FROM vectors WHERE key IN ({','.join('?' * len(keys))})", keys)
        return {key: np.frombuffer(vector, dtype=np.float32) for key, vector in found}

    def put(self, vectors: dict[bytes, np.ndarray]) -> None:
        if self._kept:
            with self._store:
                rows = [(key, vector.tobytes()) for key, vector in vectors.items()]
                self._store.executemany("INSERT OR IGNORE INTO vectors VALUES (?, ?)", rows)

    def close(self) -> None:
        self._store.close()
