"""``chisel-torch apply``: flag the rows of a table that are in a saved region."""

import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.cli.main import say
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import listed
from chisel_torch.engines.queries import streamed
from chisel_torch.engines.sources import is_url, opened
from chisel_torch.errors import InputError, warn
from chisel_torch.files.readers.parquet import sheet_of
from chisel_torch.files.reading import read_sheets, table_of
from chisel_torch.files.sheet import Request, Sheet
from chisel_torch.files.writing import writer_for, writing
from chisel_torch.options import Apply
from chisel_torch.results.region import Region
from chisel_torch.results.result import Result, load
from chisel_torch.results.rule import topics_of
from chisel_torch.results.wording import about, bound_sentence, has_slices, percent

FLAG = "in_subgroup"
SLICE = "slice"
SLICE_NAME = "slice_name"
TOPIC = "topic"
ARM = "best_arm"
PREDICTED = "predicted"


def main(flags: dict[str, Any]) -> None:
    options = Apply.checked(**flags)
    if (options.out is None) == (options.out_table is None):
        raise InputError("Say where to write: give --out with a file, or for a URL --out-table with a name.")
    if options.out is not None:
        if not options.overwrite and Path(options.out).exists():
            raise InputError(f"{options.out} exists. Choose another name, or pass --overwrite.")
        writer_for(Path(options.out))
    result = load(options.run, allow_pickle=options.allow_pickle)
    if result.region.schema.form != "frame":
        raise InputError("This run's covariates had no column names. In Python, use region.contains(x).")
    if options.share is not None:
        result = _on_the_curve(result, options.share)
    if options.ignore_where:
        findings = [replace(each, region=each.region.without_where()) for each in result.findings]
        result = replace(result, findings=findings)
    is_in_engine = is_url(options.data) or options.table is not None or options.out_table is not None
    written = _from_engine(result, options) if is_in_engine else _from_file(result, options)
    where = "a slice" if has_slices(result) else "the subgroup"
    sentences = [f"{written.members:,} of {written.rows:,} rows are in {where}."]
    if options.share is not None:
        sentences.append(f"It is the curve's region of {about(result.share)}. {bound_sentence(result)}")
    sentences += [*_caveats(result, options.predict), f"Wrote {options.out or options.out_table}."]
    if written.has_codes:
        sentences.append("It has the file's codes, and not their labels.")
    say(" ".join(sentences))


class _Written(NamedTuple):
    members: int
    rows: int
    has_codes: bool = False


def _from_file(result: Result, options: Apply) -> _Written:
    path = Path(options.data)
    # A cluster is in or out as a whole, and its rows may be anywhere in the file.
    request = Request(options, result.settings.get("config", {}).get("sheet"), not result.region.clustered)
    specs = {name: spec for each in _regions(result) for name, spec in each.specs.items()}
    parts = _parts(lambda: read_sheets(path, request), path, options, specs)
    return _write(result, parts, Path(str(options.out)), options)


def _from_engine(result: Result, options: Apply) -> _Written:
    """A plain rule is applied by the engine itself. For any other region, the rows stream by."""
    if result.region.clustered:
        raise InputError("A region of whole clusters needs all their rows at once. Save the table as a file.")
    if options.out_table is not None and not is_url(options.data):
        raise InputError("--out-table writes at a connection's URL. For a file, give --out.")
    progress = sys.stderr.isatty()
    with opened(options.data, options.table) as table, tempfile.TemporaryDirectory() as folder:
        from chisel_torch.engines import applying  # Ibis is an extra.

        sheets = map(sheet_of, streamed(table, "Scoring the rows", progress))
        parts = ((each, Table(each.cells)) for each in sheets)
        if options.out_table is None:
            return _write(result, parts, Path(str(options.out)), options)
        applying.refuse_taken_name(table, options.out_table)
        is_plain = not (options.predict or result.region.arms or result.facts.slices or result.facts.metric)
        rows = applying.flagged(table, result.region.rule, FLAG) if is_plain else None
        if rows is None:
            _write(result, parts, path := Path(folder, "rows.parquet"), options)
            rows = applying.uploaded(table, path)
        return _Written(*applying.create(rows, options.out_table, FLAG, progress))


def _write(result: Result, parts: Iterator[tuple[Sheet, Table]], out: Path, options: Apply) -> _Written:
    written = _Written(0, 0)
    out.resolve().parent.mkdir(parents=True, exist_ok=True)
    with writing(out) as writer, _each_warning_once():
        for sheet, table in parts:
            added = _added(result, table, options.predict)
            if taken := [name for name in added if name in sheet.names]:
                source = options.table or options.data
                raise InputError(f"{source} already has a column {listed(taken)}. Rename or remove it.")
            writer.write(sheet, {name: column.reindex(sheet.cells.index) for name, column in added.items()})
            members = written.members + int(added[FLAG].sum())
            written = _Written(members, written.rows + len(table), bool(sheet.labels))
        if not written.rows and options.table:
            raise InputError(f"The table {options.table!r} has no rows.")
    for warning in writer.warnings():
        warn(warning)
    return written


def _on_the_curve(result: Result, share: float) -> Result:
    """The result whose one finding is the largest region of the curve with at most this share."""
    if not 0 < share <= 1:
        raise InputError(f"--share is a share above 0 and up to 1, such as 0.1, not {share:g}.")
    curve = result.nested or result.findings[:1]
    if not curve:
        raise InputError("The run certified no subgroup, and so has no curve. Leave out --share.")
    # A share that is copied from the report has been rounded.
    within = [each for each in curve if each.share <= share or percent(each.share) == percent(share)]
    if not within:
        raise InputError(
            f"The curve's smallest region holds {percent(curve[0].share)} of the population. Give a larger "
            "--share, or treat a random part of that region, for which its bound holds too."
        )
    return replace(result, findings=within[-1:], settings=result.facts.updated(slices=None).as_dict())


def _regions(result: Result) -> list[Region]:
    """Each slice's region, or else the leading one."""
    return [each.region for each in result.findings] if has_slices(result) else [result.region]


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """The parts of a file give warnings that differ only in the values that they go on to list."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for each in {
        re.sub(r"(: |from \d|, with ).*", "", str(each.message)): each for each in caught[::-1]
    }.values():
        warn(each.message)


def _parts(
    read: Callable[[], Iterator[Sheet]], path: Path, options: Apply, specs: dict[Hashable, ColumnSpec]
) -> Iterator[tuple[Sheet, Table]]:
    """The file's parts. Several are read twice, as any of them may show how all write numbers and dates."""
    parts = read()
    first = list(islice(parts, 2))
    shown: dict[Hashable, ColumnSpec] = {}
    for sheet in chain(first, parts) if len(first) > 1 else ():
        shown = table_of(sheet, path, options).shows(specs, shown)
    for sheet in read() if len(first) > 1 else first:
        table = table_of(sheet, path, options)
        yield sheet, replace(table, source=table.source and replace(table.source, shown=shown))


def _added(result: Result, table: Table, predict: bool) -> dict[str, pd.Series]:
    """The new columns, in types that can hold a gap for an empty row."""
    region = result.region
    number = np.zeros(len(table), dtype=int)
    arm = region.best_arm(table) if region.arms else None
    for place, each in enumerate(_regions(result), 1):
        number[each.contains(table)] = place
        if arm is not None and place > 1:
            arm = np.where(number == place, each.best_arm(table), arm)
    added = {FLAG: pd.Series(number > 0, table.frame.index, dtype="boolean")}
    if result.facts.slices is not None:
        added[SLICE] = pd.Series(number, table.frame.index, dtype="Int64")
    if result.facts.metric:
        names = [None, *(each.rule and each.rule.in_words() for each in _regions(result))]
        added[SLICE_NAME] = pd.Series(
            np.array(names, dtype=object)[number], table.frame.index, dtype="string"
        )
    if topics := topics_of(region.rule):
        rows = region.schema.conform(table, [name for name in region.columns if name in region.schema.kinds])
        added[TOPIC] = pd.Series(topics.named(rows), table.frame.index, dtype="string")
    if arm is not None:
        added[ARM] = pd.Series(arm, table.frame.index, dtype=pd.Series(region.arms).convert_dtypes().dtype)
    if predict:
        added[PREDICTED] = pd.Series(result.predict(table), table.frame.index)
    return added


def _caveats(result: Result, predict: bool) -> Iterator[str]:
    if not result.certified:
        yield "The run certified no subgroup."
    elif not result.guaranteed:
        reasons = " ".join(result.doubts)
        yield f"This run of an earlier release has no guarantee, as a check had failed. {reasons}"
    if (conditions := result.facts.where) and len(conditions) > len(result.region.where):
        yield f"The guarantee is only for rows where {' and '.join(conditions)}."
    if predict:
        yield "The predictions are not certified."
