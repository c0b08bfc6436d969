"""Excel's workbooks."""

import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch import limits
from chisel_torch.columns.values import CellError, Percent
from chisel_torch.display import reading_bar
from chisel_torch.errors import require
from chisel_torch.files.sheet import SAMPLE_ROWS, Request, Sheet, numbered

SUFFIXES = (".xlsx", ".xlsm", ".xls")

Rows = list[list[Any]]


def read(path: Path, request: Request) -> Iterator[Sheet]:
    found = _old_pages(path) if path.suffix.lower() == ".xls" else _pages(path, request.table)
    pages = {name: rows for name, rows in found if rows}
    if request.table not in pages and not request.options.sheet:
        pages = {name: rows for name, rows in pages.items() if min(len(rows), len(rows[0])) > 1} or pages
    name = request.choose(pages, path)
    rows = pages[name]
    first = request.header.find(rows[:SAMPLE_ROWS])
    sheet = request.header.sheet(numbered(pd.DataFrame(rows, dtype=object)), first)
    errors = {
        column: list({cell for cell in cells if isinstance(cell, CellError)})
        for column, cells in sheet.cells.items()
    }
    yield replace(sheet, name=name, gaps={column: each for column, each in errors.items() if each})


def _pages(path: Path, wanted: str | None) -> Iterator[tuple[str, Rows]]:
    """The worksheets of an .xlsx file; only the ``wanted`` one, if it has rows."""
    openpyxl = require("openpyxl", "files", "Reading Excel")
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(sum(each.file_size for each in archive.infolist()), path.stat().st_size, path)
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True, keep_links=False)) as book:
        for page in sorted(book.worksheets, key=lambda page: page.title != wanted):
            page.reset_dimensions()  # Some programs state them wrongly.
            rows = _padded(([_value(cell) for cell in row] for row in page.iter_rows()), path)
            yield page.title, rows
            if rows and page.title == wanted:
                return


def _value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if cell.data_type == "e":
        return CellError(cell.value)
    return _number(cell.value, cell.number_format) if cell.data_type == "n" else cell.value


def _old_pages(path: Path) -> Iterator[tuple[str, Rows]]:
    """The worksheets of an .xls file."""
    xlrd = require("xlrd", "files", "Reading Excel")
    book = xlrd.open_workbook(path, formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return CellError(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _number(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for page in book.sheets():
        yield page.name, _padded(([value(cell) for cell in row] for row in page.get_rows()), path)


def _number(value: float, shown_as: str | None) -> Any:
    if Percent.is_format(shown_as or ""):
        return Percent(value, shown_as or "")
    return int(value) if float(value).is_integer() else value


def _padded(rows: Iterable[list[Any]], path: Path) -> Rows:
    """The rows, as wide as the widest and as far as the last in which anything is written."""
    kept = []
    width = 0
    height = 0
    with reading_bar(path.name, None, " rows") as progress:
        for row in rows:
            while row and row[-1] == "":
                row.pop()
            kept.append(row)
            progress.update()
            if row:
                width = max(width, len(row))
                height = len(kept)
                limits.check_table(height - 1, width, path)
    return [row + [""] * (width - len(row)) for row in kept[:height]]
