"""Frozen pretrained encoders, which turn texts and images into table columns."""

import hashlib
import os
import sqlite3
import warnings
from collections.abc import Hashable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from chisel_torch.core.freezing import Frozen, evaluating
from chisel_torch.core.rows import to_device
from chisel_torch.core.team import Team
from chisel_torch.data.covariates import IMAGE, TEXT, take
from chisel_torch.data.digest import digest
from chisel_torch.data.images import image_tensor, open_image
from chisel_torch.data.study import Study
from chisel_torch.errors import ChiselWarning, InputError, require
from chisel_torch.scorers.hardware import Hardware

DEFAULT_TEXT = "intfloat/e5-small-v2"
DEFAULT_IMAGE = "facebook/dinov2-small"
_BATCH, _CHUNK = 32, 512
_LARGEST_SIDE, _PATCH = 224, 14


@dataclass(frozen=True)
class Backbone:
    """A loaded model, and what its inputs need. It is shared, so it is never trained in place."""

    model: Any
    revision: str
    tokenizer: Any = None
    mean: Any = 0.5
    std: Any = 0.5

    def inputs(self, items: Any, size: int | None) -> dict[str, torch.Tensor]:
        if self.tokenizer is None:
            mean, std = (torch.tensor(value).reshape(-1, 1, 1) for value in (self.mean, self.std))
            return {"pixel_values": (image_tensor(items, size) - mean) / std}
        return dict(
            self.tokenizer(
                items, padding=True, truncation=True, max_length=self.most_tokens, return_tensors="pt"
            )
        )

    @property
    def most_tokens(self) -> int:
        return min(self.tokenizer.model_max_length, 512)

    def pool(self, output: Any, inputs: dict[str, torch.Tensor]) -> torch.Tensor:
        hidden = output.last_hidden_state
        if self.tokenizer is not None:
            present = inputs["attention_mask"][..., None]
            return (hidden * present).sum(1) / present.sum(1).clamp(min=1)
        return hidden.mean((2, 3)) if hidden.ndim == 4 else hidden[:, 0]


_LOADED: dict[tuple[str, str | None], Backbone] = {}


def load_backbone(name: str, revision: str | None) -> Backbone:
    """A model from the hub or a folder, loaded once in a process."""
    if (name, revision) not in _LOADED:
        backbone = _read_backbone(name, revision)
        _LOADED[name, revision] = _LOADED.setdefault((name, backbone.revision), backbone)
    return _LOADED[name, revision]


def _read_backbone(name: str, revision: str | None) -> Backbone:
    """Only safetensors weights are read, and no code of the model's own is run."""
    transformers = require("transformers", "encoders", "A pretrained encoder")
    local = Path(name).is_dir()
    options = {} if local else {"revision": revision}
    try:
        with torch.random.fork_rng([]):
            model = transformers.AutoModel.from_pretrained(
                name, use_safetensors=True, dtype=torch.float32, **options
            )
        model = model.eval().requires_grad_(False)
        config = transformers.utils.cached_file(name, "config.json", **options)
        found = (
            digest(sorted(Path(name).glob("*.safetensors"))).hex()[:40] if local else Path(config).parent.name
        )
        if revision not in (None, found) and local:
            raise InputError(
                f"The encoder in {name} has changed since the region was made. Restore its weights."
            )
        if model.main_input_name != "pixel_values":
            return Backbone(model, found, transformers.AutoTokenizer.from_pretrained(name, **options))
        settings, _ = transformers.ImageProcessingMixin.get_image_processor_dict(name, **options)
        return Backbone(model, found, None, settings.get("image_mean", 0.5), settings.get("image_std", 0.5))
    except OSError as error:
        raise InputError(
            f"The encoder {name!r} cannot be loaded. Give a hub name or a folder: {error}"
        ) from error


@dataclass(frozen=True)
class Encoder(Frozen):
    """A pretrained model of texts or images, by its hub name or folder.

    Args:
        revision: the commit to load. It is filled in when the encoder is first used.
        size: the side in pixels that images are resized to; by default 224, or less for small images.
        cache: keep embeddings on disk, in ``$CHISEL_CACHE`` or ``~/.cache/chisel_torch``.
    """

    name: str
    revision: str | None = None
    size: int | None = None
    cache: bool = field(default=True, repr=False)

    @property
    def backbone(self) -> Backbone:
        return load_backbone(self.name, self.revision)

    def pinned(self, kind: str, side: int | None = None) -> "Encoder":
        """This encoder with its revision and image size settled. ``side`` is that of fixed-size arrays."""
        backbone = self.backbone
        if (backbone.tokenizer is not None) != (kind == TEXT):
            raise InputError(f"The encoder {self.name!r} is not a model of {kind}s. Choose one that is.")
        name = str(Path(self.name).resolve()) if Path(self.name).is_dir() else self.name
        size = self.size
        if kind == IMAGE and size is None:
            any_size = backbone.model.config.model_type in ("dinov2", "resnet", "convnext")
            native = (
                _LARGEST_SIDE if any_size else getattr(backbone.model.config, "image_size", _LARGEST_SIDE)
            )
            size = min(native, max(4, round(4 * side / _PATCH)) * _PATCH) if side and any_size else native
        return replace(self, name=name, revision=backbone.revision, size=size)

    def __call__(
        self, items: Any, device: Any = "cpu", team: Team | None = None, progress: bool = False
    ) -> np.ndarray:
        """An embedding for each item, (n, width). Items are read a chunk at a time."""
        team = team or Team()
        bar = tqdm(
            total=len(items) // team.size,
            desc="Encoding",
            unit="row",
            disable=not progress or team.rank > 0,
            leave=False,
        )
        too_long = 0

        def work(rows: np.ndarray) -> np.ndarray:
            nonlocal too_long
            out = np.zeros((0, 0), dtype=np.float32)
            step = _CHUNK if self.backbone.tokenizer else _BATCH
            with bar, closing(self._open_cache()) as cache:
                for start in range(0, len(rows), step):
                    chunk = take(items, rows[start : start + step])
                    vectors, over = self._embed(chunk, cache, device)
                    out = out if len(out) else np.empty((len(rows), vectors.shape[1]), dtype=np.float32)
                    out[start : start + len(vectors)] = vectors
                    too_long += over
                    bar.update(len(vectors))
            return out

        try:
            embeddings = team.gather(work, np.arange(len(items)))
        finally:
            self.backbone.model.cpu()
        if too_long:
            message = (
                f"{too_long} text(s) run past {self.backbone.most_tokens} tokens, and are truncated there."
            )
            warnings.warn(message, ChiselWarning, stacklevel=2)
        return embeddings

    def _embed(self, chunk: Any, cache: sqlite3.Connection, device: Any) -> tuple[np.ndarray, int]:
        backbone, too_long = self.backbone, 0
        if backbone.tokenizer is None:
            chunk = [Path(item) if isinstance(item, str) else item for item in chunk]
            for path in (item for item in chunk if isinstance(item, Path) and not item.is_file()):
                open_image(path)
            lengths = [0] * len(chunk)
        else:
            lengths = [
                len(ids)
                for ids in backbone.tokenizer(chunk, truncation=True, max_length=backbone.most_tokens + 1)[
                    "input_ids"
                ]
            ]
            too_long = sum(length > backbone.most_tokens for length in lengths)
        keys = [
            hashlib.sha256(f"1 {backbone.revision} {self.size}".encode() + digest(item)).digest()
            for item in chunk
        ]
        known = dict(cache.execute(f"SELECT * FROM vectors WHERE key IN ({','.join('?' * len(keys))})", keys))
        # Texts of like length share a batch, which saves padding.
        new = sorted(
            {key: i for i, key in enumerate(keys) if key not in known}.values(), key=lengths.__getitem__
        )
        for start in range(0, len(new), _BATCH):
            some = new[start : start + _BATCH]
            inputs = to_device(backbone.inputs([chunk[i] for i in some], self.size), device)
            with evaluating([]):
                vectors = backbone.pool(backbone.model.to(device)(**inputs), inputs).cpu().numpy()
            known |= {keys[i]: vector.tobytes() for i, vector in zip(some, vectors, strict=True)}
        if self.cache:
            with cache:
                cache.executemany(
                    "INSERT OR IGNORE INTO vectors VALUES (?, ?)", [(keys[i], known[keys[i]]) for i in new]
                )
        return np.stack([np.frombuffer(known[key], dtype=np.float32) for key in keys]), too_long

    def _open_cache(self) -> sqlite3.Connection:
        folder = Path(os.environ.get("CHISEL_CACHE") or Path.home() / ".cache" / "chisel_torch")
        try:
            if self.cache:
                folder.mkdir(parents=True, exist_ok=True)
            cache = sqlite3.connect(folder / "embeddings.sqlite" if self.cache else ":memory:", timeout=60)
            cache.execute("CREATE TABLE IF NOT EXISTS vectors (key BLOB PRIMARY KEY, vector BLOB)")
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"The embedding cache in {folder} cannot be used: {error}. Delete it, or set CHISEL_CACHE."
            ) from error
        return cache


@dataclass(frozen=True)
class StudyEncoder(Frozen):
    """Replaces each text or image column by columns named ``name::0``, ``name::1`` and so on.

    Covariates that are not a frame have the one name "text" or "image".
    """

    encoders: dict[Hashable, Encoder]

    def __call__(self, x: Any, **options: Any) -> pd.DataFrame:
        framed = isinstance(x, pd.DataFrame)
        blocks = [x.drop(columns=list(self.encoders)).reset_index(drop=True)] if framed else []
        for name, encoder in self.encoders.items():
            vectors = encoder(media_column(x, name) if framed else x, **options)
            blocks.append(
                pd.DataFrame(vectors, columns=[f"{name}::{j}" for j in range(vectors.shape[1])], copy=False)
            )
        return pd.concat(blocks, axis=1)


def media_column(x: pd.DataFrame, name: Hashable) -> Sequence[Any]:
    """A text or image column as a list. Missing text is empty."""
    return [item if isinstance(item, os.PathLike) else "" if pd.isna(item) else str(item) for item in x[name]]


def encode(
    study: Study,
    text: Encoder | str | None = None,
    image: Encoder | str | None = None,
    *,
    hardware: Hardware | None = None,
    progress: bool = False,
) -> Study:
    """Embed a study's texts and images once, so that any scorer of tables can learn on top.

    A region of the encoded study still takes texts and images. A plain table is returned as it is.
    """
    schema = study.schema
    media = {name: kind for name, kind in schema.kinds.items() if kind in (TEXT, IMAGE)}
    if schema.content in (TEXT, IMAGE):
        media = {schema.content: schema.content}
    if not media:
        return study
    chosen = {TEXT: text or DEFAULT_TEXT, IMAGE: image or DEFAULT_IMAGE}
    side = max(schema.shape) if schema.content == IMAGE and schema.shape else None
    encoders = {}
    for name, kind in media.items():
        given = chosen[kind]
        encoders[name] = (given if isinstance(given, Encoder) else Encoder(str(given))).pinned(kind, side)
    fabric, team = (hardware or Hardware()).fabric(), Team()
    if fabric.world_size > 1:
        team.join()
    encoder = StudyEncoder(encoders)
    return study.encoded(encoder, encoder(study.x, device=fabric.device, team=team, progress=progress))
