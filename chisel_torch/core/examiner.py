"""Tests the masked units. Until the run is finished, it gives out one bit a test."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.randomness import stream
from chisel_torch.core.tested import TestedOutcome
from chisel_torch.data.study import Study
from chisel_torch.errors import BudgetError, ChiselWarning, InputError, ProtocolError
from chisel_torch.results.region import Cut
from chisel_torch.results.scores import Score
from chisel_torch.statistics import outcomes
from chisel_torch.statistics.base import Sample, SequentialTest, Verdict
from chisel_torch.statistics.closed import MAX_REGIONS, closed_test
from chisel_torch.statistics.discrete import HypergeometricTest
from chisel_torch.statistics.intervals import Estimand
from chisel_torch.statistics.ledger import Ledger
from chisel_torch.statistics.normal import RobustTest
from chisel_torch.storage.records import stored

#: The first so many revealed rows show the skew.
_SKEW_ROWS = 20_000
#: A trial trades its exact test for an adjusted one only with so many rows expected in each cell of its
#: table, and covariates that predict this share of the outcome's variance. Less gains under 0.03 in power.
_COMMON_EVENTS, _WORTH_ADJUSTING = 25, 0.08
#: With more of a region's rows all but sure to be censored, its outcome is a model's guess.
_MOST_UNFOLLOWED = 0.25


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
        adjusted: whether the robust test stands in for the exact one, to gain from covariates.
        arm_score, chosen: the frozen rule for the arms, and the arm that it gives each row.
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
    adjusted: bool = False
    arm_score: Score | None = None
    chosen: np.ndarray | None = None


class Examiner:
    def __init__(
        self, study: Study, mask: Mask, tested: TestedOutcome, test: SequentialTest, alpha: float, seed: int
    ) -> None:
        self._study, self._mask, self._seed = study, mask, seed
        self.tested, self.chosen, self.record = tested, test, Record(Ledger(alpha))
        self._skew_at = (-1, 0.0)

    @property
    def test(self) -> SequentialTest:
        return RobustTest() if self.record.adjusted else self.chosen

    def consider_adjusting(self) -> None:
        """Choose between a binary trial's exact test and the robust one, blind to the arms."""
        study = self._study
        if (
            isinstance(self.chosen, HypergeometricTest)
            and self.tested.kind == "model"
            and study.schema.is_table
        ):
            assert study.propensity is not None
            rarest = len(study) * math.prod(
                min(each, 1 - each) for each in (self.tested.y.mean(), study.propensity[0])
            )
            self.record.adjusted = bool(
                rarest >= _COMMON_EVENTS and self.tested.explained() >= _WORTH_ADJUSTING
            )

    @property
    def takes_model(self) -> bool:
        return self._study.treatment is not None and not self.test.exact and self.tested.kind == "model"

    def adjust(self, rows: np.ndarray, arms: np.ndarray) -> None:
        """Test the residuals of these predictions from now on. Earlier tests then lend no truncation."""
        self._require_arms()
        self.record.offset = self.tested.offset(rows, arms)
        self._start_a_new_sequence()

    def resume(self, record: Record) -> None:
        self.record, self._skew_at = record, (-1, 0.0)
        if record.chosen is not None:
            self.tested.chosen = record.chosen

    def choose_arms(self, score: Score, chosen: np.ndarray) -> None:
        self.resume(replace(self.record, arm_score=score, chosen=chosen))

    def _require_arms(self) -> None:
        if self._study.choice is not None and self.record.chosen is None:
            raise ProtocolError(
                "With choose_arm, each row's arm must be fixed before anything is tested or adjusted. Reveal "
                "some rows, fit a model, and call choose_arms(model.arm_score())."
            )

    def _start_a_new_sequence(self) -> None:
        record = self.record
        record.gain, record.lender, record.first_truncating = None, None, len(record.tests)
        record.ledger.close_sequence()

    def min_rows(self) -> int:
        """A cut down to the minimum stays testable, even if what it reveals raises the minimum."""
        fewest = self._rows_needed(self._skew())
        if fewest > self._mask.n_masked:
            fewest = min(fewest, self._rows_needed(self._skew(steps_back=1)))
        return fewest

    def _rows_needed(self, skew: float) -> int:
        """The test's minimum is of effective rows. The skewness is of weighted gains already."""
        counted, effective = self.tested.counted, self.tested.effective
        n = round(len(self._mask.step) * counted)
        even = self.test.min_rows(0.0, n) / effective if effective < 1 else 0
        return math.ceil(max(self.test.min_rows(skew, n), even) / counted)

    def examine(self, level: float, cuts: tuple[Cut, ...]) -> Claim:
        """Test the masked units, but record nothing yet. The claim's level is the one to charge."""
        record = self.record
        record.ledger.check(level)
        self._admit(level)
        if record.gain is None:
            record.gain = self._gain()
        used, lender = level, record.lender
        if lender is not None and lender.rejected:
            # It lends no truncation, and leaves the half of its share that its bound does not use.
            share = record.nominated[0].level
            used *= min(1.0, share / 2 / -math.log1p(share - record.ledger.alpha))
        verdict = self.test.decide(*self._arguments(len(record.tests), len(self._mask.cuts), used))
        return Claim(len(self._mask.cuts), cuts, verdict.alpha if lender is None else level, verdict)

    def _arguments(self, count: int, step: int, level: float) -> tuple[Sample, float, list[Verdict], float]:
        """What the test gets after ``count`` others, and ``step`` reveals."""
        record = self.record
        assert record.gain is not None
        earlier = [
            (claim.step, claim.verdict)
            for claim in record.tests[record.first_truncating : count]
            if claim.verdict
        ]
        if record.lender is not None and not record.lender.rejected:
            earlier.insert(0, (record.nominated[0].step, record.lender))
        sample = self.tested.sample(record.gain, step, [at for at, _ in earlier])
        uniform = stream(self._seed, "test", count).random() if self.test.exact else 0.0
        return sample, level, [verdict for _, verdict in earlier], uniform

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
        self._require_arms()
        if simultaneous:
            self.record.ledger.charge(level)
        gain = self._gain() if self.record.gain is None else self.record.gain
        values = estimand(self.tested.sample(gain, len(self._mask.cuts)), level)
        row = {
            "step": len(self._mask.cuts),
            "n": self._mask.n_masked,
            "alpha": level,
            "simultaneous": simultaneous,
        }
        self.record.intervals.append(
            row | dict(zip(("estimate", "lower", "upper"), map(float, values), strict=True))
        )

    def all_claims(self) -> list[tuple[Claim, float]]:
        """Each claim with its verdict and its bound, in the order of the path. Only for a finished run."""
        record, claims = self.record, []
        for place, verdict in enumerate(self._closed_verdicts()):
            bound = self._nominated_bound(place) if verdict.rejected else math.nan
            claims.append((replace(record.nominated[place], verdict=verdict), bound))
        for count, claim in enumerate(record.tests):
            bound = math.nan
            if claim.verdict and claim.verdict.rejected:
                bound = self.test.bound(*self._arguments(count, claim.step, claim.verdict.alpha))
            claims.append((claim, bound))
        return claims

    def _nominated_bound(self, place: int) -> float:
        """From the region's test alone. The first gives half its share to later tests, if any can follow."""
        record, claim = self.record, self.record.nominated[place]
        assert record.nominated_gain is not None
        level = claim.level / (2 if not place and claim.level < record.ledger.alpha else 1)
        sample, uniform = self.tested.sample(record.nominated_gain, claim.step), self._uniforms()[place]
        if not self.test.decide(sample, level, [], uniform).rejected:
            return self.tested.cutoff
        return self.test.bound(sample, level, [], uniform)

    def _uniforms(self) -> list[float]:
        return stream(self._seed, "closed test").random(len(self.record.nominated)).tolist()

    def _closed_verdicts(self) -> list[Verdict]:
        claims, gain = self.record.nominated, self.record.nominated_gain
        if gain is None:
            return []
        steps = [claim.step for claim in claims]
        samples = [self.tested.sample(gain, step, steps[:place]) for place, step in enumerate(steps)]
        return closed_test(
            self.test, samples, np.cumsum([claim.level for claim in claims]).tolist(), self._uniforms()
        )

    def loss(self, claim: Claim) -> float:
        """The estimated total gain of what was cut between the first nomination and this claim."""
        study, step, gain = self._study, self._mask.step, self.record.nominated_gain
        if gain is None:
            return 0.0
        if getattr(
            self.test, "ratio", False
        ):  # The gain is the treated risk less the cutoff times the other.
            assert study.treatment is not None
            weighted = outcomes.ipw(self.tested.y, study.treatment, study.propensity)
            gain = self.tested.sign * weighted * np.where(study.treatment == 1, 1.0, self.tested.cutoff)
        gone = (step >= self.record.nominated[0].step) & (step < claim.step)
        # Each unit that a step cut stands for its part of the share that the step took away.
        lost, weight = -np.diff(self._mask.shares(study.weights)), self.tested.weights(np.flatnonzero(gone))
        weight = np.ones(gone.sum()) if weight is None else weight
        parts = weight / np.bincount(step[gone], weight).clip(1e-300)[step[gone]]
        return float(gain[gone] @ (lost[step[gone]] * parts))

    def standard_error(self) -> float:
        """That of an estimate from all units, by the outcome last tested. Only for a finished run."""
        record = self.record
        claims = record.tests[record.first_truncating :]
        if record.gain is not None and claims and not self.test.exact:
            sample = self.tested.sample(record.gain, claims[0].step)
            if sample.effective > 1:
                sums, share = (
                    sample.sums(sample.centred()),
                    len(self._mask.masked_at(claims[0].step)) / len(self._mask.step),
                )
                return abs(sample.unscale(math.sqrt(sums @ sums * share) / len(sample)) - sample.cutoff)
        return self.tested.plain_error()

    def doubts(self, certified: list[Claim]) -> list[str]:
        """Why the approximation may fail. At the end all rows are read, and may show a new tail."""
        if certified and not self.test.exact:
            fewest = min(claim.verdict.n for claim in certified if claim.verdict)
            # The minimum came from the skew of fewer rows, so only missing it by half counts.
            skew = self.tested.skew(np.arange(len(self._study)), self.tested.y)
            if self.test.caution(skew, 2 * fewest):
                self._caution(skew, fewest)
            if (share := max(self.tested.unfollowed(claim.step) for claim in certified)) > _MOST_UNFOLLOWED:
                self._warn(
                    f"In one arm, {share:.0%} of the subgroup had almost no chance of being followed to the "
                    "horizon, so their outcome is a model's guess. Choose an earlier horizon."
                )
        return self.record.cautions

    def _caution(self, skew: float, n: int) -> None:
        study = self._study
        if self.record.cautions or not (caution := self.test.caution(skew, n)):
            return
        binary = self.tested.completion.binary
        # The variance of a binary trial under the null is known, so its skew cannot hide any.
        if not (binary and study.treatment is not None and study.cluster is None and study.weights is None):
            remedy = "Use a capped, binary or log outcome, or more rows."
            remedy = "It needs more events." if binary or study.follow_up is not None else remedy
            self._warn(
                f"{caution} {remedy}" + " Trimming the weights helps too." * (study.weights is not None)
            )

    def _warn(self, caution: str) -> None:
        self.record.cautions.append(caution)
        warnings.warn(caution, ChiselWarning, stacklevel=6)

    def _admit(self, level: float) -> None:
        self._require_arms()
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
        self._caution(self._skew(), math.ceil(fewest * self.tested.counted))

    def _skew(self, steps_back: int = 0) -> float:
        """The skewness of the gains of revealed units."""
        mask = self._mask
        rows = mask.log[1 : min(mask.log[0], _SKEW_ROWS) + 1]
        if steps_back:
            rows = rows[mask.per_row(mask.step)[rows] < len(mask.cuts) - steps_back]
        if self.test.exact or not len(rows):
            return 0.0
        if self._skew_at[0] != len(rows):
            y = self.tested.completion.among(mask.log[1 : mask.log[0] + 1])
            self._skew_at = (len(rows), self.tested.skew(rows, y))
        return self._skew_at[1]

    def _gain(self) -> np.ndarray:
        return self.tested.gain(self.record.offset, plain=self.test.exact)

    def arm_of(self, arm: int) -> np.ndarray:
        """Which units are in an arm, for a reveal aimed at it."""
        if self.record.adjusted and not self.record.nominated:  # Only the exact test allows it.
            self.record.adjusted = False
            self._start_a_new_sequence()
        if not self.test.conditions_on_arms or self._study.treatment is None:
            raise ProtocolError(
                f"The {self.test.name} test does not condition on the arms, so revealing one arm would bias "
                "it. Use test='pairs' or test='hypergeometric'."
            )
        if arm not in (0, 1):
            raise InputError(f"The arm is 1 for treated or 0 for control, not {arm!r}.")
        return self._study.treatment == arm
