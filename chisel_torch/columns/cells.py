"""One column's cells before they are read, by their distinct values."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chisel_torch import limits
from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import CATEGORY, MISSING, NO_NUMBER, TRUTH, fold, label, tidy

#: The kind of a column while that is left to its cells.
UNDECIDED = "undecided"
#: What ``tidy`` may change: any character but printable ASCII, and a space at an end or beside another.
_UNTIDY = "[^ -~]|^ | $|  "
#: The cells that tell whether a column is worth trying as numbers or as dates.
_SAMPLE = 100


def chunked(column: pd.Series | pd.Index) -> pa.ChunkedArray:
    """A column that Arrow holds, with no copy."""
    array = pa.array(column.array)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


class Cells:
    """Each dictionary is keyed by a value's place among the distinct ones.

    Args:
        known: the kind that is asked for, the missing codes, and whether the source is typed.
        value_labels: a typed file's label for each code.

    Attributes:
        notes: what was guessed in reading them.
    """

    def __init__(self, column: pd.Series, known: ColumnSpec, value_labels: Mapping[Any, str]) -> None:
        self.column = column
        self.name = column.name
        self.known = known
        self.value_labels = value_labels
        self.absent = {"", *map(fold, known.missing), *(() if known.typed else MISSING)}
        self.notes: list[str] = []

    @property
    def is_text(self) -> bool:
        """Whether every cell is a string that Arrow holds, with no value label."""
        return pd.api.types.is_string_dtype(self.column.dtype) and not (
            self.column.dtype == object or self.value_labels
        )

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, pd.Index]:
        try:
            return pd.factorize(self.column)
        except TypeError:  # Records, as Parquet can hold, are taken as their text.
            return pd.factorize(self.column.map(str, na_action="ignore"))

    @property
    def places(self) -> np.ndarray:
        """Each row's value by its place, or -1 for an empty cell."""
        return self._distinct[0]

    @cached_property
    def given(self) -> list[Any]:
        """The distinct values."""
        return self._distinct[1].tolist()

    @cached_property
    def values(self) -> list[Any]:
        """The same, with value labels where they stand for the codes, and with "" for a missing code."""
        if not self.value_labels:
            return self.given
        named = [self.value_labels.get(value, value) for value in self.given]
        kept = [
            i for i, name in enumerate(named) if self.absent.isdisjoint([fold(self.given[i]), fold(name)])
        ]
        # Labels on a few values only, such as the ends of a scale, leave the column numeric. Where a number
        # is wanted, only yes and no stand in for their codes.
        are_all_named = all(self.given[i] in self.value_labels for i in kept)
        is_yes_or_no = all(fold(named[i]) in TRUTH.keys() | NO_NUMBER for i in kept)
        if self.known.kind == CATEGORY or (are_all_named and (self.known.kind == UNDECIDED or is_yes_or_no)):
            chosen = {i: named[i] for i in kept}
        else:
            chosen = {i: self.given[i] for i in kept if fold(named[i]) not in MISSING}
        return [chosen.get(i, "") for i in range(len(named))]

    @cached_property
    def texts(self) -> pa.Array:
        """The ``values`` as text."""
        if self.is_text:
            return chunked(self._distinct[1]).combine_chunks().cast(pa.large_string())
        return pa.array(map(label, self.values), pa.large_string())

    @cached_property
    def cleaned(self) -> tuple[pa.Array, pa.Array]:
        """The ``texts`` as ``tidy`` and as ``fold`` give them."""
        is_untidy = pc.match_substring_regex(self.texts, _UNTIDY)
        untidy = self.texts.filter(is_untidy).to_pylist()
        tidied = pa.array(map(tidy, untidy), pa.large_string())
        folded = pa.array(map(fold, untidy), pa.large_string())
        return (
            pc.replace_with_mask(self.texts, is_untidy, tidied),
            pc.replace_with_mask(pc.ascii_lower(self.texts), is_untidy, folded),
        )

    @cached_property
    def solid(self) -> dict[int, str]:
        """Each value that would not be missing among numbers or dates, in lower case."""
        gaps = self.absent | NO_NUMBER
        return {i: text for i, text in enumerate(self.cleaned[1].to_pylist()) if text not in gaps}

    @cached_property
    def sample(self) -> set[str]:
        """Some of the ``solid`` values, from rows that are spread evenly."""
        cells = self.column.array
        some = (cells[row] for row in range(0, len(cells), len(cells) // _SAMPLE + 1))
        return {fold(cell) for cell in some if pd.isna(cell) is not True} - self.absent - NO_NUMBER

    @property
    def are_codes(self) -> bool:
        """Whether they are many ASCII texts with no space and no letter in both cases, which cannot merge."""
        if not self.is_text or len(self.column) <= limits.CATEGORY_LEVELS or len(self.sample) < 0.9 * _SAMPLE:
            return False
        contents = (
            np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in chunked(self.column).chunks
        )
        used = {chr(code) for content in contents for code in np.flatnonzero(np.bincount(content))}
        return all("!" <= each <= "~" for each in used) and len(set(map(str.lower, used))) == len(used)

    def cast(self, to: pa.DataType, replacing: tuple[str, str] | None = None) -> pa.ChunkedArray | None:
        """The column as Arrow itself converts its text, or None if some cell needs a closer look."""
        if not (self.is_text and self.sample):
            return None
        texts = chunked(self.column)
        texts = pc.replace_substring(texts, *replacing) if replacing else texts
        try:
            return pa.chunked_array([chunk.cast(to) for chunk in texts.chunks])
        except pa.ArrowInvalid:
            gaps = {form for text in self.absent | NO_NUMBER for form in (text, text.upper(), text.title())}
            texts = pc.ascii_trim_whitespace(texts)
            texts = pc.if_else(pc.is_in(texts, pa.array(gaps, texts.type)), None, texts)
        try:
            return pa.chunked_array([chunk.cast(to) for chunk in texts.chunks])
        except pa.ArrowInvalid:
            return None

    def spread(self, values: Mapping[int, Any], dtype: Any) -> np.ndarray:
        """A value for each row, from those of the distinct ones. Any other row is missing."""
        return np.array([values.get(i, np.nan) for i in range(len(self.given) + 1)], dtype=dtype)[self.places]

    def levels(self, read: pd.Series) -> tuple[Level, ...]:
        """How the file has each value of the column as it was ``read``, unless there are too many."""
        if len(self._distinct[1]) > limits.CATEGORY_LEVELS:
            return ()
        first = pd.Series(self.places).drop_duplicates().sort_values()
        spellings: dict[Any, dict[str, None]] = {}
        codes: dict[Any, list[Any]] = {}
        for place, value in zip(first.tolist(), read.iloc[first.index].tolist(), strict=True):
            value = None if pd.isna(value) else label(value) if read.dtype.kind in "mM" else value
            cell = "" if place < 0 else self.given[place]
            spelt = self.value_labels.get(cell, cell)
            spellings.setdefault(value, {}).update({spelt: None} if isinstance(spelt, str) else {})
            if self.value_labels and place >= 0:
                is_whole = not isinstance(cell, str) and float(cell).is_integer()
                codes.setdefault(value, []).append(int(cell) if is_whole else cell)
        return tuple(
            Level(value, tuple(each), tuple(codes.get(value, ()))) for value, each in spellings.items()
        )
