"""Online training under Fabric: one optimizer lives for the whole run."""

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import torch

from chisel_torch.errors import InputError

if TYPE_CHECKING:
    from lightning_fabric import Fabric
    from pytorch_lightning import LightningModule


class OnlineTrainer:
    """Drives a LightningModule's ``training_step`` on whatever batches it is given, whenever it is asked.

    ``Trainer.fit`` would rebuild the optimizer at each reveal, and is slower by the step.
    """

    def __init__(self, module: "LightningModule", fabric: "Fabric") -> None:
        self.module, self.fabric, self.steps = module, fabric, 0
        self.optimizers, self._schedulers = _optimizers(module.to(fabric.device).configure_optimizers())
        self._wrapped, *self._wrapped_optimizers = fabric.setup(module, *self.optimizers)
        self._wrapped.mark_forward_method("training_step")
        # Fabric's wrappers only add time where there is no precision, scaling or rank to look after.
        self._plain = (
            fabric.world_size == 1 and getattr(fabric.strategy.precision, "precision", "") == "32-true"
        )

    def train(self, batches: Iterable[Any]) -> None:
        """Take one step on each batch."""
        module, plain = self.module, self._plain
        step = module.training_step if plain else self._wrapped.training_step
        optimizers = self.optimizers if plain else self._wrapped_optimizers
        backward = torch.Tensor.backward if plain else self.fabric.backward
        for index, batch in enumerate(batches):
            loss: Any = step(batch, index)
            if module.automatic_optimization and loss is not None:
                for optimizer in optimizers:
                    optimizer.zero_grad()
                backward(loss["loss"] if isinstance(loss, dict) else loss)
                for optimizer in optimizers:
                    optimizer.step()
            self.steps += 1
            self._schedule("step", None)

    def end_epoch(self, held_out_loss: float) -> None:
        self._schedule("epoch", held_out_loss)

    def _schedule(self, interval: str, loss: float | None) -> None:
        for scheduler, when in self._schedulers:
            if when == interval:
                scheduler.step(
                    *([loss] if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau) else [])
                )

    def state(self) -> dict[str, Any]:
        """A copy of the trainable weights, the buffers, and the state of optimizers and schedulers."""
        frozen = {name for name, weight in self.module.named_parameters() if not weight.requires_grad}
        weights = {name: value for name, value in self.module.state_dict().items() if name not in frozen}
        parts = [part.state_dict() for part in self._stateful()]
        return copy.deepcopy({"weights": weights, "parts": parts, "steps": self.steps})

    def load_state(self, state: dict[str, Any]) -> None:
        self.module.load_state_dict(state["weights"], strict=False)
        for part, saved in zip(self._stateful(), state["parts"], strict=True):
            part.load_state_dict(copy.deepcopy(saved))
        self.steps = state["steps"]

    def _stateful(self) -> list[Any]:
        return [
            *self.optimizers,
            *(scheduler for scheduler, _ in self._schedulers),
            self.fabric.strategy.precision,
        ]


def _optimizers(configured: Any) -> tuple[list[Any], list[tuple[Any, str]]]:
    """The optimizers, and (scheduler, interval) pairs, from any form that Lightning allows."""
    if isinstance(configured, torch.optim.Optimizer):
        return [configured], []
    if isinstance(configured, torch.optim.lr_scheduler.LRScheduler):
        return [], [(configured, "epoch")]
    if isinstance(configured, dict):
        if "scheduler" in configured:
            return [], [(configured["scheduler"], configured.get("interval", "epoch"))]
        configured = [configured[key] for key in ("optimizer", "lr_scheduler") if key in configured]
    if not isinstance(configured, list | tuple):
        raise InputError(f"configure_optimizers must return optimizers, not {type(configured).__name__}.")
    parts = [_optimizers(part) for part in configured]
    return [one for ones, _ in parts for one in ones], [one for _, ones in parts for one in ones]
