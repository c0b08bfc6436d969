"""Revealed rows for a user's own Lightning Trainer."""

import sys
from collections.abc import Callable
from typing import Any

import pytorch_lightning
from torch.utils.data import DataLoader

from chisel_torch.core.rows import Batch


class RevealedDataModule(pytorch_lightning.LightningDataModule):
    """Trains on the rows that have been revealed when each epoch starts."""

    def __init__(self, loader: Callable[[], DataLoader[Batch]]) -> None:
        super().__init__()
        self._loader = loader

    def train_dataloader(self) -> DataLoader[Batch]:
        if self.trainer is not None:
            # A Trainer otherwise keeps the length that the loader had in the first epoch.
            vars(self.trainer)["reload_dataloaders_every_n_epochs"] = 1
        return self._loader()


def revealed_data(loader: Callable[[], DataLoader[Batch]]) -> RevealedDataModule:
    """Lightning comes as two packages, and a Trainer of each takes only its own kind of data module."""
    other: Any = sys.modules.get("lightning.pytorch")
    if other is None:
        return RevealedDataModule(loader)

    def val_dataloader(self: RevealedDataModule) -> Any:
        """A Trainer warns of validation rows unless this is its own package's placeholder."""
        package = other if isinstance(self.trainer, other.Trainer) else pytorch_lightning
        return package.LightningDataModule.val_dataloader.__get__(self)

    both = RevealedDataModule, other.LightningDataModule
    return type("RevealedDataModule", both, {"val_dataloader": property(val_dataloader)})(loader)
