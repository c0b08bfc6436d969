"""The device at hand: how to time it, count its waits and read its memory, and how large its work is."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Sizes:
    """The rows of each study, and the width and depth of each network."""

    images: int
    side: int
    texts: int
    rows: int
    channels: int
    stages: int
    hidden: int
    layers: int
    batch: int
    timed_steps: int


class Machine:
    """The first CUDA GPU. Its network for images is ResNet-18, with 11 million weights."""

    is_real = True
    device = torch.device("cuda", 0)
    sizes = Sizes(
        images=50_000,
        side=32,
        texts=20_000,
        rows=4000,
        channels=64,
        stages=4,
        hidden=256,
        layers=4,
        batch=256,
        timed_steps=50,
    )

    @property
    def name(self) -> str:
        return torch.cuda.get_device_name(self.device)

    def seconds(self, work: Callable[[], object]) -> float:
        torch.accelerator.synchronize()
        start = time.perf_counter()
        work()
        torch.accelerator.synchronize()
        return time.perf_counter() - start

    def bytes_in_use(self) -> int:
        return torch.cuda.memory_allocated(self.device)

    @contextmanager
    def counting_waits(self) -> Iterator[Callable[[], int]]:
        """Gives a function that says how often the host has waited for the device so far."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                yield lambda: sum("synchronizing" in str(each.message) for each in caught)
            finally:
                torch.cuda.set_sync_debug_mode("default")


class StandIn(Machine):
    is_real = False
    name = "the stand-in device"
    sizes = Sizes(
        images=300,
        side=8,
        texts=300,
        rows=400,
        channels=4,
        stages=1,
        hidden=8,
        layers=1,
        batch=64,
        timed_steps=2,
    )

    def __init__(self, device: torch.device, waits: Callable[[], int]) -> None:
        self.device = device
        self._waits = waits

    def bytes_in_use(self) -> int:
        tensors = (each for each in gc.get_objects() if type(each) in (torch.Tensor, torch.nn.Parameter))
        return sum(each.nbytes for each in tensors if each.device == self.device)

    @contextmanager
    def counting_waits(self) -> Iterator[Callable[[], int]]:
        yield self._waits


@contextmanager
def at_hand() -> Iterator[Machine]:
    """The machine, whose device ``accelerator="auto"`` then takes."""
    if torch.cuda.is_available():
        yield Machine()
        return
    from benchmarks.devices import stand_in

    with stand_in.as_auto(tf32=True) as counts:
        yield StandIn(stand_in.DEVICE, lambda: counts.syncs)
