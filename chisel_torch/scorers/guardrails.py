"""A model of the outcome whose effect is marked down wherever a guardrail is expected to be broken."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.results.scores import evaluate, is_foreign, is_frozen, not_traceable, on_device
from chisel_torch.scorers.models import Gain, Model, Prediction
from chisel_torch.scorers.targets import pseudo_outcomes
from chisel_torch.scorers.tuning import ROWS
from chisel_torch.statistics.weighting import TINY
from chisel_torch.storage.records import stored

#: Harm counts this many times a like benefit, both in units of their noise, as a limit leaves little room.
_PRICE = 4.0
#: If few rows seem to keep a guardrail, those above this quantile are still not marked down.
_SAFEST = 0.75


@stored("harm")
@dataclass(frozen=True)
class Harm:
    """A model of one guardrail.

    Attributes:
        tolerated: the gain over its cutoff below which a row is marked down.
        price: what each unit below that takes from the main effect.
    """

    model: Model
    cutoff: float
    sign: float
    tolerated: float
    price: float

    @classmethod
    def of(cls, model: Model, guardrail: Chiseler, noise: float) -> "Harm":
        """From a model of the run's view of a ``guardrail``, and the main outcome's ``noise``."""
        rows = guardrail.revealed()
        gains = evaluate(
            Gain.of_run(model, guardrail), rows.lazy_x, np.arange(min(len(rows), ROWS.guardrail))
        )
        own_noise = float(pseudo_outcomes(rows).std())
        price = _PRICE * noise / own_noise if own_noise > TINY else 0.0
        return cls(
            model, guardrail.cutoff, guardrail.sign, min(float(np.quantile(gains, _SAFEST)), 0.0), price
        )

    def shortfall(self, effect: np.ndarray) -> np.ndarray:
        """How far the gain of each such effect is under what is tolerated."""
        return (self.tolerated - self.sign * (effect - self.cutoff)).clip(0)


@stored("guarded")
@dataclass(frozen=True)
class Guarded(Model):
    """Only scores use it. ``sign`` is that of the main claim."""

    model: Model
    guardrails: tuple[Harm, ...]
    sign: float

    @classmethod
    def of(cls, model: Model, of_guardrails: list[Model], chiseler: Chiseler) -> "Guarded":
        noise = float(pseudo_outcomes(chiseler.revealed()).std())
        pairs = zip(of_guardrails, chiseler.guardrails, strict=True)
        harms = tuple(Harm.of(each, view, noise) for each, view in pairs)
        return cls(model, harms, chiseler.sign)

    @property
    def never_changes(self) -> bool:
        return is_frozen(self.model) and all(is_frozen(each.model) for each in self.guardrails)

    @property
    def rows_wanted(self) -> int:  # type: ignore[override]
        return self.model.rows_wanted

    @property
    def foreign(self) -> bool:
        return is_foreign(self.model)

    def on_device(self, device: Any) -> Self:
        harms = tuple(replace(each, model=on_device(each.model, device)) for each in self.guardrails)
        return replace(self, model=on_device(self.model, device), guardrails=harms)

    def on_tensors(self, x: torch.Tensor) -> Any:
        raise not_traceable("has guardrails, or a cut on overlap")

    def predict(self, x: Any) -> Prediction:
        return self._marked_down(self.model.predict(x), [each.model.predict(x) for each in self.guardrails])

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray | None]:
        """Each draw of the outcome goes with one draw of every guardrail that has as many."""
        prediction, deviations = self.model.predict_with_draws(x)
        harms = [each.model.predict_with_draws(x) for each in self.guardrails]
        for each, (harm, of_harm) in zip(self.guardrails, harms, strict=True):
            if deviations is not None and of_harm is not None and of_harm.shape == deviations.shape:
                mean = harm.effect[:, None]
                further = each.shortfall(mean + of_harm) - each.shortfall(mean)
                deviations = deviations - self.sign * each.price * further
        return self._marked_down(prediction, [harm for harm, _ in harms]), deviations

    def _marked_down(self, prediction: Prediction, harms: list[Prediction]) -> Prediction:
        effect, spread, outcomes = prediction
        for each, harm in zip(self.guardrails, harms, strict=True):
            shortfall = each.shortfall(harm.effect)
            effect = effect - self.sign * each.price * shortfall
            if spread is not None and harm.spread is not None:
                # The mark may be wrong by the model's spread, but cannot be under 0.
                spread = np.hypot(spread, each.price * np.minimum(harm.spread, shortfall))
        return Prediction(effect, spread, outcomes)


def unguarded(model: Model) -> Model:
    """The model of the main outcome alone."""
    return model.model if isinstance(model, Guarded) else model


def harms_of(model: Model) -> tuple[Harm, ...]:
    """The models of the guardrails within a model, if it has any."""
    return model.guardrails if isinstance(model, Guarded) else ()
