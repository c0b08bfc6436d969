"""The processes that run one analysis together under DDP. Alone, each method is the identity."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist

T = TypeVar("T")


class Ranks:
    """This process's place among those of a run, and the means for them to agree."""

    def __init__(self) -> None:
        self.rank = 0
        self.size = 1

    def join(self) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()

    def agree(self, value: T) -> T:
        """Rank 0's value."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]

    def gather(self, work: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        """``work(rows)``, with each row done by exactly one rank."""
        if self.size == 1:
            return work(rows)
        try:
            mine: Any = work(np.array_split(rows, self.size)[self.rank])
        except Exception as error:  # Every rank must raise it, or the others would wait for ever.
            mine = error
        parts: list[Any] = [None] * self.size
        dist.all_gather_object(parts, mine)
        for part in parts:
            if isinstance(part, Exception):
                raise part
        return np.concatenate([part for part in parts if len(part)] or parts[:1])
