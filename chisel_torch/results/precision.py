"""The conditions under which a score is the same function on every device."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn


@contextmanager
def evaluating(modules: Sequence[nn.Module] = ()) -> Iterator[None]:
    """Eval mode, no gradients, no autocast and no TF32. Each mode and setting is put back afterwards."""
    with ExitStack() as stack:
        stack.enter_context(in_eval_mode(modules))
        device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
        for kind in {"cpu", device.type if device else "cpu"}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        _switch_off_tf32(stack)
        yield


@contextmanager
def in_eval_mode(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Eval mode with no gradients, after which each part has the mode that it had."""
    modes = [(part, part.training) for module in modules for part in module.modules()]
    try:
        for module in modules:
            module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes:
            part.training = mode


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has a class for it. The CPU and MPS say so in words."""
    is_said = "out of memory" in str(error) or "can't allocate memory" in str(error)
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        type(error) is RuntimeError and is_said
    )


def precision_flags() -> list[Any]:
    """Torch's switches for TF32, in the versions that have one for each kind of operation."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    return [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]


def _switch_off_tf32(stack: ExitStack) -> None:
    """Torch allows TF32 in convolutions unasked, and it moves a score by a thousandth."""
    backends: Any = torch.backends
    flags = precision_flags()
    for flag in flags:
        stack.callback(_restore, flag, flag.fp32_precision)
    # Torch refuses to read an older switch once the newer ones disagree with it, so they move together.
    with suppress(RuntimeError):
        if (older := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        if backends.cudnn.allow_tf32:
            stack.callback(setattr, backends.cudnn, "allow_tf32", True)
            backends.cudnn.allow_tf32 = False
    for flag in flags:
        if flag.fp32_precision not in ("none", "ieee"):
            flag.fp32_precision = "ieee"


def _restore(flag: Any, value: str) -> None:
    """A flag reads as its parent's unless it is set, so it is left unset where that gives the same."""
    if flag.fp32_precision == value:
        return
    flag.fp32_precision = "none"
    if flag.fp32_precision != value:
        flag.fp32_precision = value
