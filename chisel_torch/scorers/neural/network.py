"""Frozen networks: copies on the host, which training cannot change."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from chisel_torch.data.batches import to_device
from chisel_torch.errors import InputError
from chisel_torch.scorers.last_layer.features import tanh
from chisel_torch.scorers.last_layer.fitted import Activations
from chisel_torch.scorers.last_layer.table import columns
from chisel_torch.scorers.neural.backbones import flat_features, pooled
from chisel_torch.scorers.neural.inputs import Inputs
from chisel_torch.storage.modules import frozen_copy, predicts_outcomes
from chisel_torch.storage.records import stored

#: Wider features are averaged down to this, as a kernel keeps some rows' features.
_MOST_FEATURES = 1024


@stored("network")
@dataclass(frozen=True)
class Network:
    """A user's network, which was trained on ``(outcome - centre) / scale``.

    Attributes:
        projector: maps the backbone's features to those of the layer's kernel, or None if it has none.
        arm_heads: maps them to an output for each treated arm, where one is to be chosen.
    """

    module: nn.Module
    inputs: Inputs
    trial: bool
    centre: float
    scale: float
    projector: nn.Module | None = None
    arm_heads: nn.Module | None = None

    def __call__(self, x: Any, z: torch.Tensor) -> Activations:
        return self.activations(to_device(self.inputs(x), z.device), z.shape[0])

    def activations(self, x: Any, count: int) -> Activations:
        """The effect, the outcomes and the features of ``count`` rows, from one pass through the backbone."""
        module = _remembering(self.module)
        effect = module(x)
        check_effect(effect, count)
        outputs = effect.float().reshape(-1, 1) * self.scale + (0.0 if self.trial else self.centre)
        outcomes = None
        features = None
        if self.trial and predicts_outcomes(self.module):
            outcomes = module.outcomes(x).float() * self.scale + self.centre
            outputs = torch.cat([outputs, outcomes.mean(1, keepdim=True)], dim=1)
        if self.projector is not None:
            features = self.projector(flat_features(module.backbone(x)).float())
            if features.shape[1] > _MOST_FEATURES:
                features = pooled(features, _MOST_FEATURES)
            if not isinstance(self.projector, nn.Identity):  # The contrastive loss shapes directions only.
                features = nn.functional.normalize(features)
        if self.arm_heads is None:
            return Activations(outputs, features, outcomes)
        arms = self.arm_heads(flat_features(module.backbone(x)).float())[:, 1:] * self.scale
        return Activations(outputs, features, outcomes, arms - arms.mean(1, keepdim=True))


def check_effect(effect: Any, count: int) -> None:
    """Refuse an output that is not one number for each of ``count`` rows."""
    if not isinstance(effect, torch.Tensor) or effect.numel() != count:
        raise InputError(
            f"The module's forward must give the effect, one number a row, but for {count} rows it gives "
            f"{tuple(effect.shape) if isinstance(effect, torch.Tensor) else type(effect).__name__}."
        )


def _remembering(module: nn.Module) -> Any:
    """A shallow copy, in which a child that is given the same input again does not run again."""
    twin = _shallow(module)
    if isinstance(module._modules, dict):
        children = vars(twin)["_modules"] = dict(module._modules)
        for name, child in module._modules.items():
            if child is not None:
                children[name] = _shallow(child)
                vars(children[name])["forward"] = _once(child.forward)
    return twin


def _shallow(module: nn.Module) -> nn.Module:
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    return twin


def _once(forward: Callable[..., Any]) -> Callable[..., Any]:
    last: list[Any] = []

    def changes(value: Any) -> int:
        return value._version if isinstance(value, torch.Tensor) and not value.is_inference() else 0

    def remembered(*given: Any, **options: Any) -> Any:
        if len(given) != 1 or options:
            return forward(*given, **options)
        if not (last and last[0] is given[0] and last[1] == changes(given[0])):
            last[:] = given[0], changes(given[0]), forward(*given)
        return last[2].clone() if isinstance(last[2], torch.Tensor) else last[2]

    return remembered


class Freezer:
    """Makes frozen copies of one module. Those of its tensors that did not change are shared among them."""

    def __init__(self) -> None:
        self._earlier: list[torch.Tensor] = []

    def __call__(self, module: nn.Module) -> nn.Module:
        earlier = iter(self._earlier)
        made = list[torch.Tensor]()

        def to_host(tensor: torch.Tensor) -> torch.Tensor:
            new = tensor.detach().to("cpu", copy=True)
            old = next(earlier, None)
            same = old is not None and old.dtype == new.dtype and not new.is_sparse and torch.equal(old, new)
            made.append(old if old is not None and same else new)
            return made[-1]

        twin = frozen_copy(module, "cpu", to_host)
        self._earlier = made
        return twin


@stored("ensemble")
@dataclass(frozen=True)
class Ensemble:
    """The default's network: small members on a few of the table's inputs, each of shape (members, ...)."""

    columns: np.ndarray
    inner: torch.Tensor
    bias: torch.Tensor
    outer: torch.Tensor

    def __call__(self, x: Any, z: torch.Tensor) -> Activations:
        return Activations(self.members(z).mean(0))

    def members(self, z: torch.Tensor) -> torch.Tensor:
        """Each member's baseline and effect, (members, rows, 2)."""
        inputs = columns(z, self.columns).expand(len(self.inner), -1, -1)
        hidden = tanh(torch.baddbmm(self.bias, inputs, self.inner))
        return torch.baddbmm(self.outer[:, -1:], hidden, self.outer[:, :-1])
