"""Containers of rows that NumPy and pandas do not have. Each has a length, and rows by position."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import torch
from PIL import Image
from scipy.sparse import csr_array

from chisel_torch.errors import InputError

#: Enough rows to tell what a column holds.
_SOME_ROWS = 32


@runtime_checkable
class _Arrow(Protocol):
    """A Hugging Face data set that has all its rows."""

    format: Any
    features: Any
    column_names: Any

    def __getitem__(self, rows: Any) -> Any: ...

    def __len__(self) -> int: ...

    def with_format(self, type: Any) -> Any: ...


class SparseRows(csr_array):
    """A SciPy sparse array that has a length, as all covariates do."""

    def __len__(self) -> int:
        return self.shape[0]

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        """The same numbers by rows, with each entry stored once."""
        if matrix.ndim != 2:
            raise InputError(f"A sparse array needs rows and columns, but its shape is {matrix.shape}.")
        rows = cls(matrix)
        if rows.dtype.kind != "f" or not rows.has_canonical_format:
            rows = rows.astype(np.result_type(rows.dtype, np.float32), copy=True)
            rows.sum_duplicates()
        if not np.isfinite(rows.data).all():
            raise InputError("The sparse matrix has missing or infinite values. Put numbers in their place.")
        return rows

    @classmethod
    def of_tensor(cls, x: torch.Tensor) -> "SparseRows":
        """The same, of a tensor in any sparse layout."""
        if x.ndim != 2 or x.dense_dim():
            raise InputError(
                f"A sparse tensor needs sparse rows and columns, but it has the shape {tuple(x.shape)}, with "
                f"{x.dense_dim()} dense dimensions. Pass x.to_dense()."
            )
        entries = x.cpu().to_sparse_coo().coalesce()
        values = entries.values()
        values = values.float() if values.dtype == torch.float16 else values  # SciPy has no float16.
        return cls.of(csr_array((values.numpy(), tuple(entries.indices().numpy())), shape=tuple(x.shape)))


@dataclass(frozen=True, eq=False)
class ByKey:
    """A Dataset of dicts, from a dict whose values each have an entry a row, as a tokenizer's output does."""

    parts: dict[Any, Any]

    @classmethod
    def of(cls, parts: Mapping[Any, Any]) -> "ByKey":
        try:
            lengths = {key: len(part) for key, part in parts.items()}
        except TypeError:
            raise InputError("Each value of a dict of covariates needs an entry for each row.") from None
        if len(set(lengths.values())) != 1:
            raise InputError(f"Each value of a dict of covariates needs one length, but they have {lengths}.")
        return cls({key: _by_position(part) for key, part in parts.items()})

    def __len__(self) -> int:
        return len(next(iter(self.parts.values())))

    def __getitem__(self, row: int) -> dict[Any, Any]:
        return {key: part[row] for key, part in self.parts.items()}


def _by_position(part: Any) -> Any:
    return part.to_numpy() if isinstance(part, pd.Series | pd.DataFrame) else part


@dataclass(frozen=True, eq=False)
class Loaded:
    """Covariates, with the way in which a DataLoader is to make batches of them.

    Attributes:
        collate_fn: makes a batch of a list of rows; or None to stack them.
    """

    x: Any
    collate_fn: Callable[[list[Any]], Any] | None
    num_workers: int

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, row: int) -> Any:
        return self.x.iloc[row].to_dict() if isinstance(self.x, pd.DataFrame) else self.x[row]


@dataclass(frozen=True, eq=False)
class Collated:
    """What a user's ``collate_fn`` made of so many rows. It may be of any type, so it is only passed on."""

    batch: Any
    count: int

    def __len__(self) -> int:
        return self.count


def is_hugging_face(x: Any) -> bool:
    """Whether it is an object of the library ``datasets``."""
    return any(cls.__module__.partition(".")[0] == "datasets" for cls in type(x).__mro__)


def is_plain_table(x: Any) -> bool:
    """Whether it is a Hugging Face data set that has not been made ready for a network."""
    if not is_hugging_face(x) or isinstance(x, Mapping) or not isinstance(x, _Arrow):
        return False
    if x.format["type"] is not None or "input_ids" in x.column_names:
        return False
    some = x[:_SOME_ROWS].values()
    return not any(isinstance(cells[0], list) and not _are_vectors(cells) for cells in some if cells)


def _are_vectors(cells: list[Any]) -> bool:
    present = [cell for cell in cells if cell is not None]
    return len(set(map(len, present))) == 1 and all(isinstance(each, int | float) for each in present[0])


def as_table(x: Any) -> Any:
    """A Hugging Face data set as a DataFrame, with any images as PIL's or as paths. Anything else stays."""
    if not is_hugging_face(x):
        return x
    if not isinstance(x, _Arrow):
        raise InputError(f"A {type(x).__name__} is no table. Pass one split, loaded without streaming.")
    table = x.with_format(None).to_pandas()
    for name, feature in x.features.items():
        if type(feature).__name__ == "Image":
            table[name] = as_cells([_image(cell) for cell in table[name]], table.index)
    return table


def _image(cell: Mapping[str, Any] | None) -> Any:
    if cell is None:
        return None
    return cell["path"] if cell["bytes"] is None else Image.open(io.BytesIO(cell["bytes"]))


def as_cells(items: list[Any], index: pd.Index) -> pd.Series:
    """A column that holds each item whole, though it be an array."""
    return pd.Series(np.fromiter(items, dtype=object, count=len(items)), index)
