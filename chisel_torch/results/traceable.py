"""A region as an ``nn.Module`` that ``torch.export`` can trace."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import nn

from chisel_torch.results.precision import evaluating
from chisel_torch.results.scores import on_tensors
from chisel_torch.storage.modules import frozen_copy


def with_tensors(value: Any, change: Callable[[Any], Any], kinds: Any = torch.Tensor | nn.Module) -> Any:
    """``value``, after a ``change`` to each tensor and module that its fields hold, or to other ``kinds``."""
    if isinstance(value, kinds):
        return change(value)
    if type(value) is tuple:
        return tuple(with_tensors(item, change, kinds) for item in value)
    if is_dataclass(value) and not isinstance(value, type):
        changed = {
            each.name: with_tensors(getattr(value, each.name), change, kinds) for each in fields(value)
        }
        return replace(value, **changed)
    return value


class _Name(str):
    """Stands in a cut for the buffer or the child of this name."""


class Membership(nn.Module):
    """From a tensor of rows to whether each survives all the cuts of any one of some ``regions``.

    It is always in eval mode, as dropout would change the region.
    """

    def __init__(self, regions: tuple[tuple[Any, ...], ...]) -> None:
        super().__init__()
        names: dict[int, _Name] = {}

        def register(part: torch.Tensor | nn.Module) -> _Name:
            if id(part) not in names:
                name = names[id(part)] = _Name(f"part_{len(names)}")
                if isinstance(part, nn.Module):
                    self.add_module(str(name), frozen_copy(part, "cpu"))
                else:
                    self.register_buffer(str(name), part.detach().to("cpu", copy=True))
            return names[id(part)]

        self._regions = with_tensors(regions, register)
        self.eval()

    def train(self, mode: bool = True) -> "Membership":
        return super().train(False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        # A traced program holds no settings, and so cannot switch off TF32 and autocast.
        with nullcontext() if torch.compiler.is_compiling() else evaluating():
            return self._members(x)

    def _members(self, x: torch.Tensor) -> torch.Tensor:
        inside = x.new_zeros(x.shape[0], dtype=torch.bool)
        for cuts in with_tensors(self._regions, lambda name: getattr(self, str(name)), _Name):
            survives = torch.ones_like(inside)
            for cut in cuts:
                survives = survives & _survives(cut, x)
            inside = inside | survives
        return inside


def _survives(cut: Any, x: torch.Tensor) -> torch.Tensor:
    """A row survives above a score's band. Within the band, the next score decides."""
    survives = x.new_zeros(x.shape[0], dtype=torch.bool)
    for score, (low, high) in zip(cut.scores[::-1], cut.bands[::-1], strict=True):
        values = on_tensors(score, x).double()
        survives = (values > high) | ((values >= low) & survives)
    return survives
