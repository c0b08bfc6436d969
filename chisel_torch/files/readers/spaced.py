"""Tables whose columns are set off by spaces, or aligned with them."""

import csv
import re
from collections.abc import Callable

import numpy as np

from chisel_torch.files.sheet import SAMPLE_ROWS, Header, is_numeral

#: The most lines of a title above such a table.
_TITLE_LINES = 5

Rows = list[list[str]]


def spaced_rows(lines: list[str], other_delimiter: str, header: Header) -> Rows | None:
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
