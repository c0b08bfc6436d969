"""Tables in text: cells set off by a delimiter, or by spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from chisel_torch.errors import InputError
from chisel_torch.files.decoding import read_text
from chisel_torch.files.sheet import SAMPLE_ROWS, Header, Sheet, check_width, is_numeral
from chisel_torch.files.values import MISSING, MISSING_NUMBER, listed

_DELIMITERS = ",;\t|"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
#: The most lines of a title above a table that is set off by spaces.
_TITLE_LINES = 5

Rows = list[list[str]]


def read_delimited(path: Path, encoding: str | None, delimiter: str | None, header: Header) -> Sheet:
    """The cells of a text file. A delimiter that is not given is worked out."""
    text, encoding, notes = read_text(path, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if text[:4].lower() == "sep=" and text[5:6] in "\r\n":
        delimiter = delimiter or text[4]
        text = text[5:].lstrip("\r\n")
    lines = io.StringIO(text, newline="").readlines()
    given = _NAMED.get(delimiter or "", delimiter)
    if given and len(given) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {given!r}.")
    with _long_cells():
        splitter = _Splitter(given or _find_delimiter(lines, ' "' in text), ' "' in text)
        rows = _spaced(lines, splitter.delimiter, header) if given in (None, " ") else None
        delimiter = splitter.delimiter if rows is None else " "
        if rows is None:
            check_width(max(map(len, splitter.reader(lines[:SAMPLE_ROWS])), default=0))
            rows = splitter.rows(lines)
    first = header.find(rows[:SAMPLE_ROWS])
    width = len(rows[first])
    for number, row in enumerate(rows[first + 1 :], first + 2):
        if len(row) != width and any(cell.strip() for cell in row[width if len(row) > width else 0 :]):
            raise InputError(
                f"Row {number} of {path} has {len(row)} cell(s), but the header on row {first + 1} has "
                f"{width}. Mend or remove that row, look for a stray quote, quote cells that hold the "
                "delimiter, or set --delimiter or --header-row."
            )
    if splitter.strays:
        notes += (
            f"A quote that opens on line {listed(splitter.strays, 5)} of {path.name} is not closed there. As "
            "the next line is a row of its own, the quote was read as text.",
        )
    grid = pd.DataFrame(
        [row if len(row) == width else (row + [""] * width)[:width] for row in rows], dtype=object
    )
    return replace(header.sheet(grid, first), delimiter=delimiter, encoding=encoding, notes=notes)


@contextmanager
def _long_cells() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


class _Splitter:
    """Splits lines into rows. A quoted cell may span lines, unless those lines are rows themselves.

    Attributes:
        strays: the lines, counted from 1, on which a quote was taken for text.
    """

    def __init__(self, delimiter: str, padded: bool) -> None:
        self.delimiter = delimiter
        self._padded = padded
        self.strays = list[int]()
        self._width = 0
        self._numeric = list[int]()

    def reader(self, lines: Iterator[str] | list[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self._padded, strict=strict)

    def rows(self, lines: list[str]) -> Rows:
        rows = []
        start = 0
        at = 0

        def rest() -> Iterator[str]:
            nonlocal at
            while at < len(lines):
                at += 1
                yield lines[at - 1]

        reader = self.reader(rest())
        while at < len(lines):
            row = next(reader)
            runs_on = at > start + 1 or (at == len(lines) and self._is_open(lines[start]))
            if runs_on and self._swallows(lines, start, at):
                row = self._alone(lines[start])
                at = start + 1
                self.strays.append(at)
                reader = self.reader(rest())
            rows.append(row)
            start = at
        return rows

    def _is_open(self, line: str) -> bool:
        return '"' in line and len(list(self.reader([line, "x"]))) == 1

    def _alone(self, line: str) -> list[str]:
        """A line's cells, with the quote that it leaves open as text."""
        cells = next(self.reader([line.rstrip("\r\n")]), [])
        return [*cells[:-1], *f'"{cells[-1]}'.split(self.delimiter)] if self._is_open(line) else cells

    def _is_row(self, line: str) -> bool:
        cells = self._alone(line)
        if len(cells) != self._width:
            return False
        texts = [cells[j].strip() for j in self._numeric]
        return all(is_numeral(text) or text.lower() in MISSING | MISSING_NUMBER for text in texts)

    def _swallows(self, lines: list[str], start: int, end: int) -> bool:
        """Whether the record of these lines is a stray quote's. One that may be is refused."""
        if not self._width:
            self._learn(lines)
        try:
            (cells,) = self.reader([line.rstrip(" \t\r\n") + "\n" for line in lines[start:end]], strict=True)
            sound = len(cells) == self._width
        except (csv.Error, ValueError):
            sound = False
        others = [line for line in lines[start + 1 : end] if line.strip()]
        if sound and not self._numeric and len(others) < 3:
            return False
        if len(self._alone(lines[start])) == self._width and all(map(self._is_row, others[:SAMPLE_ROWS])):
            return self._width > 1 or not sound
        unclosed = len(list(self.reader([*lines[start:end], "x"]))) == 1
        swallowed = sum(map(self._is_row, others[:SAMPLE_ROWS])) * (self._width > 1)
        if (
            unclosed
            or (swallowed and not sound)
            or (self._numeric and 2 * swallowed > len(others[:SAMPLE_ROWS]) > 1)
        ):
            raise InputError(
                f"A quote that opens on line {start + 1} is not closed there, and takes in the lines up to "
                f"{end}. Close it or remove it."
            )
        return False

    def _learn(self, lines: list[str]) -> None:
        """The usual width and the numeric columns, of lines each read alone."""
        rows = [self._alone(line) for line in islice(filter(str.strip, lines), SAMPLE_ROWS)]
        header = next((row for row in rows if len(row) > 1), rows[0])
        records = Counter(len(row) for row in self.reader(lines[: 5 * SAMPLE_ROWS]) if len(row) > 1)
        self._width = max(records or [1], key=lambda width: (records[width], width == len(header)))
        whole = [row for row in islice(self.reader(lines), SAMPLE_ROWS) if len(row) == self._width][1:]
        whole = whole if len(whole) > 5 else [row for row in rows if len(row) == self._width][1:]
        self._numeric = [
            j for j in range(self._width) if 2 * sum(is_numeral(row[j]) for row in whole) > len(whole)
        ]


def _find_delimiter(lines: list[str], padded: bool) -> str:
    """The one that splits the most rows alike. A decimal comma loses, as it leaves the header whole."""
    samples = {each: list(_Splitter(each, padded).reader(lines[:SAMPLE_ROWS])) for each in _DELIMITERS}

    def agreement(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in samples[delimiter] if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_DELIMITERS, key=agreement)
    return best if 2 * agreement(best)[0] >= sum(map(bool, samples[best])) else ","


def _spaced(lines: list[str], other_delimiter: str, header: Header) -> Rows | None:
    """The rows of a table whose columns are set off by spaces, if this is one."""
    for start in range(_TITLE_LINES + 1) if header.row is None else [header.row - 1]:
        if not 0 <= start < len(lines) or (
            other_delimiter != " " and other_delimiter in lines[start] and not header.absent
        ):
            return None
        for split in (_by_one_space, _by_words, _by_position, _by_wide_gaps):
            if _is_table(_split(split, lines[start : start + SAMPLE_ROWS]), other_delimiter) and _is_table(
                rows := _split(split, lines[start:]), other_delimiter
            ):
                return [[]] * start + rows
    return None


def _split(split: Callable[[list[str]], Rows], lines: list[str]) -> Rows:
    """Blank lines, and rules under the header, are left empty."""
    written = [i for i, line in enumerate(lines) if line.strip(" \t\r\n-=")]
    cells = (
        dict(zip(written, split([lines[i].rstrip("\r\n") for i in written]), strict=True)) if written else {}
    )
    return [cells.get(i, []) for i in range(len(lines))]


def _is_table(rows: Rows, other_delimiter: str) -> bool:
    """Whether all rows are as wide as the first, which names its columns, and some column is of numbers."""
    body = [row for row in rows[1:] if row]
    if len(rows[0]) < 2 or not all(rows[0][1:]) or not body or any(len(row) != len(rows[0]) for row in body):
        return False
    if any(cell.endswith(other_delimiter) for cell in rows[0]):
        return False
    sample = body[:SAMPLE_ROWS]
    return any(2 * sum(is_numeral(row[j]) for row in sample) > len(sample) for j in range(len(rows[0])))


def _by_one_space(lines: list[str]) -> Rows:
    rows = [next(csv.reader([line], delimiter=" ")) for line in lines]
    # R's write.table quotes the names, and gives none to the column of row names.
    if lines[0].startswith('"') and len(rows[0]) + 1 == len(rows[-1]):
        rows[0].insert(0, "")
    return rows if not lines[0].startswith(" ") else [[] for _ in lines]


def _by_words(lines: list[str]) -> Rows:
    return [[quoted or bare for quoted, bare in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)] for line in lines]


def _by_wide_gaps(lines: list[str]) -> Rows:
    return [re.split(r"\s\s+|\t", line.strip()) for line in lines]


def _by_position(lines: list[str]) -> Rows:
    """Columns lie between the places that are blank in every line."""
    used = np.zeros(max(map(len, lines)) + 1, dtype=bool)
    for line in lines:
        used[: len(line)] |= np.frombuffer(line.encode("utf-32-le", "replace"), np.uint32) != ord(" ")
    spans = np.flatnonzero(np.diff(used, prepend=False)).reshape(-1, 2).tolist()
    rows = [[line[start:end].strip() for start, end in spans] for line in lines]
    # Names that run together show that the columns were not aligned after all.
    return rows if not any("  " in name for name in rows[0]) else [[] for _ in lines]
