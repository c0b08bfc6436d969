"""Turn a study's texts and images into table columns."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from chisel_torch.columns.values import IMAGE, TEXT
from chisel_torch.core.ranks import Ranks
from chisel_torch.data.batches import take
from chisel_torch.data.covariates import OTHER, Schema, media_column
from chisel_torch.data.images import THUMBNAIL_MARK, thumbnails
from chisel_torch.data.study import Study
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.encoders.encoder import DEFAULT_IMAGE, DEFAULT_TEXT, Encoder
from chisel_torch.scorers.encoders.own import ModuleEncoder
from chisel_torch.scorers.encoders.pretrained import PLAIN
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.storage.records import stored

#: Enough to show an image's layout, which pretrained encoders are made to ignore.
_THUMBNAIL_SIDE = 14
#: Images are decoded so many at a time, which bounds the memory.
_IMAGES_AT_ONCE = 32
_ALL_PLAIN = ContextVar("all_plain", default=False)

#: An encoder as a user may name it.
Given = Encoder | nn.Module | str | None


@stored("study encoder")
@dataclass(frozen=True)
class StudyEncoder(Frozen):
    """Replaces each text or image column by columns named ``name::0``, ``name::1`` and so on.

    Covariates that are not a frame have the one name "text" or "image".

    Attributes:
        thumbnail: the side of a grey thumbnail whose pixels follow an image's embedding, or 0 for none.
    """

    encoders: dict[Hashable, Encoder | ModuleEncoder]
    thumbnail: int = 0

    def __call__(self, x: Any, **options: Any) -> pd.DataFrame:
        framed = isinstance(x, pd.DataFrame)
        blocks = [x.drop(columns=list(self.encoders)).reset_index(drop=True)] if framed else []
        for name, encoder in self.encoders.items():
            items = media_column(x, name)
            parts = {"::": encoder(items, **options)}
            if self.thumbnail and encoder.kind == IMAGE:
                chunks = np.array_split(np.arange(len(items)), -(-len(items) // _IMAGES_AT_ONCE))
                parts[THUMBNAIL_MARK] = np.concatenate(
                    [thumbnails(take(items, rows), self.thumbnail) for rows in chunks]
                )
            for mark, values in parts.items():
                blocks.append(
                    pd.DataFrame(
                        values, columns=[f"{name}{mark}{j}" for j in range(values.shape[1])], copy=False
                    )
                )
        return pd.concat(blocks, axis=1)

    def on_device(self, device: Any) -> Any:
        return partial(self, device=device)


@contextmanager
def plain_recipes(wanted: bool) -> Iterator[None]:
    """Encode by the plain recipe, if a checkpoint's cuts were made on such embeddings."""
    token = _ALL_PLAIN.set(wanted)
    try:
        yield
    finally:
        _ALL_PLAIN.reset(token)


def encode(
    study: Study,
    text: Given = None,
    image: Given = None,
    *,
    hardware: Hardware | None = None,
    progress: bool = False,
) -> Study:
    """Embed a study's texts and images once, so that any scorer of tables can learn on top.

    A region of the encoded study still takes texts and images. A plain table is returned as it is.

    Args:
        study: the data.
        text: the pretrained model for texts, by name or folder; or a module of your own.
        image: the same for images.
        hardware: where they run.
        progress: show a progress bar.
    """
    return encode_columns(study, text, image, hardware or Hardware(), progress, with_thumbnails=False)


def media_of(schema: Schema, named_encoder: bool) -> dict[Hashable, str]:
    """``Schema.media``. An array that might be a series is taken for images only if an encoder is named."""
    might_be_images = schema.content == OTHER and len(schema.shape) in (2, 3)
    return {IMAGE: IMAGE} if might_be_images and named_encoder else schema.media


def encode_columns(
    study: Study,
    text: Given,
    image: Given,
    hardware: Hardware,
    progress: bool,
    with_thumbnails: bool,
) -> Study:
    """As ``encode``. With thumbnails, an image's pixels follow its embedding."""
    encoder = study_encoder(study, text, image, with_thumbnails)
    return study if encoder is None else encoded_by(study, encoder, hardware, progress)


def study_encoder(study: Study, text: Given, image: Given, with_thumbnails: bool) -> StudyEncoder | None:
    """What embeds the texts and images of the study, or None if it has none."""
    schema = study.schema
    media = media_of(schema, image is not None or _ALL_PLAIN.get())
    if not media:
        return None
    chosen = {TEXT: DEFAULT_TEXT if text is None else text, IMAGE: DEFAULT_IMAGE if image is None else image}
    side = max(schema.shape) if schema.form != "frame" and schema.shape else None
    encoders: dict[Hashable, Encoder | ModuleEncoder] = {}
    for name, kind in media.items():
        given = chosen[kind]
        if isinstance(given, nn.Module):
            encoders[name] = ModuleEncoder.of(given, kind, media_column(study.x, name))
            continue
        each = given if isinstance(given, Encoder) else Encoder(str(given))
        encoders[name] = (replace(each, recipe=PLAIN) if _ALL_PLAIN.get() else each).pinned(kind, side)
    plain = all(isinstance(each, Encoder) and each.recipe == PLAIN for each in encoders.values())
    return StudyEncoder(encoders, _THUMBNAIL_SIDE if with_thumbnails and not plain else 0)


def encoded_by(
    study: Study, encoder: Callable[..., pd.DataFrame], hardware: Hardware, progress: bool
) -> Study:
    """The study after this ``encoder``, whose work any ranks share."""
    fabric = hardware.fabric()
    ranks = Ranks()
    if fabric.world_size > 1:
        ranks.join()
    return study.encoded(encoder, encoder(study.x, device=fabric.device, ranks=ranks, progress=progress))
