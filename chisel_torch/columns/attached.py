"""How ``read_table`` leaves its records on a plain DataFrame, which the user may then change."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import label

#: The key in ``attrs``. Its value is one string, as pandas copies it at every step and writes it to Parquet.
_KEY = "chisel_torch"
#: The first rows, by which numbers that stand for words are known not to have been recoded.
_CHECKED_ROWS = 30


def remembered(frame: pd.DataFrame, specs: Mapping[Hashable, ColumnSpec]) -> dict[str, str]:
    """The ``attrs`` that hold these records."""
    entries = [
        [name, asdict(spec), _first_rows(frame[name]) if spec.levels else []] for name, spec in specs.items()
    ]
    return {_KEY: json.dumps(entries)}


def recall(frame: pd.DataFrame) -> dict[Hashable, ColumnSpec]:
    """The records on a frame. A column that no longer holds what was read has lost its levels."""
    specs = {}
    for name, fields, first in json.loads(frame.attrs.get(_KEY, "[]")):
        if name in frame:
            levels = tuple(Level(**_with_tuples(each)) for each in fields["levels"])
            levels = levels if levels and _is_unchanged(frame[name], levels, first) else ()
            specs[name] = ColumnSpec(**_with_tuples(fields | {"levels": levels}))
    return specs


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


def _first_rows(column: pd.Series) -> list[list[Any]]:
    """Labels speak for themselves. Numbers may be swapped, which only the same rows can show."""
    first = column.dropna().head(_CHECKED_ROWS if column.dtype.kind in "biuf" else 0)
    return [[int(row), label(value)] for row, value in first.items()]


def _is_unchanged(column: pd.Series, levels: tuple[Level, ...], first: list[list[Any]]) -> bool:
    if not set(map(label, column.dropna().unique())) <= {label(each.value) for each in levels}:
        return False
    by_order = [label(value) for value in column.dropna().head(len(first))] == [value for _, value in first]
    by_number = (label(column[row]) == value for row, value in first if row in column.index)
    return by_order or (column.index.is_unique and all(by_number))
