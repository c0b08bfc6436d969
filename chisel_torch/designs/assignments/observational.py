"""Treatment that was not randomized. Its propensity is estimated, and every confounder must be measured."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.assignments.arms import Arms
from chisel_torch.designs.assignments.base import Assignment, Contrast
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import refuse_beside
from chisel_torch.errors import InputError
from chisel_torch.statistics.estimators import Estimator

#: Each of the five folds must leave some rows of each arm to learn from.
_FEWEST_IN_AN_ARM = 20
_NOT_MEASURED = "The error of that pair has not been measured."


@dataclass(frozen=True, eq=False)
class Observational(Assignment):
    """It has no propensity of its own. A run gives it one for the examiner, and another for scorers.

    Attributes:
        estimator: the user's model of the propensity, or None for the default.
        fits: the examiner's models, kept because every search of a study needs the same.
        groups: by its name, the grouping by each column of many values that the arm follows.
    """

    treatment: np.ndarray
    estimator: Any = None
    fits: dict[Any, Any] = field(default_factory=dict)
    estimated: Callable[[], np.ndarray] | None = None
    groups: dict[Any, np.ndarray] = field(default_factory=dict)

    arguments: ClassVar[dict[str, str]] = {"treatment": "treatment"}
    is_observational = True
    name = "observational data"

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        asked = given.options["propensity"]
        by_name = isinstance(asked, str) and asked == "estimate" and "propensity" not in given.columns
        if "treatment" not in given.columns or not (by_name or isinstance(asked, Estimator)):
            return None
        refused = dict.fromkeys(("event", "choose_arm", "guardrails"), _NOT_MEASURED)
        refuse_beside(
            given,
            "An estimated propensity",
            strata="Make the strata a covariate, or name them in adjust=.",
            cap=f"{_NOT_MEASURED} Cap the column itself, before building the Study.",
            **refused,
        )
        treatment = 1.0 * (Arms.of(given.columns["treatment"], given.options).code > 0)
        if (fewest := min(treatment.sum(), (1 - treatment).sum())) < _FEWEST_IN_AN_ARM:
            raise InputError(
                f"One arm has {fewest:.0f} rows. An estimated propensity needs {_FEWEST_IN_AN_ARM} or more."
            )
        return cls(treatment, None if by_name else asked)

    @property
    def propensity(self) -> np.ndarray | None:  # type: ignore[override]
        return None if self.estimated is None else self.estimated()

    def with_propensity(self, estimated: Callable[[], np.ndarray]) -> Self:
        return replace(self, estimated=estimated)

    def contrast(self, rows: np.ndarray, chosen: np.ndarray | None) -> Contrast:
        assert self.estimated is not None, "Only a run has a propensity."
        return Contrast.unweighted(len(rows), self.treatment[rows], self.estimated()[rows])

    def facts(self, context: Context) -> dict[str, Any]:
        return {"observational": True, "guarantee": "approximate"}

    def overview(self) -> dict[str, str]:
        treated = self.treatment.sum()
        return {
            "Arms": f"{treated:,.0f} treated, {len(self.treatment) - treated:,.0f} control, not randomized"
        }

    def digest(self) -> dict[str, Any]:
        return {"treatment": self.treatment, "propensity": f"estimated by {self.estimator!r}"}
