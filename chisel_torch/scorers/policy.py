"""From a model of several treated arms to a policy: each row's best arm, and its effect.

Scorers call these functions for every design. With no arm to choose, they change nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data.batches import count_rows, take
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import InputError
from chisel_torch.results.precision import evaluating
from chisel_torch.results.region import best_arms
from chisel_torch.results.scores import (
    Score,
    evaluate,
    is_foreign,
    is_frozen,
    is_movable,
    not_traceable,
    on_device,
)
from chisel_torch.scorers.last_layer.contrasts import Contrasts, fit_contrasts
from chisel_torch.scorers.last_layer.table import Table, layer_positions
from chisel_torch.scorers.models import Model, ModelReadout, Outcomes, Prediction
from chisel_torch.storage.records import stored


@dataclass(frozen=True)
class _Wrapper(Model):
    """A model that is built on another, and runs where that one does."""

    model: Model

    @property
    def foreign(self) -> bool:
        return is_foreign(self.model)

    @property
    def never_changes(self) -> bool:
        return is_frozen(self.model)

    @property
    def movable(self) -> bool:
        return is_movable(self.model)

    def on_device(self, device: Any) -> Self:
        return replace(self, model=on_device(self.model, device))


@stored("policy")
@dataclass(frozen=True)
class Policy(_Wrapper):
    """Predicts for each row's best arm, as for the one treated arm of any trial."""

    sign: float
    rows_wanted: int = 0

    def predict(self, x: Any) -> Prediction:
        return self._of_best_arms(self.model.predict(x))

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray | None]:
        """A draw moves all treated arms alike, as each row's arm is fixed before any test."""
        prediction, deviations = self.model.predict_with_draws(x)
        return self._of_best_arms(prediction), deviations

    def _of_best_arms(self, by_arm: Prediction) -> Prediction:
        effect, spread, outcomes = by_arm
        rows = np.arange(len(effect))
        best = best_arms(self.sign * effect)
        return Prediction(
            effect[rows, best],
            None if spread is None else spread[rows, best],
            None if outcomes is None else np.c_[outcomes[:, 0], outcomes[rows, 1 + best]],
        )

    def on_tensors(self, x: torch.Tensor) -> Any:
        raise not_traceable("chooses among arms")

    def arm_score(self) -> Score:
        return ArmGains(self.model, self.sign)


@stored("arm gains")
@dataclass(frozen=True)
class ArmGains(ModelReadout):
    """Each treated arm's effect, signed so that higher is better."""

    sign: float

    def outputs(self, x: Any) -> np.ndarray:
        return self.model.predict(x).effect

    def read(self, outputs: np.ndarray) -> np.ndarray:
        return self.sign * outputs


@stored("contrasted")
@dataclass(frozen=True)
class Contrasted(_Wrapper):
    """A model of the pooled treated arms, and how each arm differs from that."""

    tabulator: Tabulator | None
    contrasts: Contrasts

    def predict(self, x: Any) -> Prediction:
        z = self.tabulator(x) if self.tabulator else np.zeros((count_rows(x), 0), np.float32)
        pooled = Outcomes.prediction(Outcomes(self.model).outputs(x))
        with evaluating():
            return self.contrasts(torch.from_numpy(z), None, pooled)


@stored("models by arm")
@dataclass(frozen=True)
class ByArm(Model):
    """A model of each treated arm against control."""

    models: tuple[Model, ...]

    def predict(self, x: Any) -> Prediction:
        each = [model.predict(x) for model in self.models]
        effect = np.column_stack([part.effect for part in each])
        outcomes = each[0].outcomes
        if outcomes is not None:
            outcomes = outcomes[:, :1] + np.c_[np.zeros(len(effect)), effect]
        return Prediction(effect, None, outcomes)


def for_each_arm(chiseler: Chiseler, fit: Callable[[Rows], Model]) -> Model:
    """``fit`` on the revealed rows; with ``choose_arm``, on those of each treated arm and control."""
    rows = chiseler.revealed()
    if rows.arm is None:
        return fit(rows)
    arms = range(1, len(chiseler.arms) + 1)
    return ByArm(tuple(fit(rows.contrast(arm)[np.isin(rows.arm, (0, arm))]) for arm in arms))


def with_policy(model: Model, chiseler: Chiseler) -> Model:
    """The model, made to pick each row's best arm if there is one to pick and it does not yet."""
    if not chiseler.arms or model.arm_score() is not None:
        return model
    by_arm = model if _tells_arms_apart(model, chiseler) else _contrasted(model, chiseler)
    return Policy(by_arm, chiseler.sign, model.rows_wanted)


def pooled_model(model: Model) -> Model:
    """The scorer's own model, without what ``with_policy`` has put around it."""
    return pooled_model(model.model) if isinstance(model, _Wrapper) else model


def _tells_arms_apart(model: Model, chiseler: Chiseler) -> bool:
    rows = chiseler.revealed()
    if not len(rows):
        return True
    shape = np.shape(model.predict(take(rows.lazy_x, np.arange(1))).effect)[1:]
    if shape not in ((), (1,), (len(chiseler.arms),)):
        raise InputError(
            f"A model gives one effect, or one for each of {len(chiseler.arms)} arms, not {shape}."
        )
    return shape not in ((), (1,))


def _contrasted(model: Model, chiseler: Chiseler) -> Contrasted:
    """A model that has one effect for all treated arms, with their differences fitted on top."""
    rows = chiseler.revealed()[layer_positions(chiseler)]
    table = Table.of(rows, chiseler.schema, "cpu")
    readout = Outcomes(model)
    pooled = readout.prediction(evaluate(readout.outputs, rows.lazy_x, np.arange(len(rows)), None))
    with evaluating():
        contrasts = fit_contrasts(table, rows, len(chiseler.arms), pooled, None, chiseler.rng("arms"))
    return Contrasted(model, table.tabulator, chiseler.agree(contrasts))


def as_tested(rows: Rows, model: Model) -> Rows:
    """The rows as a test would count them, if the model chose their arms."""
    if rows.arm is None or (score := model.arm_score()) is None:
        return rows
    return rows.contrast(1 + best_arms(evaluate(score, rows.lazy_x, np.arange(len(rows)), None)))
