"""True outcomes for a random part of the rows, and a cheap proxy for all (docs/proofs.md, "A proxy")."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.stats import rankdata

from chisel_torch.columns.values import CATEGORY, NUMBER
from chisel_torch.designs.columns import as_numbers, refuse
from chisel_torch.designs.context import Arguments, Context
from chisel_torch.designs.outcomes.base import Estimated, Learned, Outcome, refuse_other_questions
from chisel_torch.errors import InputError
from chisel_torch.statistics.balance import difference_p_value
from chisel_torch.statistics.base import Ratios
from chisel_torch.statistics.outcomes import is_binary

#: A test needs so many true outcomes.
_FEWEST_LABELS = 30
#: Scorers learn from the proxy once the revealed labels follow it by so many standard errors.
_CLEARLY_RELATED = 3.0
#: The share of studies that may be refused although their labels were drawn at random.
_FALSE_ALARMS = 0.002
#: A category is compared with the others if it should have so many labels.
_LABELS_IN_A_CATEGORY = 10
#: Enough rows to see any choice of labels that would matter.
_CHECKED_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Proxied(Outcome):
    """The claim is about the true outcome, which ``y`` holds where ``is_labelled``. Elsewhere it is 0.

    Attributes:
        chance: each row's of being drawn for a label, or None if all had the same.
    """

    proxy: np.ndarray
    is_labelled: np.ndarray
    chance: np.ndarray | None

    arguments: ClassVar[dict[str, str]] = {"proxy": "proxy", "label_chance": "chance of a label"}
    truncates = False
    name = "proxy"
    remedy_for_skew = "It needs more true labels."

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        if "proxy" not in given.columns:
            if "label_chance" in given.columns:
                raise InputError("label_chance goes with a proxy. Give proxy= (--proxy), or leave it out.")
            return None
        refuse_other_questions(given, "A proxy")
        column = given.columns["proxy"]
        proxy = as_numbers(column, "Recode it as numbers that rise or fall with the outcome.")
        remedy = "Every row needs one. Where the judge gave no answer, fill in any fixed value."
        refuse(column, ~np.isfinite(proxy), "is missing or infinite", remedy)
        is_labelled = ~np.isnan(given.y)
        if is_labelled.sum() < _FEWEST_LABELS:
            raise InputError(
                f"Only {is_labelled.sum()} rows have a true outcome, and a test needs {_FEWEST_LABELS}. Draw "
                "more rows at random, and label them."
            )
        chance = None
        if (column := given.columns.get("label_chance")) is not None:
            chance = as_numbers(column)
            remedy = "A row that could not be drawn is of another population. Leave it out with where=."
            refuse(column, ~((chance > 0) & (chance <= 1)), "is not above 0 and up to 1", remedy)
        return cls(np.nan_to_num(given.y), proxy, is_labelled, chance)

    def estimated(self, rows: np.ndarray, context: Context) -> Estimated:
        """The mean of the calibrated proxy, plus the mean of its errors among the labelled rows."""
        stands_for = self.is_labelled / (1.0 if self.chance is None else self.chance)
        labelled = rows[self.is_labelled[rows]]
        calibrated = _slope(self.proxy[labelled], self.y[labelled]) * self.proxy
        numerators = np.array([calibrated, stands_for * (self.y - calibrated)])
        denominators = np.array([np.ones(len(self.y)), stands_for])
        return Estimated.of_ratios(Ratios(numerators, denominators), rows, context, of_totals=False)

    def learned(self, rows: np.ndarray) -> Learned:
        """With no label, the outcome that would give the row's proxy on average. It counts for less."""
        labelled = rows[self.is_labelled[rows]]
        y = self.y[labelled]
        proxy = self.proxy[labelled]
        explained = _slope(proxy, y) * _slope(y, proxy)
        if explained * len(labelled) < _CLEARLY_RELATED**2:
            return Learned.of(self.y, 1.0 * self.is_labelled, rows)
        guessed = y.mean() + (self.proxy - proxy.mean()) / _slope(y, proxy)
        values = np.where(self.is_labelled, self.y, guessed)
        return Learned.of(values, np.where(self.is_labelled, 1.0, explained), rows)

    def limits(self) -> tuple[float, float]:
        return (0.0, 1.0) if is_binary(self.y) else (-math.inf, math.inf)

    def doubts(self, context: Context) -> Iterator[str]:
        if self.chance is not None or self.is_labelled.all():
            return
        rows = np.random.default_rng(0).permutation(len(self.y))[:_CHECKED_ROWS]
        unit = rows if context.cluster is None else context.cluster[rows]
        is_labelled = 1.0 * self.is_labelled[rows]
        tests = []
        for name, values in self._measures(context, rows):
            known = ~np.isnan(values)
            one_cell = np.zeros(known.sum(), dtype=int)
            if known.any():
                tests.append(
                    (difference_p_value(values[known], is_labelled[known], one_cell, unit[known]), name)
                )
        least, name = min(tests)
        if least * len(tests) < _FALSE_ALARMS:
            yield (
                f"Which rows have a true outcome follows {name}, so they are no simple random draw, and do "
                "not show how the proxy errs on the others. Give each row's chance of being drawn as "
                "label_chance= (--label-chance), or label rows at random."
            )

    def _measures(self, context: Context, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """What the labelled rows must share with the others, with the name of its column."""
        covariates = context.covariates
        columns = {"the proxy": (NUMBER, self.proxy[rows])}
        columns |= {repr(name): each for name, each in covariates.unused_values(rows).items()}
        fewest = _LABELS_IN_A_CATEGORY / self.is_labelled.mean()
        for name, values in covariates.values(rows).items():
            columns[f"the covariate {name!r}"] = covariates.kinds[name], values
            if fewest <= np.isnan(values).sum() <= len(rows) - fewest:
                yield f"the gaps in {name!r}", 1.0 * np.isnan(values)
        for name, (kind, values) in columns.items():
            levels, sizes = np.unique(values[~np.isnan(values)], return_counts=True)
            if kind == CATEGORY:
                is_common = (sizes >= fewest) & (sizes <= sizes.sum() - fewest)
                yield from (
                    (name, np.where(np.isnan(values), np.nan, values == each)) for each in levels[is_common]
                )
            else:
                # A choice of the doubtful cases favours the middle.
                place = rankdata(values, nan_policy="omit") / (sizes.sum() + 1) - 0.5
                yield from ((name, each) for each in (place, np.abs(place)))

    def labelled(self, name: str) -> str:
        return f"{name}, known for {self.is_labelled.sum():,} rows"

    def recorded(self) -> dict[str, np.ndarray]:
        return {"outcome": np.where(self.is_labelled, self.y, np.nan), "proxy": self.proxy}

    def facts(self, context: Context) -> dict[str, Any]:
        return {"labelled": int(self.is_labelled.sum())}

    def revealed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"proxy": self.proxy[rows], "labelled": 1.0 * self.is_labelled[rows]}


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    """That of least squares, or 0 where ``x`` does not vary."""
    return float(np.cov(x, y)[0, 1] / x.var(ddof=1)) if len(x) and np.ptp(x) else 0.0
