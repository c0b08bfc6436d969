"""How ``read_table`` leaves its records on a plain DataFrame, which the user may then change."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import fold, label

#: The key in ``attrs``. Its value is one string, as pandas copies it at every step and writes it to Parquet.
_KEY = "chisel_torch"
#: The first rows, by which a column is known not to have been recoded or numbered anew.
_CHECKED_ROWS = 30


def remembered(
    frame: pd.DataFrame, specs: Mapping[Hashable, ColumnSpec], respelt: Mapping[Hashable, pd.Series]
) -> dict[str, str]:
    """The ``attrs`` that hold these records, and the cells whose labels were ``respelt``."""
    entries = []
    for name, spec in specs.items():
        first = frame[name].dropna().head(_CHECKED_ROWS) if spec.levels else {}
        cells = respelt.get(name, {})
        rows = [[[int(row), label(value)] for row, value in each.items()] for each in (first, cells)]
        entries.append([name, asdict(spec), *rows])
    return {_KEY: json.dumps(entries)}


def recall(frame: pd.DataFrame) -> tuple[dict[Hashable, ColumnSpec], dict[Hashable, pd.Series]]:
    """What was ``remembered``, as far as it is still true of the frame."""
    specs = {}
    respelt = {}
    for name, fields, first, cells in json.loads(frame.attrs.get(_KEY, "[]")):
        if name not in frame:
            continue
        column = frame[name]
        levels = tuple(Level(**_with_tuples(each)) for each in fields["levels"])
        # A file's rows are numbered from 1, so a row 0 shows that they were numbered anew.
        is_in_place = (
            bool(levels)
            and column.index.is_unique
            and 0 not in column.index
            and _has_in_place(column, first + cells)
        )
        # Labels speak for themselves. Numbers may have been swapped, which only the same rows can show.
        is_unswapped = is_in_place or column.dtype.kind not in "biuf" or _starts_with(column, first)
        specs[name] = ColumnSpec(
            **_with_tuples(fields | {"levels": levels if is_unswapped and _has_only(column, levels) else ()})
        )
        if cells and is_in_place:
            respelt[name] = pd.Series(dict(cells), dtype=object)
    return specs, respelt


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


def _has_only(column: pd.Series, levels: tuple[Level, ...]) -> bool:
    return bool(levels) and set(map(label, column.dropna().unique())) <= {
        label(each.value) for each in levels
    }


def _has_in_place(column: pd.Series, cells: list[list[Any]]) -> bool:
    """Whether those of these rows that are left have their values."""
    written = pd.Series(dict(cells), dtype=object)
    rows = written.index.intersection(column.index)
    pairs = set(zip(column[rows].tolist(), written[rows].tolist(), strict=True)) if len(rows) else set()
    return all(fold(now) == fold(before) for now, before in pairs)


def _starts_with(column: pd.Series, first: list[list[Any]]) -> bool:
    return [label(value) for value in column.dropna().head(len(first))] == [value for _, value in first]
