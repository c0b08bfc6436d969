"""Procedures that divide alpha among several runs on the same study."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chisel_torch.columns.values import CATEGORY, NUMBER, label
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import stream
from chisel_torch.designs.made_up import made_up
from chisel_torch.errors import InputError, warn
from chisel_torch.results.result import Finding
from chisel_torch.results.rule import BoxScore, Steps
from chisel_torch.scorers.base import Scorer
from chisel_torch.strategies.adaptive import pilot_rows
from chisel_torch.strategies.base import Job, Pilot, Plan, Procedure, Search, State, Strategy, refuse_budget
from chisel_torch.strategies.choice import first_certified
from chisel_torch.strategies.copies import why_one_search
from chisel_torch.strategies.paper import Paper
from chisel_torch.strategies.records import SearchRecord
from chisel_torch.strategies.within_clusters import require_revealing_cuts


def _equal_shares(job: Job, strategies: Sequence[Strategy], jobs: int) -> Plan:
    """Each strategy with an equal share of alpha; or the first alone, if they might share a scorer."""
    refuse_budget(job, strategies[0])
    searches = tuple(
        Search(each, job.alpha / len(strategies), place) for place, each in enumerate(strategies)
    )
    # These runs have no pilot in common, so the scorer's copies are checked on made-up outcomes.
    study = job.study.with_design(made_up(job.study.design, stream(job.seed, "copies")))
    blind = replace(job, study=study, cutoff=0.5, test="auto", outcome="model")
    rows = 0 if job.scorer.is_self_contained() else pilot_rows(blind.chiseler())
    if reason := why_one_search(blind, Pilot(job.seed, rows), strategies):
        warn(f"{reason}, and runs must not share one. So only the first is run.")
        return Plan(searches[:1])
    return Plan(searches, first_certified, copies=True, jobs=jobs)


@dataclass(frozen=True)
class Bonferroni(Procedure):
    """Run the paper's strategy at several first splits, and report the largest split that certifies.

    Args:
        splits: the share of rows that each run reveals first.
        base: the settings of each run, apart from its split.
        jobs: how many runs go in parallel.
    """

    splits: tuple[float, ...] = (0.2, 0.5, 0.8)
    base: Paper = Paper()  # noqa: RUF009
    jobs: int = 1

    def plan_searches(self, job: Job) -> Plan:
        if not self.splits:
            raise InputError("Bonferroni needs at least one split.")
        strategies = [replace(self.base, split=split) for split in sorted(self.splits, reverse=True)]
        return _equal_shares(job, strategies, self.jobs)


@dataclass(frozen=True)
class _Half(Strategy):
    """Reveal the other half, then go on as the paper does."""

    side: BoxScore
    base: Paper

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        require_revealing_cuts(chiseler, self.base)
        if state:
            return self.base.step(chiseler, scorer, state)
        if chiseler.shrink(self.side, cap=0.0) in (0, chiseler.n):
            raise InputError("Every row is on one side of the cross-screening split. Choose another split.")
        state["stride"] = self.base.stride_rows(chiseler)
        return True


@dataclass(frozen=True)
class CrossScreening(Procedure):
    """Split on a covariate. Each half plans the analysis of the other, and certified regions are joined.

    Args:
        column: a name, or a position in an array.
        at: for a number, the lowest value of the upper half; for categories, the labels of one half.
            Missing values go with the other half.
        base: the settings of each half's run.
        jobs: 2 runs the halves in parallel.
    """

    column: Hashable
    at: Any
    base: Paper = Paper()  # noqa: RUF009
    jobs: int = 1

    def plan_searches(self, job: Job) -> Plan:
        kinds = job.study.schema.columns
        if kinds.get(self.column) not in (NUMBER, CATEGORY):
            raise InputError(
                f"Cross-screening splits on a numeric or categorical covariate; {self.column!r} is none."
            )
        if kinds[self.column] == CATEGORY:
            edges: tuple[Any, ...] = tuple(
                map(label, self.at if isinstance(self.at, list | tuple) else [self.at])
            )
            values = np.r_[np.ones(len(edges)), -1.0]
        else:
            edges = (float(self.at),)
            values = np.array([-1.0, 1.0])
        sides = [
            Steps(self.column, kinds[self.column], edges, tuple(sign * values), -sign) for sign in (1.0, -1.0)
        ]
        halves = [_Half(BoxScore((side,)), self.base) for side in sides]
        return replace(_equal_shares(job, halves, self.jobs), choose=_joined)


def _joined(records: Sequence[SearchRecord]) -> SearchRecord:
    """If both halves certify a region, their union leads."""
    found = [finding for each in records for finding in each.findings]
    if len(found) == 2:
        one, two = found
        share = one.share + two.share
        estimate = (one.share * one.estimate + two.share * two.estimate) / share
        bound = (min if records[0].facts.direction == "above" else max)(one.bound, two.bound)
        found.insert(
            0, Finding(replace(one.region, joined=two.region), estimate, share, one.n + two.n, bound)
        )
    return replace(first_certified(records), findings=tuple(found))
