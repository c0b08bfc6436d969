"""What a worker process takes from its parent: torch's flags, a device of its own, and its end."""

import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import torch

from chisel_torch.results.precision import precision_flags
from chisel_torch.scorers.neural.hardware import on_gpu_number

T = TypeVar("T")

#: A worker looks for its parent this often, in seconds, which is sooner than it takes a step.
_WATCH_EVERY = 0.1


@dataclass(frozen=True)
class Parent:
    """The process that hands out work, and its settings of torch."""

    host: str
    process: int
    deterministic: bool
    warn_only: bool
    cudnn_deterministic: bool
    cudnn_benchmark: bool
    matmul_precision: str | None
    precisions: tuple[str, ...]

    @classmethod
    def here(cls) -> "Parent":
        matmul_precision = None
        with suppress(RuntimeError):  # Torch refuses to read it once the newer flags disagree with it.
            matmul_precision = torch.get_float32_matmul_precision()
        return cls(
            host=socket.gethostname(),
            process=os.getpid(),
            deterministic=torch.are_deterministic_algorithms_enabled(),
            warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
            cudnn_deterministic=torch.backends.cudnn.deterministic,
            cudnn_benchmark=torch.backends.cudnn.benchmark,
            matmul_precision=matmul_precision,
            precisions=tuple(flag.fp32_precision for flag in precision_flags()),
        )

    def call(self, turn: int, work: Callable[..., T], *arguments: Any) -> T:
        """Do the ``work`` as the parent would, but on the GPU whose ``turn`` it is."""
        if (self.host, self.process) == (socket.gethostname(), os.getpid()):
            return work(*arguments)
        if self.host == socket.gethostname() and self.process == os.getppid():
            _end_with(self.process)
        own = Parent.here()
        if (self.deterministic, self.warn_only) != (own.deterministic, own.warn_only):  # It is slow to load.
            torch.use_deterministic_algorithms(self.deterministic, warn_only=self.warn_only)
        torch.backends.cudnn.deterministic = self.cudnn_deterministic
        torch.backends.cudnn.benchmark = self.cudnn_benchmark
        if self.matmul_precision:
            torch.set_float32_matmul_precision(self.matmul_precision)
        for flag, precision in zip(precision_flags(), self.precisions, strict=True):
            if flag.fp32_precision != precision:
                flag.fp32_precision = precision
        with on_gpu_number(turn):
            return work(*arguments)


@cache
def _end_with(parent: int) -> None:
    """End this process once its parent has ended, or it would go on writing the run's checkpoint."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_EVERY)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
