"""What a scorer is: something that learns from revealed rows, and hands back a model."""

import copy
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Snapshot
from chisel_torch.data.covariates import Schema
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Score
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.clusters import embedding_columns
from chisel_torch.scorers.guardrails import Guarded
from chisel_torch.scorers.models import FixedModel, Model
from chisel_torch.scorers.needs import OF_MEDIA, Needs
from chisel_torch.scorers.overlap import within_overlap
from chisel_torch.scorers.policy import with_policy

#: The estimators and layers of these packages keep all that they learn in their own attributes.
_TRUSTED = ("chisel_torch", "peft", "sklearn", "timm", "torch", "transformers")


def is_trusted(part: Any) -> bool:
    """Whether an object or a function is of a library whose deep copies share nothing that they learn."""
    return str(part.__module__).partition(".")[0] in _TRUSTED


def has_media(schema: Schema) -> bool:
    """Whether a study's own covariates hold texts, images or embeddings."""
    return not schema.is_table or bool(embedding_columns(schema))


@runtime_checkable
class HasModule(Protocol):
    """A scorer that trains a user's network, which can take a checkpoint's weights with no pickle."""

    @property
    def module(self) -> Any: ...


def module_of(scorer: Any) -> Any:
    """The user's network in a scorer, if it has one."""
    return scorer.module if isinstance(scorer, HasModule) else None


class Scorer(ABC):
    """Learns where the effect is high. Subclasses write ``update``, and ``start`` if they keep state."""

    _owner: "weakref.ref[Chiseler] | None" = None
    _untouched: "Scorer | None" = None
    #: Whether it distils another scorer, which has then allowed for guardrails and overlap.
    _distils: ClassVar[bool] = False
    #: Whether texts that are not embedded are to be read as words. A rule sets it on its teacher.
    from_words = False

    def fit(self, chiseler: Chiseler) -> Model:
        """Learn from the rows that ``chiseler`` has revealed. A new one gets a fresh start."""
        self.attach(chiseler)
        if not len(chiseler.revealed()) and not isinstance(self, FixedScorer):
            raise InputError(
                "No row is revealed yet, so there is nothing to learn from. Call reveal_random first."
            )
        model = with_policy(self.update(chiseler), chiseler)
        if chiseler.observational and not self._distils:
            return within_overlap(model, chiseler)
        if self._untouched is None:
            return model
        # Each is fitted afresh, so that a checkpoint need not hold it.
        others = [copy.deepcopy(self._untouched).fit(each) for each in chiseler.guardrails]
        return Guarded.of(model, others, chiseler)

    def needs(self, schema: Schema, rows: int) -> Needs:
        """Which searches suit this scorer, for so many ``rows`` of this ``schema``."""
        return OF_MEDIA if has_media(schema) else Needs()

    def plausible_scores(self, chiseler: Chiseler, draws: Draws) -> Sequence[Score]:
        """The scores of the ``chiseler``'s family of regions, the likeliest first, from some ``draws``."""
        return draws.alternatives()

    def clone(self) -> Self:
        """A copy that shares nothing that it learns."""
        unchanging = self._unchanging_parts() if is_trusted(self) else ()
        return copy.deepcopy(self, {id(part): part for part in (*unchanging, *self._loggers())})

    def effect_scorer(self) -> "Scorer":
        """The scorer that models the effect: that which a rule distils, or else this one."""
        return self

    def set_up_search(self, *, logs: bool, normal_scores: bool) -> None:  # noqa: B027
        """Tell a clone whether it ``logs``, and whether it may learn from the outcome's ``normal_scores``."""

    def is_self_contained(self) -> bool:
        """Whether it learns by library code alone, so that its clones cannot share a memory."""
        return all(map(is_trusted, (self, *self._learning_parts())))

    def _learning_parts(self) -> Iterable[Any]:
        """The networks, estimators and functions that it was given to learn with."""
        return ()

    def _unchanging_parts(self) -> Iterable[Any]:
        """What it was given and never changes, which its clones share."""
        return ()

    def _loggers(self) -> Iterable[Any]:
        return ()

    def for_a_guardrail(self) -> "Scorer | None":
        """A scorer that has learned nothing yet, for a guardrail's outcome; or None to leave those out."""
        try:
            return copy.deepcopy(self)
        except Exception:  # It holds a lock or a file. The test still keeps the guardrails.
            return None

    def attach(self, chiseler: Chiseler) -> None:
        """Start afresh, unless the scorer already works for this ``chiseler``."""
        if self._owner is None or self._owner() is not chiseler:
            self._untouched = self.for_a_guardrail() if chiseler.guardrails and not self._distils else None
            self.start(chiseler)
            self._owner = weakref.ref(chiseler)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def prepare(self, study: Study, progress: bool = False) -> Study:
        """The study in the form that this scorer needs, by a fixed function of each row.

        The outcomes and arms of ``study`` are made up. The true ones are put back in what is returned.

        Args:
            progress: show a progress bar.
        """
        return study

    def start(self, chiseler: Chiseler) -> None:  # noqa: B027
        """Forget all that was learned, as ``chiseler`` is a new run."""

    @abstractmethod
    def update(self, chiseler: Chiseler) -> Model:
        """Learn from the rows that ``chiseler`` has revealed."""

    def memory_advice(self) -> str:
        """What to do if the memory runs out."""
        return "Use a smaller encoder or smaller images, or a device with more memory."

    def fit_notes(self) -> Sequence[str]:
        """What the run's notes should say about the last fit."""
        return ()

    def fit_facts(self) -> dict[str, Any]:
        """What the run's settings should hold about the last fit."""
        return {}

    def finish(self) -> None:  # noqa: B027
        """Release what ``start`` took, as the run is over."""

    def state(self) -> Any:
        """What a checkpoint must hold, as tensors, arrays and plain containers."""
        return None

    def load_state(self, state: Any) -> None:  # noqa: B027
        """Take back what ``state`` gave."""


@dataclass(eq=False)
class FixedScorer(Scorer):
    """A function that already predicts the effect, from earlier data. It learns nothing.

    Args:
        function: gives one number a row or, with ``choose_arm``, one for each treated arm.
    """

    function: Score

    def needs(self, schema: Schema, rows: int) -> Needs:
        """All searches would be one. Its few revealed rows only place the thresholds."""
        return Needs(first_split=0.1, last_split=0.1, searches=1, cuts=False)

    def _unchanging_parts(self) -> Iterable[Any]:
        return [self.function]

    def for_a_guardrail(self) -> None:
        """It predicts one outcome only."""

    def update(self, chiseler: Chiseler) -> Model:
        return FixedModel(self.function, tuple(Snapshot(self.function).modules))
