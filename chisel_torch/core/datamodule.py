"""Revealed rows for a user's own Lightning Trainer."""

from collections.abc import Callable

from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from chisel_torch.core.rows import Batch


class RevealedDataModule(LightningDataModule):
    """Trains on the rows that have been revealed when each epoch starts."""

    def __init__(self, loader: Callable[[], DataLoader[Batch]]) -> None:
        super().__init__()
        self._loader = loader

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader()
