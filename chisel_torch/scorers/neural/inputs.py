"""Covariates as a network's input."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from chisel_torch.columns.values import IMAGE, NUMBER, TEXT
from chisel_torch.core.rows import Rows
from chisel_torch.data.batches import as_array, as_tensor
from chisel_torch.data.containers import Collated
from chisel_torch.data.covariates import Schema, media_column
from chisel_torch.data.images import image_batch, image_tensor
from chisel_torch.data.tabulate import NO_CLIP, Tabulator
from chisel_torch.storage.records import stored

#: The side that image files are resized to, unless another is asked for.
_IMAGE_SIZE = 64


@stored("by column")
@dataclass(frozen=True)
class ByColumn:
    """A frame as a dict. A number is (rows,), a vector (rows, entries), and a category is one-hot.

    Attributes:
        tabulator: of the columns that are no texts or images.
        media: the kind of each of the others.
    """

    tabulator: Tabulator | None
    media: dict[Hashable, str]

    @classmethod
    def fit(cls, rows: Rows, schema: Schema, standardize: bool) -> "ByColumn":
        kinds = {name: kind for name, kind in schema.kinds.items() if name not in schema.media}
        if not kinds:
            return cls(None, schema.media)
        tabulator = Tabulator.fit(rows.x, Schema.of_kinds(kinds), as_given=True)
        scaled = np.arange(len(tabulator.centre)) < tabulator.n_numeric * standardize
        centre = np.where(scaled, tabulator.centre, 0.0)
        return cls(
            replace(tabulator, centre=centre, scale=np.where(scaled, tabulator.scale, 1.0)), schema.media
        )

    def __call__(self, x: Any, image_size: int | None) -> dict[Hashable, Any]:
        batch: dict[Hashable, Any] = {} if self.tabulator is None else _columns(self.tabulator, x)
        for name, kind in self.media.items():
            items = media_column(x, name)
            batch[name] = image_tensor(items, image_size).contiguous() if kind == IMAGE else items
        return {name: batch[name] for name in dict.fromkeys(map(_vector_of, x.columns))}


def _vector_of(name: Hashable) -> Hashable:
    """The name of a column before any vectors in it were spread over several."""
    entry = re.fullmatch(r"(.*)::\d+", name, re.DOTALL) if isinstance(name, str) else None
    return entry[1] if entry else name


def _columns(tabulator: Tabulator, x: Any) -> dict[Hashable, torch.Tensor]:
    z = torch.from_numpy(tabulator(x, NO_CLIP))
    places: dict[Hashable, list[int]] = {}
    for place, name in enumerate(tabulator.columns or ()):
        places.setdefault(_vector_of(name), []).append(place)
    batch = {name: z[:, some[0]] if name in x else z[:, some] for name, some in places.items()}
    widths = [len(kept) for kept in tabulator.levels.values()]
    one_hot = z[:, z.shape[1] - sum(widths) :].split(widths, 1) if widths else ()
    return batch | dict(zip(tabulator.levels, one_hot, strict=True))


@stored("inputs")
@dataclass(frozen=True)
class Inputs:
    """A fixed recipe. With no field set, numbers become float32 and anything else is passed on."""

    tabulator: Tabulator | None = None
    image_size: int | None = None
    #: The one text or image column of a frame that has no other.
    column: Any = None
    #: Whole numbers stay as they are, for ``nn.Embedding``.
    tokens: bool = False
    by_column: ByColumn | None = None

    @classmethod
    def candidates(
        cls, rows: Rows, schema: Schema, standardize: bool, image_size: int | None, as_given: bool
    ) -> Iterator["Inputs"]:
        """The forms that a network may have been written for, from the usual one down."""
        if schema.media and len(schema.kinds) > 1:
            yield cls(image_size=image_size or _IMAGE_SIZE, by_column=ByColumn.fit(rows, schema, standardize))
            yield cls()
            return
        yield cls.fit(rows, schema, standardize, image_size, as_given)
        if are_tokens(rows[:1].x):
            yield cls(tokens=True)
        if schema.kinds:
            as_they_are = ByColumn.fit(rows, schema, standardize=False)
            yield cls(image_size=image_size or _IMAGE_SIZE, by_column=as_they_are)

    @classmethod
    def fit(
        cls, rows: Rows, schema: Schema, standardize: bool, image_size: int | None, as_given: bool
    ) -> "Inputs":
        kinds = set(schema.kinds.values())
        if schema.is_table:
            return cls(
                Tabulator.fit(rows.x, schema, as_given=as_given) if standardize or kinds - {NUMBER} else None
            )
        column = next(iter(schema.kinds)) if len(schema.kinds) == 1 and kinds <= {TEXT, IMAGE} else None
        if (schema.content == IMAGE and not schema.shape) or (column is not None and kinds == {IMAGE}):
            image_size = image_size or _IMAGE_SIZE
        return cls(None, image_size, column)

    def __call__(self, x: Any) -> Any:
        if self.by_column is not None:
            return self.by_column(x, self.image_size)
        if self.tokens:
            return torch.tensor(as_array(x), device="cpu").long()
        if self.tabulator is not None:
            return torch.from_numpy(self.tabulator(x))
        if self.column is not None:
            x = media_column(x, self.column)
        if self.image_size and not isinstance(x, Collated):
            return image_tensor(x, self.image_size).contiguous()
        if isinstance(x, np.ndarray | torch.Tensor) and x.ndim > 2 and x.dtype in (np.uint8, torch.uint8):
            return as_tensor(x) / 255
        return as_tensor(x)

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        """The same of an array's rows, by operations that ``torch.export`` can trace."""
        if self.tokens:
            return x.long()
        if self.tabulator is not None:
            return self.tabulator.on_tensors(x)
        if self.image_size:
            return image_batch(x, self.image_size).contiguous()
        return x.float() / (255 if x.ndim > 2 and x.dtype == torch.uint8 else 1)


def are_tokens(x: Any) -> bool:
    """Whether covariates are whole numbers that could index an embedding."""
    if isinstance(x, torch.Tensor) and x.is_floating_point():
        return False
    return isinstance(x, np.ndarray | torch.Tensor) and as_array(x).dtype.kind in "iu"
