"""How a date is written."""

import re
from collections.abc import Collection

import pandas as pd

from chisel_torch.files.identifiers import words

_TIME = r"([ t,]+\d{1,2}:\d\d.*)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2{_YEAR}{_TIME}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MONTH_NAMED = re.compile(rf"(\d\d?[- ]?{_MONTH}[- ,]*{_YEAR}|{_MONTH} \d\d?,? \d{{4}}){_TIME}")
_OF_BIRTH = {"born", "birth", "birthday", "birthdate", "dob"}


def is_date(text: str) -> bool:
    """Whether a text in lower case is written like a date."""
    return shows_its_order(text) or _YEAR_LAST.fullmatch(text) is not None


def shows_its_order(text: str) -> bool:
    """Whether it is a date with the year first, or with the name of its month."""
    return bool(_YEAR_FIRST.fullmatch(text) or _MONTH_NAMED.fullmatch(text))


def possible_orders(texts: Collection[str]) -> list[bool]:
    """For dates that all end in the year: whether the day could be first (True), and the month (False)."""
    orders = [True, False] if texts else []
    for text in texts:
        match = _YEAR_LAST.fullmatch(text)
        if match is None:
            return []
        orders = [dayfirst for dayfirst in orders if int(match[3 if dayfirst else 1]) <= 12]
    return orders


def century_note(name: str, texts: Collection[str], dates: pd.DatetimeIndex) -> str | None:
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
