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
from chisel_torch.results.result import Finding, Result
from chisel_torch.results.rule import BoxScore, Steps
from chisel_torch.scorers.base import Scorer
from chisel_torch.strategies.adaptive import pilot_rows
from chisel_torch.strategies.base import Job, Pilot, Procedure, State, Strategy
from chisel_torch.strategies.copies import can_be_copied, is_self_contained, why_copies_may_share
from chisel_torch.strategies.instances import Finished, Search, check_folder, merge, run_searches, share_of
from chisel_torch.strategies.paper import Paper
from chisel_torch.strategies.within_clusters import require_revealing_cuts


def _run_each(job: Job, strategies: Sequence[Strategy], jobs: int) -> list[Finished]:
    """Run each strategy with an equal share of alpha; or the first alone, if they might share a scorer."""
    check_folder(job.checkpoint, map(str, range(len(strategies))))
    searches = [Search(place, each, job.alpha / len(strategies)) for place, each in enumerate(strategies)]
    reason = "The scorer or strategy cannot be copied"
    if can_be_copied(job.scorer, strategies) and not (reason := _why_runs_may_share(job)):
        return run_searches(job, searches, jobs)
    warn(f"{reason}, and runs must not share one. So only the first is run.")
    return [Finished(strategies[0].run(share_of(job, searches[0])), [])]


def _why_runs_may_share(job: Job) -> str:
    """These runs have no pilot in common, so the scorer's copies are checked on made-up outcomes."""
    if is_self_contained(job.scorer):
        return ""
    study = job.study.with_design(made_up(job.study.design, stream(job.seed, "copies")))
    blind = replace(job, study=study, cutoff=0.5, test="auto", outcome="model")
    return why_copies_may_share(blind, Pilot(pilot_rows(blind.chiseler()), job.seed)) or ""


def _with_every_test(job: Job, runs: Sequence[Finished], findings: list[Finding]) -> Result:
    tests = [test for each in runs for test in each.result.tests]
    return replace(merge(job, runs, findings), tests=tests)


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

    def run(self, job: Job) -> Result:
        if not self.splits:
            raise InputError("Bonferroni needs at least one split.")
        strategies = [replace(self.base, split=split) for split in sorted(self.splits, reverse=True)]
        runs = _run_each(job, strategies, self.jobs)
        runs.sort(key=lambda each: not each.result.certified)
        return _with_every_test(job, runs, runs[0].result.findings)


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

    def run(self, job: Job) -> Result:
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
        runs = _run_each(job, [_Half(BoxScore((side,)), self.base) for side in sides], self.jobs)
        found = [finding for each in runs for finding in each.result.findings]
        if len(found) == 2:
            one, two = found
            share = one.share + two.share
            estimate = (one.share * one.estimate + two.share * two.estimate) / share
            bound = (min if job.direction == "above" else max)(one.bound, two.bound)
            found.insert(
                0, Finding(replace(one.region, joined=two.region), estimate, share, one.n + two.n, bound)
            )
        return _with_every_test(job, sorted(runs, key=lambda each: not each.result.certified), found)
