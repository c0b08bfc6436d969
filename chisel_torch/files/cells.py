"""From what is written in a table's cells to numbers, dates and labels."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.identifiers import is_personal, shown
from chisel_torch.files.values import (
    CATEGORY,
    DATE,
    IMAGE,
    MISSING,
    MISSING_NUMBER,
    NUMBER,
    TEXT,
    TRUTH,
    fold,
    label,
    tidy,
)
from chisel_torch.files.written import Written, remember

_NO_NUMBER = MISSING | MISSING_NUMBER
#: True and false are 1 and 0 to any program, but these are not.
_WORDS = set(TRUTH) - {"true", "false"}
#: A column with more distinct values is one that no rule lists.
_MOST_WRITTEN = 1000
_ORNAMENT = re.compile(r"[$\u20ac\u00a3\u00a5%]")


def _number_pattern(point: str, separator: str) -> re.Pattern[str]:
    group = f"[{separator} '\u2019]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}|(?=[{point}]\d)"
    return re.compile(rf"[-+]?(({whole})([{point}]\d*)?(e[-+]?\d+)?|inf(inity)?)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TIME = r"([ t,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_TIME}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MONTH_NAMED = re.compile(rf"(\d\d?[- ]?{_MONTH}[- ,]*(\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}){_TIME}")


@dataclass(frozen=True)
class Spelling:
    """What the user has said about how values are written.

    Attributes:
        of_column: the codes that mean missing in one column alone.
        typed: whether the file has missing values of its own, so that a label such as "NA" is a label.
        keeps_labels: columns for which that holds in any file.
    """

    missing: tuple[Any, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    of_column: Mapping[Any, list[Any]] = field(default_factory=dict)
    typed: bool = False
    keeps_labels: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")


def parse_columns(
    cells: pd.DataFrame,
    spelling: Spelling,
    kinds: Mapping[Any, str],
    labels: Mapping[str, Mapping[Any, str]],
    delimiter: str | None,
) -> pd.DataFrame:
    """A table of numbers, dates and categories, from the cells of a file."""
    columns = {
        name: _Column(str(name), cells[name], spelling, kinds.get(name), labels.get(name, {}))
        for name in cells
        if not holds_vectors(cells[name])
    }
    # One file has one way to write numbers and dates, so any column can settle it for the others.
    marks = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    orders = {column.orders[0] for column in columns.values() if len(column.orders) == 1}
    usual_mark = "." if delimiter in (",", None) else None
    mark = spelling.decimal or (marks.pop() if len(marks) == 1 else usual_mark)
    order = spelling.dayfirst
    if order is None and len(orders) == 1:
        order = orders.pop()
    table = pd.DataFrame(
        {name: columns[name].parsed(mark, order) if name in columns else cells[name] for name in cells},
        cells.index,
    )
    table.attrs["value_labels"] = {name: dict(codes) for name, codes in labels.items() if name in table}
    remember(table, {name: each for name in columns if (each := columns[name].as_written(table[name]))})
    return table


class _Column:
    """One column. Each distinct value is looked at once."""

    def __init__(
        self, name: str, cells: pd.Series, spelling: Spelling, kind: str | None, labels: Mapping[Any, str]
    ) -> None:
        self.name = name
        self.cells = cells
        self.kind = kind
        self.spelling = spelling
        try:
            self.codes, values = pd.factorize(cells)
        except TypeError:  # Records, as Parquet can hold, are taken as their text.
            self.cells = cells = cells.map(str, na_action="ignore")
            self.codes, values = pd.factorize(cells)
        self.values: list[Any] = list(values)
        self.given = self.values
        self.labels = labels
        self.is_number = False
        self.marks: list[str] = []
        self.orders: list[bool] = []
        self.present: dict[int, str] = {}
        if kind in (TEXT, IMAGE) or cells.dtype.kind == "M":
            return
        self.missing = [*spelling.missing, *spelling.of_column.get(name, ())]
        declared = {"", *map(fold, self.missing)}
        absent = declared if spelling.typed or name in spelling.keeps_labels else declared | MISSING
        self.present = {i: text for i, value in enumerate(self.values) if (text := fold(value)) not in absent}
        if labels:
            self._take_labels(absent)
        self.solid = {i: text for i, text in self.present.items() if text not in _NO_NUMBER}
        self.written = {
            i: _bare(text)
            for i, text in self.solid.items()
            if isinstance(self.values[i], str) and text not in TRUTH
        }
        self.is_number = kind in (None, NUMBER) and not (kind is None and cells.dtype == "category")
        self.is_number &= all(
            isinstance(self.values[i], str)
            or pd.api.types.is_number(self.values[i])
            or isinstance(self.values[i], np.bool_)
            for i in self.solid
        )
        if self.is_number:
            self.marks = [mark for mark in ".," if all(map(_NUMBER[mark].fullmatch, self.written.values()))]
            letters = {text for text in self.solid.values() if len(text) == 1 and text in TRUTH}
            if not self.marks or (kind is None and letters and letters not in ({"y", "n"}, {"t", "f"})):
                self.is_number = False
                self.marks = []
        if not self.is_number and kind in (None, DATE):
            found = [_YEAR_LAST.fullmatch(text) for text in self.solid.values()]
            if found and all(found):
                self.orders = [
                    first
                    for first in (True, False)
                    if all(int(match[3 if first else 1]) <= 12 for match in found if match)
                ]

    def _take_labels(self, absent: set[str]) -> None:
        labels = self.labels
        values = self.values
        named = {i: fold(labels.get(values[i], text)) for i, text in self.present.items()}
        named = {i: text for i, text in named.items() if text not in absent}
        # Labels on a few values only, such as the ends of a scale, leave the column numeric. Where a number
        # is wanted, only yes and no stand in for their codes.
        yes_or_no = all(text in TRUTH or text in _NO_NUMBER for text in named.values())
        labelled = all(values[i] in labels for i in named) and (self.kind is None or yes_or_no)
        if self.kind == CATEGORY or labelled:
            self.values = [labels.get(value, value) for value in values]
            self.present = named
        else:
            self.present = {i: self.present[i] for i, text in named.items() if text not in MISSING}

    def as_written(self, parsed: pd.Series) -> list[Written]:
        """How the file has each of the table's values, if that is not plain from the table."""
        if not self.present or len(self.values) > _MOST_WRITTEN:
            return []
        yes_or_no = self.is_number and all(text in _WORDS for text in self.solid.values())
        respelt = not self.is_number and any(self.values[i] != tidy(self.values[i]) for i in self.present)
        distinct = len(set(self.present.values()))
        if not (self.labels or yes_or_no or respelt or distinct == 1 or distinct < len(self.present)):
            return []
        if parsed.dtype.kind == "M" or (self.is_number and not (self.labels or yes_or_no or distinct == 1)):
            return []
        found: dict[Any, Written] = {}
        places, first = np.unique(self.codes, return_index=True)
        for i, value in zip(places.tolist(), parsed.iloc[first].tolist(), strict=True):
            value = None if pd.isna(value) else value
            cell = "" if i < 0 else self.given[i]
            each = found.setdefault(value, Written(value, [], []))
            if self.labels and i >= 0:
                each.codes.append(cell if isinstance(cell, str) else _plain(float(cell)))
            if isinstance(spelt := self.labels.get(cell, cell), str) and spelt not in each.spellings:
                each.spellings.append(spelt)
        return list(found.values())

    def parsed(self, mark: str | None, order: bool | None) -> Any:
        try:
            return self._parsed(mark, order)
        except InputError:
            if self.kind is None and is_personal(
                self.cells
            ):  # It will be left out, so its form is no matter.
                return self._labels()
            raise

    def _parsed(self, mark: str | None, order: bool | None) -> Any:
        if self.cells.dtype.kind == "M":
            return self.cells
        if self.kind in (TEXT, IMAGE):
            return self._spread({i: label(value).strip() for i, value in enumerate(self.values)}, object)
        if self.is_number:
            return self._numbers(mark)
        patterns = (_YEAR_FIRST, _MONTH_NAMED)
        dated = self.orders or all(
            any(each.fullmatch(text) for each in patterns) for text in self.solid.values()
        )
        if dated and (self.solid or self.kind == DATE or not self.present) and self.kind in (None, DATE):
            return self._dates(order)
        odd = [
            self.values[i]
            for i, text in self.written.items()
            if not any(each.fullmatch(text) for each in _NUMBER.values())
        ]
        if self.kind in (NUMBER, DATE):
            raise InputError(
                f"Column {self.name!r} must hold {self.kind}s, but has "
                f"{shown(self.cells, odd or self.values, 3)}. Mend those cells, or declare them "
                "missing (--missing)."
            )
        if (
            self.kind is None
            and len(self.solid) >= 10
            and len(odd) <= len(self.solid) / 5
            and self.cells.dtype != "category"
            and not is_personal(self.cells)
        ):
            fault = f"also {shown(self.cells, odd, 3)}" if odd else "with both decimal marks"
            warnings.warn(
                f"Column {self.name!r} holds mostly numbers, but {fault}, which makes it categories. "
                "Mend those cells, or declare them missing (--missing).",
                MixedColumnWarning,
                stacklevel=2,
            )
        return self._labels()

    def _spread(self, values: Mapping[int, Any], dtype: Any) -> np.ndarray:
        return np.array([values.get(i, np.nan) for i in range(len(self.values) + 1)], dtype=dtype)[self.codes]

    def _numbers(self, mark: str | None) -> np.ndarray:
        if self.spelling.decimal and mark not in self.marks:
            raise InputError(f"Column {self.name!r} does not use the decimal mark {mark!r}. Check --decimal.")
        unsure = next((text for text in self.written.values() if "." in text or "," in text), None)
        if len(self.marks) == 2 and mark is None and unsure:
            raise InputError(
                f"In column {self.name!r}, {unsure!r} could have a decimal mark or a thousands separator. "
                "Say which mark is the decimal one with decimal= (--decimal)."
            )
        mark = mark if mark in self.marks else self.marks[0]
        numbers = {i: TRUTH[text] if text in TRUTH else self.values[i] for i, text in self.solid.items()}
        numbers |= {
            i: re.sub(rf"[^\w{mark}+-]", "", text).replace(",", ".") for i, text in self.written.items()
        }
        values = self._spread({i: float(value) for i, value in numbers.items()}, float)
        codes = pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce")
        values[np.isin(values, codes)] = np.nan
        whole = np.isfinite(values).all() and not (values % 1).any() and (np.abs(values) < 2**53).all()
        return values.astype(np.int64) if whole else values

    def _dates(self, order: bool | None) -> Any:
        if len(self.orders) == 2 and order is None:
            raise InputError(
                f"In column {self.name!r}, {next(iter(self.solid.values()))!r} could have the day or the "
                "month first. Say which with dayfirst= (--dayfirst or --no-dayfirst)."
            )
        dayfirst = bool(self.orders) and (order if order in self.orders else self.orders[0])
        try:
            texts = [text.upper() for text in self.solid.values()]
            dates = pd.to_datetime(texts, format="mixed", dayfirst=dayfirst, utc=True).tz_localize(None)
        except ValueError as error:
            raise InputError(
                f"Column {self.name!r} has a date that does not exist: {error}. Mend it."
            ) from None
        return pd.to_datetime(self._spread(dict(zip(self.solid, dates, strict=True)), object))

    def _labels(self) -> np.ndarray:
        """Spellings that differ only in case or spaces become the most common of them."""
        counts = np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]
        names = dict[str, str]()
        for i in sorted(self.present, key=lambda i: -counts[i]):
            names.setdefault(self.present[i], tidy(self.values[i]))
        return self._spread({i: names[text] for i, text in self.present.items()}, object)


class MixedColumnWarning(ChiselWarning):
    """A column of numbers has stray text in it."""


def _plain(code: float) -> float:
    return int(code) if code.is_integer() else code


def _bare(text: str) -> str:
    """A number without its currency or percent sign, and with a plain minus."""
    text = _ORNAMENT.sub("", text).replace("\u2212", "-").strip()
    return "-" + text[1:-1] if text[:1] + text[-1:] == "()" else text
