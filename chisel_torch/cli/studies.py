"""From a file and the options of a run to a study."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.columns.table import Table
from chisel_torch.columns.values import CATEGORY, fold, listed, spelt_as
from chisel_torch.data.selection import existing
from chisel_torch.data.study import Study
from chisel_torch.data.suspects import is_identifier
from chisel_torch.engines.sources import is_url
from chisel_torch.errors import InputError
from chisel_torch.files.reading import open_table
from chisel_torch.files.sheet import Request
from chisel_torch.options import Run, StudyOptions


def load_study(options: Run) -> tuple[Study, Table]:
    """The study that the options describe, and the cells of its file."""
    if options.key or options.table or is_url(options.data):
        raise InputError(
            "Only run reads a table in an engine, and it needs --key. Here, give a file of some rows."
        )
    table = open_table(Path(options.data), Request(options, is_spare=_is_spare(options)))
    return Study.from_frame(table, **study_arguments(options, table)), table


def study_arguments(options: Run, table: Table) -> dict[str, Any]:
    """Those of ``Study.from_frame``."""
    arguments = options.of(StudyOptions)
    unread = table.source.passed_over if table.source else ()
    arguments["exclude"] = [name for name in spelt_as(options.exclude, unread) if name not in unread]
    if options.covariates is None:
        arguments["exclude"] += existing(table.frame, options.describe_by, "column to describe by")
    if options.cluster:  # A comma parts two names, unless it is in one.
        parts = [text.split(",") if table.absent([text]) else [text] for text in options.cluster]
        arguments["cluster"] = [name.strip() for names in parts for name in names]
    return arguments


def _is_spare(options: Run) -> Callable[[str], bool]:
    """Tells whether a column is no covariate, and is named in no other option."""
    given = options.model_dump(exclude={"data", "exclude"}, exclude_defaults=True).values()
    mentioned = [fold(text) for each in given for text in (each if isinstance(each, list) else [each])]
    excluded = set(map(fold, options.exclude))

    def is_spare(name: str) -> bool:
        whole = re.compile(rf"(?<!\w){re.escape(fold(name))}(?!\w)")
        return (options.covariates is not None or fold(name) in excluded) and not any(
            map(whole.search, mentioned)
        )

    return is_spare


def describing_columns(options: Run, table: Table, study: Study) -> pd.DataFrame | None:
    """The columns of --describe-by, for the study's rows."""
    if not options.describe_by:
        return None
    names = existing(table.frame, options.describe_by, "column to describe by")
    kinds = {name: CATEGORY for name in spelt_as(options.categorical, table.frame.columns) if name in names}
    frame = table.rows(study.x.index).read(names, kinds, strays="refuse").to_frame()[names]
    if named := [name for name in frame if is_identifier(frame[name])]:
        raise InputError(f"Column {listed(named)} looks like an identifier. Leave it out of --describe-by.")
    return frame
