"""Procedures that divide alpha among several runs on the same study."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.errors import InputError
from chisel_torch.files.values import CATEGORY, NUMBER, label
from chisel_torch.results.result import Finding, Result
from chisel_torch.results.rule import BoxScore, Steps
from chisel_torch.scorers.base import Scorer
from chisel_torch.strategies.base import Job, Procedure, State, Strategy
from chisel_torch.strategies.paper import Paper


def _run_each(job: Job, strategies: Sequence[Strategy], jobs: int) -> list[Result]:
    """Run each strategy with an equal share of alpha, its own shuffle and a fresh scorer."""
    calls = []
    for i, strategy in enumerate(strategies):
        checkpoint = job.checkpoint and replace(job.checkpoint, folder=Path(job.checkpoint.folder) / str(i))
        seed = draw_seed(stream(job.seed, "instance", i))
        part = replace(job, alpha=job.alpha / len(strategies), seed=seed, checkpoint=checkpoint)
        calls.append(delayed(strategy.run)(part))
    return list(Parallel(n_jobs=jobs)(calls))


def _merge(job: Job, results: Sequence[Result], findings: list[Finding]) -> Result:
    """One result that lists every instance's tests. ``reveal_step`` is that of the first instance given."""
    spent = sum(result.facts.alpha_spent for result in results)
    # A doubt about a region that is not reported is no doubt about the verdict.
    reported = [result for result in results if any(each.region is result.region for each in findings)]
    reported = reported or list(results)
    doubts = list(dict.fromkeys(doubt for result in reported for doubt in result.facts.doubts))
    unreported = {doubt for result in results for doubt in result.facts.doubts} - set(doubts)
    facts = results[0].facts.updated(alpha=job.alpha, seed=job.seed, alpha_spent=spent, doubts=doubts)
    return replace(
        results[0],
        findings=findings,
        tests=[test for result in results for test in result.tests],
        settings=facts.as_dict(),
        notes=list(
            dict.fromkeys(note for result in results for note in result.notes if note not in unreported)
        ),
        study=job.study,
    )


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
        results = _run_each(job, strategies, self.jobs)
        results.sort(key=lambda result: (not result.guaranteed, not result.certified))
        return _merge(job, results, results[0].findings)


@dataclass(frozen=True)
class _Half(Strategy):
    """Reveal the other half, then go on as the paper does."""

    side: BoxScore
    base: Paper

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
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
        results = _run_each(job, [_Half(BoxScore((side,)), self.base) for side in sides], self.jobs)
        found = [finding for result in results for finding in result.findings]
        if len(found) == 2:
            one, two = found
            share = one.share + two.share
            estimate = (one.share * one.estimate + two.share * two.estimate) / share
            bound = (min if job.direction == "above" else max)(one.bound, two.bound)
            found.insert(
                0, Finding(replace(one.region, joined=two.region), estimate, share, one.n + two.n, bound)
            )
        return _merge(job, sorted(results, key=lambda result: not result.certified), found)
