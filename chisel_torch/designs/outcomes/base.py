"""What every kind of outcome answers for."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.part import Part, refuse_beside
from chisel_torch.errors import refuse_all
from chisel_torch.statistics.base import Ratios
from chisel_torch.statistics.estimators import Estimator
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

    def learned(self, rows: np.ndarray) -> "Learned | None":
        """What scorers are to fit of the revealed ``rows``, if that is not the number which is tested."""
        return None

    def is_binary(self) -> bool:
        """Whether what scorers fit is 0 or 1."""
        known = self.known()
        return known is not None and is_binary(known)

    def against(self, sign: float, treatment: np.ndarray | None) -> "Outcome":
        """This outcome for a claim of "above" (``sign`` +1) or "below" (-1), given the ``treatment``."""
        return self

    def limits(self) -> tuple[float, float]:
        """The lowest and the highest mean that is possible."""
        return (0.0, 1.0) if self.is_binary() else (-math.inf, math.inf)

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
    """An outcome's number for every row of a study, or NaN for a row that it was not estimated on.

    Attributes:
        ratios: where a region's quantity is a sum of ratios of its own totals, each row's part in those.
        of_totals: whether a cluster then counts by the total of its rows, and not by their mean.
    """

    values: np.ndarray
    ratios: Ratios | None = field(default=None, kw_only=True)
    of_totals: bool = field(default=False, kw_only=True)

    @classmethod
    def of_ratios(cls, ratios: Ratios, rows: np.ndarray, context: Context, *, of_totals: bool) -> Self:
        """The numbers of ``rows`` are those of the delta method for all of them, in each arm."""
        values = np.full(len(context.weight), np.nan)
        is_treated = (
            np.zeros(len(rows), dtype=bool) if context.randomized is None else context.randomized[rows] > 0
        )
        for arm in (rows[is_treated], rows[~is_treated]):
            weight = context.weight[arm]
            own = Ratios(*(each[:, arm] * weight for each in ratios))
            values[arm] = own.values().sum() + own.terms() / np.where(weight > 0, weight, 1.0)
        return cls(values, ratios=ratios, of_totals=of_totals)

    def inflation(self, rows: np.ndarray) -> float:
        """The factor by which the standard error of a mean of these rows exceeds what their numbers show."""
        return 1.0

    def doubts(self, rows: np.ndarray) -> list[str]:
        """Reasons why a claim that these rows tested cannot be certified."""
        return []


class Learned(NamedTuple):
    """For every row of a study, the number that scorers fit if it is revealed, and any further weight."""

    values: np.ndarray
    weight: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray, weight: np.ndarray, rows: np.ndarray) -> "Learned":
        """Of these ``rows`` alone. Those with no weight borrow the others' values, and so change no scale."""
        counted = rows[weight[rows] > 0]
        shown = np.full(len(values), np.nan)
        shown[rows] = np.resize(values[counted], len(rows))
        shown[counted] = values[counted]
        return cls(shown, weight / weight[rows].mean() if len(counted) else None)


def refuse_other_questions(given: Arguments, part: str) -> None:
    """Refuse what cannot go with an outcome of ratios, as it needs one tested number a row."""
    refuse_beside(
        given,
        part,
        event="Use a 0/1 outcome if no row is censored.",
        cap="Cap the column itself.",
        choose_arm="Compare one treated arm with control.",
        guardrails="Test each outcome by itself, and divide alpha.",
    )
    propensity = given.options["propensity"]
    obstacles = {
        "a relative effect. Leave scale out, for a difference": given.options["scale"] != "difference",
        "adjust=, which would lower no noise here. Leave it out": given.adjusting.shape[1],
        "missing_outcome='worst'. Fill the gaps in the column itself": "imputed_rows" in given.options,
        "an estimated propensity. It needs a randomized trial, or one arm": isinstance(propensity, Estimator)
        or (isinstance(propensity, str) and propensity == "estimate"),
    }
    refuse_all(f"{part} cannot be combined with {why}." for why, is_so in obstacles.items() if is_so)
