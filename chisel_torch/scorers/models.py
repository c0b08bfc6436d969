"""What a fitted model is, and the scores that are read off its predictions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.results.precision import in_eval_mode
from chisel_torch.results.scores import (
    Evaluable,
    Readout,
    Score,
    apply,
    evaluate,
    is_movable,
    not_traceable,
    on_device,
    on_tensors,
)
from chisel_torch.scorers.targets import control_mean, dividing_level, population_weights
from chisel_torch.storage.records import stored

#: Enough predictions to show where they part into two groups.
_ROWS_FOR_A_LEVEL = 1000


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


class TensorPrediction(NamedTuple):
    """A ``Prediction`` that is still on its device."""

    effect: torch.Tensor
    spread: torch.Tensor | None = None
    outcomes: torch.Tensor | None = None

    def on_host(self) -> Prediction:
        parts: list[Any] = [None if part is None else part.cpu().numpy() for part in self]
        return Prediction(*parts)


class Model(Evaluable, ABC):
    """A fitted function of one row."""

    #: How many rows should be revealed at random before this model is trusted to cut.
    rows_wanted: int = 0

    @abstractmethod
    def predict(self, x: Any) -> Prediction:
        """Predict for the covariates ``x``, in the form of the study's."""

    def score(self, chiseler: Chiseler, optimism: float = 0.0) -> Score:
        """The predicted gain over the ``chiseler``'s cutoff, plus ``optimism`` spreads. Higher is better."""
        return Gain.of_run(self, chiseler, optimism)

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray | None]:
        """The prediction for ``x``, and how far each posterior draw, if there are any, moves each effect.

        The shape of those deviations is (rows, draws). A draw must be the same function in every call.
        """
        return self.predict(x), None

    def deviations_on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        """Those deviations for the rows ``x`` as one tensor, in a way that ``torch.export`` can trace."""
        raise not_traceable(f"uses the draws of {type(self).__name__}, which are not computed in torch")

    def without_rows(self) -> "Model":
        """A model that predicts the same, and holds nothing that was kept of the rows to fit a rule."""
        return self

    def arm_score(self) -> Score | None:
        """For ``Chiseler.choose_arms``. With ``choose_arm``, any model from ``Scorer.fit`` has one."""
        return None


@dataclass(frozen=True)
class ModelReadout(Readout):
    """A function of a model's prediction. It travels as columns: the effect, its spread, and the outcomes."""

    model: Model

    def outputs(self, x: Any) -> np.ndarray:
        return self.columns(self.model.predict(x))

    @staticmethod
    def columns(prediction: Prediction) -> np.ndarray:
        """A prediction as ``outputs`` gives it."""
        effect, *rest = (np.asarray(part) for part in prediction if part is not None)
        if effect.size != len(effect):
            raise InputError(f"A model predicts one effect for each row, but the shape is {effect.shape}.")
        return np.column_stack(
            [effect, *(part if part.ndim else np.full(len(effect), part) for part in rest)]
        )

    @staticmethod
    def prediction(outputs: np.ndarray) -> Prediction:
        """The prediction that ``outputs`` made these columns of."""
        width = outputs.shape[1]
        spread = None if width % 2 else outputs[:, 1]
        outcomes = outputs[:, -2:] if width > 2 else None
        return Prediction(outputs[:, 0], spread, outcomes)

    @property
    def movable(self) -> bool:
        return is_movable(self.model)

    def on_device(self, device: Any) -> Self:
        return replace(self, model=on_device(self.model, device))


@stored("gain")
@dataclass(frozen=True)
class Gain(ModelReadout):
    """A model's predictions, turned into a score that is positive where the cutoff is beaten.

    Attributes:
        control: for a relative effect, the control mean to assume if the model predicts none.
    """

    cutoff: float
    sign: float
    ratio: bool = False
    optimism: float = 0.0
    control: float | None = None

    @classmethod
    def of_run(cls, model: Model, chiseler: Chiseler, optimism: float = 0.0) -> Self:
        """The gain over the ``chiseler``'s cutoff; or against the rest, over what best parts the rows."""
        cutoff = chiseler.cutoff
        if chiseler.against_rest:
            rows = chiseler.revealed()[:_ROWS_FOR_A_LEVEL]
            effects = evaluate(cls(model, 0.0, 1.0), rows.lazy_x, np.arange(len(rows)))
            cutoff = chiseler.agree(dividing_level(effects, population_weights(rows)))
        control = control_mean(chiseler.revealed()) if chiseler.relative else None
        return cls(model, cutoff, chiseler.sign, chiseler.ratio, optimism, control)

    def of(self, prediction: Prediction) -> np.ndarray:
        if self.control is not None:
            control: Any = self.control if prediction.outcomes is None else prediction.outcomes[:, 0].clip(0)
            gain = self.sign * (prediction.effect - self.cutoff * control)
        elif not self.ratio:
            gain = self.sign * (prediction.effect - self.cutoff)
        elif prediction.outcomes is None:
            raise InputError("A risk ratio needs a scorer that models both arms, such as the default.")
        else:
            gain = self.sign * (prediction.outcomes[:, 1] - self.cutoff * prediction.outcomes[:, 0])
        return gain if prediction.spread is None else gain + self.optimism * prediction.spread

    def read(self, outputs: np.ndarray) -> np.ndarray:
        return self.of(self.prediction(outputs))

    def on_tensors(self, x: torch.Tensor) -> Any:
        return self.of(self.model.on_tensors(x))


class Outcomes(ModelReadout):
    """A model's control and treated outcome, as ``Chiseler.adjust`` takes them."""

    def read(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[:, -2:]


@stored("fixed model")
@dataclass(frozen=True)
class FixedModel(Model):
    """A user's function as a model of the effect."""

    function: Score
    #: The modules that the function calls, which must be in eval mode when it does.
    modules: tuple[nn.Module, ...] = ()

    def predict(self, x: Any) -> Prediction:
        with in_eval_mode(self.modules):
            values = apply(self.function, x)
        return Prediction(values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1))

    def on_tensors(self, x: torch.Tensor) -> TensorPrediction:
        return TensorPrediction(on_tensors(self.function, x))

    @property
    def movable(self) -> bool:
        return isinstance(self.function, nn.Module)

    def on_device(self, device: Any) -> "FixedModel":
        return FixedModel(on_device(self.function, device))
