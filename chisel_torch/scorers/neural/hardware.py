"""Where and in what precision networks train."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError

if TYPE_CHECKING:
    from lightning_fabric import Fabric


@dataclass(frozen=True)
class Hardware:
    """Settings for Lightning Fabric, under Fabric's own names. ``strategy`` is Fabric's, such as "ddp".

    Args:
        accelerator: such as "cpu", "cuda" or "mps". "auto" takes a GPU if there is one.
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
        is_cpu = self.accelerator == "cpu" or (
            self.accelerator == "auto" and not torch.accelerator.is_available()
        )
        return is_cpu and replace(self, accelerator="auto") == Hardware() and "LT_CLI_USED" not in os.environ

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
