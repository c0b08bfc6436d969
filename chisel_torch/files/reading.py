"""Tables as people save them. What a file marks is detected; what it leaves ambiguous is asked for."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch import limits
from chisel_torch.errors import ChiselError, InputError, require
from chisel_torch.files.cells import Spelling, parse_columns
from chisel_torch.files.values import label, listed

EXCEL = (".xlsx", ".xlsm", ".xls")
STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 200


@dataclass
class Sheet:
    """A file's rows and columns before any cell is interpreted.

    Attributes:
        cells: indexed by the row's number in the file. Text files give strings.
        labels: the value labels of a Stata, SPSS or SAS file, by column.
    """

    cells: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    delimiter: str | None = None
    encoding: str = "utf-8"


def read_table(
    path: str | os.PathLike[str],
    *,
    missing: Sequence[Any] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    text_columns: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV or TSV (also compressed), Excel, Parquet, Stata, SPSS or SAS into a clean DataFrame.

    Args:
        missing: further codes that mean missing, such as -999.
        encoding: the code page of a text file that is not Unicode.
        decimal: "." or ",", where the numbers do not show it.
        dayfirst: whether 01/02/2024 is in February, where the dates do not show it.
        header_row: the row that holds the column names, counted from 1.
        sheet: the worksheet, if several hold data.
        text_columns: columns to keep as text, just as they are written.
    """
    found = read_sheet(path, encoding, delimiter, header_row, sheet)
    return interpret(found, Spelling(tuple(missing), decimal, dayfirst), dict.fromkeys(text_columns, "text"))


def interpret(
    sheet: Sheet, spelling: Spelling, kinds: Mapping[Any, str], only: Sequence[Any] | None = None
) -> pd.DataFrame:
    """A sheet's cells as numbers, dates and labels. ``kinds`` fixes the type of some columns."""
    cells = sheet.cells.set_axis([tidy_name(name) for name in sheet.cells], axis=1)
    cells = cells.loc[:, cells.columns != ""]
    if only is not None:
        cells = cells.loc[:, cells.columns.isin(only)]
    if not cells.columns.is_unique:
        raise InputError(
            f"The column {listed(cells.columns[cells.columns.duplicated()])} appears twice. Rename one."
        )
    labels = {tidy_name(name): codes for name, codes in sheet.labels.items()}
    return parse_columns(cells[~_blank(sheet.cells)], spelling, kinds, labels, sheet.delimiter)


def tidy_name(name: Any) -> str:
    return "" if pd.isna(name) else " ".join(label(name).replace("\ufeff", "").split())


def _blank(cells: pd.DataFrame) -> pd.Series:
    """The rows in which nothing is written."""
    blank = pd.Series(True, cells.index)
    for _, column in cells.items():
        blank[blank] = column[blank].isna() | (column[blank].astype(str).str.strip() == "")
        if not blank.any():
            break
    return blank


def read_sheet(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> Sheet:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    suffix = path.suffix.lower()
    try:
        if suffix in EXCEL:
            found = _read_excel(path, header_row, sheet)
        elif suffix in (".parquet", ".pq"):
            require("pyarrow", "files", "Reading Parquet")
            frame = pd.read_parquet(path)
            found = Sheet(_numbered(frame.reset_index(drop=frame.index.names == [None])))
        elif suffix in STATISTICAL:
            found = _read_statistical(path, encoding)
        else:
            found = _read_text(path, encoding, delimiter, header_row)
    except ChiselError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise InputError(
            f"{path} cannot be read as a {suffix or 'text'} file: {error}. Save it again."
        ) from error
    _check_width(found.cells.shape[1])
    return found


def _check_width(columns: int) -> None:
    if columns > limits.COLUMNS:
        raise InputError(
            f"The file has {columns:,} columns, over the limit of {limits.COLUMNS:,}. Leave some out."
        )


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _read_statistical(path: Path, encoding: str | None) -> Sheet:
    pyreadstat = require("pyreadstat", "files", "Reading Stata, SPSS and SAS files")
    options = {"encoding": encoding} if encoding else {}
    frame, meta = getattr(pyreadstat, f"read_{STATISTICAL[path.suffix.lower()]}")(str(path), **options)
    labels = dict(meta.variable_value_labels)
    # SAS keeps value labels in a catalog file beside the data.
    catalogs = [
        file for file in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if file.is_file()
    ]
    if path.suffix.lower() == ".sas7bdat" and catalogs:
        formats = pyreadstat.read_sas7bcat(str(catalogs[0]), **options)[1].value_labels
        labels |= {name: formats[key] for name, key in meta.variable_to_label.items() if key in formats}
    return Sheet(_numbered(frame), labels)


def _read_excel(path: Path, header_row: int | None, sheet: str | None) -> Sheet:
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "files", "Reading Excel")
    pages = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    pages = {name: page for name, page in pages.items() if page.size}
    if sheet is None and len(pages) > 1:
        pages = {name: page for name, page in pages.items() if min(page.shape) > 1} or pages
    if sheet not in pages and (sheet is not None or len(pages) != 1):
        raise InputError(
            f"{path} has data in the sheets [{listed(pages)}]. Choose one with sheet= (--sheet)."
        )
    grid = pages[sheet or next(iter(pages))]
    return _below_header(grid, _find_header(grid.head(_SAMPLE_ROWS).to_numpy().tolist(), header_row))


def _find_header(rows: list[list[Any]], given: int | None) -> int:
    """The first row that is about as full as the fullest. A title fills a cell or two."""
    if given is not None:
        if not 0 < given <= len(rows):
            raise InputError(f"There is no row {given} to take column names from.")
        return given - 1
    filled = [[cell for cell in row if tidy_name(cell)] for row in rows]
    widest = max(map(len, filled), default=0)
    if not widest:
        raise InputError("The file is empty. It needs a row of column names, and a row for each subject.")
    enough = widest if widest < 4 else 0.6 * widest
    first = next(
        i for i, row in enumerate(filled) if len(row) >= enough - (widest == 3 and not tidy_name(rows[i][0]))
    )
    if widest > 1 and pd.to_numeric(pd.Series(filled[first], dtype=object), errors="coerce").notna().all():
        raise InputError(
            f"Row {first + 1} holds numbers where column names are expected. Add a row of names, or point "
            "to it with header_row= (--header-row)."
        )
    return first


def _below_header(grid: pd.DataFrame, header: int) -> Sheet:
    cells = _numbered(grid).iloc[header + 1 :].set_axis(grid.iloc[header].tolist(), axis=1)
    return Sheet(cells)


def _read_text(path: Path, encoding: str | None, delimiter: str | None, header_row: int | None) -> Sheet:
    text, encoding = _decode(_decompress(path), encoding, path)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if text[:4].lower() == "sep=" and text[5:6] in "\r\n":
        delimiter, text = delimiter or text[4], text[5:].lstrip("\r\n")
    delimiter = {"tab": "\t", "\\t": "\t", None: None}.get(delimiter, delimiter) or _find_delimiter(text)
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    sample = _sample(text, delimiter)
    _check_width(max(map(len, sample), default=0))
    header = _find_header(sample, header_row)
    rows = _rows(text, delimiter, strict=True)
    width = len(rows[header])
    for number, row in enumerate(rows[header + 1 :], header + 2):
        if len(row) != width and any(cell.strip() for cell in row[width if len(row) > width else 0 :]):
            raise InputError(
                f"Row {number} of {path} has {len(row)} cell(s), but the header on row {header + 1} has "
                f"{width}. Mend or remove that row, quote cells that hold the delimiter, or set "
                "--delimiter or --header-row."
            )
    grid = pd.DataFrame(
        [row if len(row) == width else (row + [""] * width)[:width] for row in rows], dtype=object
    )
    found = _below_header(grid, header)
    found.delimiter, found.encoding = delimiter, encoding
    return found


def _rows(text: str, delimiter: str, strict: bool) -> list[list[str]]:
    limit = csv.field_size_limit(2**31 - 1)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=' "' in text)
    try:
        rows = list(reader)
    finally:
        csv.field_size_limit(limit)
    if strict and rows and rows[-1] and rows[-1][-1].count("\n") > 1 and not text.rstrip().endswith('"'):
        raise InputError(f"A quote that opens on row {len(rows)} is never closed. Close it or remove it.")
    return rows


def _sample(text: str, delimiter: str) -> list[list[str]]:
    end = 0
    for _ in range(_SAMPLE_ROWS):
        end = text.find("\n", end) + 1 or len(text)
    return _rows(text[:end], delimiter, strict=False)


def _find_delimiter(text: str) -> str:
    """The one that splits the most rows alike. A decimal comma loses, as it leaves the header whole."""

    def agreement(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in _sample(text, delimiter) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_DELIMITERS, key=agreement)
    return best if 2 * agreement(best)[0] >= sum(map(bool, _sample(text, best))) else ","


def _decompress(path: Path) -> bytes:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if len(names) != 1:
                raise InputError(
                    f"{path} is an archive of {listed(names)}. Unpack the table, or name it .xlsx."
                )
            return archive.read(names[0])
    content = path.read_bytes()
    if content[:3] == b"BZh" and content[4:10] == b"1AY&SY":
        return bz2.decompress(content)
    return next(
        (unpack(content) for mark, unpack in _COMPRESSED.items() if content.startswith(mark)), content
    )


def _decode(content: bytes, encoding: str | None, path: Path) -> tuple[str, str]:
    found = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if found is None and content[:200].count(0) > len(content[:200]) / 4:
        found = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(found or "utf-8")
    except LookupError:
        raise InputError(
            f"The encoding {encoding!r} is unknown. Try cp1252, cp1250, cp1251 or cp932."
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path} is not in {found or 'UTF-8'}: see line {line}. A legacy code page is not marked in a "
            "file, so name it with encoding= (--encoding), such as cp1252 for Western European Windows."
        ) from None
    if "\0" in text:
        raise InputError(
            f"{path} is not a text table. Give it the suffix of its format, such as .xlsx or .dta."
        )
    return text, found or "utf-8"
