"""Train the default scorer's network: a few small members in one tensor, each holding out one fold."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning_fabric import Fabric
from pytorch_lightning import LightningModule
from torch import nn

from chisel_torch.core.rows import Rows
from chisel_torch.results.precision import evaluating
from chisel_torch.scorers.last_layer.fitted import Activations
from chisel_torch.scorers.last_layer.layer import LEADING_INPUTS, NetworkFit
from chisel_torch.scorers.last_layer.table import Table, columns, tensor_like
from chisel_torch.scorers.neural.model import moved
from chisel_torch.scorers.neural.network import Ensemble
from chisel_torch.scorers.neural.trainer import OnlineTrainer

#: Few members, inputs and hidden units, as the outcomes are noisy and the rows few.
_MEMBERS = 4
_SLOTS = LEADING_INPUTS
_HIDDEN = 16
#: Large batches and few steps, as a step costs more in overhead than in arithmetic.
_BATCH = 256
_STEPS_PER_1000_ROWS = 24


class Members(LightningModule):
    """Maps (members, rows, slots) to a baseline and an effect, (members, rows, 2)."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__()
        self.inner = nn.Parameter(torch.zeros(_MEMBERS, _SLOTS, _HIDDEN))
        self.bias = nn.Parameter(
            torch.tensor(rng.normal(0, 0.8, (_MEMBERS, 1, _HIDDEN)), dtype=torch.float32)
        )
        self.outer = nn.Parameter(torch.zeros(_MEMBERS, _HIDDEN + 1, 2))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        hidden = 2 * (2 * torch.baddbmm(self.bias, x, self.inner)).sigmoid() - 1
        return torch.baddbmm(self.outer[:, -1:], hidden, self.outer[:, :-1])

    def training_step(self, batch: torch.Tensor, index: int) -> torch.Tensor:
        """Each row of ``batch`` holds the slots, the weights of the two outputs, and the target."""
        fitted = (self(batch[..., :_SLOTS]) * batch[..., _SLOTS:-1]).sum(-1)
        return nn.functional.mse_loss(fitted, batch[..., -1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        fused = self.device.type in ("cpu", "cuda")
        return torch.optim.AdamW(
            self.parameters(), lr=0.03, weight_decay=0.1, betas=(0.85, 0.98), fused=fused
        )


class OnlineEnsemble:
    """Trains the members a little at each reveal, on the inputs that matter most so far."""

    def __init__(self, fabric: Fabric, rng: np.random.Generator) -> None:
        self._members = Members(rng)
        self._trainer = OnlineTrainer(self._members, fabric)
        self._slots: list[str | None] = [None] * _SLOTS

    def update(
        self,
        table: Table,
        rows: Rows,
        inputs: np.ndarray,
        remainder: np.ndarray,
        rng: np.random.Generator,
        effort: float,
    ) -> tuple[Ensemble, NetworkFit] | None:
        """Train, and return a frozen copy with each row's outputs from the member that held it out.

        Args:
            inputs: the table's inputs, from the most relevant down.
            remainder: the weights of the two outputs and the target, (rows, 3).
            effort: the share of the usual number of steps to take.
        """
        fold = rows.folds(_MEMBERS)
        z = table.z
        members = self._members
        trainer = self._trainer
        if not np.ptp(fold):
            return None
        placed = self._assign([table.names[j] for j in inputs[:_SLOTS]], table.names, rng)
        data = torch.cat(
            [columns(z, placed.clip(0)) * tensor_like(z, placed >= 0), tensor_like(z, remainder)], dim=1
        )
        steps = max(round(effort * _STEPS_PER_1000_ROWS * np.clip((len(z) / 1000) ** 0.5, 0.3, 8)), 1)
        with trainer.fitting(epochs=1, batches=steps):
            trainer.train(self._batches(data, fold, rows.weight, rng, steps))
            with evaluating():
                used = np.flatnonzero(placed >= 0)
                frozen = Ensemble(
                    placed[used], members.inner[:, used.tolist()], members.bias.clone(), members.outer.clone()
                )
                held_out = frozen.members(z)[torch.from_numpy(fold), torch.arange(len(z))]
                loss = ((held_out * data[:, _SLOTS:-1]).sum(1) - data[:, -1]).square().mean()
            trainer.end_epoch(float(loss))
        return moved(frozen, "cpu"), NetworkFit(Activations(held_out))

    def _assign(self, wanted: list[str], names: list[str], rng: np.random.Generator) -> np.ndarray:
        """Keep each input in its slot, and give a newcomer a free slot with fresh weights."""
        self._slots = [name if name in wanted else None for name in self._slots]
        inner = self._members.inner.data
        for name in wanted:
            if name not in self._slots:
                slot = self._slots.index(None)
                self._slots[slot] = name
                inner[:, slot] = tensor_like(inner, rng.normal(0, 0.3, (_MEMBERS, _HIDDEN)))
        return np.array([-1 if name is None else names.index(name) for name in self._slots])

    def _batches(
        self,
        data: torch.Tensor,
        fold: np.ndarray,
        weight: np.ndarray | None,
        rng: np.random.Generator,
        steps: int,
    ) -> Iterator[torch.Tensor]:
        fabric = self._trainer.fabric

        def drawn(pool: np.ndarray) -> np.ndarray:
            if weight is None or not weight[pool].any():
                return pool[rng.integers(len(pool), size=(steps, _BATCH))]
            return rng.choice(pool, (steps, _BATCH), p=weight[pool] / weight[pool].sum())

        draws = np.stack([drawn(np.flatnonzero(fold != member)) for member in range(_MEMBERS)], axis=1)
        for rows in torch.from_numpy(draws[..., fabric.global_rank :: fabric.world_size]).to(data.device):
            yield data.index_select(0, rows.flatten()).reshape(*rows.shape, -1)

    def state(self) -> dict[str, Any]:
        return {"trainer": self._trainer.state(), "slots": list(self._slots)}

    def load_state(self, state: dict[str, Any]) -> None:
        self._trainer.load_state(state["trainer"])
        self._slots = state["slots"]
