"""Splits lines into cells one at a time, where a stray quote or a short row needs looking at."""

import csv
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from chisel_torch.errors import InputError
from chisel_torch.files.sheet import SAMPLE_ROWS, is_numeral
from chisel_torch.files.values import MISSING, MISSING_NUMBER


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the limit that the module csv has on a cell."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


class Splitter:
    """Splits lines into rows. A quoted cell may span lines, unless those lines are rows themselves.

    Attributes:
        padded: whether spaces come between a delimiter and an opening quote.
        strays: the lines, counted from 1, on which a quote was taken for text.
    """

    def __init__(self, delimiter: str, padded: bool) -> None:
        self.delimiter = delimiter
        self.padded = padded
        self.strays = list[int]()
        self._width = 0
        self._numeric = list[int]()

    def reader(self, lines: Iterator[str] | list[str], strict: bool = False) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.padded, strict=strict)

    def rows(self, lines: list[str], before: int, is_last: bool) -> tuple[list[list[str]], list[str]]:
        """The rows of these lines, and the lines of a last row that may go on in the next block.

        Args:
            before: how many lines of the file come before these.
            is_last: whether the file ends with them.
        """
        rows: list[list[str]] = []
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
            if runs_on and at == len(lines) and not is_last and not self._are_rows(lines, start + 1):
                return rows, lines[start:]
            if runs_on and self._swallows(lines, start, at, before):
                row = self._alone(lines[start])
                at = start + 1
                self.strays.append(before + at)
                reader = self.reader(rest())
            rows.append(row)
            start = at
        return rows, []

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

    def _are_rows(self, lines: list[str], start: int) -> bool:
        """Whether so many lines from ``start`` on are rows that no later line could change the judgement."""
        if not self._width:
            self._learn(lines)
        sample = list(islice(filter(str.strip, lines[start:]), SAMPLE_ROWS))
        return self._width > 1 and len(sample) == SAMPLE_ROWS and all(map(self._is_row, sample))

    def _swallows(self, lines: list[str], start: int, end: int, before: int) -> bool:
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
                f"A quote that opens on line {before + start + 1} is not closed there, and takes in the "
                f"lines up to {before + end}. Close it or remove it."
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
