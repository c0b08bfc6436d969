"""Excel's workbooks."""

import datetime
import decimal
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import pandas as pd

from chisel_torch.columns.values import CellError, Percent
from chisel_torch.errors import InputError, require
from chisel_torch.files.sheet import Sheet
from chisel_torch.files.writers.base import Writer, as_text, columns_of, python_values

#: Excel's own limits.
_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 16_384
_LONGEST_TEXT = 32_767
_DIGITS = 15
#: Before this day, Excel's calendar is wrong or has no dates.
_FIRST_DAY = datetime.date(1900, 3, 1)
#: What XML cannot hold.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WAY_ON = "Write a .csv or .parquet file."


class ExcelWriter(Writer):
    """Text stays text. A value that Excel would round, such as a long integer, becomes text too."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        super().__init__(file, path)
        self._openpyxl = require("openpyxl", "files", "Writing Excel")
        self._book = self._openpyxl.Workbook(write_only=True)
        self._page: Any = None
        self._rows = 1

    def write(self, sheet: Sheet, added: Mapping[str, pd.Series]) -> None:
        columns = columns_of(sheet, added)
        self._rows += len(sheet.cells)
        if self._rows > _MOST_ROWS or len(columns) > _MOST_COLUMNS:
            raise InputError(f"Excel holds {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns. {_WAY_ON}")
        names = [name for name, _ in columns]
        if self._page is None:
            self._page = self._book.create_sheet(None if sheet.typed else sheet.name)
            self._page.append([self._cell(name, "the header", place) for place, name in enumerate(names, 1)])
        values = [python_values(column) for _, column in columns]
        for row, *cells in zip(sheet.cells.index, *values, strict=True):
            self._page.append([self._cell(cell, name, row) for name, cell in zip(names, cells, strict=True)])

    def close(self) -> None:
        self._book.save(self.file)

    def _cell(self, value: Any, name: Any, row: int) -> Any:
        if value is None or isinstance(value, bool) or _is_excels_time(value):
            return value
        if isinstance(value, Percent):
            cell = self._typed(repr(value.fraction), "n")
            cell.number_format = value.number_format
            return cell
        if _is_excels_number(value):
            # Openpyxl itself would write 16 digits, and a double has 17.
            return self._typed(str(value), "n")
        text = as_text(value)
        if len(text.encode("utf-16-le", "surrogatepass")) > 2 * _LONGEST_TEXT:
            raise InputError(
                f"In column {name!r}, row {row} has {len(text):,} characters, and a cell of Excel holds "
                f"{_LONGEST_TEXT:,}. {_WAY_ON}"
            )
        if _FORBIDDEN.search(text):
            self.report(name, [row], f"a control character became a space, as Excel has none. {_WAY_ON}")
        if "\r" in text and not self._openpyxl.LXML:
            self.report(name, [row], f"a carriage return became a line break. {_WAY_ON}")
        if not text:
            return None
        return self._typed(_FORBIDDEN.sub(" ", text), "e" if isinstance(value, CellError) else "s")

    def _typed(self, text: str, data_type: str) -> Any:
        cell = self._openpyxl.cell.WriteOnlyCell(self._page, text)
        cell.data_type = data_type
        return cell


def _is_excels_number(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return (
        isinstance(value, int | decimal.Decimal) and len(decimal.Decimal(value).as_tuple().digits) <= _DIGITS
    )


def _is_excels_time(value: Any) -> bool:
    """Excel has no time zones, and counts to the millisecond."""
    if isinstance(value, pd.Timestamp) and value.nanosecond:
        return False
    if isinstance(value, datetime.datetime | datetime.time) and (value.tzinfo or value.microsecond % 1000):
        return False
    if isinstance(value, datetime.date):
        return value.toordinal() >= _FIRST_DAY.toordinal()
    return isinstance(value, datetime.time) or type(value) is datetime.timedelta
