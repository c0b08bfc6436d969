"""How a file has the values of a table that was read from it: in words, and in codes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from chisel_torch.files.values import fold, label

#: The rows by which a column is known not to have been recoded since it was read.
_WITNESSES = 30


class Written(NamedTuple):
    """One ``value`` of the table, or None for missing, with the file's labels and codes for it."""

    value: Any
    spellings: list[str]
    codes: list[Any]


def remember(table: pd.DataFrame, columns: Mapping[Hashable, list[Written]]) -> None:
    """Keep this with the table, in plain lists, as pandas writes ``attrs`` to Parquet as JSON."""
    table.attrs["written"] = {
        name: {
            "values": [list(each) for each in values],
            "rows": [
                [int(row), label(value)] for row, value in table[name].dropna().head(_WITNESSES).items()
            ],
        }
        for name, values in columns.items()
    }


def recall(table: Any) -> dict[Hashable, list[Written]]:
    """What was remembered of those columns that still hold what was read."""
    found = {}
    remembered = table.attrs.get("written", {}) if isinstance(table, pd.DataFrame) else {}
    for name, entry in remembered.items():
        if name in table and table.index.is_unique:
            column = table[name]
            values = [Written(*each) for each in entry["values"]]
            known = {label(each.value) for each in values}
            if not set(map(label, column.dropna().unique())) <= known:
                continue
            # Labels speak for themselves. Numbers may have been swapped, which only the same rows can show.
            if column.dtype.kind not in "biuf" or _agrees(column, entry["rows"]):
                found[name] = values
    return found


def _agrees(column: pd.Series, witnesses: list[list[Any]]) -> bool:
    """Whether the first rows still have their values: by their numbers, or else by their order."""
    by_number = [label(column[row]) == value for row, value in witnesses if row in column.index]
    first = [label(value) for value in column.dropna().head(len(witnesses))]
    return all(by_number) or first == [value for _, value in witnesses]


def resolve(level: Any, written: Sequence[Written]) -> Any:
    """The table's value that a user means by a label or a code of the file."""
    if isinstance(level, list | tuple | set):
        return [resolve(each, written) for each in level]
    present = [each for each in written if each.value is not None and level is not None]
    by_label = [each for each in present if fold(level) in map(fold, each.spellings)]
    by_code = [each for each in present if fold(level) in map(fold, each.codes)]
    if found := by_label or by_code:
        return found[0].value
    return level
