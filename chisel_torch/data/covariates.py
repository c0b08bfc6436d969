"""Covariates in any form: what they hold, how to take rows of them, and how to match new rows to them."""

import os
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch
from PIL.Image import Image
from scipy.sparse import issparse
from torch.utils.data import DataLoader, IterableDataset

from chisel_torch import limits
from chisel_torch.columns.frames import as_pandas, holds_decimals
from chisel_torch.columns.records import describe
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import CATEGORY, IMAGE, NUMBER, TEXT, listed
from chisel_torch.data.batches import Selection, as_array, as_tensor, is_array, items_of, take, without_label
from chisel_torch.data.containers import ByKey, Loaded, SparseRows, as_table, is_hugging_face
from chisel_torch.data.entries import Path, Withheld
from chisel_torch.data.paths import IMAGE_SUFFIXES, opened
from chisel_torch.errors import InputError, refuse_all

TABLE = "table"
OTHER = "other"
#: An array with a shorter side is not taken for a greyscale image.
_LEAST_SIDE = 8
#: Enough of a Dataset's items to tell what they are.
_SOME_ITEMS = 32


@runtime_checkable
class _MapStyle(Protocol):
    """A container of rows that has a length, as a map-style Dataset does."""

    def __len__(self) -> int: ...

    def __getitem__(self, row: int) -> Any: ...


def normalize(x: Any) -> Any:
    """Covariates as a numeric array, a tensor, a DataFrame, a sparse array, a list or a Dataset."""
    x = as_pandas(x)
    if isinstance(x, np.ndarray) and x.dtype.names:
        x = pd.DataFrame(x)
    if isinstance(x, pd.Series):
        is_column = x.dtype.kind in "biufM" or holds_decimals(x) or x.dtype == "category"
        x = x.to_frame() if is_column else x.tolist()
    if isinstance(x, pd.DataFrame):
        if not x.columns.is_unique:
            repeated = listed(x.columns[x.columns.duplicated()])
            raise InputError(f"The covariate {repeated} appears twice. Give each column its own name.")
        return x
    if isinstance(x, torch.Tensor):
        return _of_a_tensor(x.detach())
    if issparse(x):
        return SparseRows.of(x)
    if isinstance(x, Mapping):
        return _of_a_dict(x)
    if isinstance(x, list | tuple) and len(x) and isinstance(x[0], int | float | list | tuple | np.number):
        x = x if any(isinstance(item, str) for item in x) else _stacked_if_even(x)
    if isinstance(x, np.ndarray) and x.dtype.kind not in "biuf":
        if x.ndim != 1:
            return pd.DataFrame(x).infer_objects()
        x = x.tolist()
    if isinstance(x, DataLoader):
        raise InputError(
            "A DataLoader gives its rows in an order of its own. Pass its dataset as the covariates, and any "
            "collate_fn and num_workers to scorers.NeuralScorer."
        )
    if isinstance(x, IterableDataset | Iterator):
        raise InputError(
            "These covariates are a stream, but a search reads rows by their position. Pass list(x), or a "
            "Dataset that has __getitem__ and __len__."
        )
    if isinstance(x, str) or not isinstance(x, _MapStyle):
        raise InputError(
            f"Covariates must be an array, a tensor, a DataFrame, a list, a dict or a map-style Dataset "
            f"with a length, not {type(x).__name__}."
        )
    if isinstance(x, list | tuple) and any(isinstance(item, str) for item in x):
        return ["" if pd.api.types.is_scalar(item) and pd.isna(item) else item for item in x]
    return x


def _of_a_tensor(x: torch.Tensor) -> Any:
    """A nested tensor is a list of ragged rows, and a sparse one is a sparse array."""
    x = x.float() if x.dtype == torch.bfloat16 else x
    if x.is_nested:
        return list(x.unbind())
    return x if x.layout == torch.strided else SparseRows.of_tensor(x)


def _of_a_dict(x: Mapping[Any, Any]) -> Any:
    """Columns of single values are a table. Tensors, and anything with more to a row, are for a network."""
    if is_hugging_face(x):
        raise InputError(f"These are several splits: {listed(x)}. Pass one of them.")
    rows = ByKey.of(x)
    parts = rows.parts.values()
    is_table = len(rows) and all(
        not isinstance(part, torch.Tensor) and pd.api.types.is_scalar(part[0]) for part in parts
    )
    return pd.DataFrame(rows.parts) if is_table else rows


def _stacked_if_even(x: Sequence[Any]) -> Any:
    """Lists of unequal length stay as they are, for a ``collate_fn``."""
    try:
        return np.asarray(x)
    except ValueError:
        return list(x)


def column_names(x: Any) -> Sequence[Hashable]:
    """The names of a DataFrame's columns. Covariates in any other form have none."""
    return x.columns if isinstance(x, pd.DataFrame) else ()


def media_column(x: Any, name: Hashable) -> Sequence[Any]:
    """A frame's column of texts or images as a list, in which a missing text is empty; or else ``x``."""
    if not isinstance(x, pd.DataFrame):
        return x
    return [item if is_picture(item) or isinstance(item, os.PathLike) else _as_text(item) for item in x[name]]


def _as_text(cell: Any) -> str:
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else str(cell)


def is_picture(cell: Any) -> bool:
    """Whether a cell holds an image itself, and not its path."""
    return isinstance(cell, Image) or (isinstance(cell, np.ndarray | torch.Tensor) and cell.ndim > 1)


def picture_columns(x: Any) -> list[Hashable]:
    """The columns of a frame whose first cell is an image, which need not be declared."""
    if not isinstance(x, pd.DataFrame) or not len(x):
        return []
    of_objects = (name for name, dtype in x.dtypes.items() if dtype == np.dtype(object))
    return [name for name in of_objects if is_picture(x[name].iloc[0])]


def texts_of(x: Any, name: Hashable) -> list[str]:
    """The texts of a frame's column, or of covariates that are texts alone."""
    items = media_column(x, name)
    return items if isinstance(items, list) else take(items, np.arange(len(items)))


def table_of(x: Any) -> Table | None:
    """Rows in any form that has named columns, as a table."""
    x = x if isinstance(x, Table) else normalize(as_table(x))
    return Table.of(x) if isinstance(x, pd.DataFrame | Table) else None


@dataclass(frozen=True)
class Schema:
    """The types of a study's covariates. It holds no value of any one row.

    Attributes:
        form: "array", "tensor", "frame", "sparse" or "items".
        content: "table", "text", "image" or "other".
        shape: the shape of one row, where rows are numeric.
        specs: for a frame, the record of each column.
        withheld: the entries of each item that held the outcome or the arm, and that a score gets as zeros.
    """

    form: str
    content: str
    shape: tuple[int, ...] = ()
    specs: dict[Hashable, ColumnSpec] = field(default_factory=dict)
    withheld: tuple[Path, ...] = field(default=(), repr=False)

    @classmethod
    def of_kinds(cls, kinds: Mapping[Hashable, str], content: str = TABLE) -> "Schema":
        """Of a frame of some ``content`` that the library has made, with columns of these ``kinds``."""
        plain = {kind: ColumnSpec(kind) for kind in set(kinds.values())}
        return cls("frame", content, (len(kinds),), {name: plain[kind] for name, kind in kinds.items()})

    @classmethod
    def of(
        cls, x: Any, media: Mapping[Hashable, str], read: Mapping[Hashable, ColumnSpec] | None = None
    ) -> "Schema":
        """Infer the types of the covariates ``x``.

        Args:
            media: marks a frame's columns of texts and images.
            read: the records with which its columns were read from a file.
        """
        if isinstance(x, pd.DataFrame):
            _check_width(x.shape[1], limits.COLUMNS)
            specs = describe(x, read or {}, media)
            many = {
                name: x[name].nunique()
                for name, each in specs.items()
                if each.kind == CATEGORY and not each.complete
            }
            refuse_all(
                f"Column {name!r} has {count:,} categories, over the limit of {limits.CATEGORY_LEVELS:,}. "
                "Leave it out if it is an identifier, or declare it a text column."
                for name, count in many.items()
                if count > limits.CATEGORY_LEVELS
            )
            return cls("frame", TABLE, (x.shape[1],), specs)
        if isinstance(x, SparseRows):
            _check_width(x.shape[1], limits.SPARSE_COLUMNS)
            return cls("sparse", TABLE, (x.shape[1],))
        if isinstance(x, Loaded):
            return cls("items", OTHER) if x.collate_fn else cls.of(x.x, media)
        form = _form_of(x)
        first = without_label(x[0])
        if isinstance(first, os.PathLike | Image) or (
            isinstance(first, str)
            and all(str(without_label(x[i])).lower().endswith(IMAGE_SUFFIXES) for i in range(len(x)))
        ):
            return cls(form, IMAGE)
        if not is_array(first):
            return cls(form, TEXT if isinstance(first, str) else OTHER)
        shape = tuple(first.shape)
        if len(shape) > 1:
            return cls(form, IMAGE if _are_images(x, shape) else OTHER, shape)
        if form == "items" and any(np.shape(item) != shape for item in _some_items(x)):
            return cls(form, OTHER)
        _check_width(int(np.prod(shape)), limits.COLUMNS)
        return cls(form, TABLE, shape)

    @cached_property
    def kinds(self) -> dict[Hashable, str]:
        """For a frame, whether each column is a number, category, date, text or image."""
        return {name: spec.kind for name, spec in self.specs.items()}

    def naming_only(self, used: Mapping[Hashable, Collection[str]]) -> "Schema":
        """The same types, with only the labels of each column that are ``used``."""
        return replace(
            self, specs={name: each.naming_only(used.get(name, ())) for name, each in self.specs.items()}
        )

    @cached_property
    def is_table(self) -> bool:
        """Whether there are only numbers, categories and dates, of which all may be read at once."""
        return self.content == TABLE and not self.is_sparse and not {TEXT, IMAGE} & set(self.kinds.values())

    @property
    def is_sparse(self) -> bool:
        return self.form == "sparse"

    @property
    def media(self) -> dict[Hashable, str]:
        """The kind of each column of texts or images. Covariates that are no frame have it as their name."""
        if self.content in (TEXT, IMAGE):
            return {self.content: self.content}
        return {name: kind for name, kind in self.kinds.items() if kind in (TEXT, IMAGE)}

    @property
    def columns(self) -> dict[Hashable, str]:
        """The kind of each column of a table, by name or position. A sparse one has too many to list."""
        if self.kinds or self.content != TABLE or self.is_sparse:
            return self.kinds
        return dict.fromkeys(range(int(np.prod(self.shape))), NUMBER)

    @property
    def by_name(self) -> dict[Hashable, str]:
        """``columns``, in an order that does not depend on the order in which a frame has them."""
        return dict(sorted(self.kinds.items(), key=lambda column: str(column[0]))) or self.columns

    def conform(self, x: Any, needed: Sequence[Hashable] | None = None) -> Any:
        """The rows ``x`` in this form. A frame's columns are matched by name; ``needed`` must exist."""
        if self.withheld and not isinstance(x, Withheld):
            return Withheld(replace(self, withheld=()).conform(x), self.withheld)
        if isinstance(x, Loaded | Selection) or (isinstance(x, list) and self.is_of_objects):
            return x
        if self.form == "frame":
            return self._conform_frame(table_of(x), list(self.kinds) if needed is None else needed)
        x = normalize(x)
        if self.is_sparse or isinstance(x, SparseRows):
            return self._conform_sparse(x)
        x = x if self.content == TEXT else opened(x)
        if isinstance(x, pd.DataFrame):
            if self.content != TABLE:
                if x.shape[1] != 1:
                    raise InputError(f"The study's covariates are {self.content}s. Pass that one column.")
                return self.conform(x.iloc[:, 0])
            x = x.to_numpy(dtype=float, na_value=np.nan)
        if self.content == TABLE and len(x) and (found := tuple(np.shape(without_label(x[0])))) != self.shape:
            raise InputError(f"Each row must have shape {self.shape}, as in the study, not {found}.")
        if self.form == "array" and isinstance(x, torch.Tensor):
            return x.cpu().numpy()
        if self.form != "array" and isinstance(x, np.ndarray):
            return as_tensor(torch.tensor(x, device="cpu"))
        return x

    @property
    def is_of_objects(self) -> bool:
        """Whether the rows are dicts, graphs, ragged sequences or the like, which only a network reads."""
        return self.content == OTHER and not self.shape

    def _conform_sparse(self, x: Any) -> Any:
        if isinstance(x, pd.DataFrame) or not is_array(x) or tuple(x.shape[1:]) != self.shape:
            raise InputError(f"Pass a matrix whose rows have shape {self.shape}, as in the study.")
        if not self.is_sparse:
            return self.conform(x.toarray())
        return x if isinstance(x, SparseRows) else SparseRows.of(as_array(x))

    def _conform_frame(self, table: Table | None, needed: Sequence[Hashable]) -> pd.DataFrame:
        if table is None:
            raise InputError(f"Columns are matched by name: pass a DataFrame with {listed(needed)}.")
        return table.as_recorded({name: self.specs[name] for name in needed}).reindex(
            columns=list(self.specs)
        )


def _form_of(x: Any) -> str:
    if isinstance(x, np.ndarray):
        return "array"
    return "tensor" if isinstance(x, torch.Tensor) else "items"


def _are_images(x: Any, shape: tuple[int, ...]) -> bool:
    """Whether arrays have channels; or else are of pixel values and about square, which few series are."""
    if len(shape) != 2:
        return len(shape) == 3 and bool({shape[0], shape[2]} & {1, 3, 4})
    some = [as_array(item) for item in _some_items(x)]
    if some[0].dtype in (np.uint8, np.uint16):
        return min(shape) >= _LEAST_SIDE
    low = min(each.min() for each in some)
    high = max(each.max() for each in some)
    pixels = some[0].dtype == np.int16 or (low >= 0 and high <= (1 if some[0].dtype.kind == "f" else 255))
    return bool(pixels and min(shape) >= _LEAST_SIDE and max(shape) <= 2 * min(shape))


def _some_items(x: Any) -> list[Any]:
    """All of a list, which costs nothing to read; and some of a Dataset, evenly."""
    count = len(x) if isinstance(x, list) and np.ndim(x[0]) == 1 else min(len(x), _SOME_ITEMS)
    return items_of(x, np.linspace(0, len(x) - 1, count, dtype=int))


def _check_width(columns: int, most: int) -> None:
    if not 0 < columns <= most:
        raise InputError(f"There are {columns:,} covariates. Give from 1 to {most:,}.")
