"""From what is written in a table's cells to numbers, dates and labels."""

import re
import unicodedata
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.values import CATEGORY, DATE, IMAGE, NUMBER, TEXT, TRUTH, label, listed

#: Missing in any column.
MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    ".",
    "<na>",
    "nat",
    "#n/a",
    "#na",
    "#null!",
    "#value!",
    "#div/0!",
    "#ref!",
    "#num!",
}
#: Missing among numbers or dates. Among labels these may be real categories.
MISSING_NUMBER = {"none", "missing", "unknown", "nil", "-", "--", "\u2013", "\u2014", "?", "..", "n.d.", "nd"}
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
    """What the user has said about how values are written."""

    missing: tuple[Any, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")


def fold(value: Any) -> str:
    """A cell without its letter case or stray spaces, for comparing."""
    return tidy(value).casefold()


def tidy(value: Any) -> str:
    text = unicodedata.normalize("NFC", label(value)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def parse_columns(
    cells: pd.DataFrame,
    spelling: Spelling,
    kinds: Mapping[Any, str],
    labels: Mapping[str, Mapping[Any, str]],
    delimiter: str | None,
) -> pd.DataFrame:
    columns = {
        name: _Column(str(name), cells[name], spelling, kinds.get(name), labels.get(name, {}))
        for name in cells
        if not holds_vectors(cells[name])
    }
    # One file has one way to write numbers and dates, so any column can settle it for the others.
    marks = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
    orders = {column.orders[0] for column in columns.values() if len(column.orders) == 1}
    mark = spelling.decimal or (marks.pop() if len(marks) == 1 else "." if delimiter in (",", None) else None)
    order = spelling.dayfirst if spelling.dayfirst is not None else orders.pop() if len(orders) == 1 else None
    table = pd.DataFrame(
        {name: columns[name].parsed(mark, order) if name in columns else cells[name] for name in cells},
        cells.index,
    )
    table.attrs["value_labels"] = {name: dict(codes) for name, codes in labels.items() if name in table}
    return table


class _Column:
    """One column. Each distinct value is looked at once."""

    def __init__(
        self, name: str, cells: pd.Series, spelling: Spelling, kind: str | None, labels: Mapping[Any, str]
    ) -> None:
        self.name, self.cells, self.kind, self.spelling = name, cells, kind, spelling
        self.codes, values = pd.factorize(cells)
        self.values: list[Any] = list(values)
        self.marks: list[str] = []
        self.orders: list[bool] = []
        self.present: dict[int, str] = {}
        if kind in (TEXT, IMAGE) or cells.dtype.kind == "M":
            return
        absent = MISSING | {fold(code) for code in spelling.missing}
        self.present = {i: text for i, value in enumerate(self.values) if (text := fold(value)) not in absent}
        if labels:
            self.present = {
                i: text
                for i, text in self.present.items()
                if fold(labels.get(self.values[i], text)) not in absent
            }
            # Labels on a few values only, such as the ends of a scale, leave the column numeric.
            if kind == CATEGORY or (kind is None and all(self.values[i] in labels for i in self.present)):
                self.values = [labels.get(value, value) for value in self.values]
                self.present = {i: fold(self.values[i]) for i in self.present}
        self.solid = {i: text for i, text in self.present.items() if text not in MISSING_NUMBER}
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
                self.is_number, self.marks = False, []
        if not self.is_number and kind in (None, DATE):
            found = [_YEAR_LAST.fullmatch(text) for text in self.solid.values()]
            if found and all(found):
                self.orders = [
                    first
                    for first in (True, False)
                    if all(int(match[3 if first else 1]) <= 12 for match in found if match)
                ]

    def parsed(self, mark: str | None, order: bool | None) -> Any:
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
        if dated and self.kind in (None, DATE):
            return self._dates(order)
        odd = [
            self.values[i]
            for i, text in self.written.items()
            if not any(each.fullmatch(text) for each in _NUMBER.values())
        ]
        if self.kind in (NUMBER, DATE):
            raise InputError(
                f"Column {self.name!r} must hold {self.kind}s, but has {listed(odd or self.values, 3)}. "
                "Mend those cells, or declare them missing (--missing)."
            )
        if (
            self.kind is None
            and len(self.solid) >= 10
            and len(odd) <= len(self.solid) / 5
            and self.cells.dtype != "category"
        ):
            fault = f"also {listed(odd, 3)}" if odd else "with both decimal marks"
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
        codes = pd.to_numeric(pd.Series(self.spelling.missing, dtype=object), errors="coerce")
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
        counts, names = np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:], dict[str, str]()
        for i in sorted(self.present, key=lambda i: -counts[i]):
            names.setdefault(self.present[i], tidy(self.values[i]))
        return self._spread({i: names[text] for i, text in self.present.items()}, object)


class MixedColumnWarning(ChiselWarning):
    """A column of numbers has stray text in it."""


def _bare(text: str) -> str:
    """A number without its currency or percent sign, and with a plain minus."""
    text = _ORNAMENT.sub("", text).replace("\u2212", "-").strip()
    return "-" + text[1:-1] if text[:1] + text[-1:] == "()" else text
