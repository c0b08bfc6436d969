"""Infer a column's record from its cells, and read them by it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from chisel_torch.columns import labels, numerals
from chisel_torch.columns.cells import UNDECIDED, Cells, chunked
from chisel_torch.columns.dates import Dates, is_date
from chisel_torch.columns.identifiers import is_personal, shown
from chisel_torch.columns.numbers import AS_LABELS, Numbers
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.values import CATEGORY, DATE, IMAGE, NUMBER, TEXT, TRUTH, label
from chisel_torch.errors import InputError

#: Stray text is told from categories only among so many distinct values, of which it is a fifth at most.
_FEWEST_FOR_STRAYS = 10
#: More cells would take longer to remember than to read.
_MOST_RESPELT = 100_000


class Reading:
    """One column on its way from cells to values.

    Attributes:
        spec: what the cells show by themselves. The rest of their file may add a decimal mark or an order.
        strays: the complaint about text among numbers, if there is any.
        respelt: after parsing, the cells whose labels got another spelling, unless they are many.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.strays: str | None = None
        self.respelt: pd.Series | None = None
        self._numbers = Numbers(cells)
        self._dates = Dates(cells)
        self.spec = self._infer()

    def _infer(self) -> ColumnSpec:
        cells = self.cells
        kind = cells.known.kind
        if kind in (TEXT, IMAGE, CATEGORY):
            return cells.known
        if kind == UNDECIDED and self._are_words:
            return replace(cells.known, kind=CATEGORY)
        is_dated = cells.column.dtype.kind == "M" or (cells.sample and all(map(is_date, cells.sample)))
        for each in [kind] if kind != UNDECIDED else [DATE, NUMBER] if is_dated else [NUMBER, DATE]:
            if spec := (self._dates if each == DATE else self._numbers).infer():
                return spec
        odd = [
            cells.values[i]
            for i, text in self._numbers.quantities.numbers.items()
            if not numerals.is_number(text)
        ]
        if kind == UNDECIDED:
            self._remark_on_labels(odd)
            return replace(cells.known, kind=CATEGORY)
        if kind == DATE:
            odd = [cells.values[i] for i, text in cells.solid.items() if not is_date(text)]
        raise InputError(
            f"Column {cells.name!r} must hold {kind}s, but has "
            f"{shown(cells.column, odd or cells.values, 3)}. "
            "Mend those cells, or declare them missing (--missing)."
        )

    @property
    def _are_words(self) -> bool:
        """Whether a sample of many values shows that they are labels, which saves a look at each."""
        sample = self.cells.sample
        could_be_more = (
            text in TRUTH
            or numerals.is_quantity(text)
            or numerals.is_compound(text)
            or ":" in text
            or is_date(text)
            for text in sample
        )
        return (
            self.cells.is_text and len(sample) >= _FEWEST_FOR_STRAYS and 3 * sum(could_be_more) < len(sample)
        )

    def _remark_on_labels(self, odd: list[Any]) -> None:
        cells = self.cells
        count = len(cells.solid)
        if count < _FEWEST_FOR_STRAYS or cells.column.dtype == "category":
            return
        if len(odd) <= count / 5 and not is_personal(cells.column):
            fault = f"also {shown(cells.column, odd, 3)}" if odd else "with both decimal marks"
            self.strays = (
                f"Column {cells.name!r} holds mostly numbers, but {fault}, which makes it categories. "
                "Mend those cells, or declare them missing (--missing)."
            )
        elif all(map(numerals.is_compound, cells.solid.values())):
            cells.notes.append(
                f"Column {cells.name!r} has measurements such as {shown(cells.column, odd[:1])}, and is read "
                f"as {count:,} categories with no order. Convert it to plain numbers or ISO dates. "
                f"{AS_LABELS}"
            )

    def parse(
        self, spec: ColumnSpec, usual_mark: str | None = None, studys_mark: str | None = None
    ) -> tuple[pd.Series, ColumnSpec]:
        """The values by this record, and the record with how the file has them where that is not plain.

        Args:
            usual_mark: the decimal mark that the file's delimiter suggests, should the record have none.
            studys_mark: the one that a study had for this column.
        """
        cells = self.cells
        if spec.kind in (TEXT, IMAGE):
            texts = cells.spread({i: label(value).strip() for i, value in enumerate(cells.given)}, object)
            return pd.Series(texts, cells.column.index), spec
        if spec.kind == CATEGORY and cells.are_codes:
            codes = chunked(cells.column).to_pandas().set_axis(cells.column.index)
            return codes.mask(codes.str.lower().isin(cells.absent)), spec
        if spec.kind == CATEGORY:
            names = labels.parse(cells, spec)
            read = pd.Series(labels.of_each_row(cells, names), cells.column.index, copy=False)
            places = pc.indices_nonzero(pc.not_equal(names, cells.texts)).to_numpy()
            if (
                len(places)
                and cells.is_text
                and (rows := np.isin(cells.places, places)).sum() <= _MOST_RESPELT
            ):
                self.respelt = cells.column[rows]
            is_tick_box = len(names) - names.null_count == 1
            are_in_words = bool(cells.value_labels) or is_tick_box or not names.equals(cells.texts)
        elif spec.kind == DATE:
            read = pd.Series(self._dates.parse(spec), cells.column.index, copy=False)
            are_in_words = self._dates.are_in_words
        else:
            read = pd.Series(
                self._numbers.parse(spec, usual_mark, studys_mark), cells.column.index, copy=False
            )
            are_in_words = self._numbers.are_in_words(read)
        return read, replace(spec, levels=cells.levels(read)) if are_in_words else spec
