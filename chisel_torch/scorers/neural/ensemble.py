"""Train the default scorer's network: a few small members in one tensor, each holding out one fold."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim.adamw import adamw
from torch.utils._pytree import tree_map_only

from chisel_torch.core.rows import Rows
from chisel_torch.results.precision import evaluating
from chisel_torch.scorers.last_layer.fitted import Activations
from chisel_torch.scorers.last_layer.layer import NetworkFit
from chisel_torch.scorers.last_layer.table import Table, columns, tensor_like
from chisel_torch.scorers.neural.model import moved
from chisel_torch.scorers.neural.network import Ensemble
from chisel_torch.scorers.tuning import LAYER, NETWORK

_SLOTS = LAYER.leading_inputs
#: A high rate and short memories, as there are few steps.
_ADAMW: dict[str, Any] = {
    "lr": 0.03,
    "weight_decay": 0.1,
    "beta1": 0.85,
    "beta2": 0.98,
    "eps": 1e-8,
    "amsgrad": False,
    "maximize": False,
}


class OnlineEnsemble:
    """Trains the members a little at each reveal, on the inputs that matter most so far.

    It is so small that every rank trains all of it, in full precision. It needs neither Lightning nor torch's
    ``Optimizer``, whose imports take longer than a small study does.
    """

    def __init__(self, device: torch.device, loggers: Sequence[Any], rng: np.random.Generator) -> None:
        self._weights = {
            "inner": torch.zeros(NETWORK.members, _SLOTS, NETWORK.hidden, device=device),
            "bias": torch.tensor(
                rng.normal(0, 0.8, (NETWORK.members, 1, NETWORK.hidden)), dtype=torch.float32, device=device
            ),
            "outer": torch.zeros(NETWORK.members, NETWORK.hidden + 1, 2, device=device),
        }
        self._is_fused = device.type in ("cpu", "cuda")
        self._moments = [
            {
                "exp_avg": torch.zeros_like(each),
                "exp_avg_sq": torch.zeros_like(each),
                "step": torch.zeros((), device=device if self._is_fused else "cpu"),
            }
            for each in self._weights.values()
        ]
        self._loggers = loggers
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
        fold = rows.folds(NETWORK.members)
        z = table.z
        if not np.ptp(fold):
            return None
        placed = self._assign([table.names[j] for j in inputs[:_SLOTS]], table.names, rng)
        data = torch.cat(
            [columns(z, placed.clip(0)) * tensor_like(z, placed >= 0), tensor_like(z, remainder)], dim=1
        )
        steps = max(
            round(effort * NETWORK.steps_a_thousand_rows * np.clip((len(z) / 1000) ** 0.5, 0.3, 8)), 1
        )
        for batch in _batches(data, fold, rows.weight, rng, steps):
            self._step(batch)
        with evaluating():
            used = np.flatnonzero(placed >= 0)
            inner, bias, outer = self._weights.values()
            frozen = Ensemble(placed[used], inner[:, used.tolist()], bias.clone(), outer.clone())
            held_out = frozen.members(z)[torch.from_numpy(fold), torch.arange(len(z), device="cpu")]
        for logger in self._loggers:
            loss = ((held_out * data[:, _SLOTS:-1]).sum(1) - data[:, -1]).square().mean()
            logger.log_metrics({"held_out_loss": float(loss)}, int(self._moments[0]["step"]))
            logger.save()
        return moved(frozen, "cpu"), NetworkFit(Activations(held_out))

    def _step(self, batch: torch.Tensor) -> None:
        """Each row of ``batch`` holds the slots, the weights of the two outputs, and the target."""
        with torch.enable_grad():
            inner, bias, outer = weights = [each.detach().requires_grad_() for each in self._weights.values()]
            hidden = 2 * (2 * torch.baddbmm(bias, batch[..., :_SLOTS], inner)).sigmoid() - 1
            outputs = torch.baddbmm(outer[:, -1:], hidden, outer[:, :-1])
            loss = nn.functional.mse_loss((outputs * batch[..., _SLOTS:-1]).sum(-1), batch[..., -1])
            gradients = [each.contiguous() for each in torch.autograd.grad(loss, weights)]
        means, squares, steps = (
            [each[key] for each in self._moments] for key in ("exp_avg", "exp_avg_sq", "step")
        )
        adamw(
            list(self._weights.values()), gradients, means, squares, [], steps, fused=self._is_fused, **_ADAMW
        )

    def _assign(self, wanted: list[str], names: list[str], rng: np.random.Generator) -> np.ndarray:
        """Keep each input in its slot, and give a newcomer a free slot with fresh weights."""
        self._slots = [name if name in wanted else None for name in self._slots]
        inner = self._weights["inner"]
        for name in wanted:
            if name not in self._slots:
                slot = self._slots.index(None)
                self._slots[slot] = name
                inner[:, slot] = tensor_like(inner, rng.normal(0, 0.3, (NETWORK.members, NETWORK.hidden)))
        return np.array([-1 if name is None else names.index(name) for name in self._slots])

    def state(self) -> dict[str, Any]:
        """It is laid out as that of ``OnlineTrainer`` is."""
        weights = {f"0.{name}": each for name, each in self._weights.items()}
        trained = {"weights": weights, "moments": [dict(enumerate(self._moments))]}
        copied = tree_map_only(torch.Tensor, lambda each: each.to("cpu", copy=True), trained)
        return {"trainer": copied, "slots": list(self._slots)}

    def load_state(self, state: dict[str, Any]) -> None:
        for name, each in self._weights.items():
            each.copy_(state["trainer"]["weights"][f"0.{name}"])
        for place, saved in state["trainer"]["moments"][0].items():
            for key, each in self._moments[place].items():
                each.copy_(saved[key])
        self._slots = state["slots"]


def _batches(
    data: torch.Tensor, fold: np.ndarray, weight: np.ndarray | None, rng: np.random.Generator, steps: int
) -> Iterator[torch.Tensor]:
    """For each step, each member's rows from the other folds, (members, rows, columns)."""

    def drawn(pool: np.ndarray) -> np.ndarray:
        if weight is None or not weight[pool].any():
            return pool[rng.integers(len(pool), size=(steps, NETWORK.batch))]
        return rng.choice(pool, (steps, NETWORK.batch), p=weight[pool] / weight[pool].sum())

    draws = np.stack([drawn(np.flatnonzero(fold != member)) for member in range(NETWORK.members)], axis=1)
    for rows in torch.from_numpy(draws).to(data.device):
        yield data.index_select(0, rows.flatten()).reshape(*rows.shape, -1)
