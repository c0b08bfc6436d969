"""What a LightningModule expects of a Trainer, for modules of both of Lightning's packages."""

import dis
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, Protocol

import torch
from torch import nn

from chisel_torch.errors import InputError
from chisel_torch.scorers.neural.journal import Journal
from chisel_torch.scorers.neural.optimization import Optimization
from chisel_torch.storage.modules import unwrapped

#: Hooks of a stage that never runs here, so what they ask of the Trainer does not matter.
_UNUSED = ("test", "predict", "dataloader")


def lightning_base(module: Any) -> type | None:
    """The LightningModule of ``lightning.pytorch`` or ``pytorch_lightning`` that ``module`` derives from."""
    bases = type(unwrapped(module)).__mro__
    return next(
        (each for each in bases if each.__name__ == "LightningModule" and "lightning" in each.__module__),
        None,
    )


def own_hook(module: nn.Module, name: str) -> Callable[..., Any] | None:
    """The module's hook of this name, if it is not Lightning's own."""
    inherited = getattr(type(module), name, None) is getattr(lightning_base(module), name, None)
    return None if inherited and name not in vars(module) else getattr(module, name)


def step_hook(module: nn.Module, name: str) -> Callable[[Any, int], Any] | None:
    """The same for a step, which may leave out the batch's index."""
    hook = own_hook(module, name)
    if hook is None:
        return None
    parameters = list(inspect.signature(hook).parameters.values())
    if parameters and parameters[0].name == "dataloader_iter":
        raise InputError(f"{name}(dataloader_iter) is not supported. Make it take (batch, batch_idx).")
    takes_index = len(parameters) > 1 or any(each.kind is each.VAR_POSITIONAL for each in parameters)
    return hook if takes_index else lambda batch, _: hook(batch)


def check_supported(module: nn.Module) -> None:
    """Refuse a module that would not be trained as it is written."""
    cls: type = type(module)
    name = cls.__name__
    for needed in ("training_step", "configure_optimizers", "forward"):
        if own_hook(module, needed) is None:
            raise InputError(
                f"{name} is a LightningModule with no {needed}. Define it, or pass the module as a head's "
                "backbone."
            )
    for step in ("training_step", "validation_step"):
        step_hook(module, step)
    if (callbacks := own_hook(module, "configure_callbacks")) and callbacks():
        raise InputError(
            f"{name}.configure_callbacks is not supported, as no Trainer runs. Move the work into the "
            "module's own hooks. For early stopping, use NeuralScorer(patience=...)."
        )
    if own_hook(module, "configure_sharded_model"):
        raise InputError(f"{name}.configure_sharded_model is not supported. Rename it to configure_model.")
    if lacking := _lacking(cls, lightning_base(module)):
        raise InputError(
            f"{name} uses self.trainer.{lacking[0]}, which is not supported, as no Trainer runs. "
            "docs/training.md lists what it can use. For a real Trainer, use chiseler.datamodule()."
        )


@cache
def _lacking(cls: type, base: type) -> list[str]:
    """What the class's own methods read from ``self.trainer``, and a view does not have."""
    from lightning_fabric import Fabric

    own = [each for each in cls.__mro__ if each not in base.__mro__]
    methods = [
        value
        for each in own
        for name, value in vars(each).items()
        if not any(word in name for word in _UNUSED)
    ]
    wanted = [
        after.argval
        for method in filter(inspect.isfunction, methods)
        for before, after in pairwise(dis.get_instructions(inspect.unwrap(method)))
        if (before.opname, before.argval) == ("LOAD_ATTR", "trainer")
        and after.opname in ("LOAD_ATTR", "LOAD_METHOD")
    ]
    return [name for name in wanted if not hasattr(TrainerView, name) and not hasattr(Fabric, name)]


class Driver(Protocol):
    """What a view needs of the trainer that it stands for."""

    fabric: Any
    module: Any
    journal: Journal
    optimization: Optimization

    def backward(self, loss: torch.Tensor, *arguments: Any, **options: Any) -> None: ...


class TrainerView:
    """A module's ``self.trainer``. Each refit counts as one ``fit``, and epochs and steps count on."""

    current_epoch = global_step = 0
    max_steps = -1
    min_epochs = None
    min_steps = None
    accumulate_grad_batches = check_val_every_n_epoch = log_every_n_steps = 1
    gradient_clip_val = gradient_clip_algorithm = None
    training = True
    validating = False
    in_batch = False
    is_last_batch = False
    should_stop = False
    sanity_checking = testing = predicting = fast_dev_run = False
    progress_bar_callback = None

    def __init__(self, trainer: Driver) -> None:
        self._trainer = trainer
        self._epochs = 1
        self._batches = 1
        #: Whether the module has asked how long a fit is, as a schedule that ends with it does.
        self.asked_for_length = False

    def plan(self, epochs: int, batches: int) -> None:
        self._epochs = epochs
        self._batches = batches
        self.should_stop = False

    def start_batch(self, index: int) -> None:
        self.is_last_batch = index + 1 == self._batches

    @property
    def max_epochs(self) -> int:
        self.asked_for_length = True
        return self._epochs

    @property
    def num_training_batches(self) -> int:
        self.asked_for_length = True
        return self._batches

    @property
    def estimated_stepping_batches(self) -> int:
        return self.max_epochs * self._batches

    @property
    def model(self) -> nn.Module:
        return self._trainer.module

    lightning_module = model

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return self._trainer.optimization.optimizers

    @property
    def lr_scheduler_configs(self) -> list[Any]:
        return self._trainer.optimization.schedules

    @property
    def callback_metrics(self) -> dict[str, Any]:
        return self._trainer.journal.latest

    logged_metrics = callback_metrics

    @property
    def logger(self) -> Any:
        return next(iter(self.loggers), None)

    @property
    def log_dir(self) -> str | None:
        return None if self.logger is None else self.logger.log_dir

    @property
    def num_devices(self) -> int:
        return self.world_size // self.num_nodes

    @property
    def num_nodes(self) -> int:
        return getattr(self.strategy, "num_nodes", 1)

    @property
    def precision(self) -> str:
        return self.strategy.precision.precision

    def backward(self, loss: torch.Tensor, *arguments: Any, **options: Any) -> None:
        self._trainer.backward(loss, *arguments, **options)

    def log(self, name: str, value: Any, *flags: Any, **options: Any) -> None:
        options |= dict(zip(("prog_bar", "logger", "on_step", "on_epoch", "reduce_fx"), flags, strict=False))
        self._trainer.journal.add(name, value, self.global_step, self.training, self.in_batch, options)

    def log_dict(self, metrics: Any, *flags: Any, **options: Any) -> None:
        for name, value in metrics.items():
            self.log(name, value, *flags, **options)

    def clip_gradients(self, module: Any, optimizer: Any, clip_val: Any = None, max_norm: Any = None) -> None:
        weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        if clip_val:
            nn.utils.clip_grad_value_(weights, clip_val)
        elif max_norm:
            nn.utils.clip_grad_norm_(weights, max_norm)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._trainer.fabric, name)

    def __deepcopy__(self, memo: Any) -> None:
        """A copy of a module, such as a moving average, is not being trained."""

    @contextmanager
    def attached(self, module: nn.Module) -> Iterator[None]:
        """Stand in as the Trainer of the module and of those inside it. No trace is left to be copied."""
        parts: list[tuple[Any, type]] = [
            (part, type(part)) for part in module.modules() if lightning_base(part)
        ]
        for part, cls in parts:
            part.__class__ = _hosted(cls)
            vars(part).update(_trainer=self, _fabric=self)
        try:
            yield
        finally:
            for part, cls in parts:
                part.__class__ = cls
                vars(part).update(_trainer=None, _fabric=None, _fabric_optimizers=[])


@cache
def _hosted(cls: type) -> type:
    """Lightning's own ``log`` waits for the device at each call, and its ``trainer`` hides ours."""

    def clip_gradients(
        self: Any, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        kind = "clip_val" if gradient_clip_algorithm == "value" else "max_norm"
        self._trainer.clip_gradients(self, optimizer, **{kind: gradient_clip_val})

    members = {
        "trainer": property(lambda self: self._trainer),
        "log": lambda self, *given, **options: self._trainer.log(*given, **options),
        "log_dict": lambda self, dictionary, *given, **options: self._trainer.log_dict(
            dictionary, *given, **options
        ),
        "clip_gradients": clip_gradients,
    }
    return type(cls.__name__, (cls,), members)
