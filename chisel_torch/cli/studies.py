"""From a file and a config to a study."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.cli.config import FileConfig, RunConfig
from chisel_torch.data.selection import default_covariates, existing
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.files.cells import MixedColumnWarning, Spelling, fold
from chisel_torch.files.reading import Sheet, interpret, read_sheet, tidy_name
from chisel_torch.files.values import CATEGORY, IMAGE, NUMBER, TEXT, label


def open_sheet(path: str, config: FileConfig) -> Sheet:
    return read_sheet(path, config.encoding, config.delimiter, config.header_row, config.sheet)


def spelt_as(wanted: Iterable[Any], found: Iterable[Any]) -> list[Any]:
    """Each wanted name as it is spelt among those found, where only case or spaces differ."""
    found = list(found)
    loose: dict[str, list[Any]] = {}
    for name in found:
        loose.setdefault(fold(name), []).append(name)
    return [name if len(loose.get(fold(name), ())) != 1 else loose[fold(name)][0] for name in wanted]


def parse(
    sheet: Sheet, path: str, config: FileConfig, kinds: Mapping[Any, str], only: Sequence[Any]
) -> pd.DataFrame:
    """The columns ``only``, with image paths made relative to the table."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", MixedColumnWarning)
        try:
            table = interpret(
                sheet, Spelling(tuple(config.missing), config.decimal, config.dayfirst), kinds, only
            )
        except MixedColumnWarning as mixed:
            raise InputError(f"{mixed} If they are categories, say so with --categorical.") from None
    for name in (name for name, kind in kinds.items() if kind == IMAGE and name in table):
        table[name] = [
            str(Path(path).parent / cell.replace("\\", "/")) if isinstance(cell, str) and cell else None
            for cell in table[name]
        ]
    return table


def load_study(config: RunConfig) -> Study:
    sheet = open_sheet(config.data, config)
    header = pd.DataFrame(columns=[name for name in map(tidy_name, sheet.cells) if name])

    def columns(names: Iterable[Any], role: str) -> list[Any]:
        return existing(header, spelt_as(names, header.columns), role)

    named = {
        "outcome": config.outcome,
        "treatment": config.treatment,
        "strata": config.strata,
        "cluster": config.cluster,
    }
    if isinstance(config.propensity, str) and config.propensity != "constant":
        named["propensity"] = config.propensity
    roles = {role: columns([name], role)[0] for role, name in named.items() if name is not None}
    texts, images = columns(config.text_column, "text column"), columns(config.image_column, "image column")
    excluded = columns(config.exclude, "excluded column")
    if config.covariates is None:
        excluded += [name for role, name in roles.items() if role != "strata"]
    chosen = header.columns if config.covariates is None else columns(config.covariates, "covariate")
    covariates = [name for name in chosen if name not in excluded]
    kinds = dict.fromkeys(columns(config.categorical, "categorical column"), CATEGORY)
    kinds |= {
        roles[role]: CATEGORY
        for role in ("strata", "cluster")
        if role in roles and roles[role] not in covariates
    }
    kinds |= dict.fromkeys(texts, TEXT) | dict.fromkeys(images, IMAGE)
    codes = {tidy_name(name): labels for name, labels in sheet.labels.items()}
    if not all(fold(name) in ("yes", "no") for name in codes.get(roles["outcome"], {0: ""}).values()):
        kinds[roles["outcome"]] = NUMBER
    table = parse(sheet, config.data, config, kinds, [*roles.values(), *covariates, *texts, *images])
    for name in (name for name, kind in kinds.items() if kind == CATEGORY and name in table):
        table[name] = table[name].astype("category")

    arms: dict[str, Any] = {"treated": config.treated, "control": config.control}
    if labels := {label(code): name for code, name in codes.get(roles.get("treatment", ""), {}).items()}:
        # An arm with a value label goes by its code or by its label.
        if not any(arms.values()) and set(labels) == {"0", "1"}:
            arms["treated"] = ["1"]
        if table[roles["treatment"]].dtype.kind not in "if":
            arms = {role: given and [labels.get(arm, arm) for arm in given] for role, given in arms.items()}
    design: dict[str, Any] = {"propensity": config.propensity, **roles, **arms}
    notes: list[str] = []
    if config.covariates is None:
        covariates, notes = default_covariates(table[covariates], roles.get("strata"), [*texts, *images])
    # Columns with no role are not parsed, but can still show undeclared clusters or an event flag.
    unused = sheet.cells.set_axis([tidy_name(name) for name in sheet.cells], axis=1).loc[table.index]
    unused = unused.loc[:, ~unused.columns.duplicated() & ~unused.columns.isin(["", *table])]
    study = Study.from_frame(
        pd.concat([table, unused.mask(unused.isin([""]))], axis=1),
        **design,
        covariates=covariates,
        text_columns=texts,
        image_columns=images,
        missing_outcome=config.missing_outcome,
    )
    study.notes[:0] = notes
    return study
