"""Tables in text. The first lines show the layout, and Arrow reads the rest."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from chisel_torch import limits
from chisel_torch.columns.values import NO_NUMBER
from chisel_torch.display import reading_bar
from chisel_torch.errors import InputError
from chisel_torch.files.readers import json_lines
from chisel_torch.files.readers.spaced import Rows, spaced_rows
from chisel_torch.files.readers.text import BLOCK_BYTES, TextFile, unpacked
from chisel_torch.files.sheet import SAMPLE_ROWS, Request, Sheet, is_numeral, numbered

_DELIMITERS = ",;\t|"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
#: The lines that hold any title, the header and a sample of rows. They stop short of the size of a block.
_TOP_LINES = 5 * SAMPLE_ROWS
#: What a database's client prints around a table: a rule, a count of the rows, or the end of a dump.
_NO_ROW = re.compile(r"[-+=]{3,}|\(\d+ rows?( affected)?\)|\\\.|\x1a")
#: The same lines with their cells joined, and those that hold only delimiters.
_NOTHING = re.compile(rf"[\s{_DELIMITERS}]*|\s*({_NO_ROW.pattern})\s*")


def read(path: Path, request: Request) -> Iterator[Sheet]:
    """The cells of a text file. A delimiter that is not given is worked out."""
    file = TextFile.of(path, request.options.encoding, bounded=not request.in_parts)
    with file.open() as text:
        top = text.readlines(BLOCK_BYTES)[:_TOP_LINES]
    if json_lines.is_json(path, "".join(top[:SAMPLE_ROWS])):
        yield json_lines.sheet(file)
        return
    limit = csv.field_size_limit(2**31 - 1)
    try:
        delimiter, first, tables = _split(file, top, request)
    finally:
        csv.field_size_limit(limit)
    tables = _checked(tables, file, delimiter, first, request)
    grid = _frame(pa.concat_tables(islice(tables, 2 if request.in_parts else None)), 0)
    sheet = replace(request.header.sheet(grid, first), delimiter=delimiter, encoding=file.encoding)
    yield sheet
    before = len(grid)
    for table in tables:
        yield replace(sheet, cells=_frame(table, before).set_axis(sheet.cells.columns, axis=1), captions=0)
        before += len(table)


def _split(file: TextFile, top: list[str], request: Request) -> tuple[str, int, Iterator[pa.Table]]:
    """The delimiter, the place of the first row that is no title, and all rows as tables of strings."""
    hint = re.fullmatch(r"sep=(.)[\r\n]*", top[0], re.IGNORECASE) if top else None
    top = top[bool(hint) :]
    asked = request.options.delimiter or (hint and hint[1])
    given = _NAMED.get(asked or "", asked)
    if given and len(given) != 1:
        raise InputError(f"The delimiter must be one character, 'tab' or 'space', not {given!r}.")
    delimiter = given or _find_delimiter(top[:SAMPLE_ROWS])

    def all_lines() -> list[str]:
        with file.open() as text:
            return text.readlines()[bool(hint) :]

    rows = None
    if given in (None, " ") and spaced_rows(top, delimiter, request.header) is not None:
        rows = spaced_rows(all_lines(), delimiter, request.header)
    if rows is not None:
        first = request.header.find(rows[:SAMPLE_ROWS])
        return " ", first, iter([_even(rows, first, file.path)])
    mark = re.escape(delimiter)
    is_padded = any(re.search(rf'(^|{mark}) +"(?!"[^{mark}\r\n])', line) for line in top)
    sample = list(islice(csv.reader(top, delimiter=delimiter, skipinitialspace=is_padded), SAMPLE_ROWS))
    limits.check_table(0, max(map(len, sample), default=0), file.path)
    first = request.header.find(sample)
    width = len(sample[first])
    # Arrow knows neither spaces before a quote, nor rows that end in more delimiters than the header.
    if is_padded or not delimiter.isascii() or any(len(row) > width for row in sample[first:]):
        rows = list(csv.reader(all_lines(), delimiter=delimiter, skipinitialspace=is_padded))
        return delimiter, first, iter([_even(rows, first, file.path)])
    reader = csv.reader(top, delimiter=delimiter)
    heading = _even(list(islice(reader, first + 1)), first, file.path)
    rest = _by_arrow(file, delimiter, heading, reader.line_num + bool(hint))
    return (
        delimiter,
        first,
        chain([heading], rest if len(top) > reader.line_num or file.lines > len(top) else ()),
    )


def _find_delimiter(lines: list[str]) -> str:
    """The one that splits the most rows alike. A decimal comma loses, as it leaves the header whole."""
    samples = {each: list(csv.reader(lines, delimiter=each, skipinitialspace=True)) for each in _DELIMITERS}

    def agreement(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(row) for row in samples[delimiter] if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_DELIMITERS, key=agreement)
    return best if 2 * agreement(best)[0] >= sum(map(bool, samples[best])) else ","


def _even(rows: Rows, first: int, path: Path) -> pa.Table:
    """The rows as wide as the header, which is at ``first``."""
    width = len(rows[first])
    for place in range(len(rows)):
        row = rows[place]
        if len(row) != width and place > first and not _NOTHING.fullmatch("".join(row[width:] or row)):
            raise _uneven(path, place + 1, len(row), width)
        if len(row) != width:
            rows[place] = [*(row if len(row) > width or place < first else ()), *[""] * width][:width]
    return pa.table(
        [pa.array(each, pa.string()) for each in zip(*rows, strict=True)], list(map(str, range(width)))
    )


def _uneven(path: Path, row: int, cells: int, width: int) -> InputError:
    return InputError(
        f"Row {row} of {path} has {cells} cell(s), but the header has {width}. Mend or remove that row, look "
        "for a stray quote on that line, quote cells that hold the delimiter, or set --delimiter or "
        "--header-row."
    )


def _by_arrow(file: TextFile, delimiter: str, heading: pa.Table, lines: int) -> Iterator[pa.Table]:
    """The rows after so many ``lines``."""
    faults = []

    def passed_over(row: Any) -> str:
        if _NOTHING.fullmatch(row.text):
            return "skip"
        faults.append(
            _uneven(file.path, row.number - lines + len(heading), row.actual_columns, row.expected_columns)
        )
        return "error"

    # A row must fit in a block. Arrow reads many blocks ahead, so they are small.
    block = max(BLOCK_BYTES, 2 * file.longest)
    names = heading.column_names
    encoding = file.encoding.replace("utf-8-sig", "utf-8")
    reading = pyarrow.csv.ReadOptions(
        use_threads=False, block_size=block, skip_rows=lines, column_names=names, encoding=encoding
    )
    parsing = pyarrow.csv.ParseOptions(
        delimiter=delimiter,
        newlines_in_values=True,
        ignore_empty_lines=False,
        invalid_row_handler=passed_over,
    )
    converting = pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string()))
    try:
        with (
            unpacked(file.path) as stream,
            pyarrow.csv.open_csv(stream, reading, parsing, converting) as batches,
        ):
            yield from (pa.Table.from_batches([batch]) for batch in batches)
    except pa.ArrowInvalid as error:
        if not faults and "straddl" in str(error):
            faults.append(
                InputError(f"A quote in {file.path} stays open for over {block:,} bytes. Close it.")
            )
        raise (faults[0] if faults else error) from None


def _checked(
    tables: Iterable[pa.Table], file: TextFile, delimiter: str, first: int, request: Request
) -> Iterator[pa.Table]:
    """The same tables, unless they pass a limit, or a stray quote has made one cell of several rows."""
    rows = 0
    with reading_bar(file.path.name, file.lines, " rows") as progress:
        for table in tables:
            if not request.in_parts:
                limits.check_table(rows + len(table) - first - 1, table.num_columns, file.path)
            if (place := _swallowing(table, delimiter)) is not None:
                raise InputError(
                    f"A quote that opens on line {rows + place + 1} of {file.path} is not closed there, and "
                    "takes in the rows below it. Close it or remove it."
                )
            rows += len(table)
            progress.update(len(table))
            yield table


def _swallowing(table: pa.Table, delimiter: str) -> int | None:
    """The first row with a cell of several lines that are mostly rows of the table themselves."""
    width = table.num_columns
    broken = [j for j, column in enumerate(table.columns) if _has_a_line_break(column)]
    if width == 1 or not broken:
        return None
    sample = [column[:SAMPLE_ROWS].to_pylist() for column in table.columns]
    numeric = [j for j, cells in enumerate(sample) if 2 * sum(map(is_numeral, cells)) > len(cells)]

    def is_row(line: str) -> bool:
        cells = [cell.strip(' "').lower() for cell in next(csv.reader([line], delimiter=delimiter))]
        return len(cells) == width and all(is_numeral(cells[j]) or cells[j] in NO_NUMBER for j in numeric)

    for j in broken:
        column = table.column(j)
        for place in pc.indices_nonzero(pc.match_substring_regex(column, "[\r\n]")).to_pylist():
            cell = column[place].as_py()
            if cell.count(delimiter) < width - 1:
                continue
            after = [each[place].as_py().replace(delimiter, " ") for each in table.columns[j + 1 :]]
            opening, *lines = filter(str.strip, re.split("[\r\n]+", "0" + delimiter.join([cell, *after])))
            lines = lines[:SAMPLE_ROWS]
            is_ended = opening.count(delimiter) >= width - 1 - j
            if is_ended and len(lines) >= (1 if numeric else 3) and 2 * sum(map(is_row, lines)) > len(lines):
                return place
    return None


def _has_a_line_break(column: pa.ChunkedArray) -> bool:
    contents = (bytes(chunk.buffers()[2] or b"") for chunk in column.chunks)
    return any(b"\n" in each or b"\r" in each for each in contents)


def _frame(table: pa.Table, before: int) -> pd.DataFrame:
    """The table's strings, still in Arrow's memory."""
    return numbered(table.to_pandas(types_mapper=pd.ArrowDtype), before)
