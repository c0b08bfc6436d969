"""Covariates that only adjust. They enter the models of the outcome, and never a score or a rule."""

from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from chisel_torch.columns.values import listed
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import ALL_METHODS, Part
from chisel_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Adjustment(Part):
    """In the plain part, there are no such ``columns``."""

    columns: pd.DataFrame = field(default_factory=pd.DataFrame)

    allows = ALL_METHODS

    @classmethod
    def read(cls, given: Arguments) -> Self:
        if given.adjusting.shape[1] and "treatment" not in given.columns:
            raise InputError(
                "adjust= lowers the noise of a comparison of arms, and this study has one arm. Leave it out."
            )
        return cls(given.adjusting)

    @property
    def adjusts(self) -> bool:
        return bool(self.columns.shape[1])

    def facts(self, context: Context) -> dict[str, Any]:
        return {"adjust": [str(name) for name in self.columns]} if self.adjusts else {}

    def overview(self) -> dict[str, str]:
        return {"Adjusted for": listed(self.columns, 20)} if self.adjusts else {}

    def digest(self) -> dict[str, Any]:
        return {"adjust": self.columns} if self.adjusts else {}
