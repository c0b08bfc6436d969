"""R's .rds and .rda files, read by the package rdata."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch import limits
from chisel_torch.errors import InputError, require
from chisel_torch.files.readers.text import blocks_of
from chisel_torch.files.sheet import Request, Sheet, numbered

SUFFIXES = (".rds", ".rda", ".rdata")
_SAVE_ONE = "In R, save one by itself with saveRDS(as.data.frame(x), file)."


@dataclass(frozen=True)
class _Labelled:
    """A column of the package haven, with its value labels and the codes that SPSS declared missing."""

    values: pd.Series
    labels: dict[Any, str]
    gaps: list[Any]


def read(path: Path, request: Request) -> Iterator[Sheet]:
    """The data frame of an .rds file, or the one that is asked for among the objects of an .rda file."""
    rdata = require("rdata", "files", "Reading R's files")
    content = b"".join(blocks_of(path))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Rdata remarks on each class that it passes over.
        try:
            parsed = rdata.parser.parse_data(content)
            encoding = request.options.encoding or parsed.extra.encoding or "utf-8"
            found = rdata.conversion.convert(parsed, _CONSTRUCTORS, default_encoding=encoding)
        except InputError:
            raise
        except (NotImplementedError, ValueError) as error:
            raise InputError(
                f"{path} is damaged, or holds an object that cannot be read ({error}). {_SAVE_ONE}"
            ) from None
    objects = found if isinstance(found, dict) else {path.stem: found}
    sheets = {str(name): each for name, each in objects.items() if isinstance(each, Sheet)}
    if not sheets:
        raise InputError(f"{path} holds no data frame. {_SAVE_ONE}")
    name = request.choose(sheets, path)
    limits.check_table(len(sheets[name].cells), len(sheets[name].names), path)
    yield replace(sheets[name], name=name)


def _frame(members: Mapping[str, Any], attributes: Mapping[str, Any]) -> Sheet:
    row_names = _series(attributes["row.names"])
    # Like a CSV file's column without a name, they are copied but never used.
    columns = [("", row_names)] if row_names.dtype == object else []
    columns += [column for name, each in members.items() for column in _columns(str(name), each)]
    cells = pd.concat([each.reset_index(drop=True) for _, each in columns], axis=1)
    labelled = {str(name): each for name, each in members.items() if isinstance(each, _Labelled)}
    return Sheet(
        numbered(cells.set_axis([name for name, _ in columns], axis=1)),
        labels={name: each.labels for name, each in labelled.items() if each.labels},
        gaps={name: each.gaps for name, each in labelled.items()},
        typed=True,
    )


def _columns(name: str, member: Any) -> list[tuple[str, pd.Series]]:
    """One column; or several, named as R's write.csv names them, for a matrix or an inner data frame."""
    if isinstance(member, Sheet):
        return [(f"{name}.{inner}", each) for inner, each in member.cells.items() if inner]
    if isinstance(member, _Labelled):
        return [(name, member.values)]
    if isinstance(member, list):
        cells = [np.ravel(each).tolist() for each in member]
        is_flat = all(len(cell) <= 1 for cell in cells)
        return [
            (name, pd.Series([next(iter(cell), None) for cell in cells] if is_flat else cells, dtype=object))
        ]
    if member.ndim < 2 or member.shape[1] == 1:
        return [(name, _series(member))]
    titles = (
        range(1, member.shape[1] + 1) if isinstance(member, np.ndarray) else member[member.dims[1]].values
    )
    return [(f"{name}.{title}", _series(member[:, j])) for j, title in enumerate(titles)]


def _series(vector: Any) -> pd.Series:
    if isinstance(vector, pd.Series):
        return vector
    values = np.ravel(np.ma.getdata(vector))
    if values.dtype.kind in "ib":
        return pd.Series(pd.array(values)).mask(np.ma.getmaskarray(vector).ravel())
    if values.dtype.kind == "f":  # R's NA is a signalling NaN, of which NumPy would warn.
        return pd.Series(np.where(np.isnan(values), np.nan, values))
    if values.dtype.kind == "S" or any(isinstance(each, bytes) for each in values):
        raise InputError(
            "Some text in this file is not Unicode. Name its code page with encoding= (--encoding)."
        )
    return pd.Series(values.tolist(), dtype=object)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """A level may itself be NA, or be there twice."""
    places, levels = pd.factorize(_series(attributes["levels"]))
    return pd.Series(
        pd.Categorical.from_codes(np.append(-1, places)[_series(codes).fillna(0).to_numpy(int)], levels)
    )


def _labelled(vector: Any, attributes: Mapping[str, Any]) -> _Labelled:
    values = _series(vector)
    codes = attributes.get("labels")
    labels = (
        {}
        if codes is None
        else dict(zip(codes.values.tolist(), codes[codes.dims[0]].values.tolist(), strict=True))
    )
    gaps = np.ravel(attributes.get("na_values", [])).tolist()
    if "na_range" in attributes:
        gaps += values[values.between(*attributes["na_range"])].unique().tolist()
    return _Labelled(values, labels, gaps)


def _integer64(vector: Any, _: Any) -> pd.Series:
    """The package bit64 keeps integers in the bits of doubles, and NA as the lowest."""
    integers = np.asarray(vector, np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(integers.copy(), integers == np.iinfo(np.int64).min))


def _moments(vector: Any, unit: str) -> pd.Series:
    """R's empty minimum is infinite, which is no date."""
    floats = _series(vector).astype(float)
    return pd.to_datetime(floats.where(np.isfinite(floats)), unit=unit).dt.round("us")


def _broken_down(fields: Mapping[str, Any], _: Any) -> pd.Series:
    parts = {name: _series(each).astype(float) for name, each in fields.items() if name != "zone"}
    days = {"year": parts["year"] + 1900, "month": parts["mon"] + 1, "day": parts["mday"]}
    seconds = 3600 * parts["hour"] + 60 * parts["min"] + parts["sec"]
    return pd.to_datetime(days, errors="coerce") + pd.to_timedelta(seconds, unit="s")


#: For each of R's classes, a function of an object's value and its attributes.
_CONSTRUCTORS = {
    "data.frame": _frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda vector, _: _moments(vector, "D"),
    "POSIXct": lambda vector, _: _moments(vector, "s"),
    "POSIXlt": _broken_down,
}
