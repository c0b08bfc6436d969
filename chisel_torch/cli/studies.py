"""From a file and a config to a study."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from chisel_torch.cli.config import FileConfig, RunConfig
from chisel_torch.data.selection import default_covariates, existing, spelt_as
from chisel_torch.data.study import Study
from chisel_torch.data.suspects import is_identifier
from chisel_torch.data.where import Where, restrict
from chisel_torch.designs.guardrails import Limit
from chisel_torch.designs.reading import NAMED_PROPENSITIES, ROLES
from chisel_torch.errors import InputError
from chisel_torch.files.column import MixedColumnWarning
from chisel_torch.files.frames import holds_vectors
from chisel_torch.files.reading import interpret, read_sheet
from chisel_torch.files.sheet import Header, Request, Sheet, tidy_name
from chisel_torch.files.spelling import Spelling
from chisel_torch.files.values import CATEGORY, IMAGE, NUMBER, TEXT, listed


class Reading(NamedTuple):
    """The sheet that a study was read from, and the unit of each covariate that was written with one."""

    sheet: Sheet
    units: dict[Any, str]


def request_of(config: FileConfig, usual_sheet: str | None = None) -> Request:
    """``usual_sheet`` is taken if the config names none, and the file has it."""
    header = Header(config.header_row, config.no_header)
    return Request(config.encoding, config.delimiter, header, config.sheet or usual_sheet, not config.sheet)


def spelling_of(config: FileConfig) -> Spelling:
    """What the config says of how values are written."""
    return Spelling(tuple(config.missing), config.decimal, config.dayfirst)


def parse(
    sheet: Sheet, path: str, spelling: Spelling, kinds: Mapping[Any, str], only: Sequence[Any]
) -> pd.DataFrame:
    """The columns ``only``. Text among numbers is refused."""
    return with_image_paths(interpret(sheet, spelling, kinds, only, refuse_strays=True), path, kinds)


def with_image_paths(table: pd.DataFrame, path: str, kinds: Mapping[Any, str]) -> pd.DataFrame:
    """The table, whose images are found from the folder of its file."""
    for name, kind in kinds.items():
        if kind == IMAGE and name in table:
            table[name] = [
                str(Path(path).parent / cell.replace("\\", "/")) if isinstance(cell, str) and cell else None
                for cell in table[name]
            ]
    return table


def describing_columns(config: RunConfig, sheet: Sheet, study: Study) -> pd.DataFrame | None:
    """The columns of --describe-by, for the study's rows."""
    if not config.describe_by:
        return None
    header = pd.DataFrame(columns=sheet.names)
    names = existing(header, spelt_as(config.describe_by, header.columns), "column to describe by")
    kinds = {name: CATEGORY for name in spelt_as(config.categorical, header.columns) if name in names}
    kept = replace(sheet, cells=sheet.cells.loc[study.x.index], captions=0)
    table = parse(kept, config.data, spelling_of(config), kinds, names).reindex(study.x.index)
    if named := [name for name in table if is_identifier(table[name])]:
        raise InputError(f"Column {listed(named)} looks like an identifier. Leave it out of --describe-by.")
    return table.astype(dict.fromkeys(kinds, "category"))


def load_study(config: RunConfig) -> tuple[Study, Reading]:
    """The study that a config describes, and how it was read."""
    sheet = read_sheet(config.data, request_of(config))
    header = pd.DataFrame(columns=[name for name in sheet.names if name])

    def columns(names: Iterable[Any], role: str) -> list[Any]:
        return existing(header, spelt_as(names, header.columns), role)

    settings = config.model_dump()
    named = {role: settings[role] for role in ROLES if role != "cluster" and settings[role] is not False}
    # A comma parts two names, unless it is in one.
    parts = [[text] if text in header else text.split(",") for text in config.cluster or ()]
    clusters = columns([name.strip() for names in parts for name in names], "cluster")
    if len(clusters) == 1:
        named["cluster"] = clusters[0]
    if isinstance(config.propensity, str) and config.propensity not in NAMED_PROPENSITIES:
        named["propensity"] = config.propensity
    roles = {role: columns([name], role)[0] for role, name in named.items() if name is not None}
    texts = columns(config.text_column, "text column")
    images = columns(config.image_column, "image column")
    excluded = columns(config.exclude, "excluded column")
    adjusting = columns(config.adjust, "adjusting column")
    guarded = columns([Limit.parse(text).name for text in config.guardrail], "guardrail")
    later = columns(config.after_treatment, "column of --after-treatment")
    if config.covariates is None:
        excluded += [*adjusting, *guarded, *later]
        excluded += [name for role, name in roles.items() if role != "strata"]
        excluded += columns(config.describe_by, "column to describe by")
    chosen = header.columns if config.covariates is None else columns(config.covariates, "covariate")
    covariates = [name for name in chosen if name not in excluded]
    kinds = dict.fromkeys(columns(config.categorical, "categorical column"), CATEGORY)
    groupings = [*clusters, *([roles["strata"]] if "strata" in roles else [])]
    kinds |= {name: CATEGORY for name in groupings if name not in covariates}
    kinds |= dict.fromkeys(texts, TEXT) | dict.fromkeys(images, IMAGE)
    if roles["outcome"] in map(tidy_name, sheet.labels) and config.outcome_level is None:
        kinds[roles["outcome"]] = NUMBER  # Codes may share a label, so a scale is read by its codes.

    # Rows are left out before the other columns are parsed, as what they hold is then no matter.
    measured = (roles["outcome"], roles.get("event"), *guarded)
    conditions = [Where.parse(text, header, measured) for text in config.where]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixedColumnWarning)
        deciding = interpret(sheet, spelling_of(config), {}, [each.column for each in conditions])
    restriction = restrict(deciding, conditions)
    kept = sheet
    if conditions:
        kept = replace(sheet, cells=sheet.cells.loc[deciding.index[restriction.rows]], captions=0)
    used = [*roles.values(), *clusters, *covariates, *texts, *images, *adjusting, *guarded]
    table = parse(kept, config.data, spelling_of(config), kinds, used)
    attributes = table.attrs
    table.attrs = {}
    for name, kind in kinds.items():
        if kind == CATEGORY and name in table:
            if holds_vectors(table[name]):
                raise InputError(f"Column {name!r} holds lists, so it is no column of categories.")
            table[name] = table[name].astype("category")

    notes: list[str] = []
    if config.covariates is None:
        covariates, notes = default_covariates(table[covariates], roles.get("strata"), [*texts, *images])
    # Columns with no role are not parsed, but can still show undeclared clusters or an event flag.
    unused = kept.cells.set_axis(sheet.names, axis=1)
    unused = unused.loc[table.index, ~unused.columns.duplicated() & ~unused.columns.isin(["", *table])]
    table = pd.concat([table, unused.mask(unused.isin([""]))], axis=1)
    table.attrs = attributes
    # Each setting that from_frame has an argument for goes there, unless it was applied above.
    options = {name: settings[name] for name in signature(Study.from_frame).parameters if name in settings}
    options |= roles | {"covariates": covariates, "text_columns": texts, "image_columns": images, "where": ()}
    options |= {"adjust": adjusting, "guardrails": config.guardrail, "after_treatment": later}
    options["cluster"] = clusters or config.cluster
    study = Study.from_frame(table, **options)
    study.notes[:0] = [*restriction.notes, *notes]
    population = replace(
        study.design.population,
        conditions=(*restriction.conditions, *study.design.population.conditions),
        filters=(*restriction.filters, *study.design.population.filters),
    )
    study.design = replace(study.design, population=population)
    units = {name: unit for name, unit in attributes["units"].items() if name in covariates}
    return study, Reading(sheet, units)
