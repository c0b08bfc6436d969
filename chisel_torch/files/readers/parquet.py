"""Parquet, in one file or in a folder of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from chisel_torch import limits
from chisel_torch.columns.values import listed
from chisel_torch.display import reading_bar
from chisel_torch.errors import InputError
from chisel_torch.files.sheet import Request, Sheet, numbered

SUFFIXES = (".parquet", ".pq", ".parq")
#: A part of about 16 MB, if its cells are numbers.
_CELLS_A_PART = 2_000_000
#: A long text that is stored once may stand in every row, so the first batch is small enough to show it.
_FIRST_ROWS = 16
_BYTES_A_PART = 64_000_000
#: With these, a gap does not turn a column of long integers into floats.
_EXACT = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
#: A scan holds one batch at a time.
_IN_TURN = {"use_threads": False, "batch_readahead": 0, "fragment_readahead": 0}


def read(path: Path, request: Request) -> Iterator[Sheet]:
    from pyarrow import dataset

    # Spark's timestamps reach the year 9999, which nanoseconds cannot hold.
    options = {"coerce_int96_timestamp_unit": "us", "pre_buffer": False, "use_buffered_stream": True}
    data = dataset.dataset(path, format=dataset.ParquetFileFormat(**options), partitioning="hive")
    if not data.files:
        raise InputError(f"The folder {path} holds no Parquet files. Name a table's file.")
    rows = data.count_rows()
    names, notes = _chosen(data.schema, rows, request)
    limits.check_table(0 if request.in_parts else rows, len(names), path)
    tables = _tables(data, names, rows, path, not request.in_parts) if rows else [data.head(0, columns=names)]
    passed_over = tuple(sorted(set(data.schema.names) - set(names)))
    before = 0
    for table in tables if request.in_parts else [pa.concat_tables(tables)]:
        cells = numbered(_cells(table, before, rows), before)
        yield Sheet(cells, typed=True, loose=False, notes=notes, source=table, passed_over=passed_over)
        before += len(table)


def sheet_of(batch: pa.RecordBatch) -> Sheet:
    """Rows that an engine has sent."""
    table = pa.Table.from_batches([batch])
    return Sheet(numbered(_cells(table, 0, len(table)), 0), typed=True, loose=False, source=table)


def _chosen(schema: pa.Schema, rows: int, request: Request) -> tuple[list[str], tuple[str, ...]]:
    """The columns to read. Those with no role can still betray the design, so plain ones are, if they fit."""
    spare = [each for each in schema if request.is_spare(each.name)]
    plain = [each.name for each in spare if not (each.type.num_fields or "binary" in str(each.type))]
    room = min(limits.CELLS.value // max(rows, 1), limits.COLUMNS) - (len(schema) - len(spare))
    checked = plain[: max(room, 0)]
    passed_over = {each.name for each in spare} - set(checked)
    note = (
        f"Column {listed(plain[len(checked) :])} has no role, and was not checked, as the table is too large."
    )
    return [name for name in schema.names if name not in passed_over], (note,) * (checked != plain)


def _tables(data: Any, names: list[str], rows: int, path: Path, bounded: bool) -> Iterator[pa.Table]:
    first = data.head(_FIRST_ROWS, columns=names, batch_size=_FIRST_ROWS, **_IN_TURN)
    size = min(_CELLS_A_PART // len(names), _BYTES_A_PART * len(first) // (first.nbytes + 1))
    packed = sum(Path(each).stat().st_size for each in data.files)
    unpacked = 0
    with reading_bar(path.name, rows, " rows") as progress:
        for batch in data.to_batches(columns=names, batch_size=max(size, 1), **_IN_TURN):
            unpacked += batch.nbytes
            if bounded:
                limits.check_unpacked(unpacked, packed, path)
            progress.update(len(batch))
            if len(batch):
                yield pa.Table.from_batches([batch], first.schema)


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
