"""An outcome with a long tail, capped at a number that was fixed in advance."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.outcomes.observed import Observed
from chisel_torch.designs.part import refuse_beside
from chisel_torch.errors import InputError
from chisel_torch.statistics.outcomes import is_binary


@dataclass(frozen=True, eq=False)
class Capped(Observed):
    """``y`` is the lesser of the ``uncapped`` outcome and the ``cap``, and the claim is about that."""

    uncapped: np.ndarray
    cap: float

    remedy_for_skew = "Use a lower cap= (--cap), or more rows."

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        cap = given.options["cap"]
        if cap is None:
            return None
        if isinstance(cap, bool) or not (isinstance(cap, Real) and math.isfinite(cap)):
            raise InputError(f"The cap is a number in the outcome's units, fixed in advance, not {cap!r}.")
        refuse_beside(given, "A cap", event="The horizon already caps a time.")
        if is_binary(given.y):
            raise InputError("A cap does nothing for an outcome of 0 and 1. Leave it out.")
        if cap <= given.y.min():
            raise InputError(
                f"The cap of {cap:g} is at or under every outcome. It is a highest value: raise it."
            )
        return cls(np.minimum(given.y, float(cap)), given.y, float(cap))

    def labelled(self, name: str) -> str:
        return f"{name} capped at {self.cap:g}"

    def recorded(self) -> dict[str, np.ndarray]:
        return {"outcome": self.uncapped, "capped outcome": self.y}

    def facts(self, context: Context) -> dict[str, Any]:
        return {"cap": self.cap, "outcome": self.labelled(context.outcome_name)}
