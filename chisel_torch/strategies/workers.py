"""Run searches that each have their own copy of the scorer, in this process or side by side."""

import copy
import pickle
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import torch
import torch.distributed as dist
from joblib import Parallel, cpu_count, delayed

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.strategies.base import Job, Runnable, Search
from chisel_torch.strategies.inheriting import Parent
from chisel_torch.strategies.records import EVERYONE, SearchRecord
from chisel_torch.strategies.threads import limited_threads

#: A search of a table with up to this many cells gains nothing from a second thread.
_CELLS_FOR_ONE_THREAD = 2_000_000


def is_one_of_ranks() -> bool:
    """Whether this process shares its runs with others, under DDP."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def run_searches(job: Job, searches: Sequence[Search], jobs: int | None) -> Iterator[SearchRecord]:
    """Run the searches in order, ``jobs`` at a time, for as long as their records are asked for."""
    at_once = _at_once(jobs)
    threads = _threads(job)
    quiet = not job.progress or (is_one_of_ranks() and dist.get_rank() > 0)
    # An overall test takes no time, so it does not wait for a process, and has nothing to log.
    overall = [[each] for each in searches if each.place == EVERYONE]
    others = [each for each in searches if each.place != EVERYONE]
    rounds = [*overall, *(others[start : start + at_once] for start in range(0, len(others), at_once))]
    with progress_bar(total=len(others), desc="Searches", unit="search", disable=quiet, leave=False) as bar:

        def watch(chiseler: Chiseler) -> None:
            bar.set_postfix_str(f"{1 - chiseler.n_masked / chiseler.n:.0%} revealed")

        for some in rounds:
            # Of those that run at once, the first is in this process, where the bar and any loggers are.
            (strategy, here), *rest = (_call(job, each, logs=each is others[0]) for each in some)
            elsewhere = _elsewhere(rest, at_once, threads)
            records = [_run_one(strategy, replace(here, watch=None if quiet else watch), threads), *elsewhere]
            for search, record in zip(some, records, strict=True):
                bar.update(search.place != EVERYONE)
                yield replace(record, name=search.name)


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


def _call(job: Job, search: Search, logs: bool) -> tuple[Runnable, Job]:
    """The search's own copy of its strategy, and its job with its own copy of the scorer."""
    scorer = job.scorer.clone()
    scorer.set_up_search(logs=logs, normal_scores=search.normal_scores)
    return copy.deepcopy(search.strategy), replace(search.job(job), scorer=scorer, progress=False)


def _elsewhere(calls: list[tuple[Runnable, Job]], at_once: int, threads: int) -> Iterator[SearchRecord]:
    """Start these in other processes now. Reading the results waits for them."""
    if not calls:
        return iter(())
    parent = Parent.here()
    parallel = Parallel(at_once, backend="loky", return_as="generator")
    return _received(
        parallel(delayed(parent.call)(turn, _run_one, *each, threads) for turn, each in enumerate(calls, 1))
    )


def _received(runs: Iterator[SearchRecord]) -> Iterator[SearchRecord]:
    try:
        yield from runs
    except pickle.PicklingError as error:
        raise InputError(
            "The study or the scorer cannot be sent to another process, as it holds a file, a lock or a "
            "connection. Leave out jobs= (--jobs)."
        ) from error


def _run_one(strategy: Runnable, job: Job, threads: int) -> SearchRecord:
    """Its warnings are held back, so that one which several searches give is shown once."""
    warned: list[Warning] = []
    with limited_threads(threads), warnings.catch_warnings():
        warnings.simplefilter("always", ChiselWarning)
        warnings.showwarning = lambda message, *_, **__: warned.append(message)
        record = strategy.run(job)
    return replace(record, warned=tuple(warned))
