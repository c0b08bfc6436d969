"""A binary outcome with gaps, each of which counts against the claim."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from chisel_torch.designs.context import Arguments
from chisel_torch.designs.outcomes.observed import Observed


@dataclass(frozen=True, eq=False)
class WorstCase(Observed):
    """Worst-case imputation, which needs no assumption about why an outcome is missing.

    Attributes:
        missing: the rows whose outcome was not seen.
    """

    missing: np.ndarray

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        missing = given.options.get("imputed_rows", ())
        return cls(given.y, missing) if len(missing) else None

    def against(self, sign: float, treatment: np.ndarray | None) -> "WorstCase":
        treated = 1.0 if treatment is None else treatment[self.missing]
        y = self.y.copy()
        y[self.missing] = 1 - treated if sign > 0 else treated
        return replace(self, y=y)
