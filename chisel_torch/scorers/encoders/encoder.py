"""A frozen pretrained encoder, which embeds each text or image once."""

import warnings
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from chisel_torch.columns.values import IMAGE, TEXT
from chisel_torch.core.ranks import Ranks
from chisel_torch.data.batches import as_array, is_array, take
from chisel_torch.data.images import open_image
from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselWarning, InputError, warn
from chisel_torch.results.precision import evaluating
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.encoders.cache import Cache, cache_key
from chisel_torch.scorers.encoders.pretrained import OWN, PLAIN, Backbone, load_backbone
from chisel_torch.storage.records import stored

DEFAULT_TEXT = "intfloat/e5-small-v2"
DEFAULT_IMAGE = "facebook/dinov2-small"
#: A batch of this size fits a small accelerator.
_BATCH = 32
#: Texts are sorted by length among so many, which saves padding.
_CHUNK = 512
#: A Dataset's images are held so many at a time.
_CHUNK_OF_IMAGES = 128
#: A small image is enlarged this many times, so that each patch holds only a detail.
_ENLARGEMENT = 4
#: The side of a patch of the default encoder. A size is a whole number of them.
_PATCH = 14
#: More than float32 can move an embedding by, as a share of its largest entry.
_ROUNDING = 1e-3
#: Resizing can take a pixel this far out of its range.
_OVERSHOOT = 0.15


@stored("encoder")
@dataclass(frozen=True)
class Encoder(Frozen):
    """A pretrained model of texts or images, by its hub name or folder.

    Args:
        name: the model's name on Hugging Face, or its folder.
        revision: the commit to load. It is filled in when the encoder is first used.
        size: the side in pixels that images are resized to; by default 224, or less for small images.
        cache: keep embeddings on disk, in ``$CHISEL_CACHE`` or ``~/.cache/chisel_torch``.
        recipe: ``"own"`` for the model's own pooling, prefix and length. ``"plain"`` is one recipe for all
            models: the mean of up to 512 tokens, or an image's first token.
        prefix: what goes before each text; by default, what the recipe asks for.
    """

    name: str
    revision: str | None = None
    size: int | None = None
    cache: bool = field(default=True, repr=False)
    recipe: str = OWN
    prefix: str | None = None

    def __post_init__(self) -> None:
        if self.recipe not in (OWN, PLAIN):
            raise InputError(f"An encoder's recipe is {OWN!r} or {PLAIN!r}, not {self.recipe!r}.")

    @property
    def backbone(self) -> Backbone:
        return load_backbone(self.name, self.revision, self.recipe)

    @property
    def kind(self) -> str:
        """What it reads: "text" or "image"."""
        return IMAGE if self.backbone.tokenizer is None else TEXT

    def pinned(self, kind: str, side: int | None = None) -> "Encoder":
        """This encoder with its revision, prefix and size settled. ``side`` is that of image arrays.

        Args:
            kind: "text" or "image".
        """
        backbone = self.backbone
        if self.kind != kind:
            raise InputError(f"The encoder {self.name!r} is not a model of {kind}s. Choose one that is.")
        name = str(Path(self.name).resolve()) if Path(self.name).is_dir() else self.name
        size = self.size
        if kind == IMAGE and size is None:
            size = backbone.side
            if side and backbone.any_size:
                size = min(size, max(4, round(_ENLARGEMENT * side / _PATCH)) * _PATCH)
        prefix = backbone.prefix(name) if self.prefix is None else self.prefix
        return replace(self, name=name, revision=backbone.revision, size=size, prefix=prefix)

    def __call__(
        self, items: Any, device: Any = "cpu", ranks: Ranks | None = None, progress: bool = False
    ) -> np.ndarray:
        """An embedding for each item, (n, width). Items are read a chunk at a time."""
        ranks = ranks or Ranks()
        bar = progress_bar(
            total=len(items) // ranks.size,
            desc="Encoding",
            unit="row",
            disable=not progress or ranks.rank > 0,
            leave=False,
        )
        too_long = 0
        if self.kind == IMAGE and len(items):
            _warn_unless_pixels(take(items, np.arange(min(len(items), _BATCH))), self.name)

        def work(rows: np.ndarray) -> np.ndarray:
            nonlocal too_long
            out = np.zeros((0, 0), dtype=np.float32)
            step = _CHUNK if self.backbone.tokenizer else _CHUNK_OF_IMAGES
            with bar, closing(Cache(self.cache)) as cache:
                for start in range(0, len(rows), step):
                    chunk = take(items, rows[start : start + step])
                    vectors, over = self._embed(chunk, cache, device, check=not start)
                    out = out if len(out) else np.empty((len(rows), vectors.shape[1]), dtype=np.float32)
                    out[start : start + len(vectors)] = vectors
                    too_long += over
                    bar.update(len(vectors))
            return out

        try:
            embeddings = ranks.gather(work, np.arange(len(items)))
        finally:
            self.backbone.whole.cpu()
        if too_long:
            message = (
                f"{too_long} text(s) run past {self.backbone.most_tokens} tokens, and are truncated there."
            )
            warnings.warn(message, ChiselWarning, stacklevel=2)
        return embeddings

    def _embed(self, chunk: Any, cache: Cache, device: Any, check: bool) -> tuple[np.ndarray, int]:
        """The embeddings of some items, and how many are too long. With ``check``, some are made twice."""
        backbone = self.backbone
        prefix = self.prefix or ""
        too_long = 0
        if backbone.tokenizer is None:
            chunk = [Path(item) if isinstance(item, str) else item for item in chunk]
            for path in (item for item in chunk if isinstance(item, Path) and not item.is_file()):
                open_image(path)
            lengths = [0] * len(chunk)
        else:
            chunk = [backbone.shortened(text) for text in chunk]
            tokens = backbone.tokenizer(
                [prefix + text for text in chunk], truncation=True, max_length=backbone.most_tokens + 1
            )
            lengths = [len(ids) for ids in tokens["input_ids"]]
            too_long = sum(length > backbone.most_tokens for length in lengths)
        recipe = repr((backbone.revision, self.size, self.recipe, prefix))
        keys = [cache_key(item, recipe) for item in chunk]
        known = cache.get(keys)
        parts = []
        # Texts of like length share a batch, which saves padding.
        new = sorted(
            {key: i for i, key in enumerate(keys) if key not in known}.values(), key=lengths.__getitem__
        )
        for start in range(0, len(new), _BATCH):
            some = new[start : start + _BATCH]
            with evaluating():
                inputs = backbone.inputs([chunk[i] for i in some], self.size, prefix)
                vectors = backbone.embed(inputs, device, {})
                if check and not start:
                    first = tree_map_only(torch.Tensor, lambda part: part[:2], inputs)
                    check_repeats(vectors[:2], backbone.embed(first, device, {}), self.name)
            parts.append(vectors)
        # They come back at once, so that the host prepares each batch while the device works on the last.
        made = dict(zip((keys[i] for i in new), torch.cat(parts).cpu().numpy() if parts else (), strict=True))
        cache.put(made)
        known |= made
        return np.stack([known[key] for key in keys]), too_long


def check_repeats(first: torch.Tensor, again: torch.Tensor, name: str) -> None:
    """Refuse an encoder that gave the same rows two embeddings, as a region would then be left to chance."""
    if not (first - again).abs().max() <= _ROUNDING * first.abs().max():
        raise InputError(
            f"The encoder {name!r} does not give a row the same finite embedding twice. It may mask or drop "
            "parts at random, as ViT-MAE does, or depend on the rest of the batch. Choose another encoder."
        )


def _warn_unless_pixels(images: Any, name: str) -> None:
    arrays = [as_array(image) for image in images if is_array(image)]
    floats = [each for each in arrays if each.dtype.kind == "f"]
    if any(each.min() < -_OVERSHOOT or each.max() > 1 + _OVERSHOOT for each in floats):
        warn(
            f"The images have float values outside 0 to 1, so they may be normalized already. The encoder "
            f"{name!r} normalizes them itself, and will see them distorted. Pass them from 0 to 1, or pass "
            "your own module as image_encoder=, which gets them as they are."
        )
