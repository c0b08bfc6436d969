"""Parquet."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from chisel_torch import limits
from chisel_torch.files.progress import progress_bar
from chisel_torch.files.sheet import Request, Sheet, numbered

SUFFIXES = (".parquet", ".pq", ".parq")
#: A part of about 16 MB, if its cells are numbers.
_CELLS_A_PART = 2_000_000
#: A long text that is stored once may stand in every row, so the first batch is small enough to show it.
_FIRST_ROWS = 16
_BYTES_A_PART = 64_000_000
#: With these, a gap does not turn a column of long integers into floats.
_EXACT = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def read(path: Path, request: Request) -> Iterator[Sheet]:
    with parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
        rows = file.metadata.num_rows
        schema = file.schema_arrow
        limits.check_table(0 if request.in_parts else rows, len(schema), path)
        tables = _tables(file, path, bounded=not request.in_parts) if rows else [schema.empty_table()]
        before = 0
        for table in tables if request.in_parts else [pa.concat_tables(tables)]:
            yield Sheet(numbered(_cells(table, before, rows), before), typed=True, source=table)
            before += len(table)


def _tables(file: parquet.ParquetFile, path: Path, bounded: bool) -> Iterator[pa.Table]:
    first = next(file.iter_batches(_FIRST_ROWS))
    rows = min(_CELLS_A_PART // first.num_columns, _BYTES_A_PART * len(first) // (first.nbytes + 1))
    size = 0
    with progress_bar(f"Reading {path.name}", file.metadata.num_rows, " rows") as progress:
        for batch in file.iter_batches(max(rows, 1), use_threads=False):
            size += batch.nbytes
            if bounded:
                limits.check_unpacked(size, path.stat().st_size, path)
            progress.update(len(batch))
            yield pa.Table.from_batches([batch], file.schema_arrow)


def _cells(table: pa.Table, before: int, rows: int) -> pd.DataFrame:
    """The columns, with any index that pandas stored as the first. One without a name is no covariate."""
    cells = table.to_pandas(ignore_metadata=True, integer_object_nulls=True, types_mapper=_EXACT.get)
    cells.attrs = {}
    for level in reversed((table.schema.pandas_metadata or {}).get("index_columns", ())):
        if isinstance(level, str) and level in cells:
            name = "" if level.startswith("__index_level_") else level
            cells.insert(0, name, cells.pop(level), allow_duplicates=True)
        elif isinstance(level, dict):
            index = range(level["start"], level["stop"], level["step"])
            if len(index) == rows and (level["name"] is not None or index != range(rows)):
                cells.insert(
                    0, level["name"] or "", index[before : before + len(cells)], allow_duplicates=True
                )
    return cells
