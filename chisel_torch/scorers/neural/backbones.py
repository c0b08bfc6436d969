"""Small backbones that need no download."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from chisel_torch.data.images import channels_first
from chisel_torch.errors import InputError
from chisel_torch.storage.records import stored


def flat_features(output: Any) -> torch.Tensor:
    """A backbone's output as (rows, features)."""
    if not isinstance(output, torch.Tensor):
        raise InputError(
            f"A backbone must return one tensor, (rows, features), not a {type(output).__name__}. Wrap it in "
            "a module that picks the features."
        )
    return output.reshape(output.shape[0], -1)


def mlp(width: int = 64) -> nn.Sequential:
    """A backbone for any table: two hidden layers of this ``width``."""
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(width), nn.SiLU(), nn.LazyLinear(width), nn.SiLU())


def small_cnn(width: int = 16) -> nn.Sequential:
    """A backbone for small images: greyscale, channels first or channels last.

    Args:
        width: the channels of its first convolution. The second has twice as many.
    """
    layers: list[nn.Module] = []
    for channels in (width, 2 * width):
        layers += [nn.LazyConv2d(channels, 5, stride=2, padding=2), nn.GroupNorm(4, channels), nn.SiLU()]
    return ImageLayers(*layers, nn.AdaptiveAvgPool2d(4), nn.Flatten())


@stored("image layers")
class ImageLayers(nn.Sequential):
    """Layers that want (rows, channels, height, width), for images in any layout."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return super().forward(channels_first(input))

    def to_record(self) -> dict[str, Any]:
        return {"layers": list(self)}

    @classmethod
    def from_record(cls, layers: list[nn.Module]) -> "ImageLayers":
        return cls(*layers).eval()


def step_with_features(head: Any, step: Callable[[Any], Any], batch: Any) -> tuple[Any, Any]:
    """The loss of a head's ``step``, if it has one, and what its backbone gave on the way."""
    seen: list[Any] = []
    with head.backbone.register_forward_hook(lambda _, __, output: seen.append(output)):
        own = step(batch)
    if own is None:
        return None, None
    return own["loss"] if isinstance(own, dict) else own, seen[0] if seen else head.backbone(batch.x)
