"""``chisel-torch apply``: flag the rows of a table that are in a saved region."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.cli.main import say
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import listed
from chisel_torch.errors import InputError, warn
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
    path = Path(options.data)
    out = Path(options.out)
    if not options.overwrite and out.exists():
        raise InputError(f"{out} exists. Choose another name, or pass --overwrite.")
    writer_for(out)
    result = load(options.run, allow_pickle=options.allow_pickle)
    if result.region.schema.form != "frame":
        raise InputError("This run's covariates had no column names. In Python, use region.contains(x).")
    if options.share is not None:
        result = _on_the_curve(result, options.share)
    if options.ignore_where:
        findings = [replace(each, region=each.region.without_where()) for each in result.findings]
        result = replace(result, findings=findings)
    # A cluster is in or out as a whole, and its rows may be anywhere in the file.
    request = Request(options, result.settings.get("config", {}).get("sheet"), not result.region.clustered)
    specs = {name: spec for each in _regions(result) for name, spec in each.specs.items()}

    members = 0
    rows = 0
    out.resolve().parent.mkdir(parents=True, exist_ok=True)
    with writing(out) as writer, _each_warning_once():
        for sheet, table in _parts(lambda: read_sheets(path, request), path, options, specs):
            added = _added(result, table, options.predict)
            if taken := [name for name in added if name in sheet.names]:
                raise InputError(f"{path} already has a column {listed(taken)}. Rename or remove it.")
            writer.write(sheet, {name: column.reindex(sheet.cells.index) for name, column in added.items()})
            members += int(added[FLAG].sum())
            rows += len(table)
    for warning in writer.warnings():
        warn(warning)
    where = "a slice" if has_slices(result) else "the subgroup"
    sentences = [f"{members:,} of {rows:,} rows are in {where}.", *_caveats(result, options.predict)]
    if options.share is not None:
        sentences.insert(1, f"It is the curve's region of {about(result.share)}. {bound_sentence(result)}")
    sentences.append(f"Wrote {out}.")
    if sheet.labels:
        sentences.append("It has the file's codes, and not their labels.")
    say(" ".join(sentences))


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
