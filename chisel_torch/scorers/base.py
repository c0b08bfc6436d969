"""What a scorer is: something that learns from revealed rows, and hands back a model."""

import copy
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Snapshot
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Score
from chisel_torch.scorers.guardrails import Guarded
from chisel_torch.scorers.models import FixedModel, Model
from chisel_torch.scorers.overlap import within_overlap
from chisel_torch.scorers.policy import with_policy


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

    def for_a_guardrail(self) -> None:
        """It predicts one outcome only."""

    def update(self, chiseler: Chiseler) -> Model:
        return FixedModel(self.function, tuple(Snapshot(self.function).modules))
