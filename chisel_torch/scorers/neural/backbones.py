"""Small backbones that need no download."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from chisel_torch.data.images import channels_first
from chisel_torch.errors import InputError
from chisel_torch.storage.modules import unwrapped
from chisel_torch.storage.records import stored


def flat_features(output: Any) -> torch.Tensor:
    """A backbone's output as (rows, features)."""
    if not isinstance(output, torch.Tensor):
        raise InputError(
            f"A backbone must return one tensor, (rows, features), not a {type(output).__name__}. Wrap it in "
            "a module that picks the features."
        )
    return output.reshape(output.shape[0], -1)


def pooled(x: torch.Tensor, size: int) -> torch.Tensor:
    """Adaptive average pooling of the last dimension, as a product. On MPS, torch's fails for most sizes."""
    length = x.shape[-1]
    places = torch.arange(length, device=x.device)[:, None]
    bins = torch.arange(size, device=x.device)
    within = (places >= bins * length // size) & (places * size < (bins + 1) * length)
    return x @ (within / within.sum(0)).to(x)


def as_backbone(module: nn.Module) -> nn.Module:
    """The module; or if it is a model of ``transformers``, one that calls it and picks its features."""
    return Transformer(module) if is_transformer(unwrapped(module)) else module


def is_transformer(module: nn.Module) -> bool:
    """Whether it is a model of ``transformers``, or one that ``peft`` has adapted."""
    names = {cls.__name__ for cls in type(module).__mro__}
    if "PeftModel" in names:
        adapted: Any = module
        return is_transformer(adapted.get_base_model())
    return "PreTrainedModel" in names


@stored("transformer")
class Transformer(nn.Module):
    """It gives a classifier's logits, or else the mean of the last hidden states that are not padding."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Any) -> torch.Tensor:
        if isinstance(x, list):
            raise InputError(
                "A transformers model takes tokens or pixels. Pass the tokenizer's output as the covariates, "
                "tokenize in NeuralScorer(..., collate_fn=...), or use scorers.FineTuned(name)."
            )
        if isinstance(x, Mapping) and (labels := {"label", "labels"} & set(x)):
            raise InputError(f"The covariates hold {labels.pop()!r}, which may be the outcome. Remove it.")
        inputs = dict(x) if isinstance(x, Mapping) else {str(self.model.main_input_name): x}
        output = self.model(**inputs, return_dict=True)
        for name in ("text_embeds", "image_embeds", "logits"):
            if name in output and output[name].ndim == 2:
                return output[name]
        if "last_hidden_state" not in output:
            raise InputError(
                f"{type(self.model).__name__} gives no features of a row. Load it with AutoModel."
            )
        hidden = output["last_hidden_state"]
        if hidden.ndim == 4:
            return hidden.mean((2, 3))
        present = inputs.get("attention_mask")
        if present is None or present.shape != hidden.shape[:2]:
            return hidden.mean(1)
        return (hidden * present[..., None]).sum(1) / present.sum(1, keepdim=True).clamp(min=1)

    def to_record(self) -> dict[str, Any]:
        return {"model": self.model}

    @classmethod
    def from_record(cls, model: nn.Module) -> "Transformer":
        return cls(model).eval()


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
        x = channels_first(input)
        for layer in self:
            if isinstance(layer, nn.AdaptiveAvgPool2d) and isinstance(side := layer.output_size, int):
                x = pooled(pooled(x, side).mT, side).mT
            else:
                x = layer(x)
        return x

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
