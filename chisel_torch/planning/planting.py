"""New trials like a pilot's untreated rows, with an effect planted in a subgroup."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.batches import take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.statistics.outcomes import FOLDS, cross_fitted_slopes, is_binary

#: Fewer untreated rows tell too little of the outcome's spread.
_FEWEST_ROWS = 50
#: A subgroup is drawn again unless its share is within this factor of the one that was asked for.
_NEAR = 1.25
_TRIES = 200
#: The most that a planted effect on a 0/1 outcome may lose, as no risk can pass 0 or 1.
_MOST_LOST = 0.2


@dataclass(frozen=True)
class Question:
    """The arguments of ``plan`` that say what is planted and asked."""

    effect: float
    share: float
    cutoff: float
    sign: float
    propensity: float
    relative: bool


@dataclass(frozen=True)
class Pilot:
    """Untreated rows, with their outcome taken apart so that a row can be drawn many times.

    A repeated row that kept its outcome would be predicted without error, and so overstate the power.

    Attributes:
        z: the covariates as standardized numbers.
        baseline: the outcome as a sparse regression predicts it.
        noise: what such a regression on the other folds leaves of each outcome; None for one of 0 and 1.
    """

    x: Any
    adjusting: pd.DataFrame
    z: np.ndarray
    baseline: np.ndarray
    noise: np.ndarray | None

    @classmethod
    def of(cls, study: Study, relative: bool) -> "Pilot":
        design = study.design
        unplanned = [design.units, design.strata, design.weights, design.guardrails]
        names = [part.name for part in unplanned if any(each is not None for each in part.digest().values())]
        if study.follow_up is not None:
            names.append("time to an event")
        elif design.outcome.known() is None:
            names.append(design.outcome.name)
        if design.assignment.is_observational:
            names.append(design.assignment.name)
        if names:
            raise InputError(
                f"A plan takes no {' or '.join(names)}. Leave that out, for a plan of a plain trial."
            )
        if not study.schema.is_table:
            raise InputError("A plan needs a table. For texts or images, pass scorers.encode(study).")
        rows = np.arange(len(study)) if study.treatment is None else np.flatnonzero(study.treatment == 0)
        y = study.y[rows]
        if len(rows) < _FEWEST_ROWS or not np.ptp(y):
            raise InputError(f"A plan needs {_FEWEST_ROWS} or more untreated rows whose outcomes differ.")
        fold = np.arange(len(rows)) % FOLDS
        predictors = study.context().covariates.standardized(rows)
        predictors = predictors - predictors.mean(axis=0)
        by_fold = y.mean() + predictors @ cross_fitted_slopes(predictors, y, np.ones(len(y)), fold)
        baseline = by_fold.mean(axis=1)
        held_out = by_fold[np.arange(len(y)), fold]
        x = take(study.x, rows)
        adjusting = design.adjustment.columns.take(rows) if design.adjustment.adjusts else pd.DataFrame()
        z = Tabulator.fit(x, study.schema)(x)
        if is_binary(y):
            return cls(x, adjusting, z, baseline.clip(y.mean() / 10, 1 - (1 - y.mean()) / 10), None)
        if relative:  # The noise multiplies, so that no outcome turns negative.
            floor = y.mean() / 2
            return cls(x, adjusting, z, baseline.clip(floor), y / held_out.clip(floor))
        return cls(x, adjusting, z, baseline, y - held_out)

    def spread(self, relative: bool) -> float:
        """The standard deviation of the noise, in the units of the effect."""
        if self.noise is not None:
            return float(self.noise.std())
        mean = float(self.baseline.mean())
        return float(np.sqrt(mean * (1 - mean))) / (mean if relative else 1.0)

    def trial(self, n: int, question: Question, rng: np.random.Generator) -> Study:
        """``n`` new rows. The effect is at the cutoff outside a subgroup that is drawn for this trial."""
        inside = self._subgroup(question.share, rng)
        lead = question.sign * question.effect * question.share / inside.mean()
        rows = rng.integers(len(inside), size=n)
        arm = (rng.random(n) < question.propensity).astype(int)
        effect = arm * (question.cutoff + lead * inside[rows])
        baseline = self.baseline[rows]
        mean = baseline * (1 + effect) if question.relative else baseline + effect
        if self.noise is None:
            if np.abs(mean - mean.clip(0, 1)).sum() > _MOST_LOST * np.abs(mean - baseline).sum():
                raise InputError("That effect would take risks past 0 or 1. Two points of a rate are 0.02.")
            y = 1.0 * (rng.random(n) < mean)
        else:
            noise = rng.choice(self.noise, n)
            y = mean.clip(0) * noise if question.relative else mean + noise
        x = take(self.x, rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChiselWarning)  # The pilot's own study has given them.
            return Study(
                x.reset_index(drop=True) if isinstance(x, pd.DataFrame) else x,
                y,
                arm,
                question.propensity,
                cluster=False,  # The pilot's rows are drawn again, each with a new outcome.
                scale="relative" if question.relative else "difference",
                adjust=self.adjusting.take(rows).reset_index(drop=True) if len(self.adjusting) else (),
            )

    def _subgroup(self, share: float, rng: np.random.Generator) -> np.ndarray:
        """By one condition, two joined by "and", or an index of a few columns, with about this share."""
        best = None
        for _ in range(_TRIES):
            columns = rng.permutation(self.z.shape[1])[:4]
            values = self.z[:, columns] * rng.choice([-1, 1], len(columns))
            form = rng.integers(3)
            score = values.sum(axis=1) if form == 2 else values[:, 0]
            among = (
                values[:, -1] >= np.quantile(values[:, -1], 1 - share**0.5) if form == 1 else score < np.inf
            )
            inside = among & (score >= np.quantile(score[among], max(1 - share / among.mean(), 0)))
            miss = abs(np.log(inside.mean() / share))
            if miss <= np.log(_NEAR):
                return inside
            best = inside.mean() if best is None or miss < abs(np.log(best / share)) else best
        raise InputError(
            f"The covariates mark out no subgroup of {share:.0%} of the rows. The nearest has {best:.0%}. "
            "Give such a share, or more covariates."
        )
