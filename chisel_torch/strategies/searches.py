"""The default strategy: several searches divide alpha, and a full-data model chooses among them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.results.result import Result
from chisel_torch.strategies.adaptive import Adaptive, pilot_rows
from chisel_torch.strategies.all_rows import fit_all_rows, without_model
from chisel_torch.strategies.base import Job, Pilot, Procedure, Strategy, as_procedure
from chisel_torch.strategies.choice import Choice
from chisel_torch.strategies.copies import can_be_copied, fresh_copy, is_self_contained, why_copies_may_share
from chisel_torch.strategies.everyone import examine_everyone
from chisel_torch.strategies.instances import (
    Search,
    check_folder,
    part_of,
    processes,
    run_searches,
)
from chisel_torch.strategies.naming import identified
from chisel_torch.strategies.plans import NEAR_THE_BEST, Plan

#: The folders of a checkpoint, beside one for each search.
_SETTINGS = "settings"
_ALL_ROWS = "all-rows"


@dataclass(frozen=True)
class Searches(Procedure):
    """Divide alpha among an overall test and several searches, and report the best certified region.

    Each search has its own seed, mask and copy of the scorer. One more copy is fitted on all rows. It ranks
    the certified regions, skips later searches once one is near the best, and gives ``result.predict``.
    A scorer that learns by code of your own is fitted on all rows last, and so saves no time by skipping.

    Args:
        count: the most searches to run. A number of them share alpha equally. "auto" goes by the study and
            the scorer, and adds two that reveal most rows, with small shares.
        base: the strategy of every search. By default they are ``Adaptive``, and reveal different shares.
            With ``Adaptive(whole=False)``, or any other strategy, no alpha goes to an overall test.
        jobs: how many searches run at once, each in a process. It does not change the result.
    """

    count: int | str = "auto"
    base: Any = None
    jobs: int | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.count != "auto" and not (isinstance(self.count, Integral) and int(self.count) >= 1):
            raise InputError(f"The count of searches is 'auto', or 1 or more, not {self.count!r}.")
        processes(self.jobs)
        if self.base is not None and not isinstance(as_procedure(self.base), Strategy):
            raise InputError(
                f"The base of Searches is one search, such as Adaptive() or Paper(), not {self.base!r}."
            )

    def run(self, job: Job) -> Result:
        if not can_be_copied(job.scorer, self.base):
            why = "Its scorer or its base strategy cannot be copied, so it ran one search."
            return without_model(self._alone(job), why)
        chiseler = job.chiseler()
        base: Any = self.base and as_procedure(self.base)
        plan = Plan.of(job, self.count, base, chiseler.cuts_reveal)
        pilot = Pilot(pilot_rows(chiseler), job.seed)
        if self._resumes_one_search(job) or not pilot.rows or len(plan.searches) == 1:
            result = self._alone(replace(job, scorer=fresh_copy(job.scorer, logs=True)))
            return replace(result, predictor=fit_all_rows(replace(job, checkpoint=None))[0])
        fresh_copy(job.scorer).attach(chiseler)  # It refuses what it cannot do, and joins any other ranks.
        check_folder(job.checkpoint, [_SETTINGS, _ALL_ROWS, *map(str, range(len(plan.searches)))])
        _keep_settings(job, chiseler, identified((self, job.scorer)))
        # Whether to adjust for covariates is decided once, so that all searches share one kind of guarantee.
        job = replace(job, pilot=pilot, test=chiseler.test_name if job.test == "auto" else job.test)
        if reason := why_copies_may_share(job, pilot):
            result = self._alone(replace(job, checkpoint=part_of(job.checkpoint, "0")))
            return without_model(result, f"{reason}, so it ran one search.")
        return self._several(job, plan, chiseler.agree)

    def _alone(self, job: Job) -> Result:
        return as_procedure(self.base or Adaptive()).run(job)

    def _resumes_one_search(self, job: Job) -> bool:
        """Whether the checkpoint is of one search, as all were before there were several."""
        is_default = self == Searches()
        return is_default and bool(job.checkpoint and Path(job.checkpoint.folder, "checkpoint.json").exists())

    def _several(self, job: Job, plan: Plan, agree: Callable[[Any], Any]) -> Result:
        """Fix every level from the pilot. Then test, search and choose, with any ranks made to ``agree``."""
        everyone, level, pilot_z_score = examine_everyone(job, plan.whole)
        plan = plan.after_pilot(agree(pilot_z_score))
        level, passed = agree((level, everyone.result.certified or bool(everyone.result.doubts)))
        # Once it has passed, the searches have only the half of its level that its bound leaves.
        levels = plan.levels(min(job.alpha - level, level / 2) if passed else job.alpha - level)

        failed_level = level if job.study.design.truncates and not passed else 0.0
        planned = [each.at(place, levels[place], failed_level) for place, each in enumerate(plan.searches)]
        # A user's code might remember what the full-data model saw, so every search then comes before it.
        done = [] if is_self_contained(job.scorer) else run_searches(job, planned, self.jobs)

        predictor, ranker = fit_all_rows(replace(job, checkpoint=part_of(job.checkpoint, _ALL_ROWS)))
        choice = Choice(ranker, agree)
        searches = [planned[place] for place in plan.order(agree(ranker.z_score))]

        def is_enough(search: Search, result: Result) -> bool:
            return choice.offer(result, search.alpha) >= plan.searches[search.place].enough

        runs = []
        if choice.offer(everyone.result, level) < NEAR_THE_BEST:
            if not done:
                runs = run_searches(
                    replace(job, gains=agree(ranker.by_row())), searches, self.jobs, is_enough
                )
            for search in searches if done else ():
                runs.append(done[search.place])
                if is_enough(search, runs[-1].result):
                    break
        result = choice.result(job, [everyone, *runs])
        settings = result.facts.updated(searches=len(levels)).as_dict()
        return replace(result, settings=settings, predictor=predictor)


def _keep_settings(job: Job, chiseler: Chiseler, settings: str) -> None:
    """Save what a resumed run must share, or refuse one that does not. The levels follow from it."""
    checkpoint = part_of(job.checkpoint, _SETTINGS)
    if checkpoint and not checkpoint.restore(chiseler, settings):
        checkpoint.save(chiseler, True, settings)
