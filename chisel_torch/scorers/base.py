"""What a scorer is: something that learns from revealed rows, and hands back a model."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Snapshot
from chisel_torch.core.rows import Rows
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.precision import in_eval_mode
from chisel_torch.results.scores import Frozen, Readout, Score, apply, on_device
from chisel_torch.statistics.outcomes import ipw
from chisel_torch.storage.records import stored


class Prediction(NamedTuple):
    """What a model says of a batch of rows.

    Attributes:
        effect: the treatment effect, or with one arm the mean outcome, (n,).
        spread: the standard deviation of that effect, (n,), if the model knows it.
        outcomes: the mean control and treated outcome, (n, 2), if the model knows them.

    With ``choose_arm``, a model may tell the treated arms apart. Its effect and spread are then (n, arms),
    and its outcomes (n, 1 + arms).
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
        """Predict for the covariates ``x``, in the form of the study's."""

    def score(self, chiseler: Chiseler, optimism: float = 0.0) -> Score:
        """The predicted gain over the ``chiseler``'s cutoff, plus ``optimism`` spreads. Higher is better."""
        cls = FrozenGain if isinstance(self, Frozen) else Gain
        return cls(self, chiseler.cutoff, chiseler.sign, chiseler.ratio, optimism)

    def arm_score(self) -> Score | None:
        """For ``Chiseler.choose_arms``. With ``choose_arm``, any model from ``Scorer.fit`` has one."""
        return None


@dataclass(frozen=True)
class ModelReadout(Readout):
    """A function of a model's prediction. It travels as columns: the effect, its spread, and the outcomes."""

    model: Model

    def outputs(self, x: Any) -> np.ndarray:
        effect, *rest = (np.asarray(part) for part in self.model.predict(x) if part is not None)
        if effect.size != len(effect):
            raise InputError(f"A model predicts one effect for each row, but the shape is {effect.shape}.")
        return np.column_stack(
            [effect, *(part if part.ndim else np.full(len(effect), part) for part in rest)]
        )

    @staticmethod
    def prediction(outputs: np.ndarray) -> Prediction:
        width = outputs.shape[1]
        return Prediction(
            outputs[:, 0], None if width % 2 else outputs[:, 1], outputs[:, -2:] if width > 2 else None
        )

    @property
    def movable(self) -> bool:
        return getattr(self.model, "movable", False)

    def on_device(self, device: Any) -> Self:
        return replace(self, model=on_device(self.model, device))


@stored("gain")
@dataclass(frozen=True)
class Gain(ModelReadout):
    """A model's predictions, turned into a score that is positive where the cutoff is beaten."""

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

    def read(self, outputs: np.ndarray) -> np.ndarray:
        return self.of(self.prediction(outputs))


@stored("frozen gain")
class FrozenGain(Gain, Frozen):
    """The gain of a model that never changes."""


class Outcomes(ModelReadout):
    """A model's control and treated outcome, as ``Chiseler.adjust`` takes them."""

    def read(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[:, -2:]


class FrozenOutcomes(Outcomes, Frozen):
    """The outcomes of a model that never changes."""


class Scorer(ABC):
    """Learns where the effect is high. Subclasses write ``update``, and ``start`` if they keep state."""

    _owner: "weakref.ref[Chiseler] | None" = None
    #: What a run's notes should say about the last fit.
    _remarks: Sequence[str] = ()

    def fit(self, chiseler: Chiseler) -> Model:
        """Learn from the rows that ``chiseler`` has revealed. A new one gets a fresh start."""
        self.attach(chiseler)
        if not len(chiseler.revealed()) and not isinstance(self, FixedScorer):
            raise InputError(
                "No row is revealed yet, so there is nothing to learn from. Call reveal_random first."
            )
        model = self.update(chiseler)
        if chiseler.arms and model.arm_score() is None:
            from chisel_torch.scorers.policy import as_policy  # It builds on this module.

            return as_policy(model, chiseler)
        return model

    def attach(self, chiseler: Chiseler) -> None:
        """Start afresh, unless the scorer already works for this ``chiseler``."""
        if self._owner is None or self._owner() is not chiseler:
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

    def state(self) -> Any:
        """What a checkpoint must hold, as tensors, arrays and plain containers."""
        return None

    def load_state(self, state: Any) -> None:  # noqa: B027
        """Take back what ``state`` gave."""


@stored("fixed model")
@dataclass(frozen=True)
class FixedModel(Model):
    function: Score
    #: The modules that the function calls, which must be in eval mode when it does.
    modules: tuple[nn.Module, ...] = ()

    def predict(self, x: Any) -> Prediction:
        with in_eval_mode(self.modules):
            values = apply(self.function, x)
        return Prediction(values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1))

    @property
    def movable(self) -> bool:
        return isinstance(self.function, nn.Module)

    def on_device(self, device: Any) -> "FixedModel":
        return FixedModel(on_device(self.function, device))


@dataclass(eq=False)
class FixedScorer(Scorer):
    """A function that already predicts the effect, from earlier data. It learns nothing.

    Args:
        function: gives one number a row or, with ``choose_arm``, one for each treated arm.
    """

    function: Score

    def update(self, chiseler: Chiseler) -> Model:
        return FixedModel(self.function, tuple(Snapshot(self.function).modules))


def pseudo_outcomes(rows: Rows, centred: bool = True) -> np.ndarray:
    """One number a revealed row, whose mean is the effect. Centring the outcome first lowers its variance.

    Args:
        rows: from ``Chiseler.revealed``.
        centred: take the outcome's mean out first.
    """
    if rows.treatment is None or rows.propensity is None:
        return rows.outcome
    weights = ipw(1.0, rows.treatment, rows.propensity) ** 2 * row_weights(rows)
    centre = np.average(rows.outcome, weights=weights) if centred and len(rows) else 0.0
    return ipw(rows.outcome - centre, rows.treatment, rows.propensity)


def row_weights(rows: Rows) -> np.ndarray:
    """What each row counts for in a fit. They sum to the number of effective rows."""
    if rows.weight is None or not rows.weight.any():
        return np.ones(len(rows))
    return rows.weight * (rows.weight.sum() / (rows.weight @ rows.weight))
