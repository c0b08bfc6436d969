"""Cells as dates and times."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from chisel_torch.columns.cells import Cells
from chisel_torch.columns.frames import holds_arrow_dates
from chisel_torch.columns.identifiers import words
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.values import DATE
from chisel_torch.errors import InputError

_TIME = r"([ t,]+\d{1,2}:\d\d.*)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2{_YEAR}{_TIME}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MONTH_NAMED = re.compile(rf"(\d\d?[- ]?{_MONTH}[- ,]*{_YEAR}|{_MONTH} \d\d?,? \d{{4}}){_TIME}")
_ZONED = re.compile(r":\d\d.*(z|utc|gmt|[-+]\d\d(:?\d\d)?)$")
_OF_BIRTH = {"born", "birth", "birthday", "birthdate", "dob"}


class Dates:
    """Tells whether some ``cells`` are dates, and reads them as such. Times with an offset are put in UTC."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells

    @cached_property
    def _whole(self) -> pd.Series | None:
        """The moments, where no cell needs a closer look."""
        cells = self._cells
        if cells.column.dtype.kind == "M":
            return cells.column
        if not all(map(_YEAR_FIRST.fullmatch, cells.sample)):
            return None
        moments = cells.cast(pa.timestamp("us", _zone_shown(cells.sample)))
        return None if moments is None else moments.to_pandas()

    def infer(self) -> ColumnSpec | None:
        """The column's record, or None if it holds something else."""
        spec = replace(self._cells.known, kind=DATE)
        if self._whole is not None:
            return replace(spec, zone=zone_of(self._whole))
        texts = self._cells.solid.values()
        orders = _possible_orders(texts)
        if not (orders or all(map(_shows_its_order, texts))) or not (texts or self._cells.known.kind == DATE):
            return None
        return replace(spec, dayfirst=orders[0] if len(orders) == 1 else None, zone=_zone_shown(texts))

    @property
    def are_in_words(self) -> bool:
        """Whether the file has the dates in another form than they print in."""
        return self._whole is None

    def parse(self, spec: ColumnSpec) -> Any:
        """The values, by a record that has the file's order of day and month if that is known."""
        if self._whole is not None:
            return self._whole.array
        cells = self._cells
        texts = list(cells.solid.values())
        needs_order = bool(_possible_orders(texts))
        if needs_order and spec.dayfirst is None:
            raise InputError(
                f"In column {cells.name!r}, {texts[0]!r} could have the day or the month first. Say which "
                "with dayfirst= (--dayfirst or --no-dayfirst)."
            )
        dayfirst = needs_order and bool(spec.dayfirst)
        try:
            moments = pd.to_datetime(list(map(str.upper, texts)), format="mixed", dayfirst=dayfirst, utc=True)
        except ValueError as error:
            raise InputError(
                f"Column {cells.name!r} has a date that does not exist: {error}. Mend it."
            ) from None
        if note := _century_note(str(cells.name), texts, moments.tz_localize(None)):
            cells.notes.append(note)
        places = np.full(len(cells.given) + 1, -1)
        places[list(cells.solid)] = np.arange(len(moments))
        return moments.tz_convert(spec.zone).array.take(places[cells.places], allow_fill=True)


def zone_of(moments: pd.Series) -> str | None:
    """The name of a column's time zone, or its offset, if it has one."""
    zone = None if moments.dtype.kind != "M" or holds_arrow_dates(moments) else moments.dt.tz
    return zone and pa.timestamp("us", zone).tz


def is_date(text: str) -> bool:
    """Whether a text in lower case is written like a date."""
    return _shows_its_order(text) or _YEAR_LAST.fullmatch(text) is not None


def _zone_shown(texts: Collection[str]) -> str | None:
    return "UTC" if any(map(_ZONED.search, texts)) else None


def _shows_its_order(text: str) -> bool:
    """Whether it is a date with the year first, or with the name of its month."""
    return bool(_YEAR_FIRST.fullmatch(text) or _MONTH_NAMED.fullmatch(text))


def _possible_orders(texts: Collection[str]) -> list[bool]:
    """For dates that all end in the year: whether the day could be first (True), and the month (False)."""
    orders = [True, False] if texts else []
    for text in texts:
        match = _YEAR_LAST.fullmatch(text)
        if match is None:
            return []
        orders = [dayfirst for dayfirst in orders if int(match[3 if dayfirst else 1]) <= 12]
    return orders


def _century_note(name: str, texts: Collection[str], dates: pd.DatetimeIndex) -> str | None:
    """What was made of years of two digits, unless they are all in this century's past, as is usual."""
    matches = (_YEAR_LAST.fullmatch(text) or _MONTH_NAMED.fullmatch(text) for text in texts)
    short = dates[[bool(match and len(match["year"] or "") == 2) for match in matches]]
    if not len(short):
        return None
    now = pd.Timestamp.now()
    if short.max() <= now and short.min().year // 100 == now.year // 100 and not words(name) & _OF_BIRTH:
        return None
    future = ", so some are in the future" if short.max() > now else ""
    return (
        f"Column {name!r} has years of two digits. Each was put in the century that brings it within 50 "
        f"years of today, from {short.min().year} to {short.max().year}{future}. If that century is wrong, "
        "write the years with four digits."
    )
