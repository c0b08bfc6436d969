"""A fitted last layer: from a row's features to its effect and that effect's spread."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from chisel_torch.data.tabulate import Tabulator
from chisel_torch.scorers.last_layer.boxes import Boxes
from chisel_torch.scorers.last_layer.conditions import Rules
from chisel_torch.scorers.last_layer.factors import Factors
from chisel_torch.scorers.last_layer.features import Terms
from chisel_torch.scorers.last_layer.kernel import Kernel
from chisel_torch.scorers.models import Prediction, TensorPrediction
from chisel_torch.storage.records import stored


class Activations(NamedTuple):
    """What a network makes of some rows.

    Attributes:
        outputs: what it predicts, (rows, k). A user's network has the effect first.
        features: its backbone's, for a kernel, (rows, width).
        outcomes: its control and treated outcome, (rows, 2).
        arms: how each treated arm differs from their mean, if it has a head for each, (rows, arms).
    """

    outputs: torch.Tensor
    features: torch.Tensor | None = None
    outcomes: torch.Tensor | None = None
    arms: torch.Tensor | None = None

    @classmethod
    def joined(cls, parts: list["Activations"]) -> "Activations":
        """Those of several batches, as one."""
        fields: list[Any] = [
            None if field[0] is None else torch.cat(field) for field in zip(*parts, strict=True)
        ]
        return cls(*fields)


def design(z: torch.Tensor, terms: Terms, experts: list[torch.Tensor]) -> torch.Tensor:
    """The terms, the experts' outputs and a constant, (rows, features)."""
    return torch.cat([*terms(z), *experts, z.new_ones(z.shape[0], 1)], dim=1)


@stored("layer")
@dataclass(frozen=True)
class Layer:
    """A linear model of a table's rules, terms, boxes and factors, and of kernels' and a network's outputs.

    Attributes:
        weights: for each arm, the posterior mean and then draws around it, (features, arms, 1 + draws).
    """

    tabulator: Tabulator | None
    terms: Terms
    kernels: tuple[Kernel | Factors, ...]
    weights: torch.Tensor
    logistic: bool
    rules: Rules | None
    boxes: Boxes | None = None

    def __call__(self, z: torch.Tensor, activations: Activations | None) -> Prediction:
        return self.on_tensors(z, activations).on_host()

    def _values(self, z: torch.Tensor, activations: Activations | None) -> torch.Tensor:
        """Each arm's mean outcome, by the posterior mean and then by each draw, (rows, arms, 1 + draws)."""
        sources = {
            "table": z,
            "backbone": z if activations is None or activations.features is None else activations.features,
        }
        experts = [kernel(sources[kernel.source]) for kernel in self.kernels]
        if self.boxes is not None:
            experts.insert(0, self.boxes(z))
        features = design(z, self.terms, experts if activations is None else [*experts, activations.outputs])
        if self.rules is not None:
            features = torch.cat([self.rules(z), features], dim=1)
        values = (features @ self.weights.flatten(1)).unflatten(1, self.weights.shape[1:])
        return values.sigmoid_() if self.logistic else values

    def on_tensors(self, z: torch.Tensor, activations: Activations | None) -> TensorPrediction:
        values = self._values(z, activations)
        effects = _effects(values)
        spread = (effects[:, 1:] - effects[:, :1]).square_().mean(1).sqrt_()
        means = values[:, :, 0].clone()  # A view would keep all the draws in memory.
        return TensorPrediction(effects[:, 0].clone(), spread, means if values.shape[1] == 2 else None)

    def deviations(self, z: torch.Tensor, activations: Activations | None) -> torch.Tensor:
        """Each draw's effect less that of the posterior mean, (rows, draws)."""
        effects = _effects(self._values(z, activations))
        return effects[:, 1:] - effects[:, :1]


def _effects(values: torch.Tensor) -> torch.Tensor:
    return values[:, 1] - values[:, 0] if values.shape[1] == 2 else values[:, 0]
