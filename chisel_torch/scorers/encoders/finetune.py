"""A pretrained encoder as a trainable backbone."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import nn

from chisel_torch.columns.values import TEXT, listed
from chisel_torch.errors import InputError
from chisel_torch.scorers.encoders.encoder import Encoder
from chisel_torch.storage.records import stored

#: A weight is clearly nearest to one that is at most this share as far as the next.
_CLEARLY = 0.5


@stored("fine-tuned")
class FineTuned(nn.Module):
    """Maps texts or images to embeddings. It holds only the weights that it trains.

    The rest are the pretrained ones, which a saved region names by identity and revision. Dropout stays off
    and normalization statistics stay fixed.

    Args:
        encoder: the pretrained model, or its name or folder.
        layers: how many of the last layers to train, or None for the whole encoder.
        column: which column of a table to read, if it has several of the encoder's kind.
    """

    #: An earlier release's pickle has none.
    column: Hashable | None = None

    def __init__(
        self, encoder: Encoder | str, layers: int | None = 1, column: Hashable | None = None
    ) -> None:
        super().__init__()
        encoder = encoder if isinstance(encoder, Encoder) else Encoder(encoder)
        self.encoder = encoder.pinned(encoder.kind)
        self.column = column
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
        encoder = self.encoder
        if isinstance(items, Mapping):
            items = self._own_column(items)
        weights = dict(zip(self._present_names(), self.weights, strict=True))
        inputs = encoder.backbone.inputs(items, encoder.size, encoder.prefix or "")
        pooled = encoder.backbone.embed(inputs, self.weights[0].device, weights)
        return nn.functional.layer_norm(pooled, pooled.shape[1:])

    def _present_names(self) -> list[str]:
        """The names of its weights in the model as it is loaded now, which ``transformers`` may have changed.

        Training moves a weight little, so each is taken for the pretrained one that it is clearly nearest to.
        """
        pretrained = dict(self.encoder.backbone.model.named_parameters())
        if set(self.names) <= set(pretrained):
            return self.names
        names = []
        for weight in self.weights:
            alike = {name: each for name, each in pretrained.items() if each.shape == weight.shape}
            distances = {
                name: float((each - weight.detach().to(each)).norm()) for name, each in alike.items()
            }
            nearest, *others = [*sorted(distances, key=distances.__getitem__), ""]
            if (
                not nearest
                or nearest in names
                or distances[nearest] > _CLEARLY * distances.get(others[0], math.inf)
            ):
                raise InputError(
                    f"The weights of {self.encoder.name} have other names than when this region was "
                    "made, and "
                    "cannot be matched. Install the version of transformers that made it."
                )
            names.append(nearest)
        self.names = names
        return names

    def _own_column(self, batch: Mapping[Hashable, Any]) -> Any:
        kind = self.encoder.kind
        fitting = [
            name
            for name, part in batch.items()
            if (isinstance(part, list) if kind == TEXT else isinstance(part, torch.Tensor) and part.ndim > 2)
            and self.column in (None, name)
        ]
        if len(fitting) != 1:
            raise InputError(
                f"FineTuned reads one column of {kind}s, and the table has {listed(batch)}. Declare it with "
                f"{kind}_columns=, and if there are several, choose it with FineTuned(..., column=...)."
            )
        return batch[fitting[0]]

    def extra_repr(self) -> str:
        return repr(self.encoder) + ("" if self.column is None else f", column={self.column!r}")

    def to_record(self) -> dict[str, Any]:
        return {"encoder": self.encoder, "names": self.names, "weights": self.weights, "column": self.column}

    @classmethod
    def from_record(
        cls, encoder: Encoder, names: list[str], weights: nn.ParameterList, column: Hashable | None = None
    ) -> "FineTuned":
        """The pretrained model is not loaded until it is used."""
        tuned = cls.__new__(cls)
        nn.Module.__init__(tuned)
        tuned.encoder = encoder
        tuned.names = names
        tuned.column = column
        tuned.weights = weights
        return tuned.eval()
