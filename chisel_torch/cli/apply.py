"""``chisel-torch apply``: flag the rows of a table that are in a saved region."""

from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.cli.config import FileConfig
from chisel_torch.cli.main import say
from chisel_torch.cli.studies import open_sheet, parse, spelt_as
from chisel_torch.errors import InputError
from chisel_torch.files.atomic import write_file
from chisel_torch.files.reading import tidy_name
from chisel_torch.files.values import CATEGORY, listed
from chisel_torch.files.writing import render
from chisel_torch.results.result import load

FLAG = "in_subgroup"


def main(flags: dict[str, Any]) -> None:
    out, path = Path(flags.pop("out")), flags.pop("data")
    if not flags.pop("overwrite", False) and out.exists():
        raise InputError(f"{out} exists. Choose another name, or pass --overwrite.")
    result = load(flags.pop("run"), allow_pickle=flags.pop("allow_pickle", False))
    region = result.region
    if region.schema.form != "frame":
        raise InputError("This run's covariates had no column names. In Python, use region.contains(x).")
    # The codes for missing values are part of the analysis, so they carry over from the run.
    flags["missing"] = [*result.settings.get("config", {}).get("missing", ()), *flags.get("missing", ())]
    config = FileConfig(**flags)
    sheet = open_sheet(path, config)
    header = [tidy_name(name) for name in sheet.cells]
    if FLAG in header:
        raise InputError(f"{path} already has a column {FLAG!r}. Rename or remove it.")
    wanted = {name: region.schema.kinds[name] for name in region.columns}
    # A column of vectors is in the file under one name, and in the study under one for each entry.
    wanted = {
        whole if (whole := str(name).rpartition("::")[0]) in header else name: kind
        for name, kind in wanted.items()
    }
    if region.clustered and region.cluster_name is not None:
        wanted.setdefault(region.cluster_name, CATEGORY)
    names = dict(zip(spelt_as(wanted, header), wanted, strict=True))
    table = parse(
        sheet, path, config, {here: wanted[there] for here, there in names.items()}, list(names)
    ).rename(columns=names)
    for name, known in result.settings.get("categories", {}).items():
        if name in table:
            found = table[name].dropna().unique()
            table[name] = table[name].map(dict(zip(found, spelt_as(found, known), strict=True)))
            if unseen := set(table[name].dropna()) - set(known):
                say(
                    f"Warning: Column {name!r} has categories that the study had not: "
                    f"{listed(sorted(unseen))}.",
                    aside=True,
                )
    inside = pd.Series(region.contains(table), table.index)
    out.resolve().parent.mkdir(parents=True, exist_ok=True)
    write_file(out, render(sheet, FLAG, inside, out))
    verdict = "" if result.certified else " The run certified no subgroup."
    say(f"{inside.sum():,} of {len(inside):,} rows are in the subgroup.{verdict} Wrote {out}.")
