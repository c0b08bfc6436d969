"""The one place that reads masked outcomes. Until the run is finished, it gives out one bit a test."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.covariates import take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import BudgetError, ChiselWarning, InputError, ProtocolError
from chisel_torch.results.region import Cut
from chisel_torch.statistics import outcomes
from chisel_torch.statistics.base import Sample, SequentialTest, Verdict
from chisel_torch.statistics.closed import MAX_REGIONS, closed_test
from chisel_torch.statistics.intervals import Estimand
from chisel_torch.statistics.ledger import Ledger
from chisel_torch.statistics.normal import skewness
from chisel_torch.storage.records import stored

_NAMED_OUTCOMES = ("model", "intercept", "ipw")
_SKEW_ROWS = 20_000


@stored("claim")
@dataclass(frozen=True)
class Claim:
    """A region put to a test, after ``step`` reveals. A nominated one has no verdict until the end."""

    step: int
    cuts: tuple[Cut, ...]
    level: float
    verdict: Verdict | None = None


@stored("examination")
@dataclass
class Record:
    """All that the examiner remembers, and so all that a checkpoint needs of it.

    Attributes:
        offset: per row, what an outcome model says to subtract from the outcome.
        gain: per unit, the tested outcome, fixed from the first test on.
        first_truncating: the first test whose outcome is the present one, and so lends its truncation.
        lender: the hidden verdict of a sole nominated region, while tests use the same outcome as it did.
    """

    ledger: Ledger
    offset: np.ndarray | None = None
    gain: np.ndarray | None = None
    tests: list[Claim] = field(default_factory=list)
    first_truncating: int = 0
    nominated: list[Claim] = field(default_factory=list)
    nominated_gain: np.ndarray | None = None
    lender: Verdict | None = None
    intervals: list[dict[str, Any]] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)


class Examiner:
    def __init__(
        self,
        study: Study,
        mask: Mask,
        test: SequentialTest,
        outcome: Any,
        question: tuple[float, float, float],
        seed: int,
    ) -> None:
        if not (outcome in _NAMED_OUTCOMES if isinstance(outcome, str) else hasattr(outcome, "fit")):
            raise InputError(
                f"outcome is one of {_NAMED_OUTCOMES} or a scikit-learn estimator, not {outcome!r}."
            )
        if not isinstance(outcome, str) and not study.schema.is_table:
            raise InputError(
                "An estimator of the outcome needs a table. Encode the study, or use outcome='model'."
            )
        self._study, self._mask, self.test, self._outcome, self._seed = study, mask, test, outcome, seed
        self._cutoff, self._sign, alpha = question
        self.record = Record(Ledger(alpha))
        self._skew_at = (-1, 0.0)

    @property
    def takes_model(self) -> bool:
        return self._study.treatment is not None and not self.test.exact and self._outcome == "model"

    def adjust(self, rows: np.ndarray, arms: np.ndarray) -> None:
        """Test the residuals of these predictions from now on. Earlier tests then lend no truncation."""
        record = self.record
        assert self._study.propensity is not None
        record.offset = np.zeros(len(self._study))
        record.offset[rows] = outcomes.offset(arms[:, 0], arms[:, 1], self._study.propensity[rows])
        record.gain, record.lender, record.first_truncating = None, None, len(record.tests)
        record.ledger.close_sequence()

    def min_rows(self) -> int:
        """A cut down to the minimum stays testable, even if what it reveals raises the minimum."""
        fewest = self.test.min_rows(self._skew(), len(self._mask.step))
        if fewest > self._mask.n_masked:
            fewest = min(fewest, self.test.min_rows(self._skew(steps_back=1), len(self._mask.step)))
        return fewest

    def examine(self, level: float, cuts: tuple[Cut, ...]) -> Claim:
        """Test the masked units, but record nothing yet. The claim's level is the one to charge."""
        record = self.record
        record.ledger.check(level)
        self._admit(level)
        earlier = [claim.verdict for claim in record.tests[record.first_truncating :] if claim.verdict]
        used, lender = level, record.lender
        if lender is not None and lender.rejected:
            # A rejection lends no truncation, and leaves only its own share of alpha (docs/guarantee.md).
            share = record.nominated[0].level
            used *= min(1.0, share / -math.log1p(share - record.ledger.alpha))
        elif lender is not None:
            earlier.insert(0, lender)
        uniform = stream(self._seed, "test", len(record.tests)).random() if self.test.exact else 0.0
        if record.gain is None:
            record.gain = self._gain()
        verdict = self.test.decide(self._sample(record.gain, self._mask.masked()), used, earlier, uniform)
        return Claim(len(self._mask.cuts), cuts, verdict.alpha if lender is None else level, verdict)

    def nominate(self, level: float, cuts: tuple[Cut, ...]) -> None:
        record = self.record
        if record.tests:
            raise ProtocolError("Regions must be nominated before the first test.")
        if len(record.nominated) == MAX_REGIONS or level == 0:
            raise BudgetError(f"Up to {MAX_REGIONS} regions can be nominated, each with a level above 0.")
        record.ledger.check(level, sequential=False)
        self._admit(level)
        record.ledger.charge(level)
        record.nominated.append(Claim(len(self._mask.cuts), cuts, level))
        record.lender = None
        if record.nominated_gain is None:
            record.gain = record.nominated_gain = self._gain()
            record.lender = self._closed_verdicts()[0]

    def estimate(self, estimand: Estimand, level: float, simultaneous: bool) -> None:
        if not 0 < level < 1:
            raise BudgetError(f"An interval's level must lie between 0 and 1, not {level}.")
        if simultaneous:
            self.record.ledger.charge(level)
        gain = self._gain() if self.record.gain is None else self.record.gain
        values = estimand(self._sample(gain, self._mask.masked()), level)
        row = {
            "step": len(self._mask.cuts),
            "n": self._mask.n_masked,
            "alpha": level,
            "simultaneous": simultaneous,
        }
        self.record.intervals.append(
            row | dict(zip(("estimate", "lower", "upper"), map(float, values), strict=True))
        )

    def all_claims(self) -> list[Claim]:
        """Every claim with its verdict, in the order of the path. Only for a finished run."""
        pairs = zip(self.record.nominated, self._closed_verdicts(), strict=True)
        return [*(replace(claim, verdict=verdict) for claim, verdict in pairs), *self.record.tests]

    def _closed_verdicts(self) -> list[Verdict]:
        claims, gain, step = self.record.nominated, self.record.nominated_gain, self._mask.step
        if gain is None:
            return []
        samples = [self._sample(gain, np.flatnonzero((step < 0) | (step >= claim.step))) for claim in claims]
        totals = np.cumsum([claim.level for claim in claims]).tolist()
        uniforms = stream(self._seed, "closed test").random(len(claims)).tolist()
        return closed_test(self.test, samples, totals, uniforms)

    def loss(self, claim: Claim) -> float:
        """The estimated total gain of what was cut between the first nomination and this claim."""
        step, gain = self._mask.step, self.record.nominated_gain
        if gain is None:
            return 0.0
        gone = (step >= self.record.nominated[0].step) & (step < claim.step)
        # Each unit that a step cut stands for an equal part of the share that the step took away.
        lost = -np.diff(self._mask.shares())
        return float(gain[gone] @ (lost[step[gone]] / np.bincount(step[gone])[step[gone]]))

    def _admit(self, level: float) -> None:
        n, fewest, lowest = (
            self._mask.n_masked,
            self.min_rows(),
            self.test.min_alpha(self.record.ledger.alpha),
        )
        if n < fewest:
            raise BudgetError(
                f"The {self.test.name} test needs at least {fewest} masked rows, and {n} are left."
            )
        if level < lowest * (1 - 1e-9):
            raise BudgetError(
                f"The {self.test.name} test needs a level of at least {lowest:.5f}, not {level:g}."
            )
        if not self.record.cautions and (caution := self.test.caution(self._skew(), fewest)):
            self.record.cautions.append(caution)
            warnings.warn(caution, ChiselWarning, stacklevel=4)

    def _skew(self, steps_back: int = 0) -> float:
        """The skewness of the gains of revealed units."""
        study, mask = self._study, self._mask
        rows = mask.log[1 : min(mask.log[0], _SKEW_ROWS) + 1]
        if steps_back:
            rows = rows[mask.per_row(mask.step)[rows] < len(mask.cuts) - steps_back]
        if self.test.exact or not len(rows):
            return 0.0
        if self._skew_at[0] != len(rows):
            values = study.y[rows]
            if study.treatment is not None and study.propensity is not None:
                arm = study.treatment[rows].astype(int)
                means = np.bincount(arm, values, 2) / np.maximum(np.bincount(arm, minlength=2), 1)
                values = outcomes.ipw(values - means[arm], arm, study.propensity[rows])
            if study.cluster is not None:
                sizes = np.bincount(study.cluster[rows])
                values = np.bincount(study.cluster[rows], values)[sizes > 0] / sizes[sizes > 0]
            self._skew_at = (len(rows), skewness(self._sign * values))
        return self._skew_at[1]

    def _gain(self) -> np.ndarray:
        """The tested outcome of each masked unit, less the cutoff."""
        study, mask, units = self._study, self._mask, self._mask.masked()
        rows = mask.rows_of(units)
        values = study.y[rows]
        if study.treatment is not None and study.propensity is not None:
            arm, chance = study.treatment[rows], study.propensity[rows]
            rng = stream(self._seed, "folds")
            fold = mask.per_row(rng.permutation(len(mask.step)) % outcomes.FOLDS)[rows]
            if not isinstance(self._outcome, str):
                x = take(study.x, rows)
                x = Tabulator.fit(x, study.schema).dense(x)
                arms = outcomes.cross_fitted_arms(self._outcome, x, values, arm, fold, draw_seed(rng))
                values = values - outcomes.offset(arms[:, 0], arms[:, 1], chance)
            elif self._outcome != "ipw":
                values = values - (0.0 if self.record.offset is None else self.record.offset[rows])
                values = values - outcomes.cross_fitted_centre(values, arm, chance, fold)
            values = outcomes.ipw(values, arm, chance)
        gain = np.full(len(mask.step), math.nan)
        gain[units] = self._sign * (mask.per_unit(values, units) - self._cutoff)
        return gain

    def _sample(self, gain: np.ndarray, units: np.ndarray) -> Sample:
        study, mask = self._study, self._mask
        rows = mask.rows_of(units)
        arm = chance = None
        if study.treatment is not None and study.propensity is not None:
            arm, chance = (mask.per_unit(part[rows], units) for part in (study.treatment, study.propensity))
            if mask.cluster is not None and (arm % 1).any():
                arm = chance = None
        return Sample(gain[units], mask.per_unit(study.y[rows], units), arm, chance, self._cutoff, self._sign)

    def arm_of(self, arm: int) -> np.ndarray:
        """Which units are in an arm, for a reveal aimed at it."""
        if not self.test.conditions_on_arms or self._study.treatment is None:
            raise ProtocolError(
                f"The {self.test.name} test does not condition on the arms, so revealing one arm would bias "
                "it. Use test='pairs' or test='hypergeometric'."
            )
        if arm not in (0, 1):
            raise InputError(f"The arm is 1 for treated or 0 for control, not {arm!r}.")
        return self._study.treatment == arm
