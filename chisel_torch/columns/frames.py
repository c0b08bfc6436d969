"""Columns of values as codes or as numbers, whichever library and type they come in."""

import datetime
import decimal
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.values import CATEGORY, DATE, NUMBER, label
from chisel_torch.errors import InputError

_NUMERIC = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def as_pandas(x: Any) -> Any:
    """A table or a column of polars or Arrow as that of pandas. Anything else stays as it is."""
    if type(x).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return x
    return (x.collect() if type(x).__name__ == "LazyFrame" else x).to_pandas()


def holds_decimals(column: pd.Series) -> bool:
    """Whether it is an Arrow column of decimals."""
    return isinstance(column.dtype, pd.ArrowDtype) and column.dtype.type is decimal.Decimal


def holds_arrow_dates(column: pd.Series) -> bool:
    """Whether it is an Arrow column of dates."""
    return isinstance(column.dtype, pd.ArrowDtype) and column.dtype.type is datetime.date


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
        column = column - pd.Timestamp(0, tz=column.dt.tz).as_unit("s")
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1).as_unit("s")
    return column.to_numpy(dtype=float, na_value=np.nan)


def moment_of(days: float, zone: str | None) -> pd.Timestamp:
    """The time for which ``numbers`` gives so many days, to the millisecond."""
    moment = pd.Timestamp(np.datetime64(round(days * 86_400_000), "ms"))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def kind_of(column: pd.Series) -> str:
    """Whether a column holds numbers, dates or categories."""
    inferred = pd.api.types.infer_dtype(column) if column.dtype == object else None
    if column.dtype.kind in "biufm" or inferred in _NUMERIC or holds_decimals(column):
        return NUMBER
    return DATE if column.dtype.kind == "M" or inferred in ("date", "datetime") else CATEGORY


def with_vectors_spread(frame: pd.DataFrame, kept: Collection[Hashable] = ()) -> pd.DataFrame:
    """Each column of vectors, unless it is ``kept``, as ``name::0``, ``name::1`` and so on."""
    blocks = {
        name: _spread(frame[name])
        for name, dtype in frame.dtypes.items()
        if dtype.kind == "O" and name not in kept and holds_vectors(frame[name])
    }
    return pd.concat([frame.drop(columns=list(blocks)), *blocks.values()], axis=1) if blocks else frame


def is_hashable(column: pd.Series) -> bool:
    """Whether its cells can be compared, as lists and records cannot, judged by the first that is there."""
    return column.dtype.kind != "O" or all(isinstance(cell, Hashable) for cell in column.dropna().iloc[:1])


def _is_vector(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or (not isinstance(cell, str | dict | set) and np.ndim(cell) > 0)


def holds_vectors(column: pd.Series) -> bool:
    """Whether its cells are lists or arrays, judged by the first that is not missing."""
    if column.dtype != object and not isinstance(column.dtype, pd.ArrowDtype):
        return False
    present = column.iloc[:1].dropna()
    present = present if len(present) else column.dropna()
    first = present.iloc[0] if len(present) else None
    # A tuple of labels can serve as a category.
    return _is_vector(first) and not (
        isinstance(first, tuple) and any(isinstance(item, str) for item in first)
    )


def _spread(column: pd.Series) -> pd.DataFrame:
    present = column.notna().to_numpy()
    try:
        vectors = np.array([np.asarray(cell, dtype=np.float32) for cell in column[present]])
        if vectors.ndim != 2:
            raise ValueError(f"each has shape {vectors.shape[1:]}")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Column {column.name!r} holds lists, but not numeric vectors of one length ({error}). Make them "
            "so, or leave the column out."
        ) from None
    values = np.full((len(column), vectors.shape[1]), np.nan, dtype=np.float32)
    values[present] = vectors
    return pd.DataFrame(values, column.index, [f"{column.name}::{j}" for j in range(values.shape[1])])
