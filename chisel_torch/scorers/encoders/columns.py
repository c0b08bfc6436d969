"""Turn a study's texts and images into table columns."""

import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from chisel_torch.columns.values import IMAGE, TEXT
from chisel_torch.core.ranks import Ranks
from chisel_torch.data.batches import take
from chisel_torch.data.covariates import OTHER, Schema, media_column
from chisel_torch.data.images import THUMBNAIL_MARK, thumbnails
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.clusters import VIEW_MARK
from chisel_torch.scorers.encoders.encoder import DEFAULT_IMAGE, DEFAULT_TEXT, Encoder, check_repeats
from chisel_torch.scorers.encoders.own import ModuleEncoder
from chisel_torch.scorers.encoders.pretrained import PLAIN
from chisel_torch.scorers.encoders.views import Appearance, Gradients, View
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.storage.checkpoints import SavedEncoding
from chisel_torch.storage.records import stored

#: Enough rows to show that a view depends on the rest of its batch.
_CHECKED_ROWS = 4
_SAVED = ContextVar("saved_encoding", default=SavedEncoding())  # noqa: B039

#: An encoder as a user may name it.
Given = Encoder | nn.Module | str | None
#: One of those, or a list of them and of views.
Several = Given | View | Sequence[Given | View]
Embedder = Encoder | ModuleEncoder | View


@stored("study encoder")
@dataclass(frozen=True)
class StudyEncoder(Frozen):
    """Replaces each text or image column by columns named ``name::0``, ``name::1`` and so on.

    Covariates that are not a frame have the one name "text" or "image".

    Attributes:
        thumbnail: in a run of format 2 or 3, the side of a grey thumbnail that follows an image's embedding.
        views: for each column, any further encoders and views. The first gives ``name::view 1::0`` and so on.
    """

    encoders: dict[Hashable, Any]
    thumbnail: int = 0
    views: dict[Hashable, tuple[Embedder, ...]] = field(default_factory=dict)

    def __call__(self, x: Any, **options: Any) -> pd.DataFrame:
        framed = isinstance(x, pd.DataFrame)
        blocks = [x.drop(columns=list(self.encoders)).reset_index(drop=True)] if framed else []
        for name, encoder in self.encoders.items():
            parts = {"::": encoder}
            parts |= {f"{VIEW_MARK}{k}::": each for k, each in enumerate(self.views.get(name, ()), 1)}
            if self.thumbnail and encoder.kind == IMAGE:
                parts[THUMBNAIL_MARK] = _Thumbnail(self.thumbnail)
            for mark, each in parts.items():
                values = each(media_column(x, name), **options)
                names = [f"{name}{mark}{j}" for j in range(values.shape[1])]
                blocks.append(pd.DataFrame(values, columns=names, copy=False))
        return pd.concat(blocks, axis=1)

    def on_device(self, device: Any) -> Any:
        return partial(self, device=device)


@dataclass(frozen=True)
class _Thumbnail(View):
    side: int

    def features(self, items: Any) -> np.ndarray:
        return thumbnails(items, self.side)


@contextmanager
def encoding_as(saved: SavedEncoding) -> Iterator[None]:
    """Encode as for the embeddings that a checkpoint's cuts were made on."""
    token = _SAVED.set(saved)
    try:
        yield
    finally:
        _SAVED.reset(token)


def encode(
    study: Study,
    text: Several = None,
    image: Several = None,
    *,
    hardware: Hardware | None = None,
    progress: bool = False,
) -> Study:
    """Embed a study's texts and images once, so that any scorer of tables can learn on top.

    A region of the encoded study still takes texts and images. A plain table is returned as it is.

    Args:
        study: the data.
        text: the pretrained model for texts, by name or folder; a module of your own; or a list of several.
        image: the same for images.
        hardware: where they run.
        progress: show a progress bar.
    """
    return encode_columns(study, text, image, hardware or Hardware(), progress, with_views=False)


def media_of(schema: Schema, named_encoder: bool) -> dict[Hashable, str]:
    """``Schema.media``. An array that might be a series is taken for images only if an encoder is named."""
    might_be_images = schema.content == OTHER and len(schema.shape) in (2, 3)
    return {IMAGE: IMAGE} if might_be_images and named_encoder else schema.media


def encode_columns(
    study: Study, text: Several, image: Several, hardware: Hardware, progress: bool, with_views: bool
) -> Study:
    """As ``encode``. With views, those of an image's pixels follow its embedding."""
    encoder = study_encoder(study, text, image, hardware, with_views)
    return study if encoder is None else encoded_by(study, encoder, hardware, progress)


def study_encoder(
    study: Study, text: Several, image: Several, hardware: Hardware, with_views: bool
) -> StudyEncoder | None:
    """What embeds the texts and images of the study, or None if it has none."""
    saved = _SAVED.get()
    media = media_of(study.schema, image is not None or saved.plain)
    if not media:
        return None
    chosen = {TEXT: _listed(text, DEFAULT_TEXT), IMAGE: _listed(image, DEFAULT_IMAGE)}
    if with_views and saved.with_views:
        kinds = set(map(type, chosen[IMAGE]))
        chosen[IMAGE] += [each for each in (Gradients(), Appearance()) if type(each) not in kinds]
    of_columns = {
        name: [_embedder(given, kind, study, name, hardware) for given in chosen[kind]]
        for name, kind in media.items()
    }
    views = {name: tuple(each[1:]) for name, each in of_columns.items() if len(each) > 1}
    return StudyEncoder({name: each[0] for name, each in of_columns.items()}, saved.thumbnail, views)


def _listed(given: Several, default: str) -> list[Given | View]:
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if not listed:
        raise InputError("The list of encoders is empty. Name one, or leave it out for the default.")
    return [default if each is None else each for each in listed]  # type: ignore[misc]


def _embedder(given: Given | View, kind: str, study: Study, name: Hashable, hardware: Hardware) -> Embedder:
    """What a user has given, as it embeds the study's column of this ``name``."""
    items = media_column(study.x, name)
    if isinstance(given, nn.Module):
        return ModuleEncoder.of(given, kind, items, hardware.fabric().device)
    if isinstance(given, View):
        some = np.arange(min(len(items), _CHECKED_ROWS))
        together, alone = (torch.from_numpy(given(take(items, rows))) for rows in (some, some[-2:]))
        check_repeats(together[-2:], alone, repr(given))
        return given
    if not isinstance(given, Encoder | str | os.PathLike):
        raise InputError(f"An encoder is a name, a folder, a module or a scorers.View, not {given!r}.")
    schema = study.schema
    side = max(schema.shape) if schema.form != "frame" and schema.shape else None
    encoder = given if isinstance(given, Encoder) else Encoder(str(given))
    return (replace(encoder, recipe=PLAIN) if _SAVED.get().plain else encoder).pinned(kind, side)


def encoded_by(
    study: Study, encoder: Callable[..., pd.DataFrame], hardware: Hardware, progress: bool
) -> Study:
    """The study after this ``encoder``, whose work any ranks share."""
    fabric = hardware.fabric()
    ranks = Ranks()
    if fabric.world_size > 1:
        ranks.join()
    return study.encoded(encoder, encoder(study.x, device=fabric.device, ranks=ranks, progress=progress))
