"""Copies of a scorer that share nothing they learn, as rule 11 of docs/proofs.md asks."""

import copy
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np

from chisel_torch.core.chiseler import reveal_pilot
from chisel_torch.core.randomness import seeded_globals, stream
from chisel_torch.data.batches import take
from chisel_torch.scorers.base import FixedScorer, Scorer
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.scorers.estimator import EstimatorScorer
from chisel_torch.scorers.neural.pipeline import Pipeline
from chisel_torch.scorers.neural.scorer import NeuralScorer
from chisel_torch.scorers.quick import QuickScorer
from chisel_torch.scorers.rules.box import BoxScorer, under_a_box
from chisel_torch.strategies.base import Job, Pilot

#: The estimators and layers of these keep all that they learn in their own attributes.
_TRUSTED = ("chisel_torch", "sklearn", "timm", "torch", "transformers")
#: Two fits agree if they differ by less than this share of the largest prediction, as a GPU's sums can.
_SAME_FIT = 1e-3
#: Enough rows to tell two fits apart.
_COMPARED_ROWS = 32


def learner_of(scorer: Scorer) -> Scorer:
    """The scorer that models the effect: that which a box distils, or else the same."""
    if isinstance(scorer, BoxScorer):
        return scorer.teacher or DefaultScorer()
    return scorer


def fresh_copy(scorer: Scorer, *, logs: bool = False) -> Scorer:
    """A deep copy, but for parts that never change. Only if it ``logs`` does it keep its loggers."""
    learner = learner_of(scorer)
    unchanging: list[Any] = []
    if type(learner) is FixedScorer:
        unchanging.append(learner.function)
    if type(learner) is NeuralScorer:
        unchanging += [learner.module, learner.collate_fn]  # It trains a copy of its own.
    if type(learner) is DefaultScorer:
        unchanging += [learner.text_encoder, learner.image_encoder]
    replaced = {id(part): part for part in unchanging}
    if isinstance(learner, Pipeline) and learner.loggers:
        replaced[id(learner.loggers)] = learner.loggers if logs else None
    return copy.deepcopy(scorer, replaced)


def fresh_learner(scorer: Scorer) -> Scorer:
    """A deep copy of ``learner_of``, which reads the covariates as it would within the scorer."""
    learner = fresh_copy(learner_of(scorer))
    return under_a_box(learner) if isinstance(scorer, BoxScorer) else learner


def can_be_copied(scorer: Scorer, strategy: Any = None) -> bool:
    """Whether each search can have copies, which a lock, an open file or a connection prevents."""
    try:
        fresh_copy(scorer)
        copy.deepcopy(strategy)
    except Exception:
        return False
    return True


def is_self_contained(scorer: Scorer) -> bool:
    """Whether a scorer learns by library code alone, so that its copies cannot share a memory."""
    learner = learner_of(scorer)
    if type(learner) is NeuralScorer:
        return learner.module is None or all(map(_is_trusted, learner.module.modules()))
    if type(learner) is EstimatorScorer:
        return all(map(_is_trusted, _estimators_in(learner.estimator)))
    return type(learner) in (DefaultScorer, FixedScorer, QuickScorer)


def _is_trusted(part: Any) -> bool:
    return str(part.__module__).partition(".")[0] in _TRUSTED


def _estimators_in(value: Any) -> Iterator[Any]:
    """An estimator, and any others or functions among its parameters."""
    if isinstance(value, list | tuple):
        yield from (found for each in value for found in _estimators_in(each))
    elif isinstance(value, FunctionType) or ("fit" in dir(value) and not isinstance(value, type)):
        yield value
        if _is_trusted(value) and not isinstance(value, FunctionType):
            yield from _estimators_in(list(vars(value).values()))


def why_copies_may_share(job: Job, pilot: Pilot) -> str | None:
    """Why what one copy of a user's scorer learns may reach the next, as through a global network; or None.

    Copies are fitted on half of the pilot, on all of it, and on that half again. The first and the last must
    agree. So no row is shown that any search counts as masked.
    """
    if is_self_contained(job.scorer):
        return None

    whole_pilot = job.chiseler()
    reveal_pilot(whole_pilot, *pilot)
    known = whole_pilot.revealed()
    # Rows of both halves, as a memory shows most in those that a fit was not given.
    compared = np.linspace(0, len(known) - 1, _COMPARED_ROWS).astype(int)

    def predictions(rows: int) -> np.ndarray:
        chiseler = job.chiseler()
        reveal_pilot(chiseler, rows, pilot.seed)
        with seeded_globals(stream(job.seed, "copies")):
            model = fresh_learner(job.scorer).fit(chiseler)
            effect = model.predict(take(known.lazy_x, compared)).effect
        return np.array(chiseler.agree(effect), dtype=float)

    try:
        before = predictions(pilot.rows // 2)
        predictions(pilot.rows)
        after = predictions(pilot.rows // 2)
    except Exception as error:  # A pilot can be too small for a scorer that works on the rows of a search.
        return f"Its scorer's copies could not be checked on {pilot.rows // 2} rows ({type(error).__name__})"
    tolerance = _SAME_FIT * np.nan_to_num(np.abs(before)).max()
    if np.allclose(before, after, rtol=0, atol=tolerance, equal_nan=True):
        return None
    return "Copies of its scorer share what they learn, or ignore the seed"
