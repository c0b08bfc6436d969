"""What a module logs. Values stay on the device until an epoch ends, so that no step waits for one."""

from collections import defaultdict
from typing import Any, Protocol, runtime_checkable

import torch

_REDUCTIONS: dict[str, Any] = {"sum": torch.sum, "max": torch.max, "min": torch.min}


@runtime_checkable
class _Metric(Protocol):
    """An object that gathers its own values, as those of torchmetrics do."""

    def compute(self) -> Any: ...

    def reset(self) -> None: ...


class Journal:
    """Keeps ``self.log`` calls, by Lightning's rules for steps and epochs.

    Attributes:
        latest: the last value under each name, which schedulers monitor.
        rows: the size of the present batch, by which an epoch's mean is weighted.
        muted: whether calls are dropped.
    """

    def __init__(self, loggers: list[Any]) -> None:
        self._loggers = loggers
        self.rows = 1
        self.muted = False
        self.latest: dict[str, torch.Tensor] = {}
        self._pending: list[tuple[int, str, torch.Tensor]] = []
        #: For training and for validation, each name's values with their batch sizes and reductions.
        self._epoch: dict[bool, dict[str, list[tuple[Any, int, Any]]]] = {
            training: defaultdict(list) for training in (True, False)
        }

    def add(
        self, name: str, value: Any, step: int, training: bool, in_batch: bool, options: dict[str, Any]
    ) -> None:
        """By default, a value is of its step only if it is logged within a training batch."""
        if self.muted:
            return
        on_step = in_batch if options.get("on_step") is None else options["on_step"]
        on_epoch = not in_batch if options.get("on_epoch") is None else options["on_epoch"]
        metric = isinstance(value, _Metric)
        if not metric:
            number = value if torch.is_tensor(value) else torch.tensor(value, device="cpu")
            value = number.detach().float().reshape(()).clone()
        both = on_step and on_epoch
        if on_step and (now := value._forward_cache if metric else value) is not None:
            self.note(f"{name}_step" if both else name, now, step)
            self.latest[name] = now
        if on_epoch or metric:
            key = f"{name}_epoch" if both else name
            if not on_epoch:  # It is kept only to be reset.
                key = f"_{name}"
            self._epoch[training][key].append(
                (value, options.get("batch_size") or self.rows, options.get("reduce_fx"))
            )

    def note(self, name: str, value: torch.Tensor, step: int) -> None:
        self.latest[name] = value
        if self._loggers:
            self._pending.append((step, name, value))

    def close_epoch(self, step: int, training: bool) -> None:
        """Reduce what was logged for the epoch of ``training`` or of validation, and reset its metrics."""
        metrics = []
        for name, entries in self._epoch[training].items():
            values, sizes, (reduction, *_) = zip(*entries, strict=True)
            if isinstance(values[0], _Metric):
                metrics.append(values[0])
                if name.startswith("_"):
                    continue
                total = values[0].compute()
            elif (
                reduce := _REDUCTIONS.get(reduction.__name__ if callable(reduction) else reduction)
            ) is not None:
                total = reduce(torch.stack(values))
            else:
                total = sum(value * size for value, size in zip(values, sizes, strict=True)) / sum(sizes)
            self.note(name, total, step)
            self.latest[name.removesuffix("_epoch")] = total
        for metric in metrics:
            metric.reset()
        self._epoch[training].clear()

    def flush(self) -> None:
        """Hand the loggers what has gathered."""
        by_step: dict[int, dict[str, float]] = defaultdict(dict)
        for step, name, value in self._pending:
            by_step[step][name] = float(value)
        self._pending.clear()
        for logger in self._loggers:
            for step, values in by_step.items():
                logger.log_metrics(values, step)
            logger.save()
