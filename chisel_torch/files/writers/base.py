"""What every writer does."""

import datetime
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from chisel_torch.columns.values import listed
from chisel_torch.files.sheet import Sheet, tidy_name

#: The rows that a warning names.
_ROWS_NAMED = 5


class Writer(ABC):
    """Writes the parts of a table in turn. A value that the format cannot hold is refused or reported."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.file = file
        self.path = path
        self._changed: dict[tuple[str, str], tuple[list[int], int]] = {}

    @abstractmethod
    def write(self, sheet: Sheet, added: Mapping[str, pd.Series]) -> None:
        """Write the next rows, with the ``added`` columns, which have the sheet's index."""

    @abstractmethod
    def close(self) -> None:
        """Finish the file."""

    def report(self, name: Any, rows: Any, change: str) -> None:
        """Note that these rows of a column were not written as they were read."""
        if len(rows):
            first, count = self._changed.get((str(name), change), ([], 0))
            self._changed[str(name), change] = (
                [*first, *rows[:_ROWS_NAMED]][:_ROWS_NAMED],
                count + len(rows),
            )

    def warnings(self) -> Iterator[str]:
        """A sentence for each column and kind of change."""
        for (name, change), (rows, count) in self._changed.items():
            more = f" and {count - len(rows):,} more" if count > len(rows) else ""
            yield f"In column {name!r}, row {listed(rows)}{more}: {change}"


def columns_of(sheet: Sheet, added: Mapping[str, pd.Series]) -> list[tuple[Any, pd.Series]]:
    """Every column that is to be written, with its name."""
    return [*sheet.cells.items(), *added.items()]


def python_values(column: pd.Series) -> list[Any]:
    """The cells as Python's own objects, with None for a gap."""
    if column.dtype == np.float32:  # As a double, 0.1 would gain digits that it never had.
        column = column.astype(str).astype(float)
    return column.astype(object).where(column.notna(), None).tolist()


def as_text(cell: Any) -> str:
    """A value written out in full."""
    if isinstance(cell, list | tuple | dict | np.ndarray):
        return json.dumps(cell, default=for_json, ensure_ascii=False)
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "0x" + cell.hex() if isinstance(cell, bytes) else str(cell)


def for_json(cell: Any) -> Any:
    """What stands for a value that JSON has no type for."""
    if isinstance(cell, np.ndarray):
        return list(cell) if cell.dtype.kind in "mM" else cell.tolist()
    return cell.item() if isinstance(cell, np.number | np.bool_) else as_text(cell)


def distinct_names(names: list[Any]) -> list[str]:
    """Names for a format that wants each once. A blank or repeated one gets its position."""
    found: dict[str, None] = {}
    for place, given in enumerate(names, 1):
        name = given if isinstance(given, str) else tidy_name(given)
        found[name if name and name not in found else f"{name or 'column'}.{place}"] = None
    return list(found)
