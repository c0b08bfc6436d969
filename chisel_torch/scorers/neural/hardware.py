"""Where and in what precision networks train."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError

if TYPE_CHECKING:
    from lightning_fabric import Fabric

_GPU_NUMBER = ContextVar("gpu_number", default=0)


@contextmanager
def on_gpu_number(number: int) -> Iterator[None]:
    """Where one device is asked for and none is named, take this GPU, counted round those that there are."""
    token = _GPU_NUMBER.set(number)
    try:
        yield
    finally:
        _GPU_NUMBER.reset(token)


@dataclass(frozen=True)
class Hardware:
    """Settings for Lightning Fabric, under Fabric's own names. ``strategy`` is Fabric's, such as "ddp".

    Args:
        accelerator: such as "cpu", "cuda" or "mps". "auto" takes a GPU for encoders, and one of CUDA for
            your network. The default scorer's own fit is small, and stays on the CPU.
        devices: how many, or which.
        precision: of training: "32-true", "bf16-mixed" or "16-mixed".
        num_nodes: the number of machines.
    """

    accelerator: str = "auto"
    devices: int | str | tuple[int, ...] = 1
    precision: str = "32-true"
    strategy: str = "auto"
    num_nodes: int = 1

    @property
    def _is_one_device(self) -> bool:
        devices = self.devices
        is_one = len(devices) == 1 if isinstance(devices, tuple | list) else devices in (1, "1")
        return is_one and self.num_nodes == 1 and "ddp" not in str(self.strategy).lower()

    @property
    def is_plain(self) -> bool:
        """Whether it is one process on the CPU in full precision, which needs no Fabric."""
        return self == Hardware("cpu") and "LT_CLI_USED" not in os.environ

    def to_fit(self, *, small: bool) -> "Hardware":
        """Where a scorer is fitted, with "auto" settled. Apple's MPS is known to fail on the layer's inputs.

        Args:
            small: whether the fit has so little arithmetic that a GPU would mostly be waited for.
        """
        is_open = self.accelerator == "auto" and self._is_one_device and "LT_CLI_USED" not in os.environ
        stays = (small and self.devices == 1) or torch.backends.mps.is_available()
        return replace(self, accelerator="cpu") if is_open and stays else self

    def fabric(self, **options: Any) -> "Fabric":
        """A launched Fabric. With several devices, this starts the script again for each further rank.

        Args:
            options: go to Fabric.
        """
        from lightning_fabric import Fabric
        from lightning_fabric.plugins.environments import LightningEnvironment

        if "-true" in self.precision and self.precision != "32-true":
            raise InputError(
                f"Precision {self.precision!r} would change the weights that score rows. Use '32-true', "
                "'bf16-mixed' or '16-mixed'."
            )
        strategy = str(self.strategy).lower()
        if not any(name in strategy for name in ("auto", "single", "ddp")):
            raise InputError(
                f"Fabric's strategy {self.strategy!r} is not supported. Use 'ddp', or one device."
            )
        if any(name in strategy for name in ("notebook", "fork", "spawn")):
            raise InputError(
                f"Fabric's strategy {self.strategy!r} is not supported, as every rank must run the whole "
                "script. Use 'ddp' in a script, or one device in a notebook."
            )
        settings = asdict(self)
        launched = os.environ.get("LT_CLI_USED") == "1"
        if launched:  # By `fabric run`, whose flags stand in for what is left at its default.
            settings = {key: value for key, value in settings.items() if value != getattr(Hardware, key)}
        elif self._is_one_device and not options.get("plugins"):
            # Lightning would otherwise hold it to the tasks of any Slurm job that it runs within.
            options["plugins"] = LightningEnvironment()
            if (
                self.devices == 1
                and self.accelerator in ("auto", "cuda", "gpu")
                and torch.cuda.device_count() > 1
            ):
                settings["devices"] = [_GPU_NUMBER.get() % torch.cuda.device_count()]
        try:
            with _quiet():
                fabric = Fabric(**settings, **options)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{self} cannot be used on this machine: {error}") from error
        if not launched:
            with _quiet():
                fabric.launch()
        return fabric

    def join(self, chiseler: Chiseler, **options: Any) -> "Fabric":
        """A launched Fabric, with the run shared among its ranks.

        Args:
            chiseler: the run.
            options: go to Fabric.
        """
        fabric = self.fabric(**options)
        if fabric.world_size > 1:
            chiseler.distribute()
        return fabric


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Fabric's notices, which it would repeat for every run."""
    from lightning_fabric.utilities.rank_zero import rank_zero_module

    log = rank_zero_module.log  # It is that of whichever Lightning package was imported last.
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)
