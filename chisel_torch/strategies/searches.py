"""The default strategy: a few searches divide alpha, and a full-data model chooses among their regions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.scorers.needs import Needs
from chisel_torch.strategies.adaptive import Adaptive, Scheduled, pilot_rows, pilot_z_score
from chisel_torch.strategies.base import (
    Job,
    Pilot,
    Plan,
    Procedure,
    Search,
    Strategy,
    as_procedure,
    refuse_budget,
)
from chisel_torch.strategies.baselines import GlobalTest
from chisel_torch.strategies.choice import best_of
from chisel_torch.strategies.copies import why_one_search
from chisel_torch.strategies.findable import findable_share
from chisel_torch.strategies.learning import Schedule
from chisel_torch.strategies.records import EVERYONE
from chisel_torch.strategies.resuming import earlier_plan
from chisel_torch.strategies.spending import spare_rows
from chisel_torch.strategies.together import Together
from chisel_torch.strategies.workers import processes

#: The overall test's share of alpha where the pilot is at the cutoff, the more for each standard error, and
#: the most. It is small, as the families have everyone too.
_OVERALL_SHARE = 0.2
_OVERALL_SHARE_A_STANDARD_ERROR = 0.2
_MOST_OVERALL_SHARE = 0.5
#: With less, it would hardly ever pass.
_LEAST_OVERALL_SHARE = 0.1
#: A search's share of alpha goes by the share of rows that it keeps for its test, but by at least this.
_LEAST_WEIGHT = 0.3
#: A pilot this many standard errors short of the cutoff shows that most rows lose. Cuts then teach every
#: search about the same, and what limits them is the level of the test.
_MOST_ROWS_LOSE = -3.5
#: There the search that reveals fewest rows starts with this part of them, and has so many times its weight.
_PART_OF_THE_SPLIT = 0.5
_TIMES_THE_WEIGHT = 7


@dataclass(frozen=True)
class Searches(Procedure):
    """Divide alpha among an overall test and a few searches, and report the best certified region.

    Each search has its own seed, mask and copy of the scorer. One more copy is fitted on all rows. It ranks
    the certified regions, skips later searches once one is near the best, and gives ``result.predict``.
    A scorer that learns by code of your own is fitted on all rows last, and so saves no time by skipping.

    Args:
        count: the most searches to run. By default, the scorer says how many it needs.
        base: the strategy of every search, which then share alpha equally. By default they are ``Together``,
            and reveal different shares. With ``Together()`` they are the same. No alpha goes to an overall
            test if a base is given, unless it is ``Adaptive()``.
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

    def plan_searches(self, job: Job) -> Plan:
        base: Any = self.base and as_procedure(self.base)
        if base is not None and not isinstance(base, Together):
            refuse_budget(job, base)
        chiseler = job.chiseler()
        pilot = Pilot(job.seed, pilot_rows(chiseler))
        if plan := earlier_plan(job, self.count, base, pilot):
            return replace(plan, jobs=self.jobs)
        reason = why_one_search(job, pilot, base)
        facts = {"findable_share": findable_share(job) if self == Searches() else None}
        if reason or not pilot.rows:
            # With no pilot, there are only enough rows for one overall test.
            alone = base or (Together() if pilot.rows or job.max_share < 1 else Adaptive())
            plan = replace(alone.plan_searches(job), facts=facts)
            if reason:
                # The scorer may remember the pilot on which it was checked, so the search must reveal it.
                searches = [replace(each, pilot=pilot) for each in plan.searches]
                return replace(
                    plan, searches=tuple(searches), why_no_model=f"{reason}, so it ran one search."
                )
            return replace(plan, copies=True, predicts=True)

        pilot.reveal(chiseler)
        wants_everyone = base is None or (isinstance(base, Adaptive) and base.whole)
        level = job.alpha * _overall_share(chiseler) if wants_everyone and job.max_share == 1 else 0.0
        needs = job.scorer.needs(job.study.source.schema, chiseler.n)
        count = needs.searches if self.count == "auto" else int(self.count)
        searches = _searches(replace(job, alpha=job.alpha - level), chiseler, pilot, needs, count, base)
        overall = [Search(GlobalTest(), level, EVERYONE, pilot)] if level else []
        return Plan(
            searches=(*overall, *searches),
            choose=best_of,
            copies=True,
            predicts=True,
            enough=needs.enough,
            jobs=self.jobs,
            test=chiseler.test_name,
            facts=facts | {"searches": len(searches)},
        )


def _overall_share(chiseler: Chiseler) -> float:
    """The overall test's share of alpha, once the pilot is revealed."""
    # A pilot is too small to choose arms by, and an overall test would need them.
    if chiseler.needs_arms or chiseler.n_masked < chiseler.min_rows:
        return 0.0
    # It is rounded, so that processors which differ in the last digits give one level.
    share = round(_OVERALL_SHARE + _OVERALL_SHARE_A_STANDARD_ERROR * pilot_z_score(chiseler), 2)
    return min(share, _MOST_OVERALL_SHARE) if share >= _LEAST_OVERALL_SHARE else 0.0


def _searches(
    job: Job, chiseler: Chiseler, pilot: Pilot, needs: Needs, count: int, base: Strategy | None
) -> list[Search]:
    """So many searches that divide the job's alpha, for a ``chiseler`` that has revealed the ``pilot``."""
    if isinstance(base, Adaptive):
        base = replace(base, whole=False)
    if base is not None and not (isinstance(base, Together) and base.split is None):
        aimed = base.aimed(job) if isinstance(base, Together) else base
        return [Search(aimed, job.alpha / count, place, pilot) for place in range(count)]

    splits = needs.splits(count)
    weights = [max(1 - split, _LEAST_WEIGHT) for split in splits]
    learns_by_cuts = needs.cuts and chiseler.cuts_reveal and not (base and base.slices)
    if learns_by_cuts and splits[0] < splits[-1] and pilot_z_score(chiseler) < _MOST_ROWS_LOSE:
        splits[0] *= _PART_OF_THE_SPLIT
        weights[0] *= _TIMES_THE_WEIGHT
    together = (base or Together()).aimed(job)
    strategies: list[Strategy] = [replace(together, split=split) for split in splits]
    # An exact test divides its level among a family, and guardrails add their own tests to it. A sequence of
    # tests then loses less, so only the middle search keeps its family. It runs first, as it gives the curve.
    is_dear = not chiseler.asymptotic or bool(chiseler.guardrails)
    if is_dear and base is None and needs.cuts and job.max_share == 1:
        splits.insert(0, splits.pop(count // 2))
        weights.insert(0, weights.pop(count // 2))
        strategies = [Scheduled(schedule=Schedule.among_others(split)) for split in splits]
        strategies[0] = replace(together, split=splits[0])
    pilots = _in_turn(pilot, splits, chiseler)
    return [
        Search(strategy, job.alpha * weight / sum(weights), place, own, normal_scores=True)
        for place, (strategy, weight, own) in enumerate(zip(strategies, weights, pilots, strict=True))
    ]


def _in_turn(pilot: Pilot, splits: Sequence[float], chiseler: Chiseler) -> list[Pilot]:
    """Each search reveals rows that the others keep, as far as there are any.

    Rows that mislead one search are then not those that the next one learns from.
    """
    pilots = []
    start = pilot.rows
    for split in splits:
        size = min(max(round(split * chiseler.n) - pilot.rows, 0), spare_rows(chiseler))
        start = min(start, chiseler.n - size)
        pilots.append(replace(pilot, own=range(start, start + size)))
        start = start + size if start + size < chiseler.n else pilot.rows
    return pilots
