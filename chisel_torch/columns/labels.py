"""Cells as labels, and a new row's labels as those that a study had."""

import re
from collections.abc import Hashable
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chisel_torch import limits
from chisel_torch.columns.cells import Cells
from chisel_torch.columns.frames import is_hashable
from chisel_torch.columns.identifiers import shown
from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import (
    CATEGORY,
    DATE,
    FEWEST_SHOWN,
    MISSING,
    NUMBER,
    TRUTH,
    fold,
    label,
    tidy,
)
from chisel_torch.errors import InputError

_NUMERAL = re.compile(r"[-+]?\d{1,28}(\.\d{0,20})?")
#: Stands for a label that the study's record does not have.
_UNKNOWN = object()


def loosely(text: str) -> str:
    """What labels share that differ only in case, in spaces, or in how one number or one day is written."""
    folded = fold(text).removesuffix(" 00:00:00")
    return f"{Decimal(folded).normalize():f}" if _NUMERAL.fullmatch(folded) else folded


def parse(cells: Cells, spec: ColumnSpec) -> pa.Array:
    """The label of each distinct cell, or null. Where labels are loose, it is the commonest spelling."""
    tidied, folded = cells.cleaned
    names = tidied if spec.loose else cells.texts
    if spec.loose and not folded.equals(cells.texts) and pc.count_distinct(folded).as_py() < len(folded):
        counts = np.bincount(cells.places + 1, minlength=len(folded) + 1)[1:]
        order = np.argsort(-counts, kind="stable")
        names = tidied.take(order).take(pc.index_in(folded, folded.take(order)))
    return pc.if_else(pc.is_in(folded, pa.array(cells.absent, folded.type)), None, names)


def of_each_row(cells: Cells, names: pa.Array) -> Any:
    """A column of the ``names`` that the distinct cells have."""
    return names.take(pa.array(cells.places, mask=cells.places < 0)).to_pandas().array


def described(column: pd.Series, read: ColumnSpec) -> ColumnSpec:
    """The record of a study's categories, given that with which the column was ``read``."""
    if not is_hashable(column):
        raise InputError(
            f"Column {column.name!r} holds records, such as chat messages. Leave it out, or turn it into "
            "text and name it in text_columns= (--text-column)."
        )
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0]
    if len(counts) > limits.CATEGORY_LEVELS:
        return ColumnSpec(CATEGORY, read.missing, read.typed, loose=not read.typed)
    by_name = counts.groupby([label(value) for value in counts.index], sort=False).sum()
    names = [name for name in by_name.index if fold(name)]
    as_read = {label(each.value): each for each in read.present}
    levels = [
        replace(as_read.get(name, Level(name)), value=name)
        for name in names
        if by_name[name] >= FEWEST_SHOWN or fold(name) in MISSING
    ]
    folded = set(map(fold, names))
    return ColumnSpec(
        CATEGORY,
        missing=tuple(code for code in read.missing if fold(code) not in folded),
        typed=read.typed,
        levels=(*levels, *(each for each in read.gaps if folded.isdisjoint(map(fold, each.spellings)))),
        complete=len(levels) == len(names),
        loose=len(set(map(loosely, names))) == len(names) and all(tidy(name) == name for name in names),
    )


class _Known:
    """Looks a text up among a study's labels, their spellings and their codes."""

    def __init__(self, spec: ColumnSpec) -> None:
        pairs = [(label(text), each.value) for each in spec.levels for text in (*each.codes, *each.spellings)]
        names = [each.value for each in spec.present]
        if spec.complete and all(len(name) > 1 and fold(name) in TRUTH for name in names):
            pairs = [(label(TRUTH[fold(name)]), name) for name in names] + pairs
        self._exact = dict(pairs) | {name: name for name in names}
        self._loose = {loosely(text): name for text, name in self._exact.items()} if spec.loose else {}

    def __call__(self, text: str) -> Any:
        return self._exact[text] if text in self._exact else self._loose.get(loosely(text), _UNKNOWN)


def as_recorded(cells: Cells, spec: ColumnSpec, read: ColumnSpec | None) -> pd.Series:
    """New cells with the labels of a study's record. A cell that already has its label stays as it is.

    Args:
        read: if ``read_table`` has read these cells, its record, which tells what they were in the file.
    """
    known = _Known(spec)
    texts = cells.texts.to_pylist()
    names = parse(cells, spec).to_pylist()
    if read is not None and read.kind in (NUMBER, DATE) and not read.levels and spec.loose is False:
        raise _merged(cells.name)
    in_the_file = {
        each.value if each.value is None else label(each.value): each for each in (read or spec).levels
    }

    def looked_up(text: str | None, otherwise: str | None) -> str | None:
        spellings = in_the_file.get(text, Level(text)).spellings if read else ()
        found = {known(each) for each in spellings or [text] if each is not None} or {_UNKNOWN}
        if len({otherwise if each is _UNKNOWN and otherwise is None else each for each in found}) > 1:
            raise _merged(cells.name)
        return otherwise if _UNKNOWN in found else found.pop()

    if cells.value_labels and not any(
        each.codes for each in spec.levels
    ):  # The study may have had the codes.
        texts = [
            label(code) if known(text) is _UNKNOWN else text
            for text, code in zip(texts, cells.given, strict=True)
        ]
    names = [*map(looked_up, texts, names), looked_up(None, None)]
    if spec.complete and (new := set(names) - {None, *(each.value for each in spec.levels)}):
        listed = shown(
            pd.Series([*(each.value for each in spec.present), *new], name=cells.name), sorted(new)
        )
        cells.notes.append(f"Column {cells.name!r} has categories that the study had not: {listed}.")
    kept = [cell if label(cell) == name else name for cell, name in zip(cells.given, names, strict=False)]
    if names[-1] is None and all(new is cell for new, cell in zip(kept, cells.given, strict=True)):
        return cells.column
    return pd.Series(pd.Series([*kept, names[-1]], dtype=object).array.take(cells.places), cells.column.index)


def _merged(name: Hashable) -> InputError:
    return InputError(
        f"This run tells apart labels of column {name!r} that read_table has read as one value. Name that "
        "column in its text_columns=, or use chisel-torch apply."
    )
