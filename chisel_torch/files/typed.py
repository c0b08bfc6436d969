"""Formats whose columns have types, missing values and value labels of their own."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.errors import InputError, require
from chisel_torch.files.sheet import Sheet, numbered
from chisel_torch.files.values import listed

STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
R_FILES = (".rds", ".rda", ".rdata")


def read_parquet(path: Path) -> Sheet:
    require("pyarrow", "files", "Reading Parquet")
    frame = pd.read_parquet(path)
    frame.attrs = {}
    return Sheet(numbered(frame.reset_index(drop=frame.index.names == [None])), typed=True)


def read_statistical(path: Path, encoding: str | None) -> Sheet:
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
    return Sheet(numbered(frame), labels, typed=True)


def read_r(path: Path, encoding: str | None, name: str | None, optional: bool) -> Sheet:
    """The data frame of an .rds file, or that with this ``name`` among the objects of an .rda file."""
    rdata = require("rdata", "files", "Reading R's files")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)

    def frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        """Plain columns, with those from haven set apart from their labels."""
        plain = {key: each.codes if isinstance(each, _Labelled) else each for key, each in columns.items()}
        table = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, attributes)
        table.attrs = {str(key): each.labels for key, each in columns.items() if isinstance(each, _Labelled)}
        return table.set_axis([str(key) for key in table], axis=1)

    classes |= {
        "data.frame": frame,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").to_numpy(),
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s").to_numpy(),
        "haven_labelled": _Labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It names each class that it has no converter for, such as tibble's.
        parsed = rdata.parser.parse_file(path)
        found = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding)
    objects = found if isinstance(found, dict) else {path.stem: found}
    tables = {str(key): each for key, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not tables:
        raise InputError(f"{path} holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    name = chosen_table(tables, name, optional, path)
    labels = tables[name].attrs
    tables[name].attrs = {}
    return Sheet(numbered(tables[name]), labels, typed=True, name=name)


class _Labelled:
    """A column that R's package haven read from Stata or SPSS."""

    def __init__(self, codes: Any, attributes: Mapping[str, Any]) -> None:
        labels = attributes.get("labels")
        self.codes = codes
        self.labels = {}
        if labels is not None and hasattr(labels, "coords"):
            self.labels = dict(
                zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True)
            )
        if "na_values" in attributes:
            self.codes = np.where(np.isin(codes, attributes["na_values"]), np.nan, _floats(codes))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def chosen_table(tables: Mapping[str, Any], name: str | None, optional: bool, path: Path) -> str:
    """The name of the one table of a file, or the given one. If that is ``optional``, it may be absent."""
    if name is not None and name in tables:
        return name
    if (name is not None and not optional) or len(tables) != 1:
        raise InputError(
            f"{path} has data in the sheets [{listed(tables)}]. Choose one with sheet= (--sheet)."
        )
    return next(iter(tables))
