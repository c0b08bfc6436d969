"""A column that needs a look at each of its distinct values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch import limits
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.files import dates, numerals
from chisel_torch.files.identifiers import is_personal, shown
from chisel_torch.files.plain import finished
from chisel_torch.files.spelling import Forms, Spelling
from chisel_torch.files.values import (
    CATEGORY,
    DATE,
    IMAGE,
    MISSING,
    NO_NUMBER,
    NUMBER,
    TEXT,
    TRUTH,
    Percent,
    fold,
    label,
    listed,
    tidy,
)
from chisel_torch.files.written import Written

#: True and false are 1 and 0 to any program, but these are not.
_WORDS = set(TRUTH) - {"true", "false"}
#: A column with more distinct values is one that no rule lists.
_MOST_WRITTEN = 1000
#: Stray text is told from categories only among so many distinct values, of which it is a fifth at most.
_FEWEST_FOR_STRAYS = 10
_AS_LABELS = "To keep it as labels, name it in --categorical, or in text_columns= of read_table."


class MixedColumnWarning(ChiselWarning):
    """A column of numbers has stray text in it."""


class Column:
    """The cells of one column. Dictionaries are keyed by a value's place among the distinct ones.

    Attributes:
        present: each value that is not missing, in lower case.
        solid: those of them that would not be missing among numbers either.
        forms: the decimal marks and the orders of dates that the cells allow.
        notes: what was guessed, once the column is parsed.
        strays: the warning about text among numbers, if there is any.
    """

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
        self.values: list[Any] = values.tolist()
        self.given = self.values
        self.labels = labels
        self.is_number = False
        self.forms = Forms([], [])
        self.present: dict[int, str] = {}
        self.solid: dict[int, str] = {}
        self.quantities = numerals.Quantities({}, [], [], is_plain=True)
        self.notes: list[str] = []
        self.strays: str | None = None
        if kind not in (TEXT, IMAGE):
            self._look()

    def _look(self) -> None:
        absent = self.spelling.absent(self.name)
        self.present = {i: text for i, value in enumerate(self.values) if (text := fold(value)) not in absent}
        if self.labels:
            self._take_labels(absent)
        self.solid = {i: text for i, text in self.present.items() if text not in NO_NUMBER}
        if self.kind in (None, NUMBER):
            texts = {i: text for i, text in self.solid.items() if isinstance(self.values[i], str)}
            texts = {i: text for i, text in texts.items() if text not in TRUTH}
            others = [self.values[i] for i in self.solid if isinstance(self.values[i], int | float)]
            self.quantities = numerals.quantities(texts, self.kind == NUMBER, others)
        marks = self._possible_marks()
        self.is_number = bool(marks)
        may_be_dates = not self.is_number and self.kind in (None, DATE)
        self.forms = Forms(marks, dates.possible_orders(self.solid.values()) if may_be_dates else [])

    def _possible_marks(self) -> list[str]:
        """The decimal marks with which every value is a number, which may be none."""
        if self.kind not in (None, NUMBER) or (self.kind is None and self._is_declared_labels):
            return []
        if not all(_may_be_number(self.values[i]) for i in self.solid):
            return []
        letters = {text for text in self.solid.values() if len(text) == 1 and text in TRUTH}
        if self.kind is None and letters and letters not in ({"y", "n"}, {"t", "f"}):
            return []
        texts = self.quantities.numbers.values()
        return [mark for mark, pattern in numerals.PATTERNS.items() if all(map(pattern.fullmatch, texts))]

    @property
    def _is_declared_labels(self) -> bool:
        """R makes a factor of numbers that have a mark such as "." among them, and that is not meant."""
        if self.cells.dtype != "category":
            return False
        has_gap_marks = not (MISSING | {"?"}).isdisjoint(self.present.values())
        return not (has_gap_marks and self.quantities.numbers and self.quantities.is_plain)

    def _take_labels(self, absent: set[str]) -> None:
        labels = self.labels
        values = self.values
        named = {i: fold(labels.get(values[i], text)) for i, text in self.present.items()}
        named = {i: text for i, text in named.items() if text not in absent}
        # Labels on a few values only, such as the ends of a scale, leave the column numeric. Where a number
        # is wanted, only yes and no stand in for their codes.
        yes_or_no = all(text in TRUTH or text in NO_NUMBER for text in named.values())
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
        is_coded = bool(self.labels or yes_or_no or distinct == 1)
        is_merged = not self.is_number and (respelt or distinct < len(self.present))
        is_stripped = self.is_number and not self.quantities.is_plain
        if parsed.dtype.kind == "M" or not (is_coded or is_merged or is_stripped):
            return []
        found: dict[Any, Written] = {}
        for i, value in self._parsed_values(parsed):
            cell = "" if i < 0 else self.given[i]
            each = found.setdefault(value, Written(value, [], []))
            if self.labels and i >= 0:
                each.codes.append(cell if isinstance(cell, str) else _plain(float(cell)))
            if isinstance(spelt := self.labels.get(cell, cell), str) and spelt not in each.spellings:
                each.spellings.append(spelt)
        return list(found.values())

    def _parsed_values(self, parsed: pd.Series) -> list[tuple[int, Any]]:
        """The place of each distinct cell, or -1 for an empty one, and its value in the table or None."""
        first = pd.Series(self.codes).drop_duplicates().sort_values()
        values = [None if pd.isna(value) else value for value in parsed.iloc[first.index].tolist()]
        return list(zip(first.tolist(), values, strict=True))

    def as_labels(self, parsed: pd.Series) -> list[list[Any]]:
        """Each value beside the label that runs in formats 1 and 2 had for its cell, if those differ."""
        has_dump_gaps = not self.spelling.typed and self.kind is None and "\\N" in self.given
        is_now_number = self.is_number and (not self.quantities.is_plain or self.cells.dtype == "category")
        is_short = len(self.values) <= limits.CATEGORY_LEVELS and parsed.dtype.kind != "M"
        if not ((has_dump_gaps or is_now_number) and is_short):
            return []
        names = self._names()
        if has_dump_gaps:
            names[self.given.index("\\N")] = "\\N"
        pairs = dict.fromkeys((value, names.get(i)) for i, value in self._parsed_values(parsed))
        return [list(pair) for pair in pairs]

    @property
    def percent_from(self) -> str | None:
        """For numbers in percent, whether that is by a spreadsheet's "format" or in their "text"."""
        if not self.is_number:
            return None
        if any(isinstance(value, Percent) for value in self.values):
            return "format"
        return "text" if self.solid and all("%" in text for text in self.solid.values()) else None

    def parsed(self, mark: str | None, order: bool | None) -> Any:
        """The values. The file's decimal ``mark`` and ``order`` of dates hold where the cells allow both."""
        try:
            return self._parsed(mark, order)
        except InputError:
            # A personal column will be left out, so its form is no matter.
            if self.kind is None and is_personal(self.cells):
                return self._labels()
            raise

    def _parsed(self, mark: str | None, order: bool | None) -> Any:
        if self.kind in (TEXT, IMAGE):
            return self._spread({i: label(value).strip() for i, value in enumerate(self.values)}, object)
        if self.is_number:
            return self._numbers(mark)
        is_dated = self.forms.orders or all(map(dates.shows_its_order, self.solid.values()))
        if is_dated and (self.solid or self.kind == DATE or not self.present) and self.kind in (None, DATE):
            return self._dates(order)
        odd = [self.values[i] for i, text in self.quantities.numbers.items() if not numerals.is_number(text)]
        if self.kind == DATE:
            odd = [self.values[i] for i, text in self.solid.items() if not dates.is_date(text)]
        if self.kind in (NUMBER, DATE):
            raise InputError(
                f"Column {self.name!r} must hold {self.kind}s, but has "
                f"{shown(self.cells, odd or self.values, 3)}. Mend those cells, or declare them "
                "missing (--missing)."
            )
        is_mostly_numbers = len(self.solid) >= _FEWEST_FOR_STRAYS and len(odd) <= len(self.solid) / 5
        is_open = self.kind is None and self.cells.dtype != "category"
        if is_mostly_numbers and is_open and not is_personal(self.cells):
            fault = f"also {shown(self.cells, odd, 3)}" if odd else "with both decimal marks"
            self.strays = (
                f"Column {self.name!r} holds mostly numbers, but {fault}, which makes it categories. "
                "Mend those cells, or declare them missing (--missing)."
            )
        elif is_open and len(self.solid) >= _FEWEST_FOR_STRAYS and self._are_compound:
            self.notes.append(
                f"Column {self.name!r} has measurements such as {shown(self.cells, odd[:1])}, and is read as "
                f"{len(self.solid):,} categories with no order. Convert it to plain numbers or ISO dates. "
                + _AS_LABELS
            )
        return self._labels()

    @property
    def _are_compound(self) -> bool:
        return all(map(numerals.is_compound, self.solid.values()))

    def _spread(self, values: Mapping[int, Any], dtype: Any) -> np.ndarray:
        return np.array([values.get(i, np.nan) for i in range(len(self.values) + 1)], dtype=dtype)[self.codes]

    def _numbers(self, mark: str | None) -> Any:
        marks = self.forms.marks
        texts = self.quantities.numbers
        if len(self.quantities.units) > 1:
            raise InputError(
                f"Column {self.name!r} mixes the units {listed(self.quantities.units)}. Convert it to one. "
                + _AS_LABELS
            )
        if self.spelling.decimal and mark not in marks:
            raise InputError(f"Column {self.name!r} does not use the decimal mark {mark!r}. Check --decimal.")
        unsure = next((text for text in texts.values() if "." in text or "," in text), None)
        if len(marks) == 2 and mark is None and unsure:
            raise InputError(
                f"In column {self.name!r}, {unsure!r} could have a decimal mark or a thousands separator. "
                "Say which mark is the decimal one with decimal= (--decimal)."
            )
        mark = mark if mark in marks else marks[0]
        numbers = {
            i: numerals.value_of(texts[i], mark) if i in texts else float(TRUTH.get(text, self.values[i]))
            for i, text in self.solid.items()
        }
        if bounds := self.quantities.bounds:
            readings = " and ".join(f"{tidy(self.values[i])!r} as {label(numbers[i])}" for i in bounds)
            self.notes.append(f"Column {self.name!r} is read as numbers, with {readings}. {_AS_LABELS}")
        return finished(self._spread(numbers, float), self.cells, self.spelling.codes(self.name))

    def _dates(self, order: bool | None) -> Any:
        orders = self.forms.orders
        if len(orders) == 2 and order is None and self.solid:
            raise InputError(
                f"In column {self.name!r}, {next(iter(self.solid.values()))!r} could have the day or the "
                "month first. Say which with dayfirst= (--dayfirst or --no-dayfirst)."
            )
        dayfirst = bool(orders) and (order if order in orders else orders[0])
        try:
            texts = [text.upper() for text in self.solid.values()]
            moments = pd.to_datetime(texts, format="mixed", dayfirst=dayfirst, utc=True).tz_localize(None)
        except ValueError as error:
            raise InputError(
                f"Column {self.name!r} has a date that does not exist: {error}. Mend it."
            ) from None
        if note := dates.century_note(self.name, self.solid.values(), moments):
            self.notes.append(note)
        places = np.full(len(self.values) + 1, -1)
        places[list(self.solid)] = np.arange(len(moments))
        return moments.array.take(places[self.codes], allow_fill=True)

    def _names(self) -> dict[int, str]:
        """Spellings that differ only in case or spaces become the most common of them."""
        counts = np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]
        names = dict[str, str]()
        for i in sorted(self.present, key=lambda i: -counts[i]):
            names.setdefault(self.present[i], tidy(self.values[i]))
        return {i: names[text] for i, text in self.present.items()}

    def _labels(self) -> Any:
        names = self._names()
        # The last is for empty cells, whose code is -1.
        distinct = pd.Series([names.get(i, np.nan) for i in range(len(self.values) + 1)], dtype=object)
        return (distinct.infer_objects() if names else distinct).array.take(self.codes)


def _may_be_number(value: Any) -> bool:
    return isinstance(value, str | Percent | np.bool_) or pd.api.types.is_number(value)


def _plain(code: float) -> float:
    return int(code) if code.is_integer() else code
