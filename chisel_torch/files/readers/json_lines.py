"""JSON with one record to a line, or one list of records."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pandas as pd

from chisel_torch import limits
from chisel_torch.errors import InputError
from chisel_torch.files.readers.logs import cells_of_list
from chisel_torch.files.readers.text import TextFile
from chisel_torch.files.sheet import Sheet

_START = re.compile(r'\s*(\[\s*)?\{\s*"([^"\\]|\\.)*"\s*:')


def is_json(path: Path, start: str) -> bool:
    """Whether a file's name says so, or its text starts with a record or a list of them."""
    is_named_so = not {".jsonl", ".ndjson"}.isdisjoint(suffix.lower() for suffix in path.suffixes[-2:])
    return (is_named_so and bool(start.strip())) or _START.match(start) is not None


def sheet(file: TextFile) -> Sheet:
    """The records as rows. A field of an inner record is the column ``outer.inner``."""
    with file.open() as text:
        records = dict(_numbered_records(text, file))
    rows = [_flattened(record, "") for record in records.values()]
    names = list(dict.fromkeys(chain.from_iterable(rows)))
    limits.check_table(len(rows), len(names), file.path)
    columns = {name: pd.Series([row.get(name) for row in rows], dtype=object) for name in names}
    inner = {name[:end] for name in names for end, letter in enumerate(name) if letter == "."}
    # A record that is null is no column beside the columns of its fields.
    columns = {name: each for name, each in columns.items() if name not in inner or each.notna().any()}
    cells = pd.DataFrame(columns).set_axis(list(records))
    return Sheet(cells, typed=True, source=list(records.values()))


def _numbered_records(text: IO[str], file: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    written = ((number, line) for number, line in enumerate(text, 1) if line.strip())
    start, first = next(written)
    items: Iterable[tuple[int, Any]]
    if first.lstrip().startswith("["):
        items = enumerate(_parsed(first + text.read(), start, file), 1)
    else:
        items = (
            (number, _parsed(line.rstrip(), number, file))
            for number, line in chain([(start, first)], written)
        )
    for number, item in items:
        if not isinstance(item, dict):
            raise InputError(f"Row {number} of {file.path} is no record of named fields. Mend or remove it.")
        yield number, item


def _parsed(text: str, line: int, file: TextFile) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {line + error.lineno - 1} of {file.path} is not JSON ({error.msg}). The file needs one "
            "whole record on each line, or one list of records."
        ) from None


def _flattened(record: dict[str, Any], prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and value:
            flat |= _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            flat |= cells_of_list(f"{prefix}{key}", value)
        else:
            flat[f"{prefix}{key}"] = value
    return flat
