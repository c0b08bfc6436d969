"""A pretrained encoder as a trainable backbone."""

from typing import Any

import torch
from torch import nn
from torch.func import functional_call

from chisel_torch.core.rows import to_device
from chisel_torch.data.covariates import IMAGE, TEXT
from chisel_torch.errors import InputError
from chisel_torch.scorers.encoders import Encoder


class FineTuned(nn.Module):
    """Maps texts or images to embeddings. It holds only the weights that it trains.

    The rest are the pretrained ones, which a saved region names by identity and revision. Dropout stays off
    and normalization statistics stay fixed.

    Args:
        layers: how many of the last layers to train, or None for the whole encoder.
    """

    def __init__(self, encoder: Encoder | str, layers: int | None = 1) -> None:
        super().__init__()
        encoder = encoder if isinstance(encoder, Encoder) else Encoder(encoder)
        self.encoder = encoder.pinned(IMAGE if encoder.backbone.tokenizer is None else TEXT)
        model = self.encoder.backbone.model
        stack, blocks = next(
            ((name, len(part)) for name, part in model.named_modules() if isinstance(part, nn.ModuleList)),
            ("", 0),
        )
        if layers is not None and not 0 < layers <= blocks:
            raise InputError(f"layers must be from 1 to {blocks} for {encoder.name}, or None for all of it.")
        prefixes = ("",) if layers is None else tuple(f"{stack}.{i}." for i in range(blocks - layers, blocks))
        trained = {name: weight for name, weight in model.named_parameters() if name.startswith(prefixes)}
        self.names = [name for name in trained if not name.startswith("pooler") and "mask_token" not in name]
        self.weights = nn.ParameterList(nn.Parameter(trained[name].clone()) for name in self.names)

    def forward(self, items: Any) -> torch.Tensor:
        backbone, device = self.encoder.backbone, self.weights[0].device
        inputs = to_device(backbone.inputs(items, self.encoder.size), device)
        output = functional_call(
            backbone.model.to(device), dict(zip(self.names, self.weights, strict=True)), (), inputs
        )
        pooled = backbone.pool(output, inputs)
        return nn.functional.layer_norm(pooled, pooled.shape[1:])

    def extra_repr(self) -> str:
        return repr(self.encoder)
