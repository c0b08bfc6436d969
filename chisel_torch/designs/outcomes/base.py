"""What every kind of outcome answers for."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from chisel_torch.designs.context import Context
from chisel_torch.designs.part import Part
from chisel_torch.statistics.outcomes import is_binary


@dataclass(frozen=True, eq=False)
class Outcome(Part):
    """Turns what was recorded into one number a row, whose mean is asked about.

    A subclass writes ``known`` if that number depends on its own row alone, and otherwise ``estimated``.

    Attributes:
        y: the outcome as it was recorded.
        as_recorded: whether the number is ``y`` itself, so that a batch needs no second copy.
        remedy_for_skew: what to do if the number is too skewed to test.
    """

    y: np.ndarray

    as_recorded: ClassVar[bool] = False
    remedy_for_skew: ClassVar[str] = "Use a capped outcome (cap=, --cap), a binary or log one, or more rows."

    def known(self) -> np.ndarray | None:
        """Every row's number, or None if it has to be estimated with the help of other rows."""
        return None

    def estimated(self, rows: np.ndarray, context: Context) -> "Estimated":
        """The numbers of ``rows``, which must owe nothing to any other row of the study's ``context``."""
        raise NotImplementedError(f"{type(self).__name__} must define known or estimated.")

    def against(self, sign: float, treatment: np.ndarray | None) -> "Outcome":
        """This outcome for a claim of "above" (``sign`` +1) or "below" (-1), given the ``treatment``."""
        return self

    def limits(self) -> tuple[float, float]:
        """The lowest and the highest mean that is possible."""
        known = self.known()
        return (0.0, 1.0) if known is not None and is_binary(known) else (-math.inf, math.inf)

    def labelled(self, name: str) -> str:
        """What a notebook's card calls an outcome whose column has this ``name``."""
        return name

    def recorded(self) -> dict[str, np.ndarray]:
        """The columns that were measured after treatment, by their roles. None may be a covariate."""
        return {"outcome": self.y}

    def digest(self) -> dict[str, Any]:
        return {"y": self.y} | super().digest()


@dataclass(frozen=True, eq=False)
class Estimated:
    """An outcome's number for every row of a study, or NaN for a row that it was not estimated on."""

    values: np.ndarray

    def inflation(self, rows: np.ndarray) -> float:
        """The factor by which the standard error of a mean of these rows exceeds what their numbers show."""
        return 1.0

    def doubts(self, rows: np.ndarray) -> list[str]:
        """Reasons why a claim that these rows tested cannot be certified."""
        return []
