"""The default scorer's network: a few small members in one tensor, each holding out one fold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning_fabric import Fabric
from pytorch_lightning import LightningModule
from torch import nn

from chisel_torch.scorers.experts import HeldOut, NetworkExpert
from chisel_torch.scorers.training import OnlineTrainer

MEMBERS, SLOTS = 4, 8
_HIDDEN, _BATCH, _STEPS_PER_1000_ROWS = 16, 256, 24
_RELATIVE_ERROR = 0.4


class Ensemble(LightningModule):
    """Maps (members, rows, slots) to a baseline and an effect, (members, rows, 2)."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__()
        self.inner = nn.Parameter(torch.zeros(MEMBERS, SLOTS, _HIDDEN))
        self.bias = nn.Parameter(torch.tensor(rng.normal(0, 0.8, (MEMBERS, 1, _HIDDEN)), dtype=torch.float32))
        self.outer = nn.Parameter(torch.zeros(MEMBERS, _HIDDEN + 1, 2))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        hidden = torch.baddbmm(self.bias, x, self.inner).tanh()
        return torch.baddbmm(self.outer[:, -1:], hidden, self.outer[:, :-1])

    def training_step(self, batch: torch.Tensor, index: int) -> torch.Tensor:
        """Each row of ``batch`` holds the slots, the weights of the two outputs, and the target."""
        fitted = (self(batch[..., :SLOTS]) * batch[..., SLOTS:-1]).sum(-1)
        return nn.functional.mse_loss(fitted, batch[..., -1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=0.03, weight_decay=0.1, betas=(0.85, 0.98), fused=True)


class OnlineEnsemble:
    """Trains the ensemble a little at each reveal, on the inputs that matter most so far."""

    def __init__(self, fabric: Fabric, rng: np.random.Generator) -> None:
        self.trainer = OnlineTrainer(Ensemble(rng), fabric)
        self._slots: list[str | None] = [None] * SLOTS

    def update(
        self,
        z: np.ndarray,
        names: list[str],
        wanted: np.ndarray,
        table: np.ndarray,
        fold: np.ndarray,
        rng: np.random.Generator,
        effort: float,
    ) -> tuple[NetworkExpert, HeldOut]:
        """Train, and return a frozen copy with its out-of-fold outputs, (rows, 2).

        Args:
            wanted: the columns of ``z`` to use, at most ``SLOTS``.
            table: the weights of the two outputs and the target, (rows, 3).
            effort: the share of the usual number of steps to take.
        """
        module: Any = self.trainer.module
        columns = self._assign(
            [names[j] for j in wanted], rng, dict(zip(names, range(len(names)), strict=True))
        )
        x = np.where(columns >= 0, z[:, columns], np.float32(0))
        data = torch.from_numpy(np.concatenate([x, table.astype(np.float32)], axis=1)).to(module.device)
        self.trainer.train(self._batches(data, fold, rng, effort))
        weights = [part.detach().cpu().numpy().copy() for part in (module.inner, module.bias, module.outer)]
        weights[0] = weights[0][:, columns >= 0]
        expert = NetworkExpert(columns[columns >= 0], *weights)
        held_out = np.zeros((len(z), 2), dtype=np.float32)
        for member in range(MEMBERS):
            held_out[fold == member] = expert.member(x[fold == member][:, columns >= 0], member)
        return expert, HeldOut(held_out, _RELATIVE_ERROR * held_out.std(axis=0))

    def _assign(self, wanted: list[str], rng: np.random.Generator, position: dict[str, int]) -> np.ndarray:
        """Keep each input in its slot, and give a newcomer a free slot with fresh weights."""
        self._slots = [name if name in wanted else None for name in self._slots]
        inner: Any = self.trainer.module.inner
        for name in (name for name in wanted if name not in self._slots):
            slot = self._slots.index(None)
            self._slots[slot] = name
            inner.data[:, slot] = torch.tensor(rng.normal(0, 0.3, (MEMBERS, _HIDDEN)))
        return np.array([-1 if name is None else position[name] for name in self._slots])

    def _batches(
        self, data: torch.Tensor, fold: np.ndarray, rng: np.random.Generator, effort: float
    ) -> Iterator[torch.Tensor]:
        fabric = self.trainer.fabric
        steps = round(effort * _STEPS_PER_1000_ROWS * np.clip((len(fold) / 1000) ** 0.5, 0.3, 8))
        pools = [np.flatnonzero(fold != member) for member in range(MEMBERS)]
        draws = np.stack([pool[rng.integers(len(pool), size=(steps, _BATCH))] for pool in pools], axis=1)
        for rows in torch.from_numpy(draws[..., fabric.global_rank :: fabric.world_size]).to(data.device):
            yield data[rows]

    def state(self) -> dict[str, Any]:
        return {"trainer": self.trainer.state(), "slots": list(self._slots)}

    def load_state(self, state: dict[str, Any]) -> None:
        self.trainer.load_state(state["trainer"])
        self._slots = state["slots"]
