"""CSV and TSV, and JSON Lines. A name that ends in .gz is packed."""

import codecs
import gzip
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chisel_torch.columns.cells import chunked
from chisel_torch.files.sheet import Sheet
from chisel_torch.files.writers.base import (
    Writer,
    as_text,
    columns_of,
    distinct_names,
    for_json,
    python_values,
)

#: Text that a spreadsheet would run or work out: after its sign come an operator, a call or a cell's address.
_FORMULA = re.compile(
    r"\s*(=.|[-+@](?![\d.,]+(e[-+]?\d+)?$)(.*[(|!&]|.*\w\s*[-+*/^<>=]\s*[\w$.\"]|[-+\s]*\$?[a-z]{1,3}\$?\d))",
    re.DOTALL | re.IGNORECASE,
)
#: Gzip's usual level. The highest is several times slower, and hardly smaller.
_GZIP_LEVEL = 6


class _TextWriter(Writer):
    def __init__(self, file: IO[bytes], path: Path) -> None:
        super().__init__(file, path)
        self._is_packed = path.suffix.lower() == ".gz"
        self._stream: Any = gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if self._is_packed else file

    def close(self) -> None:
        if self._is_packed:
            self._stream.close()


class DelimitedWriter(_TextWriter):
    """Cells that came from a text file are written as they were there."""

    _delimiter = ""

    def write(self, sheet: Sheet, added: Mapping[str, pd.Series]) -> None:
        columns = columns_of(sheet, added)
        if not self._delimiter:
            self._delimiter = self._delimiter_for(sheet)
            if sheet.encoding != "utf-8":  # Without this mark, Excel would take it for the old code page.
                self._stream.write(codecs.BOM_UTF8)
            names = pd.Series([name for name, _ in columns], dtype=object)
            header = self._texts("the header", names, sheet).to_pylist()
            self._write_rows([pa.chunked_array([[name]], pa.large_string()) for name in header])
        self._write_rows([self._texts(name, column, sheet) for name, column in columns])

    def _delimiter_for(self, sheet: Sheet) -> str:
        suffixes = {suffix.lower() for suffix in self.path.suffixes}
        if suffixes & {".tsv", ".tab"}:
            return "\t"
        kept = (";",) if ".csv" in suffixes else (";", "\t", "|")
        return next((each for each in kept if each == sheet.delimiter), ",")

    def _texts(self, name: Any, column: pd.Series, sheet: Sheet) -> pa.ChunkedArray:
        if sheet.delimiter and isinstance(column.dtype, pd.ArrowDtype):
            return chunked(column).cast(pa.large_string())
        cells = python_values(column)
        if not sheet.delimiter and column.dtype.kind not in "biufmM":
            formulas = [i for i, cell in enumerate(cells) if isinstance(cell, str) and _FORMULA.match(cell)]
            for i in formulas:
                cells[i] = "'" + cells[i]
            self.report(
                name,
                column.index[formulas],
                "an apostrophe was put before text that a spreadsheet would run as a formula. To keep it as "
                "it is, write .xlsx or .parquet.",
            )
        texts = ["" if cell is None else as_text(cell) for cell in cells]
        return pa.chunked_array([texts], pa.large_string())

    def _write_rows(self, columns: list[pa.ChunkedArray]) -> None:
        """Arrow's own writer quotes every cell or none, and that of pandas leaves a carriage return bare."""
        rows = _joined([self._quoted(column) for column in columns], self._delimiter)
        for chunk in _joined([rows, _scalar("")], "\n").chunks:
            lines = pa.LargeListArray.from_arrays(np.array([0, len(chunk)]), chunk)
            self._stream.write(pc.binary_join(lines, _scalar(""))[0].as_buffer())

    def _quoted(self, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        needs_quotes = pc.match_substring_regex(texts, f'["\r\n{self._delimiter}]')
        if not pc.any(needs_quotes).as_py():
            return texts
        quoted = _joined([_scalar('"'), pc.replace_substring(texts, '"', '""'), _scalar('"')], "")
        return pc.if_else(needs_quotes, quoted, texts)


def _scalar(text: str) -> pa.Scalar:
    return pa.scalar(text, pa.large_string())


def _joined(columns: list[Any], between: str) -> pa.ChunkedArray:
    return pc.binary_join_element_wise(*columns, _scalar(between))


class JsonLinesWriter(_TextWriter):
    """Records that came from JSON keep their inner records, and lack the fields that they lacked."""

    def write(self, sheet: Sheet, added: Mapping[str, pd.Series]) -> None:
        has_records = isinstance(sheet.source, list)
        columns = list(added.items()) if has_records else columns_of(sheet, added)
        names = distinct_names([name for name, _ in columns])
        rows = zip(*(python_values(column) for _, column in columns), strict=True)
        for place, row in enumerate(rows):
            record = (sheet.source[place] if has_records else {}) | dict(
                zip(names, map(_finite, row), strict=True)
            )
            line = json.dumps(record, default=for_json, ensure_ascii=False)
            self._stream.write(line.encode(errors="backslashreplace") + b"\n")


def _finite(cell: Any) -> Any:
    """JSON has no infinity, so that is written as text, which is read back as the number."""
    return str(cell) if isinstance(cell, float) and math.isinf(cell) else cell
