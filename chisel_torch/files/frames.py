"""Tables from other libraries, and columns whose types NumPy does not have."""

import datetime
import decimal
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.errors import InputError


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


def with_vectors_spread(frame: pd.DataFrame, kept: Collection[Hashable] = ()) -> pd.DataFrame:
    """Each column of vectors, unless it is ``kept``, as ``name::0``, ``name::1`` and so on."""
    blocks = {
        name: _spread(frame[name])
        for name, dtype in frame.dtypes.items()
        if dtype.kind == "O" and name not in kept and holds_vectors(frame[name])
    }
    return pd.concat([frame.drop(columns=list(blocks)), *blocks.values()], axis=1) if blocks else frame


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
