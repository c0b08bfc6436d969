"""What a scorer is: something that learns from revealed rows, and hands back a model."""

import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Frozen
from chisel_torch.core.rows import Rows
from chisel_torch.core.scoring import Score, apply
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.statistics.outcomes import ipw


class Prediction(NamedTuple):
    """What a model says of a batch of rows.

    Attributes:
        effect: the treatment effect, or with one arm the mean outcome, (n,).
        spread: the standard deviation of that effect, (n,), if the model knows it.
        outcomes: the mean control and treated outcome, (n, 2), if the model knows them.
    """

    effect: np.ndarray
    spread: np.ndarray | None = None
    outcomes: np.ndarray | None = None


class Model(ABC):
    """A fitted function of one row."""

    #: How many rows should be revealed at random before this model is trusted to cut.
    rows_wanted: int = 0

    @abstractmethod
    def predict(self, x: Any) -> Prediction:
        """Predict for covariates in the form of the study's."""

    def score(self, chiseler: Chiseler, optimism: float = 0.0) -> Score:
        """The predicted gain over the cutoff, plus ``optimism`` spreads. Higher is better."""
        cls = FrozenGain if isinstance(self, Frozen) else Gain
        return cls(self, chiseler.cutoff, chiseler.sign, chiseler.ratio, optimism)


@dataclass(frozen=True)
class Gain:
    """A model's predictions, turned into a score that is positive where the cutoff is beaten."""

    model: Model
    cutoff: float
    sign: float
    ratio: bool = False
    optimism: float = 0.0

    def of(self, prediction: Prediction) -> np.ndarray:
        if not self.ratio:
            gain = self.sign * (prediction.effect - self.cutoff)
        elif prediction.outcomes is None:
            raise InputError("A risk ratio needs a scorer that models both arms, such as the default.")
        else:
            gain = self.sign * (prediction.outcomes[:, 1] - self.cutoff * prediction.outcomes[:, 0])
        return gain if prediction.spread is None else gain + self.optimism * prediction.spread

    def __call__(self, x: Any) -> np.ndarray:
        return self.of(self.model.predict(x))


class FrozenGain(Gain, Frozen):
    """The gain of a model that never changes."""


class Scorer(ABC):
    """Learns where the effect is high. Subclasses write ``update``, and ``start`` if they keep state."""

    _owner: "weakref.ref[Chiseler] | None" = None

    def fit(self, chiseler: Chiseler) -> Model:
        """Learn from the rows revealed so far. A new Chiseler gets a fresh start, as its mask differs."""
        self.attach(chiseler)
        if chiseler.n_masked == chiseler.n and not isinstance(self, FixedScorer):
            raise InputError(
                "No row is revealed yet, so there is nothing to learn from. Call reveal_random first."
            )
        return self.update(chiseler)

    def attach(self, chiseler: Chiseler) -> None:
        """Start afresh, unless this is the Chiseler that the scorer already works for."""
        if self._owner is None or self._owner() is not chiseler:
            self.start(chiseler)
            self._owner = weakref.ref(chiseler)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def prepare(self, study: Study, progress: bool = False) -> Study:
        """The study in the form that this scorer needs, by a fixed function of each row."""
        return study

    def start(self, chiseler: Chiseler) -> None:  # noqa: B027
        """Forget all that was learned."""

    @abstractmethod
    def update(self, chiseler: Chiseler) -> Model:
        """Learn from ``chiseler.revealed()``."""

    def state(self) -> Any:
        """What a checkpoint must hold, as tensors, arrays and plain containers."""
        return None

    def load_state(self, state: Any) -> None:  # noqa: B027
        """Take back what ``state`` gave."""


@dataclass(frozen=True)
class FixedModel(Model):
    function: Score

    def predict(self, x: Any) -> Prediction:
        return Prediction(apply(self.function, x).reshape(-1))


@dataclass(eq=False)
class FixedScorer(Scorer):
    """A function that already predicts the effect, from earlier data. It learns nothing."""

    function: Score

    def update(self, chiseler: Chiseler) -> Model:
        return FixedModel(self.function)


def pseudo_outcomes(rows: Rows, centred: bool = True) -> np.ndarray:
    """One number a revealed row, whose mean is the effect. Centring the outcome first lowers its variance."""
    if rows.treatment is None or rows.propensity is None:
        return rows.y
    squared_weights = ipw(1.0, rows.treatment, rows.propensity) ** 2
    centre = np.average(rows.y, weights=squared_weights) if centred else 0.0
    return ipw(rows.y - centre, rows.treatment, rows.propensity)
