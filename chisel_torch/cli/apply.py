"""``chisel-torch apply``: flag the rows of a table that are in a saved region."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.cli.config import FileConfig
from chisel_torch.cli.main import say
from chisel_torch.cli.new_rows import NewRows, regions_of
from chisel_torch.cli.studies import request_of
from chisel_torch.errors import InputError, warn
from chisel_torch.files.reading import read_sheets
from chisel_torch.files.sheet import Sheet
from chisel_torch.files.values import listed
from chisel_torch.files.writing import writer_for, writing
from chisel_torch.results.result import Result, load
from chisel_torch.results.wording import has_slices

FLAG = "in_subgroup"
SLICE = "slice"
ARM = "best_arm"
PREDICTED = "predicted"


def main(flags: dict[str, Any]) -> None:
    out = Path(flags.pop("out"))
    path = flags.pop("data")
    predict = flags.pop("predict", False)
    if not flags.pop("overwrite", False) and out.exists():
        raise InputError(f"{out} exists. Choose another name, or pass --overwrite.")
    writer_for(out)
    result = load(flags.pop("run"), allow_pickle=flags.pop("allow_pickle", False))
    if result.region.schema.form != "frame":
        raise InputError("This run's covariates had no column names. In Python, use region.contains(x).")
    if flags.pop("ignore_where", False):
        findings = [replace(each, region=each.region.without_where()) for each in result.findings]
        result = replace(result, findings=findings)
    config = FileConfig(**flags)
    request = request_of(config, result.settings.get("config", {}).get("sheet"))
    # A cluster is in or out as a whole, and its rows may be anywhere in the file.
    request = replace(request, in_parts=not result.region.clustered)
    new_rows = NewRows(result, path, config, predict)

    members = 0
    rows = 0
    out.resolve().parent.mkdir(parents=True, exist_ok=True)
    with writing(out) as writer:
        for sheet in _parts(new_rows, lambda: read_sheets(path, request)):
            added = _added(result, new_rows.table(sheet), predict)
            if taken := [name for name in added if name in sheet.names]:
                raise InputError(f"{path} already has a column {listed(taken)}. Rename or remove it.")
            writer.write(sheet, {name: column.reindex(sheet.cells.index) for name, column in added.items()})
            members += int(added[FLAG].sum())
            rows += len(added[FLAG])
    for warning in [*new_rows.warnings(), *writer.warnings()]:
        warn(warning)
    where = "a slice" if has_slices(result) else "the subgroup"
    sentences = [f"{members:,} of {rows:,} rows are in {where}.", *_caveats(result, predict), f"Wrote {out}."]
    if sheet.labels:
        sentences.append("It has the file's codes, and not their labels.")
    say(" ".join(sentences))


def _parts(new_rows: NewRows, read: Callable[[], Iterator[Sheet]]) -> Iterator[Sheet]:
    """The file's parts. Several are read twice, as any of them may show how all write numbers and dates."""
    parts = read()
    first = list(islice(parts, 2))
    if len(first) == 1:
        return iter(first)
    for sheet in chain(first, parts):
        new_rows.look_at(sheet)
    return read()


def _added(result: Result, table: pd.DataFrame, predict: bool) -> dict[str, pd.Series]:
    """The new columns, in types that can hold a gap for an empty row."""
    region = result.region
    number = np.zeros(len(table), dtype=int)
    arm = region.best_arm(table) if region.arms else None
    for place, each in enumerate(regions_of(result), 1):
        number[each.contains(table)] = place
        if arm is not None and place > 1:
            arm = np.where(number == place, each.best_arm(table), arm)
    added = {FLAG: pd.Series(number > 0, table.index, dtype="boolean")}
    if result.facts.slices is not None:
        added[SLICE] = pd.Series(number, table.index, dtype="Int64")
    if arm is not None:
        added[ARM] = pd.Series(arm, table.index, dtype=pd.Series(region.arms).convert_dtypes().dtype)
    if predict:
        added[PREDICTED] = pd.Series(result.predict(table), table.index)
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
