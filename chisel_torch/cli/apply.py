"""``chisel-torch apply``: flag the rows of a table that are in a saved region."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.cli.config import FileConfig
from chisel_torch.cli.main import say
from chisel_torch.cli.studies import open_sheet, parse
from chisel_torch.data.selection import spelt_as
from chisel_torch.errors import InputError
from chisel_torch.files.atomic import write_file
from chisel_torch.files.identifiers import shown
from chisel_torch.files.reading import names_a_column, split_code
from chisel_torch.files.sheet import Sheet, tidy_name
from chisel_torch.files.values import CATEGORY, MISSING, fold
from chisel_torch.files.writing import render
from chisel_torch.results.contents import categories
from chisel_torch.results.region import Region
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
    result = load(flags.pop("run"), allow_pickle=flags.pop("allow_pickle", False))
    region = result.region
    of_the_run = result.settings.get("config", {})
    if region.schema.form != "frame":
        raise InputError("This run's covariates had no column names. In Python, use region.contains(x).")
    config = FileConfig(**flags)
    sheet = open_sheet(path, config, of_the_run.get("sheet"))
    header = [tidy_name(name) for name in sheet.cells]
    is_added = {
        FLAG: True,
        SLICE: result.facts.slices is not None,
        ARM: bool(region.arms),
        PREDICTED: predict,
    }
    for name in is_added:
        if is_added[name] and name in header:
            raise InputError(f"{path} already has a column {name!r}. Rename or remove it.")
    # The codes for missing values are part of the analysis, so they carry over from the run.
    codes = of_the_run.get("missing", ())
    config.missing[:0] = [code for code in codes if not names_a_column(code) or split_code(code, header)[0]]
    table = _as_in_the_study(result, sheet, path, config, predict)
    number = np.zeros(len(table), dtype=int)
    arm = region.best_arm(table) if region.arms else None
    for place, each in enumerate(_regions(result), 1):
        number[each.contains(table)] = place
        if arm is not None and place > 1:
            arm = np.where(number == place, each.best_arm(table), arm)
    added = {FLAG: pd.Series(number > 0, table.index)}
    if is_added[SLICE]:
        added[SLICE] = pd.Series(number, table.index)
    if arm is not None:
        added[ARM] = pd.Series(arm, table.index)
    if predict:
        added[PREDICTED] = pd.Series(result.predict(table), table.index)
    out.resolve().parent.mkdir(parents=True, exist_ok=True)
    write_file(out, render(sheet, added, out))
    verdict = "" if result.certified else " The run certified no subgroup."
    if conditions := result.facts.where:
        verdict += f" The guarantee is only for rows where {' and '.join(conditions)}."
    if predict:
        verdict += " The predictions are not certified."
    where = "a slice" if has_slices(result) else "the subgroup"
    say(f"{added[FLAG].sum():,} of {len(table):,} rows are in {where}.{verdict} Wrote {out}.")


def _regions(result: Result) -> list[Region]:
    """Each slice's region, or else the leading one."""
    return [each.region for each in result.findings] if has_slices(result) else [result.region]


def _as_in_the_study(
    result: Result, sheet: Sheet, path: str, config: FileConfig, predict: bool
) -> pd.DataFrame:
    """The columns that are needed, with their names, types and labels as the study had them."""
    region = result.region
    header = [tidy_name(name) for name in sheet.cells]
    needed = list(region.schema.kinds)
    if not predict and region.arm_score is None:
        needed = [name for each in _regions(result) for name in each.columns]
    # A column of vectors is in the file under one name, and in the study under one for each entry.
    wanted: dict[Hashable, str] = {
        whole if (whole := str(name).rpartition("::")[0]) in header else name: region.schema.kinds[name]
        for name in needed
    }
    if region.clustered and region.cluster_name is not None:
        wanted.setdefault(region.cluster_name, CATEGORY)
    names = dict(zip(spelt_as(wanted, header), wanted, strict=True))
    # A run in format 1 lists every label. A later one has those of its model, and says where that is all.
    listed = result.settings.get("categories", {})
    known = (categories([_regions(result), result.predictor if predict else None]) or {}) | listed
    complete = [*listed, *result.settings.get("fully_used", ())]
    # A label such as "NA" is one here if it was one in the study, whatever the format of this file.
    labelled = [here for here, there in names.items() if MISSING & set(map(fold, known.get(there, ())))]
    sheet = replace(
        sheet, typed=sheet.typed and result.settings.get("typed_file", "config" not in result.settings)
    )
    kinds = {here: wanted[there] for here, there in names.items()}
    table = parse(sheet, path, config, kinds, list(names), labelled).rename(columns=names)
    table.attrs = {}
    for name in known:
        if name in table:
            found = table[name].dropna().unique()
            table[name] = table[name].map(dict(zip(found, spelt_as(found, known[name]), strict=True)))
            if name in complete and (unseen := set(table[name].dropna()) - set(known[name])):
                labels = shown(table[name], sorted(unseen))
                say(f"Warning: Column {name!r} has categories that the study had not: {labels}.", aside=True)
    return table
