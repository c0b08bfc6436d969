"""Write a sheet back with more columns, and every other cell as it was."""

import datetime
import io
import numbers
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.errors import InputError, require
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.reading import EXCEL
from chisel_torch.files.sheet import Sheet, tidy_name
from chisel_torch.files.typed import R_FILES, STATISTICAL
from chisel_torch.files.values import label


def render(sheet: Sheet, added: Mapping[str, pd.Series], path: Path) -> bytes:
    """The file's content. The ``added`` columns are indexed by row; an empty row gets nothing."""
    suffix = path.suffix.lower()
    buffer = io.BytesIO()
    table = sheet.cells.copy()
    for name, column in added.items():
        table.insert(table.shape[1], name, column.convert_dtypes().reindex(table.index))
    if suffix == ".parquet":
        require("pyarrow", "files", "Writing Parquet")
        _for_parquet(table).to_parquet(buffer, index=False)
    elif suffix == ".xlsx":
        book = require("openpyxl", "files", "Writing Excel").Workbook()
        for row in [
            list(table.columns),
            *table.astype(object).where(table.notna(), None).to_numpy().tolist(),
        ]:
            book.active.append([_for_excel(cell) for cell in row])
        for row in book.active.iter_rows():
            for cell in row:
                if cell.data_type == "f":
                    cell.data_type = "s"  # Text that starts with "=" stays text.
        book.save(buffer)
    elif suffix in (*EXCEL, *STATISTICAL, *R_FILES, ".zip", ".bz2", ".xz"):
        raise InputError(
            f"A {suffix} file cannot be written. Name a .csv, .tsv, .csv.gz, .xlsx or .parquet file."
        )
    else:
        delimiter = ";" if sheet.delimiter == ";" else ","
        if ".tsv" in path.name.lower():
            delimiter = "\t"
        encoding = "utf-8" if sheet.encoding == "utf-8" else "utf-8-sig"
        packing = {"method": "gzip", "mtime": 0} if suffix == ".gz" else None
        table.to_csv(buffer, sep=delimiter, index=False, encoding=encoding, compression=packing)
    return buffer.getvalue()


def _for_parquet(table: pd.DataFrame) -> pd.DataFrame:
    """Parquet wants distinct names, and one type a column. A column of several types becomes text."""
    columns: dict[str, pd.Series] = {}
    for place, (given, column) in enumerate(table.items(), 1):
        if column.dtype == object and not holds_vectors(column):
            filled = column.mask(column.isin([""]))
            kind = pd.api.types.infer_dtype(filled)
            if kind in ("mixed", "mixed-integer"):
                column = filled.map(label, na_action="ignore")
            elif kind != "string":  # An empty cell among numbers or dates is missing.
                column = filled.infer_objects()
                if "integer" in kind and column.dtype == object:  # Too long for 64 bits.
                    column = filled.map(label, na_action="ignore")
        name = given if isinstance(given, str) else tidy_name(given)
        columns[name if name and name not in columns else f"{name or 'column'}.{place}"] = column
    return pd.DataFrame(columns)


def _for_excel(cell: Any) -> Any:
    """A workbook holds no control characters, time zones or lists."""
    if isinstance(cell, datetime.date | datetime.time) and not _has_time_zone(cell):
        return cell
    if cell is None or isinstance(cell, numbers.Number):
        return cell
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", str(cell))


def _has_time_zone(cell: datetime.date | datetime.time) -> bool:
    return isinstance(cell, datetime.datetime | datetime.time) and cell.tzinfo is not None
