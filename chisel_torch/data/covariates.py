"""Covariates in any form: what they hold, how to take rows of them, and how to match new rows to them."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch
from PIL.Image import Image
from scipy.sparse import issparse
from torch.utils.data import default_collate

from chisel_torch import limits
from chisel_torch.data.paths import IMAGE_SUFFIXES, opened
from chisel_torch.errors import InputError
from chisel_torch.files.frames import as_pandas, holds_arrow_dates, holds_decimals, with_vectors_spread
from chisel_torch.files.identifiers import is_personal
from chisel_torch.files.values import CATEGORY, DATE, IMAGE, NUMBER, TEXT, TRUTH, label, listed

TABLE = "table"
OTHER = "other"
#: An array with a shorter side is not taken for a greyscale image.
_LEAST_SIDE = 8
_NUMERIC = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


@runtime_checkable
class _Shaped(Protocol):
    """An array or a tensor of any library."""

    shape: Any


@runtime_checkable
class _MapStyle(Protocol):
    """A container of rows that has a length, as a map-style Dataset does."""

    def __len__(self) -> int: ...

    def __getitem__(self, row: int) -> Any: ...


def normalize(x: Any) -> Any:
    """Covariates as a numeric array, a tensor, a DataFrame, a list of texts or images, or a Dataset."""
    x = as_pandas(x)
    if isinstance(x, pd.Series):
        is_column = x.dtype.kind in "biufM" or holds_decimals(x) or x.dtype == "category"
        x = x.to_frame() if is_column else x.tolist()
    if isinstance(x, pd.DataFrame):
        if not x.columns.is_unique:
            repeated = listed(x.columns[x.columns.duplicated()])
            raise InputError(f"The covariate {repeated} appears twice. Give each column its own name.")
        return x
    if isinstance(x, torch.Tensor):
        return x.detach().float() if x.dtype == torch.bfloat16 else x.detach()
    if issparse(x):
        raise InputError("Sparse matrices are not supported as covariates. Pass x.toarray().")
    if isinstance(x, list | tuple) and len(x) and isinstance(x[0], int | float | list | tuple | np.number):
        x = x if any(isinstance(item, str) for item in x) else np.asarray(x)
    if isinstance(x, np.ndarray) and x.dtype.kind not in "biuf":
        if x.ndim != 1:
            return pd.DataFrame(x).infer_objects()
        x = x.tolist()
    if isinstance(x, str | Mapping) or not isinstance(x, _MapStyle):
        raise InputError(
            f"Covariates must be an array, a tensor, a DataFrame, a list or a map-style Dataset with a "
            f"length, not {type(x).__name__}."
        )
    if isinstance(x, list | tuple) and any(isinstance(item, str) for item in x):
        return ["" if pd.api.types.is_scalar(item) and pd.isna(item) else item for item in x]
    return x


@dataclass(frozen=True)
class Selection:
    """Some rows of covariates, which are not read until they are taken."""

    _x: Any
    _rows: np.ndarray

    def __len__(self) -> int:
        return len(self._rows)


def take(x: Any, rows: np.ndarray) -> Any:
    """A copy of some rows, in the form of ``x``. A Dataset's items are stacked if they are numeric."""
    if isinstance(x, Selection):
        return take(x._x, x._rows[rows])
    if isinstance(x, np.ndarray):
        return x.take(rows, axis=0)
    if isinstance(x, pd.DataFrame):
        return x.take(rows)
    if isinstance(x, torch.Tensor):
        return x[torch.tensor(rows, device=x.device)]
    if isinstance(x, Mapping):
        return {key: take(value, rows) for key, value in x.items()}
    items = [_covariate(x[row]) for row in rows.tolist()]
    if not items or isinstance(items[0], str | os.PathLike | Image):
        return items
    if is_array(items[0]) and len({item.shape for item in items}) > 1:
        return items
    try:
        batch = default_collate(items)
    except (RuntimeError, TypeError, KeyError) as error:
        raise InputError(
            f"The Dataset's items cannot be stacked into a batch: {error}. Give each the same keys and "
            "shapes, by padding if need be."
        ) from error
    return batch.float() if isinstance(batch, torch.Tensor) and batch.dtype == torch.bfloat16 else batch


def column_names(x: Any) -> Sequence[Hashable]:
    """The names of a DataFrame's columns. Covariates in any other form have none."""
    return x.columns if isinstance(x, pd.DataFrame) else ()


def media_column(x: Any, name: Hashable) -> Sequence[Any]:
    """A frame's column of texts or images as a list, in which a missing text is empty; or else ``x``."""
    if not isinstance(x, pd.DataFrame):
        return x
    items = ("" if pd.isna(item) else item for item in x[name])
    return [item if isinstance(item, os.PathLike) else str(item) for item in items]


def texts_of(x: Any, name: Hashable) -> list[str]:
    """The texts of a frame's column, or of covariates that are texts alone."""
    items = media_column(x, name)
    return items if isinstance(items, list) else take(items, np.arange(len(items)))


def is_array(item: Any) -> bool:
    """Whether it is an array or a tensor of any library, which all tell by a shape."""
    return isinstance(item, _Shaped)


def count_rows(x: Any) -> int:
    """The number of rows in a batch, which may be a dict of parts."""
    return count_rows(next(iter(x.values()))) if isinstance(x, Mapping) else len(x)


def as_array(x: Any) -> np.ndarray:
    """Numbers on the host. NumPy has no bfloat16."""
    if isinstance(x, torch.Tensor):
        return (x.float() if x.dtype == torch.bfloat16 else x).detach().cpu().numpy()
    return np.asarray(x)


def _covariate(item: Any) -> Any:
    if not isinstance(item, tuple):
        return item
    if len(item) != 1:
        raise InputError(
            f"The Dataset's items are tuples of {len(item)}, which may hold a label. Make it return the "
            "covariates alone (a dict, if they have several parts), and pass outcomes as y."
        )
    return item[0]


def as_tensor(x: Any) -> Any:
    """A batch as a network takes it: float32 where it is numeric, and otherwise unchanged."""
    if isinstance(x, pd.DataFrame) and all(dtype.kind in "biuf" for dtype in x.dtypes):
        x = x.to_numpy(dtype=np.float32, na_value=np.nan)
    if isinstance(x, Mapping):
        return {key: as_tensor(value) for key, value in x.items()}
    if isinstance(x, np.ndarray):
        return torch.tensor(x, dtype=torch.float32)
    return x.float() if isinstance(x, torch.Tensor) and x.is_floating_point() else x


def to_device(x: Any, device: Any, **options: Any) -> Any:
    """Move a tensor, or a dict of them. Anything else stays as it is."""
    if isinstance(x, Mapping):
        return {key: to_device(value, device, **options) for key, value in x.items()}
    return x.to(device, **options) if isinstance(x, torch.Tensor) else x


def labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A code for each row, -1 where missing, and the names of the categories that occur."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        declared = column.dtype.categories.tolist()
        occurs = np.bincount(codes.astype(int) + 1, minlength=len(declared) + 1)[1:] > 0
        return np.append(occurs.cumsum() - 1, -1)[codes], [label(declared[i]) for i in np.flatnonzero(occurs)]
    codes, values = pd.factorize(column)
    return codes, [label(value) for value in values]


def numbers(column: pd.Series) -> np.ndarray:
    """A numeric or date column as float64, with NaN where missing. Dates count days from 1970."""
    if holds_arrow_dates(column):
        column = pd.to_datetime(column.astype(object))
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    return column.to_numpy(dtype=float, na_value=np.nan)


def kind_of(column: pd.Series) -> str:
    """Whether a column holds numbers, dates or categories."""
    inferred = pd.api.types.infer_dtype(column) if column.dtype == object else None
    if column.dtype.kind in "biufm" or inferred in _NUMERIC or holds_decimals(column):
        return NUMBER
    return DATE if column.dtype.kind == "M" or inferred in ("date", "datetime") else CATEGORY


@dataclass(frozen=True)
class Schema:
    """The types of a study's covariates. It holds no value of any row.

    Attributes:
        form: "array", "tensor", "frame" or "items".
        content: "table", "text", "image" or "other".
        shape: the shape of one row, where rows are numeric.
        kinds: for a frame, whether each column is a number, category, date, text or image.
    """

    form: str
    content: str
    shape: tuple[int, ...] = ()
    kinds: dict[Hashable, str] = field(default_factory=dict)

    @classmethod
    def of(cls, x: Any, media: Mapping[Hashable, str]) -> "Schema":
        """Read the types of the covariates ``x``. ``media`` marks a frame's text and image columns."""
        if isinstance(x, pd.DataFrame):
            _check_width(x.shape[1])
            kinds = {name: media.get(name) or kind_of(column) for name, column in x.items()}
            for name, kind in kinds.items():
                if (kind == CATEGORY) and ((count := x[name].nunique()) > limits.CATEGORY_LEVELS):
                    raise InputError(
                        f"Column {name!r} has {count:,} categories, over the limit of "
                        f"{limits.CATEGORY_LEVELS:,}. Leave it out if it is an identifier, or declare it a "
                        "text column."
                    )
            return cls("frame", TABLE, (x.shape[1],), kinds)
        form = _form_of(x)
        first = _covariate(x[0])
        if isinstance(first, os.PathLike | Image) or (
            isinstance(first, str)
            and all(str(_covariate(x[i])).lower().endswith(IMAGE_SUFFIXES) for i in range(len(x)))
        ):
            return cls(form, IMAGE)
        if not is_array(first):
            return cls(form, TEXT if isinstance(first, str) else OTHER)
        shape = tuple(first.shape)
        if len(shape) > 1:
            return cls(form, IMAGE if _are_images(x, shape) else OTHER, shape)
        _check_width(int(np.prod(shape)))
        return cls(form, TABLE, shape)

    @cached_property
    def is_table(self) -> bool:
        """Whether there are only numbers, categories and dates."""
        return self.content == TABLE and not {TEXT, IMAGE} & set(self.kinds.values())

    @property
    def media(self) -> dict[Hashable, str]:
        """The kind of each column of texts or images. Covariates that are no frame have it as their name."""
        if self.content in (TEXT, IMAGE):
            return {self.content: self.content}
        return {name: kind for name, kind in self.kinds.items() if kind in (TEXT, IMAGE)}

    @property
    def columns(self) -> dict[Hashable, str]:
        """The kind of each column of a table, by name or, for an array, by position."""
        if self.kinds or self.content != TABLE:
            return self.kinds
        return dict.fromkeys(range(int(np.prod(self.shape))), NUMBER)

    @property
    def by_name(self) -> dict[Hashable, str]:
        """``columns``, in an order that does not depend on the order in which a frame has them."""
        return dict(sorted(self.kinds.items(), key=lambda column: str(column[0]))) or self.columns

    def conform(self, x: Any, needed: Sequence[Hashable] | None = None) -> Any:
        """The rows ``x`` in this form. A frame's columns are matched by name; ``needed`` must exist."""
        x = normalize(x)
        if self.form == "frame":
            return self._conform_frame(x, list(self.kinds) if needed is None else needed)
        x = x if self.content == TEXT else opened(x)
        if isinstance(x, pd.DataFrame):
            if self.content != TABLE:
                if x.shape[1] != 1:
                    raise InputError(f"The study's covariates are {self.content}s. Pass that one column.")
                return self.conform(x.iloc[:, 0])
            x = x.to_numpy(dtype=float, na_value=np.nan)
        if self.content == TABLE and len(x) and (found := tuple(np.shape(_covariate(x[0])))) != self.shape:
            raise InputError(f"Each row must have shape {self.shape}, as in the study, not {found}.")
        if self.form == "array" and isinstance(x, torch.Tensor):
            return x.cpu().numpy()
        if self.form != "array" and isinstance(x, np.ndarray):
            return as_tensor(torch.tensor(x))
        return x

    def _conform_frame(self, x: Any, needed: Sequence[Hashable]) -> pd.DataFrame:
        if not isinstance(x, pd.DataFrame):
            raise InputError(f"Columns are matched by name: pass a DataFrame with {listed(needed)}.")
        if not set(needed) <= set(x.columns):
            spread = {str(name).rpartition("::")[0] for name in needed}
            x = with_vectors_spread(x, [name for name in x.columns if str(name) not in spread])
        if absent := [name for name in needed if name not in x.columns]:
            raise InputError(f"The rows lack the covariate {listed(absent)}. Add it, under the same name.")
        x = x.reindex(columns=list(self.kinds))
        x.attrs = {}  # Pandas would copy them at every step.
        for (name, kind), dtype in zip(self.kinds.items(), x.dtypes, strict=True):
            try:
                if kind == NUMBER and dtype.kind not in "biufm":
                    x[name] = (
                        pd.to_numeric(x[name].astype(object).map(_yes_as_one)).astype("Float64").astype(float)
                    )
                elif kind == DATE and dtype.kind != "M":
                    x[name] = pd.to_datetime(x[name], format="ISO8601")
            except (TypeError, ValueError) as error:
                if name in needed:
                    fault = "it has other values." if is_personal(x[name]) else error
                    raise InputError(f"Column {name!r} must hold {kind}s, as in the study: {fault}") from None
        return x


def _form_of(x: Any) -> str:
    if isinstance(x, np.ndarray):
        return "array"
    return "tensor" if isinstance(x, torch.Tensor) else "items"


def _yes_as_one(cell: Any) -> Any:
    return TRUTH.get(cell.strip().lower(), cell) if isinstance(cell, str) else cell


def _are_images(x: Any, shape: tuple[int, ...]) -> bool:
    """Whether arrays have channels; or else are of pixel values and about square, which few series are."""
    if len(shape) != 2:
        return len(shape) == 3 and bool({shape[0], shape[2]} & {1, 3, 4})
    some = [
        as_array(_covariate(x[row]))
        for row in np.linspace(0, len(x) - 1, min(len(x), 32), dtype=int).tolist()
    ]
    if some[0].dtype in (np.uint8, np.uint16):
        return min(shape) >= _LEAST_SIDE
    low = min(each.min() for each in some)
    high = max(each.max() for each in some)
    pixels = some[0].dtype == np.int16 or (low >= 0 and high <= (1 if some[0].dtype.kind == "f" else 255))
    return bool(pixels and min(shape) >= _LEAST_SIDE and max(shape) <= 2 * min(shape))


def _check_width(columns: int) -> None:
    if not 0 < columns <= limits.COLUMNS:
        raise InputError(f"There are {columns:,} covariates. Give from 1 to {limits.COLUMNS:,}.")
