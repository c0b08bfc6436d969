"""Write a sheet back with one more column, and every other cell as it was."""

import io
from pathlib import Path

import pandas as pd

from chisel_torch.errors import InputError, require
from chisel_torch.files.reading import EXCEL, STATISTICAL, Sheet


def render(sheet: Sheet, name: str, flags: pd.Series, path: Path) -> bytes:
    """The file's content. ``flags`` is indexed by row; an empty row gets no flag."""
    suffix, buffer = path.suffix.lower(), io.BytesIO()
    table = sheet.cells.copy()
    table.insert(table.shape[1], name, flags.astype("boolean").reindex(table.index))
    if suffix == ".parquet":
        require("pyarrow", "files", "Writing Parquet")
        table.to_parquet(buffer, index=False)
    elif suffix == ".xlsx":
        book = require("openpyxl", "files", "Writing Excel").Workbook()
        for row in [
            list(table.columns),
            *table.astype(object).where(table.notna(), None).to_numpy().tolist(),
        ]:
            book.active.append(row)
        for cell in (cell for row in book.active.iter_rows() for cell in row if cell.data_type == "f"):
            cell.data_type = "s"  # Text that starts with "=" stays text.
        book.save(buffer)
    elif suffix in (*EXCEL, *STATISTICAL, ".zip", ".bz2", ".xz"):
        raise InputError(
            f"A {suffix} file cannot be written. Name a .csv, .tsv, .csv.gz, .xlsx or .parquet file."
        )
    else:
        delimiter = (
            "\t" if ".tsv" in path.name.lower() else sheet.delimiter if sheet.delimiter == ";" else ","
        )
        encoding = "utf-8" if sheet.encoding == "utf-8" else "utf-8-sig"
        packing = {"method": "gzip", "mtime": 0} if suffix == ".gz" else None
        table.to_csv(buffer, sep=delimiter, index=False, encoding=encoding, compression=packing)
    return buffer.getvalue()
