"""A frozen pretrained encoder, which embeds each text or image once."""

import warnings
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from chisel_torch.core.ranks import Ranks
from chisel_torch.data.covariates import take
from chisel_torch.data.images import open_image
from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.files.values import IMAGE, TEXT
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
#: A small image is enlarged this many times, so that each patch holds only a detail.
_ENLARGEMENT = 4
#: The side of a patch of the default encoder. A size is a whole number of them.
_PATCH = 14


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

    def pinned(self, kind: str, side: int | None = None) -> "Encoder":
        """This encoder with its revision, prefix and size settled. ``side`` is that of image arrays.

        Args:
            kind: "text" or "image".
        """
        backbone = self.backbone
        if (backbone.tokenizer is not None) != (kind == TEXT):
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

        def work(rows: np.ndarray) -> np.ndarray:
            nonlocal too_long
            out = np.zeros((0, 0), dtype=np.float32)
            step = _CHUNK if self.backbone.tokenizer else _BATCH
            with bar, closing(Cache(self.cache)) as cache:
                for start in range(0, len(rows), step):
                    chunk = take(items, rows[start : start + step])
                    vectors, over = self._embed(chunk, cache, device)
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

    def _embed(self, chunk: Any, cache: Cache, device: Any) -> tuple[np.ndarray, int]:
        """The embeddings of some items, and how many of them are too long."""
        backbone = self.backbone
        prefix = self.prefix or ""
        too_long = 0
        if backbone.tokenizer is None:
            chunk = [Path(item) if isinstance(item, str) else item for item in chunk]
            for path in (item for item in chunk if isinstance(item, Path) and not item.is_file()):
                open_image(path)
            lengths = [0] * len(chunk)
        else:
            tokens = backbone.tokenizer(
                [prefix + text for text in chunk], truncation=True, max_length=backbone.most_tokens + 1
            )
            lengths = [len(ids) for ids in tokens["input_ids"]]
            too_long = sum(length > backbone.most_tokens for length in lengths)
        keys = [cache_key(item, repr((backbone.revision, self.size, self.recipe, prefix))) for item in chunk]
        known = cache.get(keys)
        made = dict[bytes, np.ndarray]()
        # Texts of like length share a batch, which saves padding.
        new = sorted(
            {key: i for i, key in enumerate(keys) if key not in known}.values(), key=lengths.__getitem__
        )
        for start in range(0, len(new), _BATCH):
            some = new[start : start + _BATCH]
            with evaluating():
                vectors = backbone.embed(
                    backbone.inputs([chunk[i] for i in some], self.size, prefix), device, {}
                )
            made |= zip((keys[i] for i in some), vectors.cpu().numpy(), strict=True)
        cache.put(made)
        known |= made
        return np.stack([known[key] for key in keys]), too_long
