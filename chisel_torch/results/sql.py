"""The pieces of a WHERE clause, in the standard SQL that SQLite and DuckDB both read."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from chisel_torch.errors import InputError
from chisel_torch.files.values import label
from chisel_torch.files.written import Written

ALWAYS = "1 = 1"
NEVER = "1 = 0"
#: What a yes or a no can be as text, once a database has held it as a number or a truth value.
_AS_TEXT = {"True": ("true", "1", "1.0"), "False": ("false", "0", "0.0")}


def identifier(column: Hashable) -> str:
    """A column's name in quotes."""
    if not isinstance(column, str):
        raise InputError(
            f"SQL needs each column's name, and column {column!r} has only a number. Build the Study from a "
            "DataFrame whose columns have names."
        )
    return _quoted(column, '"')


def between(name: str, low: float, high: float, dates: bool) -> str:
    """``low <= name < high``, where either may be infinite."""
    literal = _date if dates else _number
    ends = {">=": low, "<": high}
    return " AND ".join(f"{name} {sign} {literal(end)}" for sign, end in ends.items() if math.isfinite(end))


def among(name: str, values: Sequence[Written], negated: bool) -> str:
    """Whether the column has one of these values: as the study has it, or as its file spells or codes it."""
    texts: list[str] = []
    for each in values:
        texts += [*each.spellings, *(text for code in each.codes for text in (label(code), str(float(code))))]
        if isinstance(each.value, str):
            texts += [each.value, *_AS_TEXT.get(each.value, ())]
        elif each.value is not None:
            texts += _AS_TEXT[str(bool(each.value))]
    # Plain labels are converted to the column's type, but a mix of words and codes could not be.
    if texts != [each.value for each in values]:
        name = f"CAST({name} AS TEXT)"
    listed = ", ".join(_quoted(text, "'") for text in dict.fromkeys(texts))
    return f"{name} {'NOT IN' if negated else 'IN'} ({listed})"


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold the null character in {text!r}. Use region.contains.")
    return mark + text.replace(mark, 2 * mark) + mark


def _date(days: float) -> str:
    return f"'{np.datetime64(int(days), 'D')}'"


def _number(value: float) -> str:
    """DuckDB rounds a decimal to a column's single precision, but not a number with an exponent."""
    text = label(value) if abs(value) < 2**53 else repr(value)
    with np.errstate(over="ignore"):
        rounds_down = float(np.float32(value)) < value
    return f"{text}e0" if rounds_down and "e" not in text else text
