"""A file's cells, and where among them the table starts."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.columns.values import label, listed
from chisel_torch.errors import InputError
from chisel_torch.options import FileOptions

#: The rows that a file's layout is judged on.
SAMPLE_ROWS = 200
#: What Qualtrics writes under its first columns' names, where it leaves out the row of import codes.
_QUALTRICS = {
    "StartDate": "Start Date",
    "EndDate": "End Date",
    "ResponseId": "Response ID",
    "V1": "ResponseID",
}


@dataclass
class Sheet:
    """A file's rows and columns before any cell is interpreted.

    Attributes:
        cells: indexed by the row's number in the file. Text files give strings.
        labels: the value labels of a typed file, by column.
        typed: whether the format has missing values of its own, so that no label stands for one.
        captions: how many of the first rows describe the columns, and are no data.
        name: that of the worksheet, or of R's object.
        notes: what was passed over in reading it.
        loose: whether its labels may have been typed, so that case and spaces do not count.
        gaps: by column, the values that the file itself declares to be missing.
        source: the rows as an Arrow table or as JSON records, from which a copy in that format is made.
        passed_over: the columns with no role that were not read.
    """

    cells: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    delimiter: str | None = None
    encoding: str = "utf-8"
    typed: bool = False
    loose: bool = True
    captions: int = 0
    name: str | None = None
    notes: tuple[str, ...] = ()
    gaps: dict[Any, list[Any]] = field(default_factory=dict)
    source: Any = None
    passed_over: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns' names, without stray spaces."""
        return [tidy_name(name) for name in self.cells]


@dataclass(frozen=True)
class Request:
    """What the user has said of a file, and how its rows are wanted.

    Attributes:
        usual_sheet: the one to take if the options name none, and the file has it.
        in_parts: a format that can be read a part at a time gives several sheets.
        is_spare: whether a column has no role, so that a format which stores columns apart may pass it over.
    """

    options: FileOptions
    usual_sheet: str | None = None
    in_parts: bool = False
    is_spare: Callable[[str], bool] = lambda name: False

    @property
    def table(self) -> str | None:
        """The worksheet, or R's object, that is wanted."""
        return self.options.sheet or self.usual_sheet

    def choose(self, names: Collection[str], path: Path) -> str:
        """The name of the table that is meant, among those of a file."""
        if self.table is not None and self.table in names:
            return self.table
        if self.options.sheet or len(names) != 1:
            raise InputError(
                f"{path} has data in the sheets [{listed(names)}]. Choose one with sheet= (--sheet)."
            )
        return next(iter(names))

    @property
    def header(self) -> "Header":
        return Header(self.options.header_row, self.options.no_header)


@dataclass(frozen=True)
class Header:
    """What the user has said of the column names: their ``row``, counted from 1, or that they are absent."""

    row: int | None
    absent: bool

    def __post_init__(self) -> None:
        if self.absent and self.row is not None:
            raise InputError("A file with no header has no header row. Give no_header or header_row.")

    def find(self, rows: list[list[Any]]) -> int:
        """The first row that is about as full as the fullest. A title fills a cell or two."""
        if self.row is not None:
            if not 0 < self.row <= len(rows):
                raise InputError(f"There is no row {self.row} to take column names from.")
            return self.row - 1
        filled = [sum(bool(tidy_name(cell)) for cell in row) for row in rows]
        widest = max(filled, default=0)
        if not widest:
            raise InputError("The file is empty. It needs a row of column names, and a row for each subject.")
        if self.absent:  # A row of data may have gaps, so only what could be a title is passed over.
            return next(i for i, count in enumerate(filled) if count > (widest > 2))
        enough = widest if widest < 4 else 0.6 * widest
        first = next(
            i
            for i, count in enumerate(filled)
            if count >= enough - (widest == 3 and not tidy_name(rows[i][0]))
        )
        if widest > 1 and _is_data(rows[first], rows[first + 1 :]):
            raise InputError(
                f"Row {first + 1} holds data where column names are expected. If the file has none, say so "
                "with no_header=True (--no-header): the columns are then V1, V2 and so on. Otherwise point "
                "to them with header_row= (--header-row)."
            )
        return first

    def sheet(self, grid: pd.DataFrame, first: int) -> Sheet:
        """The table whose header, or else whose first row, is the ``first`` of the grid."""
        if self.absent:
            return Sheet(grid.iloc[first:].set_axis([f"V{j + 1}" for j in range(grid.shape[1])], axis=1))
        cells = grid.iloc[first + 1 :].set_axis(grid.iloc[first].tolist(), axis=1)
        return Sheet(cells, captions=_captions(cells))


def tidy_name(name: Any) -> str:
    """A column's name without stray spaces or a byte order mark."""
    return "" if pd.isna(name) else " ".join(label(name).replace("\ufeff", "").split())


def numbered(frame: pd.DataFrame, before: int = 0) -> pd.DataFrame:
    """The frame with its rows numbered from 1, as messages count them, or after so many ``before`` it."""
    return frame.set_axis(pd.RangeIndex(before + 1, before + len(frame) + 1))


def is_numeral(cell: Any) -> bool:
    """Whether a cell is written like a number, with either decimal mark."""
    return re.fullmatch(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", tidy_name(cell)) is not None


def _is_data(row: list[Any], below: list[list[Any]]) -> bool:
    """Whether a row is like those below it. Years as names, beside a name of text, are not."""
    numbers = words = alike = 0
    for j, cell in enumerate(map(tidy_name, row)):
        column = [text for other in below if j < len(other) and (text := tidy_name(other[j]))]
        if is_numeral(cell):
            numbers += 1
        elif cell:
            numerals = sum(map(is_numeral, column))
            if cell not in column and 2 * numerals > len(column):
                return False
            shapes = [re.sub(r"\d+", "0", text) for text in (cell, *column)]
            words += 1
            # A header that is repeated further down, as in files that were joined, is still a header.
            alike += shapes.count(shapes[0]) > max(3, len(column) / 20) or all("@" in text for text in shapes)
    return (numbers > 0 and (alike > 0 or not words)) or alike == words > 1


def _captions(cells: pd.DataFrame) -> int:
    """Qualtrics puts each question's text under the header, and mostly a row of import codes too.

    A database's client underlines the header.
    """
    rows = [[tidy_name(cell) for cell in row] for row in cells.head(2).to_numpy().tolist()]
    if rows and any("---" in cell for cell in rows[0]) and not "".join(rows[0]).strip("-+"):
        return 1
    for count, row in enumerate(rows, 1):
        if any(re.match(r"""\{\s*["']ImportId["']""", cell) for cell in row):
            return count
    pairs = zip(map(tidy_name, cells), rows[0] if rows else (), strict=False)
    return int(any(_QUALTRICS.get(name) == cell for name, cell in pairs))
