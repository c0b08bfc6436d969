"""The plain estimand: the average treatment effect or, with one arm, the mean."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.context import Arguments
from chisel_torch.designs.estimands.base import Estimand
from chisel_torch.designs.part import ALL_METHODS
from chisel_torch.errors import InputError


@dataclass(frozen=True)
class Difference(Estimand):
    """The mean under treatment less that under control, on the outcome's own scale."""

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self:
        return cls()

    def check_cutoff(self, cutoff: float, sign: float, limits: tuple[float, float], trial: bool) -> None:
        low, high = limits
        if trial:
            low, high = low - high, high - low
        # With one arm, "above 0" is the default question, and a fair one: does anyone have the event?
        fair_limit = not trial and cutoff == (low if sign > 0 else high)
        if low < cutoff < high or fair_limit:
            return
        remedy = "Give it in the outcome's units."
        if high == 1 and low < cutoff / 100 < high:
            remedy = f"For {cutoff:g}%, give {cutoff / 100:g}."
        raise InputError(
            f"The cutoff is {cutoff:g}, but {'an effect on' if trial else 'the mean of'} this outcome lies "
            f"between {low:g} and {high:g}. {remedy}"
        )

    def excess(self, pseudo_outcomes: np.ndarray, cutoff: float) -> np.ndarray:
        return pseudo_outcomes - cutoff

    def digest(self) -> dict[str, Any]:
        return {}
