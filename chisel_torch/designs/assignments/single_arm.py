"""No treatment: the question is where the mean outcome is high."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.assignments.base import Assignment, Contrast
from chisel_torch.designs.context import Arguments
from chisel_torch.designs.part import ALL_METHODS
from chisel_torch.errors import InputError


@dataclass(frozen=True)
class SingleArm(Assignment):
    """A labelled data set, or one arm of a study."""

    treatment = None
    propensity = None
    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self:
        options = given.options
        if options["propensity"] is not None:
            raise InputError("A propensity is given without a treatment. Give both, or neither.")
        if options.get("treated") is not None or options.get("control") is not None or options["choose_arm"]:
            raise InputError("An arm is named, but no treatment column. Name the column that holds the arms.")
        return cls()

    def contrast(self, rows: np.ndarray, chosen: np.ndarray | None) -> Contrast:
        return Contrast.unweighted(len(rows))

    def overview(self) -> dict[str, str]:
        return {"Arms": "one"}

    def digest(self) -> dict[str, Any]:
        return {}
