"""Random streams that depend on the seed alone, and leave the global generators as they were."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from chisel_torch.errors import InputError

# The salt keeps these streams independent of data that were drawn with the same seed.
_SALT = zlib.crc32(b"chisel_torch")


def checked_seed(seed: int) -> int:
    """The seed as a Python integer. Anything else is refused."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, not {seed!r}.")
    return int(seed)


def stream(seed: int, purpose: str, count: int = 0) -> np.random.Generator:
    """The ``count``-th generator for a purpose. As no generator is kept, a checkpoint needs only counts."""
    return np.random.default_rng([_SALT, zlib.crc32(purpose.encode()), count, checked_seed(seed)])


def draw_seed(rng: np.random.Generator) -> int:
    """A seed that every library accepts."""
    return int(rng.integers(2**31 - 1))


@contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators for code that insists on them (dropout, augmentation), then restore them."""
    seed = draw_seed(rng)
    python = random.getstate()
    legacy = np.random.get_state()
    device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    devices = range(torch.accelerator.device_count() if device else 0)
    # Torch 2.6 takes the devices for CUDA's unless it is told their type.
    with torch.random.fork_rng(devices, device_type=device.type if device else "cuda"), _repeatable_cudnn():
        torch.default_generator.manual_seed(seed)
        if device:
            torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(legacy)


@contextmanager
def _repeatable_cudnn() -> Iterator[None]:
    """By default, cuDNN may pick convolutions whose sums differ from run to run."""
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic, cudnn.benchmark
    cudnn.deterministic = True
    cudnn.benchmark = False
    try:
        yield
    finally:
        cudnn.deterministic, cudnn.benchmark = before
