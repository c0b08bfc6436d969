"""Tables as people save them. What a file marks is detected; what it leaves ambiguous is asked for."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from chisel_torch import limits
from chisel_torch.errors import ChiselError, InputError, warn
from chisel_torch.files.cells import Cells
from chisel_torch.files.plain import arrow_strings
from chisel_torch.files.readers import delimited, excel, parquet, r_data, statistical
from chisel_torch.files.sheet import Header, Request, Sheet, tidy_name
from chisel_torch.files.spelling import Spelling
from chisel_torch.files.values import fold, label, listed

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
        path: the file. Its suffix tells the format.
        missing: further codes that mean missing, such as -999. For one column alone, write ``"bmi=-999"``,
            or give a mapping from column to codes.
        encoding: the code page of a text file that is not Unicode, where the guess is wrong.
        delimiter: the character between cells, ``"tab"`` or ``"space"``, where the rows do not show it.
        decimal: "." or ",", where the numbers do not show it.
        dayfirst: whether 01/02/2024 is in February, where the dates do not show it.
        header_row: the row that holds the column names, counted from 1.
        sheet: the worksheet, or the data frame of an .rda file, if several hold data.
        text_columns: columns to keep as text, just as they are written.
        no_header: the file has no column names. They are then V1, V2 and so on.
    """
    found = read_sheet(path, Request(encoding, delimiter, Header(header_row, no_header), sheet))
    if isinstance(missing, Mapping):
        missing = [f"{name}={label(code)}" for name, codes in missing.items() for code in _listed(codes)]
    spelling = Spelling(tuple(_listed(missing)), decimal, dayfirst)
    return interpret(found, spelling, dict.fromkeys(text_columns, "text"))


def _listed(codes: Any) -> list[Any]:
    return [codes] if pd.api.types.is_scalar(codes) else list(codes)


def read_sheet(path: str | os.PathLike[str], request: Request) -> Sheet:
    """A file's cells, with a warning for each guess that was made."""
    (sheet,) = read_sheets(path, request)
    for note in sheet.notes:
        warn(note)
    return sheet


def read_sheets(path: str | os.PathLike[str], request: Request) -> Iterator[Sheet]:
    """A file's cells: in one sheet, or in several parts if the request and the format allow it."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    suffix = path.suffix.lower()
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
            longest = pc.max(pc.binary_length(arrow_strings(column))).as_py() or 0
        elif column.dtype == object:
            longest = max((len(cell) for cell in column.to_numpy() if isinstance(cell, str)), default=0)
        else:
            continue
        limits.TEXT_LENGTH.check(longest, f"A cell in column {name!r} of {path}")


def interpret(
    sheet: Sheet,
    spelling: Spelling,
    kinds: Mapping[Any, str],
    only: Sequence[Any] | None = None,
    refuse_strays: bool = False,
) -> pd.DataFrame:
    """A sheet's cells as numbers, dates and labels. ``kinds`` fixes the type of some columns."""
    table = cells_of(sheet, spelling, kinds, only).table(refuse_strays)
    for note in table.attrs["notes"]:
        warn(note)
    table.attrs["notes"][:0] = sheet.notes
    return table


def cells_of(sheet: Sheet, spelling: Spelling, kinds: Mapping[Any, str], only: Sequence[Any] | None) -> Cells:
    """The rows of data in the columns ``only``, or in all that have a name."""
    cells = sheet.cells.iloc[sheet.captions :].set_axis(sheet.names, axis=1)
    spelling = replace(_by_column(spelling, cells), typed=sheet.typed)
    for name, codes in sheet.gaps.items():
        place = sheet.names.index(tidy_name(name))
        column = cells.iloc[:, place]
        cells.isetitem(place, column.mask(column.isin(codes)))
    blank = _blank_rows(cells)
    is_wanted = cells.columns != ""
    if only is not None:
        is_wanted &= cells.columns.isin(only)
    if not is_wanted.all():
        cells = cells.loc[:, is_wanted]
    if len(blank):
        cells = cells.drop(index=cells.index[blank])
    if not cells.columns.is_unique:
        twice = cells.columns[cells.columns.duplicated()].unique()
        raise InputError(f"The column {listed(twice, len(twice))} appears twice. Rename one.")
    labels = {tidy_name(name): codes for name, codes in sheet.labels.items()}
    return Cells(cells, spelling, kinds, labels, sheet.delimiter)


def split_code(code: Any, columns: Any) -> tuple[str | None, Any]:
    """The column that a missing code such as "bmi=-999" is for, if it names one, and the code itself."""
    name, sign, rest = str(code).partition("=")
    found = [each for each in columns if sign and each and fold(each) == fold(name)]
    if not found:
        return None, code
    return name.strip() if name.strip() in found else found[0], rest.strip()


def names_a_column(code: Any) -> bool:
    """Whether a missing code has the form COLUMN=CODE, as "<=0" has not."""
    name, sign, _ = str(code).partition("=")
    return bool(sign and name.strip("<>! "))


def _by_column(spelling: Spelling, cells: pd.DataFrame) -> Spelling:
    codes: dict[str | None, list[Any]] = {None: []}
    for given in spelling.missing:
        name, code = split_code(given, cells.columns)
        codes.setdefault(name, []).append(code)
        if name is None and names_a_column(code) and not cells.isin([code]).any(axis=None):
            raise InputError(
                f"The missing code {code!r} is for a column that the file does not have. Its columns are "
                f"{listed(cells.columns, 20)}."
            )
    return replace(spelling, missing=tuple(codes.pop(None)), of_column=codes)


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
