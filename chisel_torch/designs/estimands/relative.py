"""A relative effect: the treated mean over the control mean, less 1. It covers lift and risk ratios."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.columns import refuse
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.estimands.base import Estimand
from chisel_torch.designs.part import refuse_beside
from chisel_torch.errors import InputError


@dataclass(frozen=True)
class Relative(Estimand):
    """A lift above ``cutoff`` is a positive mean of ``Y(1) - (1 + cutoff) * Y(0)``."""

    is_relative = True
    name = "relative effect"

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        scale = given.options["scale"]
        if scale not in ("difference", "relative"):
            raise InputError(f"scale is 'difference' or 'relative', not {scale!r}.")
        if scale == "difference":
            return None
        if "treatment" not in given.columns:
            raise InputError(
                "A relative effect compares with a control arm. Name the treatment, or leave scale out."
            )
        refuse_beside(
            given,
            "A relative effect",
            event="Compare the difference in survival, or use a 0/1 outcome if no row is censored.",
            choose_arm="Compare one treated arm with control.",
        )
        remedy = (
            "A relative effect needs an outcome that is never negative. Leave scale out for a difference."
        )
        refuse(given.columns["outcome"], given.y < 0, "is negative", remedy)
        return cls()

    def check_cutoff(self, cutoff: float, sign: float, limits: tuple[float, float], trial: bool) -> None:
        if cutoff <= -1:
            raise InputError(
                f"The cutoff is {cutoff:g}, but a relative effect is above -1. It is a share of the control "
                f"mean: for {cutoff:g}%, give {cutoff / 100:g}."
            )

    def control_factor(self, cutoff: float) -> float:
        return 1 + cutoff

    def excess(self, pseudo_outcomes: np.ndarray, cutoff: float) -> np.ndarray:
        return pseudo_outcomes

    def facts(self, context: Context) -> dict[str, Any]:
        return {"scale": "relative"}

    def overview(self) -> dict[str, str]:
        return {"Effect": "relative to control"}
