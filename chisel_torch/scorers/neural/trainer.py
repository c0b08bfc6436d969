"""Online training under Fabric: weights and optimizer state live for the whole run."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from chisel_torch.errors import InputError
from chisel_torch.results.precision import in_eval_mode, is_out_of_memory
from chisel_torch.scorers.neural.journal import Journal
from chisel_torch.scorers.neural.lightning import TrainerView, own_hook, step_hook
from chisel_torch.scorers.neural.optimization import Optimization
from chisel_torch.scorers.neural.scaling import scaled
from chisel_torch.storage.modules import unwrapped

if TYPE_CHECKING:
    from lightning_fabric import Fabric

_HALF = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


class _Hooks(dict[str, Any]):
    """A module's own hooks, looked up once. Those that it does not define are None."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, own_hook(self._module, name))

    def __call__(self, name: str, *arguments: Any) -> Any:
        return None if self[name] is None else self[name](*arguments)


class OnlineTrainer:
    """Drives a LightningModule on whatever batches it is given, whenever it is asked.

    ``Trainer.fit`` would rebuild the optimizer at each reveal, and is slower by the step.

    Args:
        module: a LightningModule of either package, which may be compiled.
        extras: modules that each add a loss to that of a head, around those before it.
    """

    def __init__(self, module: nn.Module, fabric: "Fabric", extras: Sequence[Any] = ()) -> None:
        self.module: Any = unwrapped(module)
        self.fabric: Any = fabric
        self._extras = extras
        self._hooks = _Hooks(self.module)
        self.view = TrainerView(self)
        self.journal = Journal(fabric.loggers if fabric.is_global_zero else [])
        self._step: Any = step_hook(self.module, "training_step")
        if self.module is not module:  # It is compiled, so its step should be too.
            wrapper: Any = module
            self._step = wrapper.dynamo_ctx(self._step)
        self._precision: Any = fabric.strategy.precision
        self._scaler: Any = vars(self._precision).get("scaler")
        self._trained = nn.ModuleList([self.module.to(fabric.device), *extras]).to(fabric.device)
        self._total: Any = 0.0
        self._losses = 0
        self._batches_seen = 0
        self._starved: Exception | None = None
        self._share_from_first_rank(self._trained.state_dict().values())
        with self.view.attached(self.module):
            self._configure()

    def _configure(self) -> None:
        self.view.asked_for_length = False
        extra = [each.configure_optimizers() for each in self._extras]
        self.optimization = Optimization([self.module.configure_optimizers(), *extra])
        self._renews = self.view.asked_for_length or self.optimization.ends
        optimizers = self.optimization.optimizers
        if not optimizers:
            raise InputError("configure_optimizers returned no optimizer.")
        ready = None if self.module.automatic_optimization else self._before_manual_step
        self._steppers: list[Any] = list(optimizers)
        if self._scaler is not None:
            self._steppers = [scaled(each, self._scaler, ready) for each in optimizers]
        elif ready:
            for optimizer in optimizers:
                optimizer.register_step_pre_hook(ready)

    @contextmanager
    def fitting(self, epochs: int, batches: int) -> Iterator[None]:
        """One refit, of at most so many epochs. A schedule that ends with a fit starts again."""
        self.view.plan(epochs, batches)
        with self.view.attached(self.module):
            if self._renews:
                earlier = self.optimization.optimizers
                self._configure()
                for old, new in zip(earlier, self.optimization.optimizers, strict=True):
                    new.state.update(old.state)
            self.module._fabric_optimizers = self._steppers
            self._hooks("on_fit_start")
            self._hooks("on_train_start")
            yield
            self._hooks("on_train_end")
            self._hooks("on_fit_end")
        self._share_from_first_rank(self._trained.buffers())
        self.journal.flush()

    def train(self, batches: Iterable[Any]) -> None:
        """One epoch. Nothing in it waits for the device."""
        hooks = self._hooks
        view = self.view
        automatic = self.module.automatic_optimization
        hooks("on_train_epoch_start")
        with torch.enable_grad():
            for index, given in enumerate(batches):
                batch = self._arrived(given)
                view.start_batch(index)
                view.in_batch = True
                if hooks("on_train_batch_start", batch, index) == -1:
                    break
                output = self._take_step(batch, index)
                self._batches_seen += 1
                if automatic and self.optimization.schedules:
                    self._step_schedules("step", self._batches_seen)
                if hooks["on_train_batch_end"]:
                    hooks(
                        "on_train_batch_end",
                        {"loss": output.detach()} if torch.is_tensor(output) else output,
                        batch,
                        index,
                    )
                if view.should_stop:
                    break
        view.in_batch = False
        self._raise_if_any_rank_starved()

    def _take_step(self, batch: Any, index: int) -> Any:
        """A rank whose memory has run out still joins in each step's message, or the others would wait."""
        if not self.module.automatic_optimization:
            return self._forward(batch, index)
        if self._starved is None:
            try:
                return self._optimize(batch, index)
            except Exception as error:
                if self.fabric.world_size == 1 or not is_out_of_memory(error):
                    raise
                self._starved = error.with_traceback(None)
        self._trained.zero_grad()
        self._average_gradients(torch.zeros((), device=self.fabric.device))
        return None

    def _raise_if_any_rank_starved(self) -> None:
        if self.fabric.world_size > 1:
            errors: list[Any] = [None] * self.fabric.world_size
            torch.distributed.all_gather_object(errors, self._starved)
            if error := next(filter(None, errors), None):
                raise error

    def validate(self, batches: Iterable[Any], fallback: Callable[[Any], torch.Tensor]) -> float:
        """The mean loss that ``validation_step`` returns or logs as ``val_loss``, or else the fallback's."""
        hooks = self._hooks
        view = self.view
        journal = self.journal
        step = step_hook(self.module, "validation_step")
        total = torch.zeros((), device=self.fabric.device)
        rows = 0
        view.training = False
        view.validating = True
        earlier = journal.latest.get("val_loss")
        with self._validation_mode(step is not None):
            if step is not None:
                hooks("on_validation_start")
                hooks("on_validation_epoch_start")
            stated = False
            for index, given in enumerate(batches):
                batch = self._arrived(given)
                output = None
                if step is not None:
                    hooks("on_validation_batch_start", batch, index)
                    output = step(batch, index)
                    hooks("on_validation_batch_end", output, batch, index)
                loss = _loss_in(output)
                stated = loss is not None
                journal.muted = True
                total = total + (fallback(batch) if loss is None else loss) * len(given)
                journal.muted = False
                rows = rows + len(given)
            if step is not None:
                hooks("on_validation_epoch_end")
            journal.close_epoch(view.global_step, training=False)
            if step is not None:
                hooks("on_validation_end")
        view.training = True
        view.validating = False
        logged = journal.latest.get("val_loss")
        return float(total / rows if stated or logged is None or logged is earlier else logged)

    @contextmanager
    def _validation_mode(self, has_step: bool) -> Iterator[None]:
        """Eval mode, and then the modes as they were, unless the module's own hooks set them."""
        hooks = self._hooks
        if has_step:
            hooks("on_validation_model_zero_grad")
        modes = [(part, part.training) for part in self.module.modules()]
        with in_eval_mode([self.module]):
            if has_step and hooks["on_validation_model_eval"]:
                for part, mode in modes:
                    part.training = mode
                hooks("on_validation_model_eval")
            yield
        if has_step and hooks["on_validation_model_train"]:
            self.module.eval()
            hooks("on_validation_model_train")

    def teardown(self) -> None:
        """Undo the module's ``setup``, which also runs once in a search."""
        with self.view.attached(self.module):
            self._hooks("teardown", "fit")

    def release(self) -> None:
        """Let go of the network, its gradients and its optimizers, which refer back to this trainer."""
        self._trained.zero_grad()
        vars(self).clear()

    def end_epoch(self, held_out_loss: float) -> None:
        view = self.view
        total = torch.as_tensor(self._total / max(self._losses, 1), device=self.fabric.device)
        training_loss = float(self.fabric.all_reduce(total))
        # A scaler skips the steps that overflow.
        if not math.isfinite(held_out_loss + (training_loss if self._scaler is None else 0.0)):
            raise InputError(
                f"The loss of {type(self.module).__name__} is NaN or infinite by step {view.global_step}, so "
                "it has learned nothing. Lower the learning rate, clip gradients, or look for missing "
                "values in the covariates and for a log or a division in the loss."
            )
        if self._losses:
            self.journal.note("training_loss", torch.tensor(training_loss, device="cpu"), view.global_step)
        self._total = 0.0
        self._losses = 0
        self.journal.note("held_out_loss", torch.tensor(held_out_loss, device="cpu"), view.global_step)
        self._hooks("on_train_epoch_end")
        self.journal.close_epoch(view.global_step, training=True)
        view.current_epoch += 1
        if self.module.automatic_optimization:
            self._step_schedules("epoch", view.current_epoch)

    def backward(self, loss: torch.Tensor, *arguments: Any, **options: Any) -> None:
        self._total = self._total + loss.detach().float().sum()
        self._losses += 1
        self._hooks("on_before_backward", loss)
        self._precision.backward(loss, None, *arguments, **options)
        self._hooks("on_after_backward")

    def _arrived(self, batch: Any) -> Any:
        self.journal.rows = len(batch)
        hooks = self._hooks
        for name in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"):
            if hooks[name]:
                batch = hooks[name](batch, *([self.fabric.device] if name.startswith("transfer") else []), 0)
        return batch

    def _autocast(self) -> AbstractContextManager[Any]:
        half = _HALF.get(self._precision.precision)
        return nullcontext() if half is None else torch.autocast(self.fabric.device.type, half)

    def _forward(self, batch: Any, index: int) -> Any:
        def step(batch: Any, extras: int = len(self._extras)) -> Any:
            if not extras:
                return self._step(batch, index)
            return self._extras[extras - 1].loss(self.module, partial(step, extras=extras - 1), batch)

        with self._autocast():
            return step(batch)

    def _optimize(self, batch: Any, index: int) -> Any:
        """One step of every optimizer. The first gets the closure, which LBFGS calls many times."""
        hooks = self._hooks
        optimizers = self.optimization.optimizers
        output = None
        first = self._steppers[0]
        unscaled = False

        def closure() -> Any:
            nonlocal output, unscaled
            output = self._forward(batch, index)
            hooks("on_before_zero_grad", first)
            if hooks["optimizer_zero_grad"]:
                hooks("optimizer_zero_grad", self.view.current_epoch, index, first)
            for optimizer in optimizers[bool(hooks["optimizer_zero_grad"]) :]:
                optimizer.zero_grad()
            if output is None:
                return None
            loss = output["loss"] if isinstance(output, Mapping) else output
            (hooks["backward"] or self.backward)(loss)
            loss = self._average_gradients(loss.detach())
            if self._scaler is not None:
                unscaled = True
                for optimizer in optimizers:
                    self._scaler.unscale_(optimizer)
            hooks("on_before_optimizer_step", first)
            hooks("configure_gradient_clipping", first, None, None)
            return loss

        if hooks["optimizer_step"]:
            hooks("optimizer_step", self.view.current_epoch, index, first, closure)
        else:
            first.step(closure)
        for optimizer in self._steppers[1:] if output is not None else ():
            optimizer.step()
        if unscaled:
            self._scaler.update()
        self.view.global_step += 1
        return output

    def _before_manual_step(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        self._average_gradients(torch.zeros((), device=self.fabric.device))
        if self._scaler is not None:
            with suppress(RuntimeError):  # The module may have done so, to clip the gradients.
                self._scaler.unscale_(optimizer)
        self._hooks("on_before_optimizer_step", optimizer)
        self.view.global_step += 1

    def _step_schedules(self, interval: str, count: int) -> None:
        self.optimization.step_schedules(
            interval, count, self.journal.latest, self._hooks["lr_scheduler_step"]
        )

    def _average_gradients(self, loss: torch.Tensor) -> torch.Tensor:
        """Average the gradients and the loss over the ranks, in one message."""
        if self.fabric.world_size == 1:
            return loss
        weights = [weight for weight in self._trained.parameters() if weight.requires_grad]
        grads = [
            torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense() for weight in weights
        ]
        flat: Any = self.fabric.all_reduce(torch.cat([each.float().flatten() for each in (*grads, loss)]))
        for weight, part in zip(
            weights, flat[:-1].split([weight.numel() for weight in weights]), strict=True
        ):
            weight.grad = part.view_as(weight).to(weight.dtype)
        return flat[-1]

    def _share_from_first_rank(self, tensors: Iterable[torch.Tensor]) -> None:
        if self.fabric.world_size > 1:
            for tensor in tensors:
                torch.distributed.broadcast(tensor, 0)

    def weights(self) -> dict[str, Any]:
        """A copy on the host of what training changes: weights, buffers and the optimizers' moments."""
        frozen = {name for name, weight in self._trained.named_parameters() if not weight.requires_grad}
        weights = {name: value for name, value in self._trained.state_dict().items() if name not in frozen}
        return _copied(
            {
                "weights": weights,
                "moments": [each.state_dict()["state"] for each in self.optimization.optimizers],
            }
        )

    def load_weights(self, saved: dict[str, Any]) -> None:
        """Go back to these. Schedules and counts run on."""
        self._trained.load_state_dict(saved["weights"], strict=False)
        for optimizer, moments in zip(self.optimization.optimizers, _copied(saved["moments"]), strict=True):
            optimizer.load_state_dict(
                {"state": moments, "param_groups": optimizer.state_dict()["param_groups"]}
            )

    def state(self) -> dict[str, Any]:
        """All that a checkpoint needs."""
        usual = self._as_lightning_has_it()
        given = dict(usual)
        self._hooks("on_save_checkpoint", given)
        own = {key: value for key, value in given.items() if key not in usual}
        rest = {
            "groups": [each.state_dict()["param_groups"] for each in self.optimization.optimizers],
            "parts": [part.state_dict() for part in self._stateful()],
            "counts": (self.view.current_epoch, self.view.global_step, self._batches_seen),
            "own": own,
        }
        return self.weights() | _copied(rest)

    def _as_lightning_has_it(self) -> dict[str, Any]:
        """The entries that a module's hooks expect of a checkpoint. Only those that they add are kept."""
        return {
            "epoch": self.view.current_epoch,
            "global_step": self.view.global_step,
            "state_dict": self.module.state_dict(),
            "optimizer_states": [each.state_dict() for each in self.optimization.optimizers],
            "lr_schedulers": [each.scheduler.state_dict() for each in self.optimization.schedules],
        }

    def load_state(self, state: dict[str, Any]) -> None:
        # The module is the first of the trained parts. Its hook may adapt it to the saved weights.
        saved = {name[2:]: value for name, value in state["weights"].items() if name.startswith("0.")}
        usual = self._as_lightning_has_it()
        usual["state_dict"].update(saved)
        usual["epoch"], usual["global_step"], _ = state["counts"]
        self._hooks("on_load_checkpoint", usual | state["own"])
        for optimizer, groups in zip(self.optimization.optimizers, state["groups"], strict=True):
            optimizer.load_state_dict({"state": {}, "param_groups": groups})
        self.load_weights(state)
        for part, its_state in zip(self._stateful(), _copied(state["parts"]), strict=True):
            part.load_state_dict(its_state)
        self.view.current_epoch, self.view.global_step, self._batches_seen = state["counts"]

    def _stateful(self) -> list[Any]:
        schedulers = [] if self._renews else [each.scheduler for each in self.optimization.schedules]
        return [*schedulers, self._precision]


def _copied(tree: Any) -> Any:
    return tree_map_only(torch.Tensor, lambda tensor: tensor.detach().to("cpu", copy=True), tree)


def _loss_in(output: Any) -> Any:
    """The one number that a validation step returned as its loss, if it did."""
    if isinstance(output, Mapping):
        output = output.get("val_loss", output.get("loss"))
    if isinstance(output, torch.Tensor):
        return output.reshape(()) if output.numel() == 1 else None
    return output if isinstance(output, int | float) else None
