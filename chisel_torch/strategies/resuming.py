"""The plan of a run that goes on from searches which were begun with other levels than today's.

Alpha that such a search was given is not divided again. One that was not begun takes the first one's level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.results.scores import Score
from chisel_torch.scorers.base import Scorer, module_of
from chisel_torch.storage.checkpoints import Begun, begun_searches
from chisel_torch.strategies.adaptive import Adaptive, Scheduled, pilot_rows, pilot_z_score
from chisel_torch.strategies.base import Job, Pilot, Plan, Procedure, Search, State, Strategy, refuse_budget
from chisel_torch.strategies.choice import best_of
from chisel_torch.strategies.copies import why_one_search
from chisel_torch.strategies.learning import Schedule
from chisel_torch.strategies.naming import identified
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.records import EVERYONE, SearchRecord
from chisel_torch.strategies.spending import first_split


@dataclass(frozen=True)
class Continued(Strategy):
    """A ``search`` that is first cut down to any ``cell``.

    Attributes:
        repeated: the level at which it began by repeating the failed overall test, which claims nothing.
    """

    search: Strategy
    repeated: float = 0.0
    cell: Score | None = field(default=None, repr=False)

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if state or self.cell is None:
            return self.search.step(chiseler, scorer, state)
        Probe(chiseler, state).cut_to(self.cell)
        return chiseler.n_masked >= chiseler.min_rows

    def run(self, job: Job) -> SearchRecord:
        record = super().run(job)
        if not self.repeated:
            return record
        tests = record.tests[1:]
        facts = record.facts.updated(
            alpha=job.alpha - self.repeated,
            alpha_spent=max(record.facts.alpha_spent - self.repeated, 0.0),
            doubts=record.facts.doubts if tests else [],
        )
        path = record.path | {"tests": record.path["tests"][1:]}
        return replace(record, findings=record.findings if tests else (), tests=tests, path=path, facts=facts)


@dataclass(frozen=True)
class Nomination(Strategy):
    """The overall test at this ``level``, whose bound has half of it."""

    level: float

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        chiseler.nominate(self.level)
        return False

    def run(self, job: Job) -> SearchRecord:
        record = super().run(replace(job, alpha=2 * self.level, checkpoint=None))
        return replace(record, facts=record.facts.updated(alpha=self.level))


def earlier_plan(job: Job, count: int | str, base: Any, pilot: Pilot) -> Plan | None:
    """For ``Searches``; or None if the checkpoint is of today's."""
    earlier = begun_searches(Path(job.checkpoint.folder)) if job.checkpoint else None
    if earlier is None or earlier.has_cells:
        return None
    # A search that ran alone did not reveal the pilot, so its scorer must not be checked on those rows.
    reason = why_one_search(job, replace(pilot, rows=0) if earlier.alone else pilot, base)
    if earlier.alone and count not in ("auto", 1) and not reason:
        return None
    refuse_budget(job, Adaptive())
    if earlier.alone or reason:
        if not earlier.alone:  # It ran in the folder of the first search, with the seed of the whole run.
            return Plan((Search(_InFolder(base or Adaptive()), job.alpha),), why_no_model=f"{reason}.")
        alone = (Search(base or Adaptive(), job.alpha),)
        return Plan(alone, copies=not reason, predicts=not reason, why_no_model=reason and f"{reason}.")

    chiseler = job.chiseler()
    pilot.reveal(chiseler)
    is_whole = base is None or (isinstance(base, Adaptive) and base.whole)
    can_test = is_whole and not chiseler.needs_arms and chiseler.n_masked >= chiseler.min_rows
    level = job.alpha * earlier.overall_share(pilot_z_score(chiseler)) if can_test else 0.0
    base = replace(base, whole=False) if isinstance(base, Adaptive) else base
    searches = [
        Search(
            Continued(base or Scheduled(schedule=Schedule(**each.schedule)), each.repeated),
            each.alpha,
            place,
            pilot,
            normal_scores=base is None,
            saved_as=each.settings,
        )
        for place, each in earlier.searches(job.alpha - level, count).items()
    ]
    overall = [Search(Nomination(level), level, EVERYONE, pilot)] if level else []
    facts = {"searches": len(searches)}
    return Plan((*overall, *searches), best_of, True, True, test=chiseler.test_name, facts=facts)


@dataclass(frozen=True)
class _InFolder(Strategy):
    """One search that has all of alpha, and the folder of the first of several."""

    search: Strategy

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        return self.search.step(chiseler, scorer, state)

    def run(self, job: Job) -> SearchRecord:
        chiseler = job.chiseler()
        test = chiseler.test_name if job.test == "auto" else job.test
        pilot = Pilot(job.seed, pilot_rows(chiseler))
        return self.search.run(replace(job, test=test, pilot=pilot, checkpoint=job.part("0")))


def earlier_slices(job: Job, slices: Procedure) -> Plan | None:
    """For ``Slices`` whose cells were saved, each with a search of its own; or else None."""
    earlier = begun_searches(Path(job.checkpoint.folder)) if job.checkpoint else None
    saved = job.part("cells")
    if earlier is None or saved is None or not earlier.has_cells:
        return None
    refuse_budget(job, Adaptive())
    chiseler = job.chiseler()
    settled = replace(job, test=chiseler.test_name if job.test == "auto" else job.test)
    cells = saved.restore(settled.chiseler(), identified((slices, job.scorer)), module_of(job.scorer))
    pilot = Pilot(job.seed, first_split(chiseler, earlier.SPLIT_FOR_CELLS))
    searches = tuple(
        Search(
            Continued(Scheduled(schedule=Schedule(growth=0.7)), cell=cell),
            job.alpha / len(cells),
            place,
            pilot,
            saved_as=earlier.begun.get(place, Begun(0.0)).settings,
        )
        for place, cell in enumerate(cells)
    )
    facts = {"slices": len(cells), "searches": len(cells)}
    return Plan(searches, _joined, True, True, test=chiseler.test_name, other_parts=("cells",), facts=facts)


def _joined(records: Sequence[SearchRecord]) -> SearchRecord:
    records = sorted(records, key=SearchRecord.merit, reverse=True)
    return replace(records[0], findings=tuple(found for each in records for found in each.findings[:1]))
