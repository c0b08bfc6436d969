"""Columns that Arrow and NumPy can read whole, to the same values as a look at each cell would give."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chisel_torch import limits
from chisel_torch.files import dates, numerals
from chisel_torch.files.spelling import Forms, Spelling
from chisel_torch.files.values import CATEGORY, DATE, IMAGE, NO_NUMBER, NUMBER, TEXT, fold, tidy

#: A smaller column is read as quickly one distinct value at a time.
FEWEST_ROWS = 200
#: Fewer labels are read as quickly one at a time, and may be listed in a rule.
_FEWEST_LABELS = 1000
#: The cells by which a column is judged to be worth trying.
_SAMPLE = 50
#: What ``tidy`` may change: any character but printable ASCII, and a space at an end or beside another.
_UNTIDY = "[^ -~]|^ | $|  "
#: Floats hold every integer below this.
_EXACT_FLOATS = 2**53


class Plain(NamedTuple):
    """A column's values, and the forms that its cells allow."""

    values: Any
    forms: Forms


def read_plain(name: str, cells: pd.Series, spelling: Spelling, kind: str | None) -> Plain | None:
    """The column, unless it needs a closer look."""
    if len(cells) < FEWEST_ROWS or kind in (TEXT, IMAGE):
        return None
    if cells.dtype.kind in "iuf":
        if kind not in (None, NUMBER):
            return None
        floats = cells.to_numpy(float, na_value=np.nan, copy=True)
        return _numbers(floats, cells, spelling.codes(name), [".", ","])
    if not isinstance(cells.dtype, pd.ArrowDtype | pd.StringDtype):
        return None
    texts = arrow_strings(cells)
    step = len(texts) // _SAMPLE
    sample = {fold(texts[row].as_py() or "") for row in range(0, len(texts), step)}
    gaps = spelling.absent(name) | NO_NUMBER
    sample -= gaps
    with suppress(pa.ArrowInvalid):
        if kind in (None, NUMBER) and all(map(numerals.is_number, sample)):
            return _written_numbers(name, texts, cells, sample, spelling)
        if kind in (None, DATE) and sample and all(map(dates.shows_its_order, sample)):
            return _iso_dates(_without_gaps(texts, gaps), sample)
    return _many_labels(texts, spelling.absent(name)) if kind in (None, CATEGORY) else None


def arrow_strings(cells: pd.Series) -> pa.ChunkedArray:
    """A column of strings as Arrow has it."""
    texts = pa.array(cells.array)
    chunks = texts.chunks if isinstance(texts, pa.ChunkedArray) else [texts]
    # Some releases of Arrow's if_else misread a slice of strings, so a slice is copied.
    return pa.chunked_array(
        [pa.concat_arrays([each]) if each.offset else each for each in chunks], texts.type
    )


def finished(values: np.ndarray, cells: pd.Series, codes: list[Any]) -> Any:
    """Floats with gaps for the missing ``codes``; or integers, exact however long, if they all are."""
    if codes:
        values[np.isin(values, pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce"))] = np.nan
    if (np.floor(values[:_SAMPLE]) < values[:_SAMPLE]).any():
        return values
    gaps = np.isnan(values)
    if not ((np.floor(values) == values) | gaps).all():
        return values
    if not (np.abs(values) >= _EXACT_FLOATS).any():
        return values if gaps.any() else values.astype(np.int64)
    with suppress(ValueError, OverflowError):
        integers = np.zeros(len(values), dtype=np.int64)
        integers[~gaps] = [int(str(cell)) for cell in cells[~gaps].tolist()]
        return pd.arrays.IntegerArray(integers, gaps) if gaps.any() else integers
    return values


def _numbers(floats: np.ndarray, cells: pd.Series, codes: list[Any], marks: list[str]) -> Plain | None:
    values = finished(floats, cells, codes)
    # A column of one value and blanks may be a tick box, which is remembered as it is written.
    has_two_values = np.fmin.reduce(floats) < np.fmax.reduce(floats)
    return Plain(values, Forms(marks, [])) if has_two_values else None


def _written_numbers(
    name: str, texts: pa.ChunkedArray, cells: pd.Series, sample: set[str], spelling: Spelling
) -> Plain | None:
    marks = [mark for mark, pattern in numerals.PATTERNS.items() if all(map(pattern.fullmatch, sample))]
    if not marks or spelling.decimal not in (None, *marks):
        return None
    if "," in marks and pc.any(pc.match_substring(texts, ".")).as_py():
        # Only a cell that no thousands separator could explain shows that a point is the decimal mark.
        is_decimal = pc.match_substring_regex(texts, r"\.(\d{0,2}|\d{4,})$|^[-+]?0?\.\d")
        if marks == [","] or spelling.decimal == "," or not pc.any(is_decimal).as_py():
            return None
        marks = ["."]
    if marks == [","]:
        texts = pc.replace_substring(texts, ",", ".")
    try:
        floats = _floats(texts)
    except pa.ArrowInvalid:
        floats = _floats(_without_gaps(texts, spelling.absent(name) | NO_NUMBER))
    return _numbers(floats, cells, spelling.codes(name), marks)


def _floats(texts: pa.ChunkedArray) -> np.ndarray:
    """Raises ArrowInvalid at the first chunk with a cell that is no plain number."""
    return np.concatenate([chunk.cast(pa.float64()).to_numpy(zero_copy_only=False) for chunk in texts.chunks])


def _without_gaps(texts: pa.ChunkedArray, absent: set[str]) -> pa.ChunkedArray:
    """The cells without outer spaces, and with nulls for the usual spellings of what is ``absent``."""
    spellings = {form for text in absent for form in (text, text.upper(), text.title())} | {"NaN"}
    texts = pc.ascii_trim_whitespace(texts)
    return pc.if_else(pc.is_in(texts, pa.array(spellings, texts.type)), pa.scalar(None, texts.type), texts)


def _iso_dates(texts: pa.ChunkedArray, sample: set[str]) -> Plain:
    has_zone = any(text.endswith("z") or "+" in text or text.count("-") > 2 for text in sample)
    moments = texts.cast(pa.timestamp("us", "UTC" if has_zone else None)).cast(pa.timestamp("us"))
    return Plain(moments.to_numpy(), Forms([], []))


def _many_labels(texts: pa.ChunkedArray, absent: set[str]) -> Plain | None:
    """Identifiers or free text, if no two cells differ only in case or spaces."""
    first = pc.unique(texts[: 20 * _FEWEST_LABELS]).drop_null()
    if len(first) <= _FEWEST_LABELS:
        return None
    sample = [fold(text) for text in first[:: len(first) // _SAMPLE].to_pylist()]
    if 2 * sum(numerals.is_quantity(text) or dates.is_date(text) for text in sample) > len(sample):
        return None
    if _are_codes(texts):
        is_absent = pc.is_in(pc.ascii_lower(texts), pa.array(absent, texts.type))
        return Plain(
            pc.if_else(is_absent, pa.scalar(None, texts.type), texts).to_pandas().array, Forms([], [])
        )
    distinct = pc.unique(texts).drop_null()
    # An earlier run may have had a dump's gap as a label, which only a closer look remembers.
    if len(distinct) <= limits.CATEGORY_LEVELS and distinct.index("\\N").as_py() >= 0:
        return None
    is_untidy = pc.match_substring_regex(distinct, _UNTIDY)
    untidy = [tidy(text) for text in distinct.filter(is_untidy).to_pylist()]
    names = pc.replace_with_mask(distinct, is_untidy, pa.array(untidy, distinct.type))
    folded = pa.array([text.casefold() for text in untidy], distinct.type)
    folded = pc.replace_with_mask(pc.ascii_lower(distinct), is_untidy, folded)
    is_absent = pc.is_in(folded, pa.array(absent, distinct.type))
    if not folded.equals(distinct):
        present = folded.filter(pc.invert(is_absent))
        if pc.count_distinct(present).as_py() < len(present):
            return None
    if untidy:
        texts = names.take(pc.index_in(texts, distinct))
    gaps = names.filter(is_absent)
    if len(gaps):
        texts = pc.if_else(pc.is_in(texts, gaps), pa.scalar(None, texts.type), texts)
    return Plain(texts.to_pandas().array, Forms([], []))


def _are_codes(texts: pa.ChunkedArray) -> bool:
    """Whether the cells are ASCII with no spaces and no letter in both cases, so that none can merge."""
    contents = (np.frombuffer(chunk.buffers()[2] or b"", np.uint8) for chunk in texts.chunks)
    used = {chr(code) for content in contents for code in np.flatnonzero(np.bincount(content))}
    is_visible = all("!" <= character <= "~" and character != "\\" for character in used)
    return is_visible and len({character.lower() for character in used}) == len(used)
