"""Tests the masked units. Until the run is finished, it gives out one bit a test."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chisel_torch.core.approximation import Approximation
from chisel_torch.core.mask import Mask
from chisel_torch.core.observational import confounding_doubts
from chisel_torch.core.question import Question
from chisel_torch.core.randomness import stream
from chisel_torch.core.record import Claim, Record
from chisel_torch.core.tested import TestedOutcome
from chisel_torch.errors import BudgetError, InputError, ProtocolError
from chisel_torch.results.region import Cut
from chisel_torch.results.scores import Score
from chisel_torch.statistics.base import Sample, SequentialTest, Verdict
from chisel_torch.statistics.closed import MAX_REGIONS, closed_test
from chisel_torch.statistics.discrete import HypergeometricTest
from chisel_torch.statistics.intervals import Estimand
from chisel_torch.statistics.ledger import Ledger
from chisel_torch.statistics.normal import RobustTest
from chisel_torch.statistics.variance import lacks_a_control_mean
from chisel_torch.statistics.weighting import TINY

#: A trial trades its exact test for an adjusted one only if each cell of its table expects so many rows.
_COMMON_EVENTS = 25
#: Its covariates must also predict this share of the outcome's variance. Less gains under 0.03 in power.
_WORTH_ADJUSTING = 0.08
_NO_CONTROL_MEAN = (
    "The control mean in this region cannot be told from 0, so an effect relative to it means little. Ask "
    "about the difference, or get more rows."
)


class TestInputs(NamedTuple):
    """The arguments of ``SequentialTest.decide`` and of its ``bound``."""

    sample: Sample
    level: float
    earlier: list[Verdict]
    uniform: float


class Judged(NamedTuple):
    """A claim once the run is over: its bound, or why it is not certified although it passed its test."""

    claim: Claim
    bound: float = math.nan
    doubts: tuple[str, ...] = ()

    @property
    def certified(self) -> bool:
        return self.claim.certified and not self.doubts


class Examiner:
    """Runs the tests, and keeps the ledger of alpha.

    Attributes:
        chosen: the test that was chosen for the design. ``test`` is the one in use.
    """

    def __init__(
        self,
        mask: Mask,
        tested: TestedOutcome,
        test: SequentialTest,
        question: Question,
        guardrails: Sequence[TestedOutcome] = (),
    ) -> None:
        self.tested = tested
        self.chosen = test
        self.record = Record(Ledger(question.alpha))
        self._mask = mask
        self._question = question
        self._assignment = tested.design.assignment
        self._approximation = Approximation(tested, mask)
        self._guardrails = {each: Approximation(each, mask) for each in guardrails}
        self._judged_tests: dict[int, Judged] = {}

    @property
    def test(self) -> SequentialTest:
        return RobustTest() if self.record.adjusted else self.chosen

    def consider_adjusting(self) -> None:
        """Choose between a binary trial's exact test and the robust one, blind to the arms."""
        nuisance = self.tested.nuisance
        if isinstance(self.chosen, HypergeometricTest) and nuisance.can_regress:
            y = self.tested.y
            propensity = self._assignment.stated_propensity(len(y))[0]
            rarest_cell = len(y) * math.prod(min(each, 1 - each) for each in (y.mean(), propensity))
            self.record.adjusted = bool(
                rarest_cell >= _COMMON_EVENTS and nuisance.explained() >= _WORTH_ADJUSTING
            )

    @property
    def takes_model(self) -> bool:
        """Whether the test has a use for a scorer's model of the outcome."""
        is_randomized = self._assignment.trial and not self._assignment.is_observational
        return is_randomized and self.test.asymptotic and self.tested.nuisance.kind == "model"

    def adjust(self, rows: np.ndarray, arms: np.ndarray) -> None:
        """Test the residuals of these predictions from now on. Earlier tests then truncate no later one."""
        self._require_arms()
        self.record.predicted = self.tested.predicted(rows, arms)
        self._start_a_new_sequence()

    def resume(self, record: Record) -> None:
        self.record = record
        self._approximation.forget()
        if record.chosen is not None:
            self.tested.chosen = record.chosen

    @property
    def needs_arms(self) -> bool:
        return bool(self._assignment.labels) and self.record.chosen is None

    def choose_arms(self, score: Score, chosen: np.ndarray) -> None:
        self.resume(replace(self.record, arm_score=score, chosen=chosen))

    def _require_arms(self) -> None:
        if self.needs_arms:
            raise ProtocolError(
                "With choose_arm, each row's arm must be fixed before anything is tested or adjusted. Reveal "
                "some rows, fit a model, and call choose_arms(model.arm_score())."
            )

    def in_arm(self, arm: int) -> np.ndarray:
        """Which units are in an arm, for a reveal aimed at it."""
        if self.record.adjusted and not self.record.nominated:  # Only the exact test allows it.
            self.record.adjusted = False
            self._start_a_new_sequence()
        if not self.test.conditions_on_arms or not self._assignment.trial:
            raise ProtocolError(
                f"The {self.test.name} test does not condition on the arms, so revealing one arm would bias "
                "it. Use test='pairs' or test='hypergeometric'."
            )
        if arm not in (0, 1):
            raise InputError(f"The arm is 1 for treated or 0 for control, not {arm!r}.")
        return np.asarray(self._assignment.treatment == arm)

    def _start_a_new_sequence(self) -> None:
        record = self.record
        record.gain = None
        record.hidden_verdict = None
        record.first_truncating = len(record.tests)
        record.ledger.close_sequence()

    def _gain(self) -> np.ndarray:
        return self.tested.gain(self.record.predicted, regress=self.test.asymptotic)

    def fixed_gain(self) -> np.ndarray:
        """The tested outcome, which stays as it is from now on."""
        if self.record.gain is None:
            self.record.gain = self._gain()
        return self.record.gain

    def units_of(self, claim: Claim) -> np.ndarray:
        """The units that a claim is tested on."""
        masked = self._mask.masked_at(claim.step)
        return masked[claim.members(len(masked))]

    def min_rows(self) -> int:
        return max(each.min_rows(self.test) for each in (self._approximation, *self._guardrails.values()))

    def sample(self, gain: np.ndarray, units: np.ndarray, earlier_steps: Sequence[int] = ()) -> Sample:
        """As ``TestedOutcome.sample``, with that of each guardrail."""
        return self._with_guardrails(self.tested.sample(gain, units, earlier_steps), units)

    def sample_of_a_family(self) -> tuple[Sample, np.ndarray]:
        """All units that the test of any region within the current one may read, and which those are."""
        units = self.tested.counted(self.tested.compared(self._mask.masked()))[0]
        return self._with_guardrails(self.tested.by_itself(self.fixed_gain(), units), units), units

    def _with_guardrails(self, sample: Sample, units: np.ndarray) -> Sample:
        if not self._guardrails:
            return sample
        record = self.record
        record.guardrail_gains = record.guardrail_gains or [
            each.gain(None, True) for each in self._guardrails
        ]
        gains = zip(self._guardrails, record.guardrail_gains, strict=True)
        return replace(sample, guardrails=tuple(each.sample(its_gain, units) for each, its_gain in gains))

    def admit(self, level: float) -> None:
        """Refuse a test of too few units, or at too low a level."""
        self._require_arms()
        name = self.test.name
        n = self._mask.n_hidden
        fewest = self.min_rows()
        lowest = self.test.min_alpha(self._question.alpha)
        if n < fewest:
            raise BudgetError(f"The {name} test needs at least {fewest} masked rows, and {n} are left.")
        if level < lowest * (1 - 1e-9):
            raise BudgetError(f"The {name} test needs a level of at least {lowest:.5f}, not {level:g}.")

    def examine(self, level: float, cuts: tuple[Cut, ...]) -> Claim:
        """Test the masked units, but record nothing yet. The claim's level is the one to charge."""
        record = self.record
        record.ledger.check(level)
        self.admit(level)
        self.fixed_gain()
        hidden = record.hidden_verdict
        used = level
        if hidden is not None and hidden.rejected:
            # It truncates nothing, and leaves the half of its share that its bound does not use.
            share = record.nominated[0].level
            used *= min(1.0, share / 2 / -math.log1p(share - record.ledger.alpha))
        step = self._mask.n_steps
        verdict = self._decided(self._inputs(len(record.tests), step, used))
        # The level that was used would give a hidden verdict away.
        return Claim(step, cuts, verdict.alpha if hidden is None else level, verdict)

    def _decided(self, inputs: TestInputs) -> Verdict:
        """The test's verdict. Where a few values make up the tail, one more like the worst raises its bar."""
        verdict = self.test.decide(*inputs)
        if not verdict.rejected:
            return verdict
        stress = self._approximation.stress(self.test, inputs.sample, self._mask.masked())
        if stress is None or (stressed := self.test.decide(*inputs._replace(sample=stress.sample))).rejected:
            return verdict
        self.record.cautions.append(stress.caution)
        critical = stressed.critical_value + verdict.estimate - stressed.estimate
        return replace(verdict, rejected=False, margin=stressed.margin, critical_value=critical)

    def _inputs(self, count: int, step: int, level: float) -> TestInputs:
        """What the test gets after ``count`` others, and ``step`` reveals."""
        record = self.record
        assert record.gain is not None
        earlier = record.tests[record.first_truncating : count]
        if record.hidden_verdict is not None and not record.hidden_verdict.rejected:
            earlier.insert(0, replace(record.nominated[0], verdict=record.hidden_verdict))
        sample = self.sample(record.gain, self._mask.masked_at(step), [claim.step for claim in earlier])
        uniform = 0.0 if self.test.asymptotic else stream(self._question.seed, "test", count).random()
        return TestInputs(sample, level, [claim.verdict for claim in earlier if claim.verdict], uniform)

    def nominate(self, level: float, cuts: tuple[Cut, ...]) -> None:
        record = self.record
        if record.tests:
            raise ProtocolError("Regions must be nominated before the first test.")
        if len(record.nominated) == MAX_REGIONS or level == 0:
            raise BudgetError(f"Up to {MAX_REGIONS} regions can be nominated, each with a level above 0.")
        record.ledger.check(level, sequential=False)
        self.admit(level)
        record.ledger.charge(level)
        record.nominated.append(Claim(self._mask.n_steps, cuts, level))
        record.hidden_verdict = None
        if record.nominated_gain is None:
            record.gain = record.nominated_gain = self._gain()
            record.hidden_verdict = self._closed_verdicts()[0]

    def estimate(self, estimand: Estimand, level: float, simultaneous: bool) -> None:
        """Record an interval for the masked units."""
        if not 0 < level < 1:
            raise BudgetError(f"An interval's level must lie between 0 and 1, not {level}.")
        self._require_arms()
        if simultaneous:
            self.record.ledger.charge(level)
        gain = self._gain() if self.record.gain is None else self.record.gain
        estimate, lower, upper = estimand(self.tested.sample(gain, self._mask.masked()), level)
        self.record.intervals.append(
            {
                "step": self._mask.n_steps,
                "n": self._mask.n_masked,
                "alpha": level,
                "simultaneous": simultaneous,
                "estimate": float(estimate),
                "lower": float(lower),
                "upper": float(upper),
            }
        )

    # What follows tells more than one bit, and is only for a run that is finished.

    def judged_claims(self) -> list[Judged]:
        """Each claim with its verdict, its bound and any doubt, in the order of the path."""
        record = self.record
        judged = []
        total = 0.0
        for place, verdict in enumerate(self._closed_verdicts()):
            assert record.nominated_gain is not None
            claim = replace(record.nominated[place], verdict=verdict)
            total += claim.level
            inputs = TestInputs(
                self.sample(record.nominated_gain, self.units_of(claim)), total, [], self._uniforms()[place]
            )
            # The first gives half its share to later tests, if any can follow, and its bound has the rest.
            shared = place == 0 and claim.level < record.ledger.alpha
            judged.append(self._judged(claim, inputs, claim.level / 2 if shared else claim.level))
        return judged + [self.judged_test(count) for count in range(len(record.tests))]

    def judged_test(self, count: int) -> Judged:
        """The test that came after ``count`` others."""
        claim = self.record.tests[count]
        if claim.verdict is None or not claim.certified:
            return Judged(claim)
        if count not in self._judged_tests:
            inputs = self._inputs(count, claim.step, claim.verdict.alpha)
            self._judged_tests[count] = self._judged(claim, inputs, inputs.level)
        return self._judged_tests[count]

    def judged_alone(self, claim: Claim) -> Judged:
        """A claim of a family, by its own test at its own level."""
        uniform = stream(self._question.seed, "family").random()
        inputs = TestInputs(self.sample(self.fixed_gain(), self.units_of(claim)), claim.level, [], uniform)
        return self._judged(replace(claim, verdict=self.test.decide(*inputs)), inputs, claim.level)

    def _judged(self, claim: Claim, inputs: TestInputs, level_of_bound: float) -> Judged:
        """Where a few values make up the tail, a claim must also hold with one more like the worst."""
        if not claim.certified:
            return Judged(claim)
        units = self.units_of(claim)
        doubts = [*self.doubts_of_rows(units), *self._doubts_of_guardrails(units, inputs)]
        if lacks_a_control_mean(inputs.sample):
            doubts.append(_NO_CONTROL_MEAN)
        tried = [inputs]
        if stress := self._approximation.stress(self.test, inputs.sample, units):
            tried.append(inputs._replace(sample=stress.sample))
            if not self.test.decide(*tried[-1]).rejected:
                doubts.insert(0, stress.caution)
        if doubts:
            return Judged(claim, doubts=tuple(doubts))
        bounds = (self._bound(each, level_of_bound) for each in tried)
        return Judged(claim, min(bounds, key=lambda bound: self._question.sign * bound))

    def doubts_of_rows(self, units: np.ndarray) -> list[str]:
        """Why nothing may be claimed from the rows of these masked ``units``."""
        rows = self._mask.units.rows_of(self.tested.counted(units)[0])
        doubts = self.tested.outcome.of_all.doubts(rows)
        if self.tested.design.comparison.needs_the_rest:
            doubts += self.tested.outcome.of_all.doubts(self._mask.units.rows_of(self.tested.rest_of(units)))
        fitted = self.tested.nuisance.confounding
        return doubts if fitted is None else [*doubts, *confounding_doubts(fitted, rows)]

    def _doubts_of_guardrails(self, units: np.ndarray, inputs: TestInputs) -> Iterator[str]:
        """The same check of the tail, for each guardrail."""
        limits = (each.limit for each in self.tested.design.guardrails.each)
        for limit, approximation, sample in zip(
            limits, self._guardrails.values(), inputs.sample.guardrails, strict=True
        ):
            stress = approximation.stress(self.test, sample, units)
            if stress and not self.test.decide(*inputs._replace(sample=stress.sample)).rejected:
                yield f"The guardrail on {limit.name} is in doubt. {stress.caution}"

    def _bound(self, inputs: TestInputs, level: float) -> float:
        inputs = inputs._replace(level=level)
        return self.test.bound(*inputs) if self.test.decide(*inputs).rejected else self._question.cutoff

    def _uniforms(self) -> list[float]:
        return stream(self._question.seed, "closed test").random(len(self.record.nominated)).tolist()

    def _closed_verdicts(self) -> list[Verdict]:
        gain = self.record.nominated_gain
        if gain is None:
            return []
        steps = [claim.step for claim in self.record.nominated]
        samples = [
            self.sample(gain, self._mask.masked_at(step), steps[:place]) for place, step in enumerate(steps)
        ]
        totals = np.cumsum([claim.level for claim in self.record.nominated]).tolist()
        return closed_test(self.test, samples, totals, self._uniforms())

    def loss(self, claim: Claim) -> float:
        """The estimated total gain of what was cut between the first nomination and this claim."""
        if self.record.nominated_gain is None:
            return 0.0
        gain = self.tested.ratio_gain() if self.test.ratio else self.record.nominated_gain
        step = self._mask.step
        gone = np.flatnonzero((step >= self.record.nominated[0].step) & (step < claim.step))
        # Each unit that a step cut stands for its part of the share that the step took away.
        taken_away = -np.diff(self._mask.shares(self.tested.design.weights.per_row))
        weight = self.tested.weights(gone)
        parts = weight / np.bincount(step[gone], weight).clip(TINY)[step[gone]]
        return float(gain[gone] @ (taken_away[step[gone]] * parts))

    def standard_error(self) -> float:
        """The standard error that an estimate from all units would have, by the outcome last tested."""
        record = self.record
        claims = record.tests[record.first_truncating :]
        if record.gain is not None and claims and self.test.asymptotic:
            sample = self.tested.sample(record.gain, self.units_of(claims[0]))
            if sample.effective > 1:
                sums = sample.sums(sample.centred())
                share = len(self._mask.masked_at(claims[0].step)) / self._mask.units.count
                return abs(
                    sample.unscale(sample.inflation * math.sqrt(sums @ sums * share) / len(sample))
                    - sample.cutoff
                )
        return self.tested.plain_error()
