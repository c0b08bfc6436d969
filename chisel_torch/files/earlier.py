"""A table as ``read_table`` gave it to runs saved in formats 1 and 2, so that they keep their members."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from chisel_torch.errors import InputError, warn
from chisel_torch.files.values import CATEGORY, NUMBER, shifted


def as_read_earlier(table: pd.DataFrame, kinds: Mapping[Hashable, str]) -> pd.DataFrame:
    """The table, with the columns of ``kinds`` as they were read then.

    A spreadsheet's 12% was 0.12. Cells such as "5+" and "164 cm", and a dump's missing values, were labels.
    """
    percent = table.attrs.get("percent", {})
    as_labels = table.attrs.get("as_labels", {})
    table = table.copy(deep=False)
    for name in kinds.keys() & set(table):
        if kinds[name] == NUMBER and percent.get(name) == "format":
            warn(
                f"This run was saved when a spreadsheet's 12% was read as 0.12, so column {name!r} is taken "
                "as a fraction. If the run was made from a text file, where 12% is 12, apply it to one."
            )
            table[name] = as_fractions(table[name])
        elif kinds[name] == CATEGORY and name in as_labels:
            table[name] = _labelled(table[name], as_labels[name])
    return table


def as_fractions(percents: pd.Series) -> pd.Series:
    """12 as 0.12."""
    return percents.map(lambda value: shifted(value, -2), na_action="ignore").astype(float)


def _labelled(column: pd.Series, pairs: list[list[Any]]) -> pd.Series:
    labels = dict(pairs)
    if len(labels) < len(pairs):
        raise InputError(
            f"This run took column {column.name!r} as labels, some of which are now read as one value. Use "
            "chisel-torch apply, or keep them apart with text_columns= of read_table."
        )
    cells = [None if pd.isna(cell) else cell for cell in column.tolist()]
    return pd.Series([labels.get(cell, cell) for cell in cells], column.index, dtype=object)
