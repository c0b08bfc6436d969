"""From what is written in a table's cells to numbers, dates and labels."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from chisel_torch.errors import InputError, refuse_all, warn
from chisel_torch.files.column import Column, MixedColumnWarning
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.plain import Plain, read_plain
from chisel_torch.files.progress import progress_bar
from chisel_torch.files.spelling import Forms, Spelling
from chisel_torch.files.written import remember


class Cells:
    """A table's columns, each looked at as far as it can be without the others.

    Args:
        kinds: fixes the type of some columns.
        labels: the value labels of a typed file, by column.
        delimiter: that of a text file, which hints at its decimal mark.
    """

    def __init__(
        self,
        cells: pd.DataFrame,
        spelling: Spelling,
        kinds: Mapping[Any, str],
        labels: Mapping[str, Mapping[Any, str]],
        delimiter: str | None,
    ) -> None:
        self._index = cells.index
        self._spelling = spelling
        self._labels = {name: dict(codes) for name, codes in labels.items() if name in cells}
        self._usual_mark = "." if delimiter in (",", None) else None
        self._columns: dict[Any, Plain | Column] = {}
        with progress_bar("Reading the values", cells.shape[1], " columns") as progress:
            for name, column in cells.items():
                self._columns[name] = self._look_at(str(name), column, kinds.get(name))
                progress.update()

    def _look_at(self, name: str, cells: pd.Series, kind: str | None) -> Plain | Column:
        if cells.dtype.kind == "M" or holds_vectors(cells):
            return Plain(cells, Forms([], []))
        labels = self._labels.get(name, {})
        plain = None if labels else read_plain(name, cells, self._spelling, kind)
        return plain or Column(name, cells, self._spelling, kind, labels)

    def forms(self) -> dict[Any, Forms]:
        """For each column, the decimal marks and orders of dates that it and any other parts allow."""
        known = self._spelling.forms
        refuse_all(
            f"Column {name!r} changes its decimal mark, or the order of day and month, by row "
            f"{self._index[-1]:,}. Write it in one way."
            for name, column in self._columns.items()
            if name in known and column.forms.contradicts(known[name])
        )
        return {name: column.forms.within(known.get(name)) for name, column in self._columns.items()}

    def table(self, refuse_strays: bool = False) -> pd.DataFrame:
        """The numbers, dates and categories. Text among numbers makes categories, unless that is refused."""
        forms = self.forms()
        # One file has one way to write numbers and dates, so any column can settle it for the others.
        marks = {each.marks[0] for each in forms.values() if len(each.marks) == 1}
        orders = {each.orders[0] for each in forms.values() if len(each.orders) == 1}
        mark = self._spelling.decimal or (marks.pop() if len(marks) == 1 else self._usual_mark)
        order = self._spelling.dayfirst
        if order is None and len(orders) == 1:
            order = orders.pop()

        values = {name: each.values for name, each in self._columns.items()}
        closer = {name: each for name, each in self._columns.items() if isinstance(each, Column)}
        faults = []
        for name, column in closer.items():
            column.forms = forms[name]
            try:
                values[name] = column.parsed(mark, order)
            except InputError as error:
                faults.append(str(error))
        strays = [column.strays for column in closer.values() if column.strays]
        if refuse_strays:
            faults += [f"{stray} If they are categories, say so with --categorical." for stray in strays]
        refuse_all(faults)
        for stray in strays:
            warn(MixedColumnWarning(stray))
        table = pd.DataFrame(values, self._index, copy=False)
        self._describe(table, closer)
        return table

    def _describe(self, table: pd.DataFrame, columns: Mapping[Any, Column]) -> None:
        """Keep with the table what the file said beyond its values."""
        written = {name: column.as_written(table[name]) for name, column in columns.items()}
        as_labels = {name: column.as_labels(table[name]) for name, column in columns.items()}
        units = {name: "".join(each.quantities.units) for name, each in columns.items() if each.is_number}
        percent = {name: column.percent_from for name, column in columns.items()}
        remember(table, _filled(written))
        table.attrs |= {
            "value_labels": self._labels,
            "notes": [note for column in columns.values() for note in column.notes],
            "units": _filled(units),
            "percent": _filled(percent),
            "as_labels": _filled(as_labels),
        }


def _filled(by_column: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: each for name, each in by_column.items() if each}
