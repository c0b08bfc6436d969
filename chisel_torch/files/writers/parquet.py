"""Parquet, which wants distinct names, and one type for each column."""

import datetime
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from chisel_torch.columns.values import Percent
from chisel_torch.files.sheet import Sheet
from chisel_torch.files.writers.base import Writer, as_text, columns_of, distinct_names, python_values


class ParquetWriter(Writer):
    """Rows that came from Parquet keep their types, and whatever pandas or others stored beside them."""

    _writer: parquet.ParquetWriter | None = None

    def write(self, sheet: Sheet, added: Mapping[str, pd.Series]) -> None:
        if isinstance(sheet.source, pa.Table):
            table = sheet.source
            for name, column in added.items():
                table = table.append_column(name, self._array(name, column))
        else:
            columns = columns_of(sheet, added)
            arrays = [self._array(name, column) for name, column in columns]
            table = pa.table(arrays, names=distinct_names([name for name, _ in columns]))
        self._writer = self._writer or parquet.ParquetWriter(self.file, table.schema)
        self._writer.write_table(table)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _array(self, name: Any, column: pd.Series) -> pa.Array:
        if column.dtype != object:
            return pa.array(column, from_pandas=True)
        cells = python_values(column)
        if any(cell is not None and not isinstance(cell, str) for cell in cells):
            # An empty cell among numbers or dates is missing.
            cells = [None if isinstance(cell, str) and not cell else cell for cell in cells]
        plain = [cell.fraction if isinstance(cell, Percent) else cell for cell in cells]
        array = _of_one_type(plain)
        if array is not None:
            rows = column.index[[isinstance(cell, Percent) for cell in cells]]
            self.report(name, rows, "Parquet has no percent, so 12% was written as its value, 0.12.")
            return array
        rows = column.index[[cell is not None and not isinstance(cell, str) for cell in cells]]
        self.report(name, rows, "values were written as text, as Parquet has no one type for this column.")
        return pa.array([None if cell is None else as_text(cell) for cell in cells], pa.string())


def _of_one_type(cells: list[Any]) -> pa.Array | None:
    """The cells as an array, unless Arrow would refuse them or convert some."""
    kinds = {_kind(cell) for cell in cells if cell is not None}
    if len(kinds) > 1:
        return None
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):
        return None


def _kind(cell: Any) -> type:
    if isinstance(cell, str | datetime.datetime):
        return str if isinstance(cell, str) else datetime.datetime
    return float if type(cell) is int else type(cell)
