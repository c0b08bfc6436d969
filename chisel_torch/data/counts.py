"""Rows that each stand for several identical ones, as in a table of counts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch import limits
from chisel_torch.data.batches import take
from chisel_torch.designs.columns import as_numbers, codes_of, refuse, without_gaps
from chisel_torch.designs.context import Arguments
from chisel_torch.errors import InputError


def repeated_rows(column: pd.Series, width: int) -> np.ndarray:
    """The position of each row, as often as its count. ``width`` is the number of cells in a row."""
    counts = as_numbers(column)
    refuse(column, np.isnan(counts), "is missing", without_gaps(column))
    remedy = "A count is a number of identical rows. For survey weights, use weights= (--weights)."
    refuse(
        column, (counts < 0) | np.isinf(counts) | (np.floor(counts) != counts), "is no whole number", remedy
    )
    if not counts.any():
        raise InputError(f"The {column.name} is 0 in every row. Name the column that holds the counts.")
    limits.ROWS.check(counts.sum(), f"The total of the {column.name}")
    limits.CELLS.check(counts.sum() * width, f"The table that the {column.name} stands for")
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def expanded(x: Any, given: Arguments, unused: pd.DataFrame) -> tuple[Any, Arguments, pd.DataFrame]:
    """The covariates, the arguments and the unused columns, with each row as often as its count."""
    if "counts" not in given.columns:
        return x, given, unused
    first = np.shape(take(x, np.arange(1)))
    rows = repeated_rows(given.columns["counts"], int(np.prod(first)) + len(given.columns))
    options = dict(given.options)
    if "imputed_rows" in options:
        options["imputed_rows"] = np.flatnonzero(np.isin(rows, options["imputed_rows"]))
    # A column that numbers the rows of the table would seem to name clusters.
    unused = unused[[name for name, column in unused.items() if codes_of(column).max() + 1 < len(column)]]
    given = replace(
        given,
        y=given.y[rows],
        columns={name: column.iloc[rows] for name, column in given.columns.items() if name != "counts"},
        options=options,
        guardrails=[(limit, column.iloc[rows]) for limit, column in given.guardrails],
        adjusting=_taken(given.adjusting, rows),
    )
    return take(x, rows), given, _taken(unused, rows)


def _taken(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    return frame.iloc[rows] if frame.shape[1] else pd.DataFrame()
