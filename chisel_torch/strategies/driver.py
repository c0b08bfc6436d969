"""Runs the searches of a plan, and builds the result from their records."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from chisel_torch.errors import InputError, warn
from chisel_torch.results.predictor import Predictor
from chisel_torch.results.result import Result
from chisel_torch.results.settings import Settings
from chisel_torch.strategies.all_rows import Ranker, fit_all_rows
from chisel_torch.strategies.base import Job, Plan, Procedure
from chisel_torch.strategies.naming import identified
from chisel_torch.strategies.records import EVERYONE, SearchRecord
from chisel_torch.strategies.workers import run_searches

#: The folders of a checkpoint, beside one for each search.
_SETTINGS = "settings"
_ALL_ROWS = "all-rows"


def drive(job: Job, procedure: Procedure, about: dict[str, Any]) -> Result:
    """Do the whole ``job``. What is said ``about`` it goes into the result's settings."""
    plan = procedure.plan_searches(job)
    predictor = None
    ranker = None
    if not plan.copies:
        (search,) = plan.searches
        if search.place is not None:
            _check_folder(job, plan)
        records = [search.strategy.run(search.job(job))]
    elif plan.predicts:
        records, predictor, ranker = _ranked_searches(job, plan, procedure)
    else:
        _check_folder(job, plan)
        records = list(run_searches(job, plan.searches, plan.jobs))
    for each in {str(each): each for record in records for each in record.warned}.values():
        warn(each)

    chosen = plan.choose(records)
    reported = [each for each in records if set(map(id, each.findings)) & set(map(id, chosen.findings))]
    table = _table(records, reported, chosen, ranker) if ranker and len(plan.searches) > 1 else None
    if plan.why_no_model:
        predictor = Predictor(chosen.nowhere.schema, reason=plan.why_no_model)
    return Result(
        findings=list(chosen.findings),
        nowhere=chosen.nowhere,
        tests=list(chosen.tests),
        estimates=list(chosen.estimates),
        reveal_step=chosen.reveal_step,
        settings=_facts(job, plan, records, chosen).updated(**about).as_dict(),
        notes=list(dict.fromkeys(note for each in reported or [chosen] for note in each.notes)),
        study=job.study,
        path=chosen.path,
        searches=table,
        predictor=predictor,
        nested=list(chosen.nested),
    )


def _ranked_searches(
    job: Job, plan: Plan, procedure: Procedure
) -> tuple[list[SearchRecord], Predictor, Ranker]:
    """Fit the full-data model, and run the searches until it sees little more to gain."""
    chiseler = job.chiseler()
    job.scorer.clone().attach(chiseler)  # It refuses what it cannot do, and joins any other ranks.
    has_parts = plan.searches[0].place is not None
    if has_parts:
        _check_folder(job, plan)
        # The levels follow from these settings, so a resumed run must share them.
        checkpoint = job.part(_SETTINGS)
        settings = identified((procedure, job.scorer))
        if checkpoint and not checkpoint.restore(chiseler, settings):
            checkpoint.save(chiseler, True, settings)
    job = replace(job, test=plan.test if plan.test and job.test == "auto" else job.test)

    # A user's code might remember what the full-data model saw, so every search then comes before it.
    done = [] if job.scorer.is_self_contained() else list(run_searches(job, plan.searches, plan.jobs))
    predictor, ranker = fit_all_rows(replace(job, checkpoint=job.part(_ALL_ROWS) if has_parts else None))
    ranked = replace(job, gains=chiseler.agree(ranker.by_row()))
    records = []
    for record in done or run_searches(ranked, plan.searches, plan.jobs):
        records.append(ranker.ranked(record, chiseler.agree))
        # The overall test gives no curve, so one search runs even if it has passed.
        best = max((each.gain or 0.0 for each in records if each.findings), default=0.0)
        if record.name != EVERYONE and best >= plan.enough:
            break
    return records, predictor, ranker


def _check_folder(job: Job, plan: Plan) -> None:
    """Refuse a folder that holds anything but this run's parts, as another's alpha may be spent there."""
    folder = None if job.checkpoint is None else Path(job.checkpoint.folder)
    if folder is None or not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to save in.")
    found = {path.name for path in folder.iterdir() if path.suffix != ".partial"}
    first = {_SETTINGS, *plan.other_parts} if plan.predicts else set()
    own = {*first, *([_ALL_ROWS] if plan.predicts else []), *(str(each.place) for each in plan.searches)}
    if found - own - set(plan.other_parts) or (found and first and not found & first):
        raise InputError(
            f"{folder} holds other files, or the checkpoint of a run with different settings. Resume with "
            "the same ones, or choose another folder."
        )


def _facts(job: Job, plan: Plan, records: Sequence[SearchRecord], chosen: SearchRecord) -> Settings:
    """Those of the chosen record, with what all searches decide together."""
    all_facts = [each.facts for each in records]
    # An error of any search is an error of the run, so its guarantee is that of the weakest test.
    weakest = min(all_facts, key=lambda facts: facts.exact)
    facts = chosen.facts.updated(
        alpha=job.alpha,
        seed=job.seed,
        max_share=job.max_share if job.max_share < 1 else None,
        alpha_spent=sum(each.alpha_spent for each in all_facts),
        doubts=[] if chosen.findings else next((each.doubts for each in all_facts if each.doubts), []),
        test=weakest.test,
        exact=weakest.exact,
        guarantee=weakest.guarantee,
        separate_bounds=any(each.separate_bounds for each in all_facts) or None,
        **plan.facts,
    )
    return facts.updated(findable_share=None) if chosen.findings or facts.ratio else facts


def _table(
    records: Sequence[SearchRecord], reported: Sequence[SearchRecord], chosen: SearchRecord, ranker: Ranker
) -> list[dict[str, Any]]:
    """The rows of ``Result.searches``."""
    leader = next((each for each in reported if each.findings[0] is chosen.findings[0]), None)
    rows = []
    for each in records:
        row = {"name": each.name, "alpha": each.facts.alpha, "certified": bool(each.findings)}
        row |= {"reported": each is leader, "share": None, "bound": None, "gain": None, "overlap": None}
        if each.findings and leader:
            row["share"] = sum(finding.share for finding in each.disjoint_findings)
            row["bound"] = each.findings[0].bound
            row["gain"] = each.gain
            row["overlap"] = ranker.overlap(each, leader)
        rows.append(row)
    return rows
