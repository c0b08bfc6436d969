"""Revealed rows, from the masking DataLoader to the device."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Batch, Rows

#: Rows that take no more than this stay on the device for a fit, so that a step copies nothing.
_RESIDENT_BYTES = 2**28
_CHUNK_BYTES = 2**24


def read(chiseler: Chiseler, parts: Sequence[np.ndarray], transform: Callable[[Rows], Any]) -> Iterator[Any]:
    """``transform`` of the rows at each of ``parts``, which count rows in the order of their reveal."""
    return iter(chiseler.dataloader(batch_sampler=parts, transform=transform))


def chunks(positions: np.ndarray, size: int) -> list[np.ndarray]:
    """Even parts of at most ``size``."""
    return np.array_split(positions, max(-(-len(positions) // size), 1))


class Feed:
    """Batches of the rows revealed so far. Rows too large to keep are read again for each pass."""

    def __init__(self, chiseler: Chiseler, convert: Callable[[Rows], Batch], device: torch.device) -> None:
        self._chiseler, self._convert, self._device = chiseler, convert, device
        self._resident = self._load()

    def __call__(self, parts: Sequence[np.ndarray]) -> Iterator[Batch]:
        if self._resident is None:
            return (
                batch.to(self._device, non_blocking=True)
                for batch in read(self._chiseler, parts, self._convert)
            )
        order = torch.from_numpy(np.concatenate(parts)).to(self._device)
        return map(self._gather, order.split([len(part) for part in parts]))

    def _gather(self, index: torch.Tensor) -> Batch:
        taken: list[Any] = [
            part if part is None else part.index_select(0, index) for part in self._resident or ()
        ]
        return Batch(*taken)

    def _load(self) -> list[torch.Tensor | None] | None:
        count = len(self._chiseler.revealed())
        first = next(read(self._chiseler, [np.arange(1)], self._convert)).x
        if not isinstance(first, torch.Tensor) or first.nbytes * count > _RESIDENT_BYTES:
            return None
        parts = chunks(np.arange(count), max(_CHUNK_BYTES // max(first.nbytes, 1), 1))
        batches = list(read(self._chiseler, parts, self._convert))
        if any(getattr(batch.x, "shape", ())[1:] != first.shape[1:] for batch in batches):
            return None
        fields = zip(*(vars(batch).values() for batch in batches), strict=True)
        return [None if field[0] is None else torch.cat(field).to(self._device) for field in fields]
