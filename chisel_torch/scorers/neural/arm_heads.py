"""With ``choose_arm``, an output for each treated arm on the backbone that a head already has."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Batch
from chisel_torch.scorers.neural.backbones import flat_features, step_with_features
from chisel_torch.scorers.neural.heads import weighted_mse


class ArmHeads(nn.Module):
    """Adds to a head's loss that of the treated outcome: a shared part, and each arm's own."""

    def __init__(self, features: int, arms: int, lr: float) -> None:
        super().__init__()
        self.layer = nn.Linear(features, 1 + arms)
        self._lr = lr

    @classmethod
    def if_any(cls, chiseler: Chiseler, features: Callable[[], int], lr: float) -> "ArmHeads | None":
        """Heads on so many ``features``, if there are arms to choose among."""
        return cls(features(), len(chiseler.arms), lr) if chiseler.arms else None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self._lr)

    def loss(self, head: Any, step: Callable[[Batch], Any], batch: Batch) -> Any:
        own, features = step_with_features(head, step, batch)
        if own is None:
            return None
        assert batch.arm is not None
        outputs = self.layer(flat_features(features)).float()
        arms = outputs[:, 1:] - outputs[:, 1:].mean(1, keepdim=True)
        fitted = outputs[:, 0] + arms.gather(1, (batch.arm[:, None] - 1).clamp(min=0))[:, 0]
        return own + weighted_mse(torch.where(batch.arm > 0, fitted, batch.y), batch.y, batch)
