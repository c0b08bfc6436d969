"""A user's own module as a frozen encoder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from chisel_torch.columns.values import TEXT
from chisel_torch.core.ranks import Ranks
from chisel_torch.data.batches import as_array, is_array, take, to_device
from chisel_torch.data.digest import digest
from chisel_torch.data.images import channels_first, image_tensor, open_image
from chisel_torch.display import progress_bar
from chisel_torch.errors import InputError
from chisel_torch.results.precision import evaluating, is_out_of_memory
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.encoders.encoder import check_repeats
from chisel_torch.scorers.neural.backbones import as_backbone, flat_features
from chisel_torch.storage.modules import frozen_copy, working_copy
from chisel_torch.storage.records import stored

#: A batch of this size fits a small accelerator.
_BATCH = 32
#: Embeddings come back after so many batches, so that the host prepares the next while the device works.
_BATCHES_ON_THE_DEVICE = 64
#: The side that most encoders of images are trained on. Larger files are resized to it.
_USUAL_SIDE = 224
#: How a module may want its rows.
_AS_GIVEN = "as given"
_CHANNELS_FIRST = "channels first"
_RGB = "rgb"
_SENTENCES = "sentences"


@stored("module encoder")
@dataclass(frozen=True, eq=False)
class ModuleEncoder(Frozen):
    """A frozen copy of a module, from a list of texts or a tensor of images to their features.

    Attributes:
        kind: "text" or "image".
        size: the side that images are resized to, or None to leave them.
        layout: the form in which the module takes them.
    """

    module: nn.Module
    kind: str
    size: int | None = None
    layout: str = _AS_GIVEN

    @classmethod
    def of(cls, module: nn.Module, kind: str, items: Any, device: Any) -> "ModuleEncoder":
        """With the first form of the ``items`` that the module takes, as tried on the ``device``."""
        sample = take(items, np.arange(min(len(items), 4)))
        failures = []
        for layout, size in _forms(module, kind, sample):
            encoder = cls(as_backbone(module), kind, size, layout)
            # A lazy layer gets its weights on this copy, which every later copy then shares.
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(0)
                trial = working_copy(encoder.module).to(device)
                try:
                    together = encoder.features(trial, sample, device)
                except Exception as error:
                    if is_out_of_memory(error):
                        raise
                    failures.append(error)
                    continue
            check_repeats(together[-2:], encoder.features(trial, sample[-2:], device), encoder.name)
            return replace(encoder, module=frozen_copy(trial, "cpu"))
        raise InputError(
            f"The {kind}_encoder fails on a batch of {kind}s: {type(failures[0]).__name__}: {failures[0]}. "
            "It must take a list of texts, or a tensor of images, and give (rows, features)."
        ) from failures[0]

    @property
    def name(self) -> str:
        return type(self.module).__name__

    def __repr__(self) -> str:
        """It is part of a checkpoint's identity, so it goes by the weights."""
        return f"ModuleEncoder({self.name}, {digest(self.module.state_dict()).hex()[:16]}, {self.size})"

    def __call__(
        self, items: Any, device: Any = "cpu", ranks: Ranks | None = None, progress: bool = False
    ) -> np.ndarray:
        """An embedding for each item, (n, width)."""
        ranks = ranks or Ranks()
        module = self.module if torch.device(device).type == "cpu" else frozen_copy(self.module, device)

        def work(rows: np.ndarray) -> np.ndarray:
            parts = []
            quiet = not progress or ranks.rank > 0
            with progress_bar(
                total=len(rows), desc="Encoding", unit="row", disable=quiet, leave=False
            ) as bar:
                for start in range(0, len(rows), _BATCH):
                    batch = take(items, rows[start : start + _BATCH])
                    parts.append(self.features(module, batch, device))
                    if len(parts) % _BATCHES_ON_THE_DEVICE == 0:
                        parts = [each.cpu() for each in parts]
                    bar.update(len(batch))
            return (
                torch.cat([each.cpu() for each in parts]).numpy() if parts else np.zeros((0, 0), np.float32)
            )

        return ranks.gather(work, np.arange(len(items)))

    def features(self, module: Any, batch: Any, device: Any) -> torch.Tensor:
        """What a copy of the ``module`` on this device makes of one batch."""
        with evaluating([module]):
            if self.layout == _SENTENCES:
                return module(to_device(module.preprocess(batch), device))["sentence_embedding"]
            found = flat_features(module(to_device(self._inputs(batch), device))).float()
        if len(found) != len(batch):
            raise InputError(f"it gives {len(found)} rows for {len(batch)}")
        return found

    def _inputs(self, batch: Any) -> Any:
        if self.kind == TEXT:
            return batch
        if self.layout == _RGB:
            return image_tensor(batch, self.size).contiguous()
        images = torch.stack([torch.tensor(as_array(each), device="cpu") for each in batch])
        images = images.float() / (255 if images.dtype == torch.uint8 else 1)
        return images if self.layout == _AS_GIVEN else channels_first(images)


def _forms(module: nn.Module, kind: str, sample: Any) -> Iterator[tuple[str, int | None]]:
    """The layouts and sizes to try, from that which changes the rows least."""
    if kind == TEXT:
        is_sentences = any(cls.__name__ == "SentenceTransformer" for cls in type(module).__mro__)
        yield (_SENTENCES if is_sentences else _AS_GIVEN), None
        return
    if all(is_array(each) and each.shape == sample[0].shape for each in sample):
        yield from ((layout, None) for layout in (_CHANNELS_FIRST, _AS_GIVEN, _RGB))
    else:
        sides = {side for each in sample for side in open_image(each).size}
        if len(sides) == 1 and (side := sides.pop()) < _USUAL_SIDE:
            yield _RGB, side
    yield _RGB, _USUAL_SIDE
