"""A user's ``collate_fn`` and workers, as the encoder of a study. So a region takes new rows the same way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from chisel_torch.data.containers import Loaded
from chisel_torch.results.scores import Frozen
from chisel_torch.storage.records import stored


@stored("batching")
@dataclass(frozen=True)
class Batching(Frozen):
    """It reads no row. A saved run does not keep the workers, as it may be opened on any machine."""

    collate_fn: Callable[[list[Any]], Any] | None
    num_workers: int = 0

    def __call__(self, x: Any) -> Loaded:
        return x if isinstance(x, Loaded) else Loaded(x, self.collate_fn, self.num_workers)

    def __repr__(self) -> str:
        """It is part of a checkpoint's identity, which workers do not change."""
        return "None" if self.collate_fn is None else "Batching(collate_fn)"
