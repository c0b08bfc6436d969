"""The main job in one call."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from chisel_torch.core.checkpoint import Checkpoint
from chisel_torch.core.question import NO_CUTOFF, Question, check_max_share, require_cutoff
from chisel_torch.core.randomness import stream
from chisel_torch.data.remote import EngineStudy
from chisel_torch.data.study import Study
from chisel_torch.errors import ChiselError, InputError, OutOfMemoryError, refuse_all, warn
from chisel_torch.results.precision import is_out_of_memory
from chisel_torch.results.result import Result
from chisel_torch.results.wording import network_sentence
from chisel_torch.scorers.base import FixedScorer, Scorer
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.scorers.encoders.columns import StudyEncoder, encode, encoding_as
from chisel_torch.scorers.estimator import EstimatorScorer
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.scorers.neural.scorer import NeuralScorer
from chisel_torch.scorers.rules.box import BoxScorer
from chisel_torch.scorers.rules.points import PointsScorer
from chisel_torch.statistics.base import SequentialTest
from chisel_torch.statistics.estimators import Estimator
from chisel_torch.storage.checkpoints import resumed
from chisel_torch.strategies.base import Job, as_procedure
from chisel_torch.strategies.driver import drive
from chisel_torch.strategies.naming import named
from chisel_torch.strategies.searches import Searches
from chisel_torch.strategies.together import Together


def chisel(
    study: Study,
    cutoff: float = NO_CUTOFF,
    alpha: float = 0.05,
    direction: str = "above",
    scorer: Any = None,
    strategy: Any = None,
    test: str | SequentialTest = "auto",
    seed: int = 0,
    progress: bool = True,
    *,
    versus: str = "cutoff",
    shape: str = "free",
    max_share: float = 1.0,
    outcome: Any = "model",
    hardware: Hardware | None = None,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
) -> Result:
    """Look for a subgroup whose mean, or average effect, beats ``cutoff``.

    The chance of certifying one that does not is at most ``alpha``. That holds for one call: trying seeds
    or cutoffs until one succeeds voids it.

    Args:
        study: the data.
        cutoff: the smallest mean or effect that would matter. With one arm it must be given, unless the
            outcome has values on both sides of 0.
        alpha: the chance of a false claim that is allowed.
        direction: ``"below"`` if a lower outcome is better.
        scorer: one from ``scorers``, an ``nn.Module``, a ``LightningModule``, a scikit-learn estimator, or
            a fixed function that predicts the effect. Your own is copied, never changed.
        strategy: one from ``strategies``, or a function of (chiseler, scorer). By default,
            ``Searches()``.
        test: ``"auto"``, the name of a test, or a ``SequentialTest``.
        seed: the source of all randomness. Choose it once.
        progress: show a progress bar.
        versus: ``"rest"`` to certify that a region beats everyone outside it, by the cutoff or else by 0.
        shape: ``"box"`` for a short rule on single columns, or ``"points"`` for a score of a few points.
        max_share: look for the best region of about this share of the population, or less.
        outcome: see ``Chiseler``.
        hardware: where the default scorer, or your module, trains.
        checkpoint: a folder. The run is saved there after each step, and resumes from it.
    """
    check_max_share(max_share)
    scorer = in_shape(as_scorer(scorer, hardware), shape)
    strategy = Searches() if strategy is None else as_procedure(strategy)
    if isinstance(study, EngineStudy):
        from chisel_torch.engines.search import search_in_engine  # Ibis is an extra.

        _refuse_in_engine(strategy, test, outcome, checkpoint)
        question = Question.of(cutoff, alpha, direction, seed)
        test = "robust" if test == "auto" else test
        result = search_in_engine(study, cutoff, question, scorer, test, versus, max_share, progress)
        result.settings |= {"scorer": named(scorer), "strategy": named(strategy)}
        return result
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    if isinstance(study, Study):
        study = study.versus(versus)
        require_cutoff(study, cutoff)
        study, saved_encoding = resumed(study, Path(checkpoint.folder) if checkpoint else None)
    job = Job(study, cutoff, alpha, direction, test, outcome, seed, scorer, progress, checkpoint, max_share)
    is_observational = isinstance(study, Study) and study.design.assignment.is_observational
    if not isinstance(study, Study) or not (study.schema.is_table or is_observational):
        job.chiseler()  # Bad settings are refused before the slow work of encoding.
    with encoding_as(saved_encoding), _explaining_memory(job):
        prepared = study.prepared_blind(lambda blind: scorer.prepare(blind, progress), stream(0, "blinding"))
    if is_observational and study.source.schema.media and not isinstance(prepared.encoder, StudyEncoder):
        # The scorer reads words, pixels or a few concepts, but the confounder may be anything in a row.
        prepared = copy.copy(prepared)
        prepared.confounders = encode(study.source, progress=progress)
    job = replace(job, study=prepared.against(-1.0 if direction == "below" else 1.0))
    about = {"scorer": named(scorer), "strategy": named(strategy), "tested_outcome": str(outcome)}
    with _explaining_memory(job):
        result = drive(job, strategy, about)
    if (facts := result.facts).network_idle and result.region.cuts:
        warn(network_sentence(facts))
    return result


def _refuse_in_engine(strategy: Any, test: Any, outcome: Any, checkpoint: Any) -> None:
    asked = {
        f"the strategy {type(strategy).__name__}": strategy not in (Searches(), Searches(1), Together()),
        "an exact test": test not in ("auto", "robust", "normal"),
        "another tested outcome": outcome != "model",
        "a checkpoint": checkpoint is not None,
    }
    refuse_all(
        f"A table in an engine takes one search of its own, and not {each}. Leave it out."
        for each in asked
        if asked[each]
    )


@contextmanager
def _explaining_memory(job: Job) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, ChiselError) or not is_out_of_memory(error):
            raise
        resuming = " The same call then resumes from the checkpoint." if job.checkpoint else ""
        raise OutOfMemoryError(f"The memory ran out. {job.scorer.memory_advice()}{resuming}") from error


def in_shape(scorer: Scorer, shape: str) -> Scorer:
    """The scorer, or one that distils it into a rule of this shape."""
    if shape not in ("free", "box", "points"):
        raise InputError(f"shape is 'free', 'box' or 'points', not {shape!r}.")
    if shape == "free":
        return scorer
    if not isinstance(scorer, BoxScorer):
        return BoxScorer(scorer) if shape == "box" else PointsScorer(scorer)
    if (shape == "points") != isinstance(scorer, PointsScorer):
        raise InputError(f"{type(scorer).__name__} gives a rule of its own kind. Leave out shape={shape!r}.")
    return scorer


def as_scorer(scorer: Any, hardware: Hardware | None) -> Scorer:
    """The Scorer for anything that ``chisel`` takes as one."""
    if scorer is None:
        return DefaultScorer(hardware=hardware or Hardware())
    if isinstance(scorer, nn.Module):
        return NeuralScorer(scorer, hardware=hardware or Hardware())
    if hardware is not None:
        raise InputError(
            "hardware= applies to the default scorer or a module. Give it to your scorer instead."
        )
    if isinstance(scorer, Scorer):
        return scorer
    if isinstance(scorer, type) or not (isinstance(scorer, Estimator) or callable(scorer)):
        raise InputError(
            f"The scorer {scorer!r} is not an instance of a Scorer, a module or an estimator, nor a function."
        )
    return EstimatorScorer(scorer) if isinstance(scorer, Estimator) else FixedScorer(scorer)
