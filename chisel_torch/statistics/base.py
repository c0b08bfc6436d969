"""What a sequential test receives, returns and promises."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np


@dataclass(frozen=True)
class Design:
    """The facts about a study that decide which tests are valid for it."""

    n: int
    cutoff: float
    trial: bool
    binary: bool
    #: Rows are the units, with no strata, and share one propensity.
    simple: bool


@dataclass(frozen=True)
class Sample:
    """The masked units of a region, each array of shape (n,).

    Attributes:
        gain: the tested outcome minus the cutoff, signed so that higher is better.
        y: the raw outcome.
        treatment: the arm, or None with one arm or where the arm varies within a cluster.
        propensity: the probability of treatment, or None where ``treatment`` is.
        sign: +1 to certify a mean above the cutoff, -1 below.
    """

    gain: np.ndarray
    y: np.ndarray
    treatment: np.ndarray | None
    propensity: np.ndarray | None
    cutoff: float
    sign: float

    def __len__(self) -> int:
        return len(self.gain)

    def unscale(self, gain: float) -> float:
        """A gain, back on the outcome's scale."""
        return self.cutoff + self.sign * gain


@dataclass(frozen=True)
class Verdict:
    """One test's outcome. ``estimate`` and ``critical_value`` are on the outcome's scale.

    Attributes:
        alpha: the level to charge, at most the level asked for.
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


def headroom(earlier: Sequence[Verdict]) -> float:
    """How much larger the masked sum could be without an earlier test having rejected.

    The masked sum plus this is the paper's truncation bound ``n_t * M_t``. In this form it accounts
    for every row that has left the mask, however it left.
    """
    return min((verdict.margin for verdict in earlier), default=math.inf)


class SequentialTest(ABC):
    """A test of "the region's mean is at most the cutoff" (the paper's Definition 3).

    ``decide`` must reject a null region with probability at most ``alpha``, given the revealed rows and
    given that the ``earlier`` tests did not reject. A test keeps no state between calls.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = True
    #: The test conditions on the size of each arm, so a reveal may be aimed at one arm.
    conditions_on_arms: ClassVar[bool] = False

    @abstractmethod
    def decide(self, sample: Sample, alpha: float, earlier: Sequence[Verdict], uniform: float) -> Verdict:
        """Test the masked ``sample``. ``uniform`` is a fresh draw for a randomized quantile."""

    @abstractmethod
    def unsuitable(self, design: Design) -> str | None:
        """Why the test is not valid for this design, or None if it is."""

    def min_rows(self, skew: float, n: int) -> int:
        """The fewest masked units to test, given the skewness of revealed gains and the study's size."""
        return 1

    def min_alpha(self, alpha: float) -> float:
        """The lowest level of a test, in a run whose whole budget is ``alpha``."""
        return 0.0

    def caution(self, skew: float, n: int) -> str | None:
        """A warning about testing ``n`` units with this skewness, if one is due."""
        return None
