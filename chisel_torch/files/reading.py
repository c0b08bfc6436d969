"""Tables as people save them. What a file marks is detected; what it leaves ambiguous is asked for."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chisel_torch import limits
from chisel_torch.columns.table import Source, Table
from chisel_torch.columns.values import TEXT, listed, spelt_as
from chisel_torch.errors import ChiselError, InputError, warn
from chisel_torch.files.readers import delimited, excel, parquet, r_data, statistical
from chisel_torch.files.sheet import Request, Sheet, tidy_name
from chisel_torch.options import FileOptions, code_and_column

#: The reader for each suffix. Any other file is text.
READERS: dict[str, Callable[[Path, Request], Iterator[Sheet]]] = {
    **dict.fromkeys(excel.SUFFIXES, excel.read),
    **dict.fromkeys(parquet.SUFFIXES, parquet.read),
    **dict.fromkeys(statistical.FORMATS, statistical.read),
    **dict.fromkeys(r_data.SUFFIXES, r_data.read),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    missing: Sequence[Any] | Mapping[str, Any] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    text_columns: Sequence[str] = (),
    no_header: bool = False,
) -> pd.DataFrame:
    """Read text or JSON Lines (also compressed), Excel, Parquet, Stata, SPSS, SAS or R as a clean table.

    Args:
        path: the file, whose suffix tells the format; or a folder of Parquet files.
        missing: further codes that mean missing, such as -999. For one column alone, write ``"bmi=-999"``,
            or give a mapping from column to codes.
        encoding: the code page of a text file that is not Unicode.
        delimiter: the character between cells, ``"tab"`` or ``"space"``, where the rows do not show it.
        decimal: "." or ",", where the numbers do not show it.
        dayfirst: whether 01/02/2024 is in February, where the dates do not show it.
        header_row: the row that holds the column names, counted from 1.
        sheet: the worksheet, or the data frame of an .rda file, if several hold data.
        text_columns: columns to keep as text, just as they are written.
        no_header: the file has no column names. They are then V1, V2 and so on.
    """
    options = FileOptions.checked(
        missing=missing,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        dayfirst=dayfirst,
        header_row=header_row,
        sheet=sheet,
        no_header=no_header,
    )
    table = open_table(Path(path), Request(options))
    return table.read(table.frame.columns, dict.fromkeys(text_columns, TEXT)).to_frame()


def open_table(path: Path, request: Request) -> Table:
    """A whole file's cells, which are still to be read."""
    (sheet,) = read_sheets(path, request)
    for note in sheet.notes:
        warn(note)
    return table_of(sheet, path, request.options)


def read_sheets(path: Path, request: Request) -> Iterator[Sheet]:
    """A file's cells: in one sheet, or in several parts if the request and the format allow it."""
    if not path.exists():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    suffix = ".parquet" if path.is_dir() else path.suffix.lower()
    try:
        for sheet in READERS.get(suffix, delimited.read)(path, request):
            if sheet.typed and request.header.absent:
                raise InputError(f"A {suffix} file has column names. Leave out no_header (--no-header).")
            _check_texts(sheet, path)
            yield sheet
    except (ChiselError, PermissionError):
        raise
    except MemoryError:
        raise MemoryError(
            f"The memory ran out while {path} was read. Free some, or use fewer rows."
        ) from None
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise InputError(
            f"{path} cannot be read as a {suffix or 'text'} file: {error}. Save it again."
        ) from error


def _check_texts(sheet: Sheet, path: Path) -> None:
    """Refuse a cell that is too long."""
    for name, column in sheet.cells.items():
        if isinstance(column.dtype, pd.ArrowDtype | pd.StringDtype):
            longest = pc.max(pc.binary_length(pa.array(column))).as_py() or 0
        elif column.dtype == object:
            longest = max((len(cell) for cell in column.to_numpy() if isinstance(cell, str)), default=0)
        else:
            continue
        limits.TEXT_LENGTH.check(longest, f"A cell in column {name!r} of {path}")


def table_of(sheet: Sheet, path: Path, options: FileOptions) -> Table:
    """The rows of data in the columns that have a name, with all that is known of how to read them."""
    cells = sheet.cells.iloc[sheet.captions :].set_axis(sheet.names, axis=1)
    if len(blank := _blank_rows(cells)):
        cells = cells.drop(index=cells.index[blank])
    cells = cells.loc[:, cells.columns != ""]
    twice = cells.columns[cells.columns.duplicated()].unique().tolist()
    missing: dict[Hashable, list[Any]] = {tidy_name(name): list(codes) for name, codes in sheet.gaps.items()}
    for given in options.missing:
        code, name = code_and_column(given)
        name = name and spelt_as([name], cells.columns)[0]
        if name is not None and name not in cells:
            if not cells.isin([given]).any(axis=None):
                raise InputError(
                    f"The missing code {given!r} is for a column that the file does not have. Its columns "
                    f"are {listed(cells.columns, 20)}."
                )
            code, name = given, None
        missing.setdefault(name, []).append(code)
    source = Source(
        typed=sheet.typed,
        loose=sheet.loose,
        missing=missing,
        value_labels={tidy_name(name): codes for name, codes in sheet.labels.items()},
        decimal=options.decimal,
        dayfirst=options.dayfirst,
        usual_mark="." if sheet.delimiter in (",", None) else None,
        folder=path.parent,
        repeated=twice,
        passed_over=sheet.passed_over,
    )
    return Table(cells.loc[:, ~cells.columns.duplicated()], source, notes=sheet.notes)


def _blank_rows(cells: pd.DataFrame) -> np.ndarray:
    """The positions of the rows in which nothing is written."""
    rows = np.arange(len(cells))
    for _, column in cells.items():
        column = column.iloc[rows] if len(rows) < len(cells) else column
        is_empty = column.isna()
        if column.dtype.kind not in "biufmM":
            text = column if isinstance(column.dtype, pd.ArrowDtype) else column.astype(str)
            is_empty |= (text.str.strip() == "").fillna(True).astype(bool)
        rows = rows[is_empty.to_numpy()]
        if not len(rows):
            break
    return rows
