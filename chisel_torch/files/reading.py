"""Tables as people save them. What a file marks is detected; what it leaves ambiguous is asked for."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.errors import ChiselError, ChiselWarning, InputError, require
from chisel_torch.files import typed
from chisel_torch.files.cells import Spelling, parse_columns
from chisel_torch.files.delimited import read_delimited
from chisel_torch.files.sheet import SAMPLE_ROWS, Header, Sheet, check_width, tidy_name
from chisel_torch.files.values import fold, label, listed

EXCEL = (".xlsx", ".xlsm", ".xls")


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
    """Read text (also compressed), Excel, Parquet, Stata, SPSS, SAS or R into a clean DataFrame.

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
    found = read_sheet(path, encoding, delimiter, Header(header_row, no_header), sheet)
    if isinstance(missing, Mapping):
        missing = [f"{name}={label(code)}" for name, codes in missing.items() for code in _listed(codes)]
    spelling = Spelling(tuple(_listed(missing)), decimal, dayfirst)
    return interpret(found, spelling, dict.fromkeys(text_columns, "text"))


def _listed(codes: Any) -> list[Any]:
    return [codes] if pd.api.types.is_scalar(codes) else list(codes)


def interpret(
    sheet: Sheet, spelling: Spelling, kinds: Mapping[Any, str], only: Sequence[Any] | None = None
) -> pd.DataFrame:
    """A sheet's cells as numbers, dates and labels. ``kinds`` fixes the type of some columns."""
    cells = sheet.cells.iloc[sheet.captions :]
    cells = cells.set_axis([tidy_name(name) for name in cells], axis=1)
    spelling = replace(_by_column(spelling, cells), typed=sheet.typed)
    cells = cells.loc[~_blank(cells), cells.columns != ""]
    if only is not None:
        cells = cells.loc[:, cells.columns.isin(only)]
    if not cells.columns.is_unique:
        raise InputError(
            f"The column {listed(cells.columns[cells.columns.duplicated()])} appears twice. Rename one."
        )
    labels = {tidy_name(name): codes for name, codes in sheet.labels.items()}
    table = parse_columns(cells, spelling, kinds, labels, sheet.delimiter)
    table.attrs["notes"] = list(sheet.notes)
    return table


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


def _blank(cells: pd.DataFrame) -> np.ndarray:
    """The rows in which nothing is written."""
    blank = np.ones(len(cells), dtype=bool)
    for _, column in cells.items():
        blank[blank] = column[blank].isna() | (column[blank].astype(str).str.strip() == "")
        if not blank.any():
            break
    return blank


def read_sheet(
    path: str | os.PathLike[str],
    encoding: str | None,
    delimiter: str | None,
    header: Header,
    sheet: str | None,
    optional: bool = False,
) -> Sheet:
    """A file's cells. If the ``sheet`` is ``optional``, a file with one table need not have that name."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}. Check the path.")
    suffix = path.suffix.lower()
    try:
        if suffix in EXCEL:
            found = _read_excel(path, header, sheet, optional)
        elif suffix in (".parquet", ".pq"):
            found = typed.read_parquet(path)
        elif suffix in typed.STATISTICAL:
            found = typed.read_statistical(path, encoding)
        elif suffix in typed.R_FILES:
            found = typed.read_r(path, encoding, sheet, optional)
        else:
            found = read_delimited(path, encoding, delimiter, header)
    except ChiselError:
        raise
    except Exception as error:  # Each reader has errors of its own for a damaged file.
        raise InputError(
            f"{path} cannot be read as a {suffix or 'text'} file: {error}. Save it again."
        ) from error
    if found.typed and header.absent:
        raise InputError(f"A {suffix} file always has column names. Leave out no_header (--no-header).")
    check_width(found.cells.shape[1])
    for note in found.notes:
        warnings.warn(note, ChiselWarning, stacklevel=3)
    return found


def _read_excel(path: Path, header: Header, sheet: str | None, optional: bool) -> Sheet:
    require("xlrd" if path.suffix.lower() == ".xls" else "openpyxl", "files", "Reading Excel")
    pages = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    pages = {name: page for name, page in pages.items() if page.size}
    if sheet not in pages and (sheet is None or optional):
        pages = {name: page for name, page in pages.items() if min(page.shape) > 1} or pages
    name = typed.chosen_table(pages, sheet, optional, path)
    first = header.find(pages[name].head(SAMPLE_ROWS).to_numpy().tolist())
    return replace(header.sheet(pages[name], first), name=name)
