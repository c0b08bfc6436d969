"""Tables in text. Arrow's reader splits each block of lines, unless the block needs a closer look."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from chisel_torch import limits
from chisel_torch.errors import InputError
from chisel_torch.files.readers import json_lines
from chisel_torch.files.readers.decoding import TextFile, open_text
from chisel_torch.files.readers.quotes import Splitter, long_cells
from chisel_torch.files.readers.spaced import Rows, spaced_rows
from chisel_torch.files.readers.unpacking import BLOCK_BYTES
from chisel_torch.files.sheet import SAMPLE_ROWS, Request, Sheet, numbered
from chisel_torch.files.values import listed

_DELIMITERS = ",;\t|"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
#: The lines at the top that are looked at one by one. They hold any title, the header and a sample of rows.
_TOP_LINES = 5 * SAMPLE_ROWS
#: The top is cut short at this size, as each line of a wide table says much.
_TOP_BYTES = 4 * BLOCK_BYTES
#: Each column of a block has a cost of its own, which so many rows make negligible.
_FEWEST_ROWS_A_BLOCK = 500
#: What a database's client prints around a table: a rule, a count of the rows, or the end of a dump.
_NO_ROW = re.compile(r"[-+=]{3,}|\(\d+ rows?( affected)?\)|\\\.")


def read(path: Path, request: Request) -> Iterator[Sheet]:
    """The cells of a text file. A delimiter that is not given is worked out."""
    file = open_text(path, request)
    line_size = min(file.size // (file.lines + 1), BLOCK_BYTES // 32)
    blocks = file.blocks(max(BLOCK_BYTES, _FEWEST_ROWS_A_BLOCK * line_size))
    text = next(blocks, "")
    if json_lines.is_json(path, text):
        yield json_lines.sheet(chain([text], blocks), file)
        return
    delimiter = request.delimiter
    if text[:4].lower() == "sep=" and text[5:6] in "\r\n":
        delimiter = delimiter or text[4]
        text = text[5:].lstrip("\r\n")
    given = _NAMED.get(delimiter or "", delimiter)
    if given and len(given) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {given!r}.")
    top = _lines(text[:_TOP_BYTES], _TOP_LINES)
    with long_cells():
        delimiter = given or _find_delimiter(top)
        rows = None
        if given in (None, " ") and spaced_rows(top, delimiter, request.header) is not None:
            text += "".join(blocks)
            rows = spaced_rows(_lines(text), delimiter, request.header)
    if rows is None:
        yield from _Delimited(file, delimiter, request).sheets(text, blocks)
    else:
        reader = _Delimited(file, " ", request)
        yield reader.first_sheet([reader.from_rows(rows)])


def _lines(text: str, most: int | None = None) -> list[str]:
    return list(islice(io.StringIO(text, newline=""), most))


class _Block:
    """Whole lines of text, and their bytes, which NumPy searches several times faster."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.content = text.encode()
        codes = np.frombuffer(self.content, np.uint8)
        self.line_ends = int(np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r")))
        self.has_quotes = '"' in text
        quotes = np.flatnonzero(codes == ord('"'))
        self._has_spaced_quotes = bool((codes[quotes - 1] == ord(" ")).any())

    def is_padded(self, delimiter: str) -> bool:
        """Whether spaces come before a cell's opening quote."""
        mark = re.escape(delimiter)
        opening = re.compile(rf'(^|{mark}) +"(?!"[^{mark}\r\n])', re.MULTILINE)
        return self._has_spaced_quotes and opening.search(self.text) is not None


def _find_delimiter(lines: list[str]) -> str:
    """The one that splits the most rows alike. A decimal comma loses, as it leaves the header whole."""
    lines = lines[:SAMPLE_ROWS]
    padded = any(' "' in line for line in lines)
    samples = {each: list(Splitter(each, padded).reader(lines)) for each in _DELIMITERS}

    def agreement(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in samples[delimiter] if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_DELIMITERS, key=agreement)
    return best if 2 * agreement(best)[0] >= sum(map(bool, samples[best])) else ","


class _Delimited:
    """Turns blocks of lines into tables of strings, all as wide as the header."""

    def __init__(self, file: TextFile, delimiter: str, request: Request) -> None:
        self._file = file
        self._request = request
        self._splitter = Splitter(delimiter, padded=False)
        self._header_row = 0
        self._width = 0
        self._rows_read = 0
        self._lines_read = 0

    def sheets(self, first: str, others: Iterable[str]) -> Iterator[Sheet]:
        """One sheet, or one for each block if the request is for parts."""
        self._splitter.padded = _Block(first).is_padded(self._splitter.delimiter)
        top = "".join(_lines(first, _TOP_LINES))
        tables = self._tables(filter(None, chain([top, first[len(top) :]], others)))
        if not self._request.in_parts:
            yield self.first_sheet(list(tables))
            return
        sheet = self.first_sheet(list(islice(tables, 2)))
        yield sheet
        for table in tables:
            cells = _frame(table, self._rows_read - len(table)).set_axis(sheet.cells.columns, axis=1)
            yield replace(sheet, cells=cells, captions=0, notes=self._notes())

    def first_sheet(self, tables: list[pa.Table]) -> Sheet:
        """The sheet of the tables that the file starts with."""
        grid = _frame(pa.concat_tables(tables or [self.from_rows([])]), 0)
        sheet = self._request.header.sheet(grid, self._header_row)
        delimiter = self._splitter.delimiter
        return replace(sheet, delimiter=delimiter, encoding=self._file.encoding, notes=self._notes())

    def from_rows(self, rows: Rows) -> pa.Table:
        """The next rows as a table. The first that are given hold the header."""
        path = self._file.path
        if not self._width:
            limits.check_table(0, max(map(len, rows), default=0), path)
            self._header_row = self._request.header.find(rows[:SAMPLE_ROWS])
            self._width = len(rows[self._header_row])
        width = self._width
        even = []
        for number, row in enumerate(rows, self._rows_read + 1):
            is_uneven = len(row) != width and number > self._header_row + 1
            if is_uneven and len(row) == 1 and _NO_ROW.fullmatch(row[0].strip()):
                row = []
            if is_uneven and any(cell.strip() for cell in row[width if len(row) > width else 0 :]):
                raise InputError(
                    f"Row {number} of {path} has {len(row)} cell(s), but the header on row "
                    f"{self._header_row + 1} has {width}. Mend or remove that row, look for a stray quote, "
                    "quote cells that hold the delimiter, or set --delimiter or --header-row."
                )
            even.append(row if len(row) == width else (row + [""] * width)[:width])
        columns = [pa.array(column, pa.string()) for column in zip(*even, strict=True)]
        return pa.table(columns, names=self._names())

    def _tables(self, blocks: Iterable[str]) -> Iterator[pa.Table]:
        unfinished = ""
        for text, following in pairwise(chain(blocks, [None])):
            block = _Block(f"{unfinished}{text}")
            self._splitter.padded |= block.is_padded(self._splitter.delimiter)
            table = self._by_arrow(block) if self._width else None
            lines_left: list[str] = []
            if table is None:
                lines = _lines(block.text)
                with long_cells():
                    rows, lines_left = self._splitter.rows(lines, self._lines_read, following is None)
                self._lines_read += len(lines) - len(lines_left)
                table = self.from_rows(rows) if rows else None
            else:
                self._lines_read += block.line_ends
            unfinished = "".join(lines_left)
            cell = f"The cell whose quote opens on line {self._lines_read + 1:,} of {self._file.path}"
            limits.TEXT_LENGTH.check(len(unfinished), cell)
            if table is not None:
                self._rows_read += len(table)
                self._check_size(block.has_quotes)
                yield table

    def _check_size(self, has_quotes: bool) -> None:
        """Lines with no quotes are rows, and so tell of a table that is too large before it is read."""
        if not self._request.in_parts:
            rows = self._rows_read if has_quotes else self._file.lines
            limits.check_table(rows - self._header_row - 1, self._width, self._file.path)

    def _by_arrow(self, block: _Block) -> pa.Table | None:
        """The block's rows, unless one is uneven or a quote may have swallowed some."""
        delimiter = self._splitter.delimiter
        text = block.text
        if self._splitter.padded or not delimiter.isascii() or text.startswith("\ufeff"):
            return None
        names = self._names()
        try:
            table = csv.read_csv(
                pa.BufferReader(block.content),
                csv.ReadOptions(use_threads=False, block_size=len(block.content) + 1, column_names=names),
                csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
                csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if not block.has_quotes:
            return table
        # A quote that is still open at the end of the block leaves a line break in the last cell.
        if _has_break(table.column(-1)[-1:]) or text[-1] not in "\r\n":
            return None
        if len(table) < block.line_ends:
            for column in table.columns:
                # A cell that took in the end of one row and the start of another has that many delimiters.
                if _has_break(
                    column.filter(pc.greater(pc.count_substring(column, delimiter), self._width - 2))
                ):
                    return None
        return table

    def _names(self) -> list[str]:
        return [str(j) for j in range(self._width)]

    def _notes(self) -> tuple[str, ...]:
        if not self._splitter.strays:
            return self._file.notes
        return (
            *self._file.notes,
            f"A quote that opens on line {listed(self._splitter.strays, 5)} of {self._file.path.name} is not "
            "closed there. As the next line is a row of its own, the quote was read as text.",
        )


def _has_break(cells: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, "[\r\n]")).as_py())


def _frame(table: pa.Table, before: int) -> pd.DataFrame:
    """The table's strings, still in Arrow's memory."""
    return numbered(table.to_pandas(types_mapper=pd.ArrowDtype), before)
