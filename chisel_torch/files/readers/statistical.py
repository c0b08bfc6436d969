"""Stata, SPSS and SAS, whose columns have value labels and missing codes of their own."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch import limits
from chisel_torch.errors import InputError, require
from chisel_torch.files.sheet import Request, Sheet, numbered

#: For each suffix, the name that pyreadstat has for the format.
FORMATS = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_WITH_MISSING_CODES = ("dta", "sav", "sas7bdat")


def read(path: Path, request: Request) -> Iterator[Sheet]:
    pyreadstat = require("pyreadstat", "files", "Reading Stata, SPSS and SAS files")
    name = FORMATS[path.suffix.lower()]
    reader = getattr(pyreadstat, f"read_{name}")
    options = request.options.model_dump(include={"encoding"}, exclude_none=True)
    if options and name == "por":
        raise InputError("A .por file has a character set of its own. Leave out encoding= (--encoding).")
    meta = reader(str(path), metadataonly=True, **options)[1]
    limits.check_table(meta.number_rows or 0, meta.number_columns, path)
    codes = {"user_missing": True} if name in _WITH_MISSING_CODES else {}
    frame, meta = reader(str(path), **codes, **options)
    labels = dict(meta.variable_value_labels)
    # SAS keeps value labels in a catalog file beside the data.
    catalogs = [
        file for file in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if file.is_file()
    ]
    if name == "sas7bdat" and catalogs:
        formats = pyreadstat.read_sas7bcat(str(catalogs[0]), **options)[1].value_labels
        labels |= {column: formats[key] for column, key in meta.variable_to_label.items() if key in formats}
    gaps = {column: _within(frame[column], ranges) for column, ranges in meta.missing_ranges.items()}
    for column, letters in meta.missing_user_values.items():
        spelt = {letter: f".{letter}" for letter in letters}
        frame[column] = pd.Series([spelt.get(cell, cell) for cell in frame[column]], dtype=object)
        gaps[column] = list(spelt.values())
    yield Sheet(numbered(frame), labels, typed=True, gaps=gaps)


def _within(column: pd.Series, ranges: list[dict[str, Any]]) -> list[Any]:
    """The column's values that lie in any of SPSS's ranges of missing codes."""
    values = column.dropna().unique()
    return [value for value in values if any(each["lo"] <= value <= each["hi"] for each in ranges)]
