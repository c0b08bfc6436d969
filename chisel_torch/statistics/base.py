"""What a sequential test receives and returns, and what it must guarantee."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from chisel_torch.statistics.weighting import TINY, effective_rows

#: What the exact tests ask of a design, for their messages.
PLAIN_ROWS = "and no clusters or repeated rows, strata, weights, censoring or choice of arm"


@dataclass(frozen=True)
class Design:
    """The facts about a study that decide which tests are valid for it."""

    n: int
    cutoff: float
    trial: bool
    binary: bool
    #: Rows are the units, with no strata, weights or arms to choose from, and share one propensity.
    simple: bool


class Ratios(NamedTuple):
    """A sum of ratios of totals over units. Both arrays are of shape (ratios, units)."""

    numerators: np.ndarray
    denominators: np.ndarray

    def values(self) -> np.ndarray:
        """Each ratio, or 0 where its denominator is."""
        totals = self.denominators.sum(axis=1)
        return np.divide(self.numerators.sum(axis=1), totals, np.zeros(len(totals)), where=totals > 0)

    def terms(self) -> np.ndarray:
        """For each unit, a number whose mean has about the error of the sum, by the delta method."""
        means = self.denominators.sum(axis=1) / max(self.denominators.shape[1], 1)
        residuals = self.numerators - self.values()[:, None] * self.denominators
        return np.divide(1, means, np.zeros(len(means)), where=means > 0) @ residuals


class Support(NamedTuple):
    """The effective numbers of units, and of independent blocks, behind the weakest part of an estimate."""

    units: float
    blocks: float


@dataclass(frozen=True)
class Sample:
    """The masked units of a region, each array of shape (n,).

    Attributes:
        gain: the tested outcome minus the cutoff, signed so that higher is better, times the unit's weight.
        y: the raw outcome; for a time to an event, its transformation.
        treatment: the arm, or None with one arm or where the arm varies within a cluster.
        propensity: the probability of treatment, or None where ``treatment`` is.
        cutoff: the value that the null puts the mean at.
        sign: +1 to certify a mean above the cutoff, -1 below.
        block: where small blocks were randomized, a code for each. Units that share one are not independent.
        overlap: with blocks, how much the sum of an earlier test, known by its ``n``, moves with this one's.
        weight: what each unit counts for, or None if all count equally.
        inflation: the factor by which the sum's standard error exceeds what the gains show, as where a model
            stands in for some outcomes.
        rows: where the arm varies within clusters, the same region row by row, with no help from covariates.
            Rows are not independent, so they only show how much variance a small arm may be hiding.
        control: for a relative effect, each unit's part in the control mean, times its weight. The gain is
            then of the treated outcome less ``1 + cutoff`` times the control one.
        coupling: how much the sum at the cutoff that earlier tests had moves with this one's.
        guardrails: the same units, for each other outcome that must pass too.
        parts: where the mean gain is a sum of ratios, those. The gains of a smaller region follow from them.
        support: where the estimate has several parts, what stands for the numbers of units and of blocks.
    """

    gain: np.ndarray
    y: np.ndarray
    treatment: np.ndarray | None
    propensity: np.ndarray | None
    cutoff: float
    sign: float
    block: np.ndarray | None = None
    overlap: Mapping[int, float] = field(default_factory=dict)
    weight: np.ndarray | None = None
    inflation: float = 1.0
    rows: "Sample | None" = None
    control: np.ndarray | None = None
    coupling: float = 1.0
    guardrails: tuple["Sample", ...] = ()
    parts: Ratios | None = None
    support: Support | None = None

    def __len__(self) -> int:
        return len(self.gain)

    @property
    def effective(self) -> float:
        """The number of units, or what they are worth if their weights differ."""
        if self.support:
            return self.support.units
        return len(self) if self.weight is None else effective_rows(self.weight)

    @property
    def relative(self) -> np.ndarray | float:
        """Each unit's weight over their mean."""
        return 1.0 if self.weight is None else self.weight / self.weight.mean()

    def centred(self) -> np.ndarray:
        """Each unit's part in the error of the mean gain."""
        return self.gain - self.relative * self.gain.mean()

    def unscale(self, gain: float) -> float:
        """A mean ``gain``, back on the outcome's scale."""
        if self.control is not None:
            # A gain is never worth less than a lift of -100%, and with no control mean it is worth any.
            return max(self.cutoff + self.sign * gain / max(float(self.control.mean()), TINY), -1.0)
        return self.cutoff + self.sign * gain / (1.0 if self.weight is None else float(self.weight.mean()))

    def against(self, cutoff: float) -> "Sample":
        """The same units, to be tested against another ``cutoff``."""
        unit = self.weight if self.control is None else self.control
        shift = self.sign * (cutoff - self.cutoff) * (1.0 if unit is None else unit)
        rows = None if self.rows is None else self.rows.against(cutoff)
        other = replace(self, gain=self.gain - shift, cutoff=cutoff, rows=rows)
        if self.control is None:
            return other
        then = self.sums(self.centred())
        now = other.sums(other.centred())
        return replace(other, coupling=float(then @ now / (now @ now + TINY)))

    def mirrored(self) -> "Sample":
        """The same units, for a claim in the other direction."""
        rows = None if self.rows is None else self.rows.mirrored()
        return replace(self, gain=-self.gain, sign=-self.sign, rows=rows)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Totals of ``values`` that are independent of one another: of blocks, or of single units."""
        return values if self.block is None else np.bincount(self.block, values)


@dataclass(frozen=True)
class Verdict:
    """One test's outcome. ``estimate`` and ``critical_value`` are on the outcome's scale.

    Attributes:
        n: the units that were tested.
        alpha: the level to charge, at most the level asked for.
        rejected: whether the region is certified.
        margin: how far the tested sum fell short of its critical value.
        accepted: for a test of two counts, the table of count pairs that would not have rejected.
        counts: the pair that was observed.
    """

    n: int
    alpha: float
    estimate: float
    critical_value: float = math.nan
    rejected: bool = False
    margin: float = math.inf
    accepted: np.ndarray | None = None
    counts: tuple[int, int] = (0, 0)


def skewness(values: np.ndarray) -> float:
    """The sample skewness, or 0 where it is undefined."""
    if len(values) < 3 or values.min() == values.max():
        return 0.0
    centred = values - values.mean()
    centred /= np.abs(centred).max()
    square = centred * centred
    return float(square @ centred / len(values) / square.mean() ** 1.5)


def truncation_margin(earlier: Sequence[Verdict]) -> float:
    """How much larger the masked sum could be without an earlier test having rejected.

    The masked sum plus this is the paper's truncation bound ``n_t * M_t``. In this form it accounts
    for every row that has left the mask, however it left.
    """
    return min((verdict.margin for verdict in earlier), default=math.inf)


def last_rejected(rejects: Callable[[float], bool], start: float, end: float, halvings: int = 24) -> float:
    """By bisection, the value nearest ``end`` that is rejected. ``start`` is known to be."""
    for _ in range(halvings):
        middle = (start + end) / 2
        start, end = (middle, end) if rejects(middle) else (start, middle)
    return start


class SequentialTest(ABC):
    """A test of "the region's mean is at most the cutoff" (the paper's Definition 3).

    ``decide`` must reject a null region with probability at most ``alpha``, given the revealed rows and
    given that the ``earlier`` tests did not reject. A test keeps no state between calls.
    """

    name: ClassVar[str]
    #: True if the test keeps its level at any sample size, and False if it rests on a normal approximation.
    exact: ClassVar[bool | None] = None
    #: The test conditions on the size of each arm, so a reveal may be aimed at one arm.
    conditions_on_arms: ClassVar[bool] = False
    #: The test reads the cutoff as a ratio of risks, not as a difference.
    ratio: bool = False

    @property
    def asymptotic(self) -> bool:
        """Whether the test says that it is not exact. Only such a test gets gains adjusted for covariates."""
        return self.exact is False

    @property
    def guarantee(self) -> str:
        """In words, how far the error of the certificate and of the bound is proved."""
        if self.exact:
            return "exact"
        return "asymptotic" if self.asymptotic else "not stated by its author"

    @abstractmethod
    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        """Test the masked ``sample``. ``uniform`` is a fresh draw for a randomized quantile.

        Args:
            alpha: the level of the test.
            earlier: the verdicts that truncate this test.
        """

    @abstractmethod
    def unsuitable(self, design: Design) -> str | None:
        """Why the test is not valid for this ``design``, or None if it is."""

    def bound(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> float:
        """After a rejection with these arguments, the farthest value that would also have been rejected.

        It is a one-sided confidence bound that costs no alpha. The cutoff itself is always one.

        Args:
            sample: the masked units of the region.
            alpha: the level of the test.
            earlier: the verdicts that truncated it.
            uniform: the draw that the test had.
        """
        return sample.cutoff

    def min_rows(self, skew: float, n: int) -> int:
        """The fewest masked units to test, given the ``skew`` of revealed gains and the study's ``n``."""
        return 1

    def min_alpha(self, alpha: float) -> float:
        """The lowest level of a test, in a run whose whole budget is ``alpha``."""
        return 0.0

    def doubt(self, terms: np.ndarray) -> str | None:
        """Why the centred, independent ``terms`` of a sum may be too few. By default, their ``caution``."""
        return self.caution(skewness(terms), len(terms))

    def caution(self, skew: float, n: int) -> str | None:
        """A doubt about ``n`` units with this ``skew``, if one is due.

        The region is then certified only if it survives one more unit as bad as the worst.
        """
        return None
