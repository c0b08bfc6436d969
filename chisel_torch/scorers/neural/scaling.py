"""Loss scaling, which float16 needs so that small gradients do not round to zero."""

from collections.abc import Callable
from functools import cache
from typing import Any

from torch.optim import LBFGS, Optimizer

from chisel_torch.errors import InputError


class _Scaled:
    """Stands for an optimizer. Its step unscales the gradients, and is skipped if any has overflowed.

    Fabric's wrapper would take no closure, and could not unscale for a fused optimizer before clipping.
    """

    def __init__(self, optimizer: Optimizer, scaler: Any, ready: Callable[[Any], None] | None) -> None:
        vars(self).update(optimizer=optimizer, _scaler=scaler, _ready=ready)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.optimizer, name)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        if any(weight.grad is not None for group in self.param_groups for weight in group["params"]):
            if self._ready:
                self._ready(self.optimizer)
            self._scaler.step(self.optimizer)
            if self._ready:
                self._scaler.update()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)


@cache
def _scaled_class(cls: type) -> type:
    """Lightning tells one optimizer from a list of them by its class."""
    return type(cls.__name__, (_Scaled, cls), {})


def scaled(optimizer: Optimizer, scaler: Any, ready: Callable[[Any], None] | None) -> Any:
    """The optimizer, under a ``GradScaler``.

    Args:
        ready: under manual optimization, what to do before each step, after which the scale is updated.
            Otherwise the trainer does both, once for all optimizers.
    """
    if isinstance(optimizer, LBFGS):
        raise InputError("LBFGS cannot run under precision='16-mixed'. Use 'bf16-mixed' or '32-true'.")
    cls: type = type(optimizer)
    return _scaled_class(cls)(optimizer, scaler, ready)
