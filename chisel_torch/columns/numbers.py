"""Cells as numbers or as durations."""

import datetime
import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from chisel_torch.columns import numerals
from chisel_torch.columns.cells import UNDECIDED, Cells
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.values import MISSING, NUMBER, TRUTH, Percent, label, listed, tidy
from chisel_torch.errors import InputError

AS_LABELS = "To keep it as labels, name it in --categorical, or in text_columns= of read_table."
#: The unit of a duration.
DAY = "day"
#: How pandas and Python write a duration.
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?")
#: Floats hold every integer below this.
_EXACT_FLOATS = 2**53


class Numbers:
    """Tells whether some ``cells`` are numbers, and reads them as such."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._is_asked_for = cells.known.kind == NUMBER

    @cached_property
    def _whole(self) -> tuple[np.ndarray, str | None] | None:
        """The floats and the mark that they show, where no cell needs a closer look."""
        cells = self._cells
        if cells.column.dtype.kind in "iuf" and not cells.value_labels:
            return cells.column.to_numpy(float, na_value=np.nan, copy=True), None
        marks = _possible_marks(cells.sample)
        mark = marks[0] if len(marks) == 1 else None
        if not marks or (mark != "." and cells.is_text and cells.column.str.contains(".", regex=False).any()):
            return None
        floats = cells.cast(pa.float64(), (",", ".") if mark == "," else None)
        return None if floats is None else (np.require(floats.to_numpy(), requirements="W"), mark)

    @cached_property
    def quantities(self) -> numerals.Quantities:
        """The distinct texts, without their units and bounds."""
        values = self._cells.values
        solid = self._cells.solid
        texts = {i: text for i, text in solid.items() if isinstance(values[i], str) and text not in TRUTH}
        others = [values[i] for i in solid if isinstance(values[i], int | float)]
        return numerals.quantities(texts, self._is_asked_for, others)

    def infer(self) -> ColumnSpec | None:
        """The column's record, or None if it holds something else."""
        cells = self._cells
        spec = replace(cells.known, kind=NUMBER)
        if self._whole is not None:
            return replace(spec, decimal=self._whole[1])
        if cells.column.dtype.kind == "m" or self._are_durations:
            return replace(spec, unit=DAY, is_duration=True)
        marks = _possible_marks(set(self.quantities.numbers.values()))
        if not marks or not all(_may_be_number(cells.values[i]) for i in cells.solid) or self._are_labels:
            return None
        if len(self.quantities.units) > 1:
            units = listed(self.quantities.units)
            raise InputError(f"Column {cells.name!r} mixes the units {units}. Convert it to one. {AS_LABELS}")
        texts = set(cells.solid.values())
        percent = "text" if texts and all("%" in text for text in texts) else None
        return replace(
            spec,
            decimal=marks[0] if len(marks) == 1 else None,
            unit="".join(self.quantities.units) or None,
            percent="format" if any(isinstance(value, Percent) for value in cells.values) else percent,
            is_boolean=bool(texts) and texts <= {"true", "false"},
        )

    @property
    def _are_durations(self) -> bool:
        cells = self._cells
        return bool(cells.solid) and all(
            isinstance(cells.values[i], datetime.timedelta) or _DURATION.fullmatch(text)
            for i, text in cells.solid.items()
        )

    @property
    def _are_labels(self) -> bool:
        """Whether they are single letters such as "F", or were declared to be categories."""
        cells = self._cells
        if cells.known.kind != UNDECIDED:
            return False
        letters = {text for text in cells.solid.values() if len(text) == 1 and text in TRUTH}
        if letters and letters not in ({"y", "n"}, {"t", "f"}):
            return True
        if cells.column.dtype != "category":
            return False
        # R makes a factor of numbers that have a mark such as "." among them, and that is not meant.
        has_gap_marks = not ((MISSING | {"?"}) - cells.absent).isdisjoint(cells.cleaned[1].to_pylist())
        return not (has_gap_marks and self.quantities.numbers and self.quantities.is_plain)

    def are_in_words(self, read: pd.Series) -> bool:
        """Whether the numbers that were ``read`` leave out something that the file says of them."""
        cells = self._cells
        if read.dtype.kind == "m":
            return False
        if self._whole is not None:  # One value and blanks may be a tick box.
            return bool(read.hasnans and read.min() == read.max())
        is_yes_or_no = all(text in TRUTH.keys() - {"true", "false"} for text in cells.solid.values())
        is_one_value = len(set(cells.solid.values())) == 1
        is_factor = cells.column.dtype == "category"
        return (
            bool(cells.value_labels)
            or is_yes_or_no
            or is_one_value
            or is_factor
            or not self.quantities.is_plain
        )

    def parse(self, spec: ColumnSpec, usual_mark: str | None, studys_mark: str | None) -> Any:
        """The values. The two marks are for cells such as 1,234 where the record has none."""
        cells = self._cells
        if cells.column.dtype.kind == "m":
            return cells.column
        if spec.is_duration:
            return pd.to_timedelta(cells.spread({i: cells.values[i] for i in cells.solid}, object))
        floats = (
            self._one_by_one(spec.decimal, usual_mark, studys_mark) if self._whole is None else self._whole[0]
        )
        if spec.missing:
            floats = np.where(np.isin(floats, spec.missing_numbers), np.nan, floats)
        return _as_integers_if_whole(floats, cells.column)

    def _one_by_one(self, mark: str | None, usual_mark: str | None, studys_mark: str | None) -> np.ndarray:
        cells = self._cells
        texts = self.quantities.numbers
        unsure = next((text for text in texts.values() if "." in text or "," in text), None)
        if mark is None and unsure and "." in unsure:
            mark = usual_mark or studys_mark
        elif mark is None:
            mark = "," if studys_mark == "," else usual_mark
        if mark is None and unsure:
            raise InputError(
                f"In column {cells.name!r}, {unsure!r} could have a decimal mark or a thousands separator. "
                "Say which mark is the decimal one with decimal= (--decimal)."
            )
        numbers = {
            i: numerals.value_of(texts[i], mark or ".")
            if i in texts
            else float(TRUTH.get(text, cells.values[i]))
            for i, text in cells.solid.items()
        }
        if bounds := self.quantities.bounds:
            readings = " and ".join(f"{tidy(cells.values[i])!r} as {label(numbers[i])}" for i in bounds)
            cells.notes.append(f"Column {cells.name!r} is read as numbers, with {readings}. {AS_LABELS}")
        return cells.spread(numbers, float)


def _possible_marks(texts: set[str]) -> list[str]:
    """The decimal marks with which every text is a number, which may be none."""
    return [mark for mark, pattern in numerals.PATTERNS.items() if all(map(pattern.fullmatch, texts))]


def _may_be_number(value: Any) -> bool:
    return isinstance(value, str | Percent | np.bool_) or pd.api.types.is_number(value)


def _as_integers_if_whole(floats: np.ndarray, cells: pd.Series) -> Any:
    """Integers stay exact however long they are."""
    if (np.floor(floats) < floats).any():
        return floats
    gaps = np.isnan(floats)
    if not (np.abs(floats) >= _EXACT_FLOATS).any():
        return floats if gaps.any() else floats.astype(np.int64)
    with suppress(ValueError, OverflowError):
        integers = np.zeros(len(floats), dtype=np.int64)
        integers[~gaps] = [int(str(cell)) for cell in cells[~gaps].tolist()]
        return pd.arrays.IntegerArray(integers, gaps) if gaps.any() else integers
    return floats
