"""Revealed rows, from the masking DataLoader to the device."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map, tree_map_only

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Batch, Rows
from chisel_torch.data.batches import started

#: Rows that take no more than this stay on the device for a fit, so that a step copies nothing.
_RESIDENT_BYTES = 2**28
#: They are read this much at a time, which bounds the memory on the host.
_CHUNK_BYTES = 2**24


def read(
    chiseler: Chiseler, parts: Sequence[np.ndarray], transform: Callable[[Rows], Any], workers: int = 0
) -> Iterator[Any]:
    """``transform`` of the rows at each of ``parts``, which count rows in the order of their reveal."""
    workers = min(workers, len(parts)) if len(parts) > 1 else 0
    return started(chiseler.dataloader(batch_sampler=parts, transform=transform, num_workers=workers))


def chunks(positions: np.ndarray, size: int) -> list[np.ndarray]:
    """Even parts of at most ``size``."""
    return np.array_split(positions, max(-(-len(positions) // size), 1))


class Feed:
    """Batches of the rows revealed so far. Rows too large to keep are read again for each pass.

    Args:
        may_keep: false where a batch is not simply its rows stacked.
    """

    def __init__(
        self,
        chiseler: Chiseler,
        convert: Callable[[Rows], Batch],
        device: torch.device,
        workers: int,
        may_keep: bool,
    ) -> None:
        self._chiseler = chiseler
        self._convert = convert
        self._device = device
        self._workers = workers
        self._resident = self._load() if may_keep else None

    def __call__(self, parts: Sequence[np.ndarray]) -> Iterator[Batch]:
        if self._resident is None:
            return map(self._sent, read(self._chiseler, parts, self._convert, self._workers))
        order = torch.from_numpy(np.concatenate(parts)).to(self._device)
        return map(self._gather, order.split([len(part) for part in parts]))

    def _sent(self, batch: Batch) -> Batch:
        """From pinned memory, a copy to CUDA does not wait for the step before it."""
        if self._device.type != "cuda":
            return batch.to(self._device)
        return batch.pin_memory().to(self._device, non_blocking=True)

    def _gather(self, index: torch.Tensor) -> Batch:
        assert self._resident is not None
        return Batch(*tree_map_only(torch.Tensor, lambda part: part.index_select(0, index), self._resident))

    def _load(self) -> list[Any] | None:
        """Each field of a batch for all revealed rows, on the device; or None if they are not to be kept."""
        count = len(self._chiseler.revealed())
        first = next(read(self._chiseler, [np.arange(1)], self._convert)).x
        if not isinstance(first, torch.Tensor) or first.nbytes * count > _RESIDENT_BYTES:
            return None
        parts = chunks(np.arange(count), max(_CHUNK_BYTES // max(first.nbytes, 1), 1))
        batches = list(read(self._chiseler, parts, self._convert, self._workers))
        if any(
            not isinstance(batch.x, torch.Tensor) or batch.x.shape[1:] != first.shape[1:] for batch in batches
        ):
            return None

        def joined(*parts: Any) -> Any:
            return None if parts[0] is None else torch.cat(parts).to(self._device)

        return tree_map(joined, *(list(vars(batch).values()) for batch in batches))
