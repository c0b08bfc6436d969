"""Several disjoint regions that hold together (docs/slices.md)."""

import math
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np

from chisel_torch.core.chiseler import Chiseler, reveal_pilot
from chisel_torch.core.freezing import Snapshot
from chisel_torch.errors import InputError, warn
from chisel_torch.results.result import Result
from chisel_torch.results.scores import Score, evaluate
from chisel_torch.scorers.base import Scorer, module_of
from chisel_torch.scorers.clusters import embedding_columns
from chisel_torch.scorers.models import Gain
from chisel_torch.scorers.rules.box import BoxScorer, Grids
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.statistics.weighting import TINY
from chisel_torch.strategies.adaptive import Adaptive, Schedule, Scheduled
from chisel_torch.strategies.all_rows import fit_all_rows, without_model
from chisel_torch.strategies.base import Job, Pilot, Procedure, State
from chisel_torch.strategies.cells import Evidence, Features, box_cells, nearest_cells
from chisel_torch.strategies.copies import can_be_copied, fresh_learner, why_copies_may_share
from chisel_torch.strategies.instances import (
    Finished,
    Search,
    check_folder,
    merge,
    part_of,
    processes,
    run_searches,
)
from chisel_torch.strategies.naming import identified
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import first_split

#: The share of rows that the cells are fitted on. A slice that they do not show is never looked for.
_PILOT = 0.35
#: Enough rows to place the cells.
_MOST_ROWS = 50_000
#: The folders of a checkpoint, beside one for each slice.
_CELLS = "cells"
_ALL_ROWS = "all-rows"


@dataclass(frozen=True)
class _InCell(Scheduled):
    """Cut down to the cell, and then search as usual."""

    cell: Score | None = field(default=None, repr=False)

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if state or self.cell is None:
            return super().step(chiseler, scorer, state)
        Probe(chiseler, state).cut_to(self.cell)
        return chiseler.n_masked >= chiseler.min_rows


@dataclass(frozen=True)
class Slices(Procedure):
    """Certify up to ``count`` disjoint regions, which are in ``result.findings`` and hold together.

    A random 35% of the rows are revealed, and show where slices are likely. Each of those places gets a cell,
    a search within it, and an equal share of alpha.

    Args:
        count: the most slices to report.
        jobs: how many searches run at once, each in a process. It does not change the result.
    """

    count: int = 3
    jobs: int | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.count, bool) or not (isinstance(self.count, Integral) and self.count >= 1):
            raise InputError(f"The count of slices is a whole number of 1 or more, not {self.count!r}.")
        processes(self.jobs)

    def run(self, job: Job) -> Result:
        chiseler = job.chiseler()
        pilot = Pilot(first_split(chiseler, _PILOT), job.seed)
        job = replace(job, pilot=pilot, test=chiseler.test_name if job.test == "auto" else job.test)
        reason: str | None = "Its scorer cannot be copied"
        if can_be_copied(job.scorer):
            reason = why_copies_may_share(job, pilot)
        if reason:
            warn(f"This run looks for one slice only. {reason}, and searches must share nothing.")
            return _as_slices(without_model(Adaptive(whole=False).run(job), f"{reason}."), 1)
        check_folder(job.checkpoint, [_CELLS, _ALL_ROWS, *map(str, range(self.count))])
        cells = self._cells(job, pilot)
        strategies = [_InCell(schedule=Schedule(growth=0.7), cell=cell) for cell in cells]
        searches = [Search(place, each, job.alpha / len(cells)) for place, each in enumerate(strategies)]
        runs = sorted(run_searches(job, searches, self.jobs), key=_merit, reverse=True)
        result = merge(job, runs, [finding for each in runs for finding in each.result.findings[:1]])
        predictor, _ = fit_all_rows(replace(job, checkpoint=part_of(job.checkpoint, _ALL_ROWS)))
        return _as_slices(replace(result, predictor=predictor), len(cells))

    def _cells(self, job: Job, pilot: Pilot) -> list[Score | None]:
        """The cells, or None for all of the space. A checkpoint keeps them, as a refit need not repeat."""
        chiseler = job.chiseler()
        scorer = fresh_learner(job.scorer)
        scorer.attach(chiseler)
        checkpoint = part_of(job.checkpoint, _CELLS)
        settings = identified((self, job.scorer))
        if checkpoint and (saved := checkpoint.restore(chiseler, settings, module_of(scorer))):
            return saved
        reveal_pilot(chiseler, *pilot)
        found = _fit_cells(chiseler, scorer, job.scorer, self.count) if self.count > 1 else []
        scorer.finish()
        cells = chiseler.agree(found if len(found) > 1 else [None])
        if checkpoint:
            checkpoint.save(chiseler, cells, settings)
        return cells


def _fit_cells(chiseler: Chiseler, learner: Scorer, scorer: Scorer, count: int) -> list[Score]:
    """Boxes for a rule or a table. For other covariates, the nearest of some centres."""
    model = learner.fit(chiseler)
    revealed = chiseler.revealed()
    rows = revealed[:: math.ceil(len(revealed) / _MOST_ROWS)]
    readout = Gain.of_run(model, chiseler)
    gain = evaluate(readout, rows.lazy_x, np.arange(len(rows))).astype(float)
    weight = row_weights(rows)
    tested_rows = len(revealed) / len(rows) * chiseler.n_masked / (chiseler.n - chiseler.n_masked)
    noise = float(np.std(weight * (chiseler.sign * pseudo_outcomes(rows) - gain)))
    evidence = Evidence(weight * gain, max(noise, TINY) / math.sqrt(max(tested_rows, TINY)))

    schema = chiseler.region.schema
    if isinstance(scorer, BoxScorer) or schema.is_table or schema.is_sparse:
        box = scorer if isinstance(scorer, BoxScorer) else BoxScorer()
        return box_cells(Grids.of(box, chiseler, rows), rows, evidence, count, box.max_columns or len(rows))
    columns = tuple(name for each in embedding_columns(chiseler.schema).values() for name in each)
    features = Features(None, columns) if columns else Snapshot(Features(model)).freeze(None)
    return nearest_cells(features, rows, evidence, count)


def _merit(run: Finished) -> tuple[bool, float]:
    """A certificate comes first, and then the estimated total gain."""
    result = run.result
    gain = abs(result.estimate - result.facts.cutoff) * result.share if result.certified else 0.0
    return result.certified, gain


def _as_slices(result: Result, cells: int) -> Result:
    return replace(result, settings=result.facts.updated(slices=cells).as_dict())
