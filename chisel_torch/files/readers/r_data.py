"""R's .rds and .rda files. Only the data frame that is wanted is converted, so the rest may be anything."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from chisel_torch import limits
from chisel_torch.errors import InputError, require
from chisel_torch.files.readers.unpacking import blocks_of
from chisel_torch.files.sheet import Request, Sheet, numbered

SUFFIXES = (".rds", ".rda", ".rdata")
#: The package bit64 writes NA as the lowest integer.
_INTEGER64_NA = np.iinfo(np.int64).min


def read(path: Path, request: Request) -> Iterator[Sheet]:
    """The data frame of an .rds file, or the one that is asked for among the objects of an .rda file."""
    require("rdata", "files", "Reading R's files")
    from chisel_torch.files.readers.r_parser import parse

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Rdata remarks on each part of the format that it passes over.
        parsed = parse(b"".join(blocks_of(path)))
        root = _Object(parsed.object, request.encoding or parsed.extra.encoding or "utf-8")
        objects = [(path.stem, root)] if root.is_frame else root.members()
        frames = {name: each for name, each in objects if each.is_frame}
        if not frames:
            raise InputError(
                f"{path} holds no data frame. In R, save one with saveRDS(as.data.frame(x), file)."
            )
        name = request.choose(frames, path)
        sheet = _sheet(frames[name])
    limits.check_table(len(sheet.cells), len(sheet.cells.columns), path)
    yield replace(sheet, name=name)


@dataclass(frozen=True)
class _Object:
    """One of R's objects, as rdata parsed it."""

    node: Any
    encoding: str

    @cached_property
    def attributes(self) -> dict[str, "_Object"]:
        return dict(self._pairs(self.node.attributes))

    @property
    def classes(self) -> list[str]:
        return self.listed("class")

    @property
    def is_list(self) -> bool:
        return bool(self.node.info.type.name == "VEC")

    @property
    def is_frame(self) -> bool:
        return self.is_list and "data.frame" in self.classes

    def listed(self, attribute: str) -> list[Any]:
        """The values of an attribute, which are none if it is absent."""
        return self.attributes[attribute].values().tolist() if attribute in self.attributes else []

    def members(self) -> list[tuple[str, "_Object"]]:
        """The named parts of a list or of a workspace."""
        if not self.is_list:
            return list(self._pairs(self.node))
        names = self.listed("names") or [""] * len(self.node.value)
        return [
            (name, _Object(each, self.encoding)) for name, each in zip(names, self.node.value, strict=True)
        ]

    def values(self) -> pd.Series:
        """A vector's values, whatever its attributes say of them."""
        value = self.node.value
        if isinstance(value, pa.ChunkedArray):
            return pd.Series(pd.arrays.ArrowExtensionArray(value))
        if self.is_list:
            return pd.Series([each.values().tolist() for _, each in self.members()], dtype=object)
        if self.node.info.type.name == "STR":
            return pd.Series([self._text(each) for each in value], dtype=object)
        if not isinstance(value, np.ndarray):
            return pd.Series([], dtype=object)
        if value.dtype.kind in "ib":
            return pd.Series(pd.array(np.ma.getdata(value))).mask(np.ma.getmaskarray(value))
        return pd.Series(value)

    def _text(self, string: Any) -> str | None:
        from rdata.conversion import convert_char

        text = convert_char(string, default_encoding=self.encoding)
        if isinstance(text, bytes):
            raise InputError(
                f"Some text in this file is not in {self.encoding}. Name its code page with encoding= "
                "(--encoding), such as cp1252."
            )
        return text

    def _pairs(self, node: Any) -> Iterator[tuple[str, "_Object"]]:
        while node is not None and node.info.type.name == "LIST" and node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            member, node = node.value
            yield str(self._text(symbol.value)), _Object(member, self.encoding)


def _sheet(frame: _Object) -> Sheet:
    names = []
    columns = []
    labels = {}
    gaps = {}
    row_names = frame.attributes["row.names"].values()
    if row_names.dtype.kind == "O" or isinstance(row_names.dtype, pd.ArrowDtype):
        names.append("")  # Like a CSV file's column without a name, they are copied but never used.
        columns.append(row_names)
    for name, member in frame.members():
        for each, column in _columns(name, member):
            names.append(each)
            columns.append(column.reset_index(drop=True))
        if "labels" in member.attributes and "haven_labelled" in member.classes:
            codes = member.attributes["labels"]
            labels[name] = dict(zip(codes.values().tolist(), codes.listed("names"), strict=True))
        if codes_missing := _missing_codes(member):
            gaps[name] = codes_missing
    cells = pd.concat(columns, axis=1).set_axis(names, axis=1)
    return Sheet(numbered(cells), labels, typed=True, gaps=gaps)


def _missing_codes(member: _Object) -> list[Any]:
    """The codes that SPSS declared missing, as the package haven keeps them."""
    codes = member.listed("na_values")
    if ends := member.listed("na_range"):
        values = member.values()
        codes += values[values.between(*ends)].unique().tolist()
    return codes


def _columns(name: str, member: _Object) -> Iterator[tuple[str, pd.Series]]:
    """One column; or several, named as R's write.csv names them, for a matrix or an inner data frame."""
    if member.is_frame:
        for inner, each in member.members():
            yield from _columns(f"{name}.{inner}", each)
        return
    values = _by_class(member)
    shape = member.listed("dim")
    if len(shape) < 2 or shape[0] == len(values):
        yield name, values
        return
    width = len(values) // shape[0]
    titles = (member.listed("dimnames") or [[]])[-1]
    for j, title in enumerate(titles if len(titles) == width else range(1, width + 1)):
        yield f"{name}.{title}", values[j * shape[0] : (j + 1) * shape[0]]


def _by_class(member: _Object) -> pd.Series:
    classes = member.classes
    if "POSIXlt" in classes:
        parts = {name: _floats(each.values()) for name, each in member.members() if name != "zone"}
        days = pd.to_datetime(
            {"year": parts["year"] + 1900, "month": parts["mon"] + 1, "day": parts["mday"]}, errors="coerce"
        )
        return days + pd.to_timedelta(3600 * parts["hour"] + 60 * parts["min"] + parts["sec"], unit="s")
    values = member.values()
    if "factor" in classes:
        # A level may itself be NA, or be there twice.
        places, levels = pd.factorize(member.attributes["levels"].values().astype(object))
        codes = np.append(-1, places)[values.fillna(0).to_numpy(int)]
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes))
    if "integer64" in classes:
        integers = values.to_numpy(np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers.copy(), integers == _INTEGER64_NA))
    if "Date" in classes:
        return pd.to_datetime(_floats(values), unit="D")
    if "POSIXct" in classes:
        return pd.to_datetime(_floats(values), unit="s").dt.round("us")
    if member.is_list and all(len(cell) <= 1 for cell in values):
        return values.map(lambda cell: cell[0] if cell else None)
    return values


def _floats(values: pd.Series) -> pd.Series:
    """R's empty minimum is infinite, which is no date."""
    floats = values.astype(float)
    return floats.where(np.isfinite(floats))
