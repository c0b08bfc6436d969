"""``chisel-torch run``: from a file to a saved result and its report."""

import json
import math
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch.distributed as dist

from chisel_torch.cli.config import settle
from chisel_torch.cli.main import say
from chisel_torch.cli.methods import build_method
from chisel_torch.cli.studies import describing_columns, load_study, study_arguments
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import listed
from chisel_torch.core.checkpoint import Checkpoint
from chisel_torch.core.question import NO_CUTOFF
from chisel_torch.data.study import Study
from chisel_torch.engines.queries import without_password
from chisel_torch.engines.sources import opened
from chisel_torch.errors import InputError
from chisel_torch.options import Audit, FileOptions, Run
from chisel_torch.results.result import Finding, Result, save_with
from chisel_torch.results.wording import population
from chisel_torch.storage.folders import check_free
from chisel_torch.strategies.run import chisel

_BEFORE_TREATMENT = "Each must be measured before treatment, or the guarantee is void.\n"
_OF_SOME_DESIGNS = (
    "horizon",
    "measure",
    "censored",
    "arms",
    "control",
    "effective_rows",
    "where",
    "scale",
    "versus",
    "denominator",
    "labelled",
    "metric",
    "figures",
    "cap",
    "guardrails",
    "adjust",
    "within_clusters",
    "observational",
    "max_share",
)


def main(flags: dict[str, Any]) -> None:
    as_json = flags.pop("json", False)
    config = settle(Run, flags)
    refuse_taken_folder(config)
    method = build_method(config, config.jobs)
    cutoff = config.cutoff if "cutoff" in config.model_fields_set else NO_CUTOFF
    if config.key is not None:
        if misplaced := config.model_fields_set & {"describe_by", *FileOptions.model_fields}:
            raise InputError(f"A table in an engine takes no {min(misplaced)!r}. Leave it out.")
        with opened(config.data, config.table) as rows:
            arguments = study_arguments(config, Table(pd.DataFrame(columns=list(rows.columns))))
            study = Study.from_frame(rows, key=config.key, **arguments)
            config = config.model_copy(update={"data": without_password(config.data)})
            search_and_save(config, None, None, partial(chisel, study, cutoff, **method), as_json)
        return
    study, table = load_study(config)
    search = partial(chisel, study, cutoff, **method)
    search_and_save(config, study, describing_columns(config, table, study), search, as_json)


def refuse_taken_folder(config: Run) -> None:
    """Before any work, make sure that the result can be saved."""
    if config.out is None:
        return
    out = Path(config.out)
    check_free(out, "result", config.overwrite)
    if config.checkpoint and Path(config.checkpoint).resolve().is_relative_to(out.resolve()):
        raise InputError("The checkpoint cannot go inside the folder of the result. Give it its own.")
    out.resolve().parent.mkdir(parents=True, exist_ok=True)


def search_and_save(
    config: Run, study: Study | None, by: Any, search: Callable[..., Result], as_json: bool
) -> None:
    """Run the ``search``, print its verdict and save it. The columns ``by`` describe what it finds."""
    out = None if config.out is None else Path(config.out)
    if os.environ.get("LOCAL_RANK", "0") == "0" and study is not None and not as_json:
        say(f"Covariates: {listed(study.schema.kinds, 300)}")
        is_audit = isinstance(config, Audit)
        say("The model must not have seen these rows.\n" if is_audit else _BEFORE_TREATMENT)
    checkpoint = None if config.checkpoint is None else Checkpoint(config.checkpoint, config.allow_pickle)
    progress = not as_json and sys.stderr.isatty()
    result = search(seed=config.seed, progress=progress, checkpoint=checkpoint)
    if dist.is_initialized() and dist.get_rank() > 0:
        return
    # Alpha is spent, so the verdict comes before anything that can fail. The save does not wait on a reader.
    try:
        say(json.dumps(_facts(result), allow_nan=False) if as_json else result.summary())
    finally:
        if out:
            unsaved = {"out", "overwrite", "checkpoint", "where", "jobs"}
            result.settings["config"] = config.model_dump(
                by_alias=True, exclude_defaults=True, exclude=unsaved
            )
            _save(result, out, config, by)
    if as_json:
        return
    if study is None:
        say(f"\nCovariates: {listed(result.region.schema.kinds, 300)}\n{_BEFORE_TREATMENT.strip()}")
    if result.region.cuts and (by is not None or result.region.schema.media):
        say(f"\n{result.describe(by=by, examples=config.examples)}")
    if result.estimates:
        say(f"\n{result.intervals.to_string(index=False)}")
    say(
        f"\nSaved in {out}. Open {out / 'report.html'}."
        if out
        else "\nNothing was saved. Use --out to keep a run."
    )


def _save(result: Result, out: Path, config: Run, by: Any) -> None:
    """The run with its rules and its report, or without a report that fails."""
    from chisel_torch.report.page import page_of  # Matplotlib is slow to load.

    rules = {"rule.json": result.region.rule}
    rules |= {f"rule-{number}.json": each.region.rule for number, each in enumerate(_slices(result), 1)}
    companions = {name: rule.to_json().encode() for name, rule in rules.items() if rule}
    try:
        companions["report.html"] = page_of(result, config.examples, by)
    finally:
        save_with(result, out, config.overwrite, companions)


def _slices(result: Result) -> list[Finding]:
    return [] if result.facts.slices is None else result.findings


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _of_a_finding(finding: Finding) -> dict[str, Any]:
    return {
        "share": finding.share,
        "bound": _finite(finding.bound),
        "estimate": _finite(finding.estimate),
        "rule": finding.region.rule and finding.region.rule.to_dict(),
    }


def _facts(result: Result) -> dict[str, Any]:
    """The verdict as the JSON that --json prints."""
    rule = result.region.rule
    return {
        "certified": result.certified,
        "bound": _finite(result.bound),
        "guaranteed": result.guaranteed,
        "doubts": result.doubts,
        "population": population(result),
        "estimate": _finite(result.estimate),
        "share": result.share,
        "robustness": _finite(result.robustness),
        **{
            key: result.settings[key]
            for key in ("n_rows", "cutoff", "alpha", "direction", "test", "exact", "seed")
        },
        **{key: result.settings[key] for key in _OF_SOME_DESIGNS if key in result.settings},
        "covariates": list(result.region.schema.kinds),
        "rule": rule and rule.to_dict(),
        "intervals": [{key: _finite(value) for key, value in row.items()} for row in result.estimates],
        "searches": result.searches or [],
        "slices": list(map(_of_a_finding, _slices(result))),
        "curve": list(map(_of_a_finding, result.nested or result.findings[:1])),
        "notes": result.notes,
    }
