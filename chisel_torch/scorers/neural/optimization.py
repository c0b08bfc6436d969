"""A module's optimizers and schedulers, from any form that ``configure_optimizers`` may return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau

from chisel_torch.errors import InputError


@runtime_checkable
class _Scheduler(Protocol):
    """One of torch's schedulers, or of any other library."""

    optimizer: Any

    def state_dict(self) -> Any: ...


@dataclass
class Schedule:
    """A scheduler with its settings, under Lightning's names."""

    scheduler: Any
    interval: str = "epoch"
    frequency: int = 1
    monitor: str | None = None
    strict: bool = True
    reduce_on_plateau: bool = False
    name: str | None = None

    def metric(self, logged: Mapping[str, torch.Tensor]) -> float | None:
        """The monitored value, which is the held-out loss unless another is named."""
        name = self.monitor or "held_out_loss"
        if name not in logged and self.strict and self.monitor:
            raise InputError(
                f"A scheduler monitors {name!r}, which was not logged. Log it with self.log, or monitor one "
                f"of {sorted(logged)}."
            )
        return float(logged[name]) if name in logged else None


class Optimization:
    """The optimizers and schedules in what ``configure_optimizers`` returned."""

    def __init__(self, configured: Any) -> None:
        self.optimizers: list[Optimizer] = []
        self.schedules: list[Schedule] = []
        self._collect(configured)

    @property
    def ends(self) -> bool:
        """Whether a schedule cannot be stepped for ever."""
        return any(isinstance(each.scheduler, OneCycleLR) for each in self.schedules)

    def step_schedules(
        self,
        interval: str,
        count: int,
        logged: Mapping[str, torch.Tensor],
        own_step: Callable[..., Any] | None,
    ) -> None:
        """Step the schedulers that are due after ``count`` steps or epochs."""
        for each in self.schedules:
            if each.interval != interval or count % each.frequency:
                continue
            scheduler = each.scheduler
            metric = None
            if isinstance(scheduler, OneCycleLR) and scheduler.last_epoch + 1 >= scheduler.total_steps:
                continue
            monitors = each.reduce_on_plateau or isinstance(scheduler, ReduceLROnPlateau)
            if monitors and (metric := each.metric(logged)) is None:
                continue
            if own_step is not None:
                own_step(scheduler, metric)
            else:
                scheduler.step(*([metric] if monitors else []))

    def _collect(self, configured: Any, monitor: str | None = None) -> None:
        if isinstance(configured, Optimizer):
            self.optimizers.append(configured)
        elif isinstance(configured, list | tuple):
            for part in configured:
                self._collect(part)
        elif isinstance(configured, Mapping) and "scheduler" in configured:
            if unknown := set(configured) - set(Schedule.__dataclass_fields__):
                raise InputError(
                    f"A scheduler's settings have the unknown key {unknown.pop()!r}. Leave it out."
                )
            self.schedules.append(Schedule(**{"monitor": monitor, **configured}))
            if self.schedules[-1].interval not in ("step", "epoch"):
                raise InputError(
                    f"A scheduler's interval is 'step' or 'epoch', not {configured['interval']!r}."
                )
        elif isinstance(configured, Mapping):
            for key in ("optimizer", "lr_scheduler"):
                if configured.get(key) is not None:
                    self._collect(configured[key], configured.get("monitor"))
        elif isinstance(configured, _Scheduler):
            self.schedules.append(Schedule(configured, monitor=monitor))
        else:
            raise InputError(f"configure_optimizers must return optimizers, not {type(configured).__name__}.")
