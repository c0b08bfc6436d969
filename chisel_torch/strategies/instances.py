"""Run several searches of one study, each with its own share of alpha, mask and scorer, and merge them."""

import copy
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from joblib import Parallel, cpu_count, delayed

from chisel_torch.core.checkpoint import Checkpoint
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselWarning, InputError, warn
from chisel_torch.results.result import Finding, Result
from chisel_torch.scorers.neural.pipeline import Pipeline
from chisel_torch.strategies.base import Job, Procedure
from chisel_torch.strategies.copies import fresh_copy, learner_of
from chisel_torch.strategies.threads import limited_threads

#: A search of a table with up to this many cells gains nothing from a second thread.
_CELLS_FOR_ONE_THREAD = 2_000_000


@dataclass(frozen=True)
class Search:
    """One of several runs on a study. Its level is fixed before any of them starts.

    Attributes:
        place: among all that divide alpha. It decides the seed, and the folder of the checkpoint.
        normal_scores: whether its scorer may learn from the outcome's normal scores.
    """

    place: int
    strategy: Procedure
    alpha: float
    normal_scores: bool = False


class Finished(NamedTuple):
    """A search's result, and the warnings that it would have given."""

    result: Result
    warned: list[Warning]


def is_one_of_ranks() -> bool:
    """Whether this process shares its runs with others, under DDP."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def part_of(checkpoint: Checkpoint | None, name: str) -> Checkpoint | None:
    """The checkpoint of one part of a run, in a folder within the run's own."""
    return checkpoint and replace(checkpoint, folder=Path(checkpoint.folder) / name)


def check_folder(checkpoint: Checkpoint | None, parts: Iterable[str]) -> None:
    """Refuse a folder that holds anything but these parts, as another run's alpha may be spent there."""
    folder = None if checkpoint is None else Path(checkpoint.folder)
    if folder is None or not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to save in.")
    if {path.name for path in folder.iterdir() if path.suffix != ".partial"} - set(parts):
        raise InputError(
            f"{folder} holds other files, or the checkpoint of a run with different settings. Resume with "
            "the same ones, or choose another folder."
        )


def run_searches(
    job: Job,
    searches: Sequence[Search],
    jobs: int | None,
    is_enough: Callable[[Search, Result], bool] = lambda *_: False,
) -> list[Finished]:
    """Run the searches in order, ``jobs`` at a time, and drop all after the first result that is enough."""
    at_once = _at_once(jobs)
    threads = _threads(job)
    quiet = not job.progress or (is_one_of_ranks() and dist.get_rank() > 0)
    finished: list[Finished] = []
    with progress_bar(total=len(searches), desc="Searches", unit="search", disable=quiet, leave=False) as bar:

        def watch(chiseler: Chiseler) -> None:
            bar.set_postfix_str(f"{1 - chiseler.n_masked / chiseler.n:.0%} revealed")

        def runs() -> Iterator[Finished]:
            """Of those that run at once, the first is in this process, where the bar and any loggers are."""
            for start in range(0, len(searches), at_once):
                (strategy, here), *others = (
                    _call(job, each, logs=each is searches[0]) for each in searches[start : start + at_once]
                )
                elsewhere = _elsewhere(others, at_once, threads)
                yield from [
                    _run_one(strategy, replace(here, watch=None if quiet else watch), threads),
                    *elsewhere,
                ]

        for search, (result, warned) in zip(searches, runs(), strict=True):
            finished.append(Finished(replace(result, study=job.study), warned))
            bar.update()
            if is_enough(search, finished[-1].result):
                break
    return finished


def _at_once(jobs: int | None) -> int:
    return 1 if is_one_of_ranks() else processes(jobs)


def processes(jobs: int | None) -> int:
    """How many processes ``jobs`` stands for. As in joblib, -1 is all cores."""
    if jobs is None:
        return 1
    if not isinstance(jobs, Integral) or jobs == 0:
        raise InputError(f"jobs is a number of processes, or -1 for all cores, not {jobs!r}.")
    return jobs if jobs > 0 else max(cpu_count() + 1 + jobs, 1)


def _threads(job: Job) -> int:
    """Sums depend on the number of threads, so a search uses the same number in any process."""
    study = job.study
    is_small = study.schema.is_table and len(study) * len(study.schema.columns) <= _CELLS_FOR_ONE_THREAD
    return 1 if is_small else torch.get_num_threads()


def _call(job: Job, search: Search, logs: bool) -> tuple[Procedure, Job]:
    """The search's own copy of its strategy, and its job with its own copy of the scorer."""
    scorer = fresh_copy(job.scorer, logs=logs)
    if search.normal_scores and isinstance(learner := learner_of(scorer), Pipeline):
        learner.normal_scores = True
    return copy.deepcopy(search.strategy), replace(share_of(job, search), scorer=scorer, progress=False)


def share_of(job: Job, search: Search) -> Job:
    """The job with the level, the seed and the checkpoint of one of its searches."""
    return replace(
        job,
        alpha=search.alpha,
        seed=draw_seed(stream(job.seed, "instance", search.place)),
        checkpoint=part_of(job.checkpoint, str(search.place)),
    )


def _elsewhere(calls: list[tuple[Procedure, Job]], at_once: int, threads: int) -> Iterator[Finished]:
    """Start these in other processes now. Reading the results waits for them."""
    if not calls:
        return iter(())
    parallel = Parallel(at_once, backend="loky", return_as="generator")
    return _received(parallel(delayed(_run_one)(*each, threads) for each in calls))


def _received(runs: Iterator[Finished]) -> Iterator[Finished]:
    try:
        yield from runs
    except pickle.PicklingError as error:
        raise InputError(
            "The study or the scorer cannot be sent to another process, as it holds a file, a lock or a "
            "connection. Leave out jobs= (--jobs)."
        ) from error


def _run_one(strategy: Procedure, job: Job, threads: int) -> Finished:
    with limited_threads(threads), held_warnings() as warned:
        result = strategy.run(job)
    return Finished(replace(result, study=None), warned)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect warnings in a list, so that one which several searches give is shown once."""
    warned: list[Warning] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", ChiselWarning)
        warnings.showwarning = lambda message, *_, **__: warned.append(message)
        yield warned


def merge(job: Job, runs: Sequence[Finished], findings: list[Finding]) -> Result:
    """One result with these findings. Its history, path and ``reveal_step`` are those of the first run."""
    results = [each.result for each in runs]
    regions = [each.region for each in findings]
    reported = [result for result in results if any(result.region is each for each in regions)]
    reported = reported or results[:1]
    doubts = [] if findings else next((result.doubts for result in results if result.doubts), [])
    for each in {str(each): each for run in runs for each in run.warned}.values():
        warn(each)
    # An error of any search is an error of the run, so its guarantee is that of the weakest test.
    weakest = min(results, key=lambda result: result.exact).facts
    facts = results[0].facts.updated(
        alpha=job.alpha,
        seed=job.seed,
        alpha_spent=sum(result.facts.alpha_spent for result in results),
        doubts=doubts,
        test=weakest.test,
        exact=weakest.exact,
        guarantee=weakest.guarantee,
        separate_bounds=any(result.facts.separate_bounds for result in results) or None,
    )
    notes = dict.fromkeys(note for result in reported for note in result.notes)
    return replace(results[0], findings=findings, settings=facts.as_dict(), notes=list(notes))
