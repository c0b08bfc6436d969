"""All that the examiner remembers, and so all that a checkpoint needs of it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chisel_torch.results.region import Cut
from chisel_torch.results.scores import Score
from chisel_torch.statistics.base import Verdict
from chisel_torch.statistics.ledger import Ledger
from chisel_torch.storage.records import stored


@stored("claim")
@dataclass(frozen=True)
class Claim:
    """A region put to a test, after ``step`` reveals. A nominated one has no verdict until the end.

    Attributes:
        bits: for a region of a family, whether each unit that was masked is in it, packed.
    """

    step: int
    cuts: tuple[Cut, ...]
    level: float
    verdict: Verdict | None = None
    bits: np.ndarray | None = None

    def members(self, n_masked: int) -> np.ndarray:
        """Whether each of the units that were masked is in the region."""
        if self.bits is None:
            return np.ones(n_masked, dtype=bool)
        return np.unpackbits(self.bits, count=n_masked).view(bool)

    @property
    def certified(self) -> bool:
        return self.verdict is not None and bool(self.verdict.rejected)


@stored("member")
@dataclass(frozen=True)
class Member:
    """A region of a family.

    Attributes:
        cell: a number for its cell.
        curve: a number for its score, if that makes a curve.
    """

    claim: Claim
    cell: int
    curve: int | None

    def at(self, level: float) -> "Member":
        return replace(self, claim=replace(self.claim, level=level))


@stored("family")
@dataclass(frozen=True)
class Family:
    """Of regions that were tested together, those that may pass, and the ``most`` to report of each cell."""

    members: list[Member]
    most: int | None


@stored("examination", renamed={"offset": "predicted", "lender": "hidden_verdict"})
@dataclass
class Record:
    """The state of the tests of one run.

    Attributes:
        predicted: per row, what a scorer's outcome model says to subtract from the outcome.
        gain: per unit, the tested outcome, fixed from the first test on.
        first_truncating: the first test whose outcome is the present one, and which so truncates later ones.
        nominated_gain: the tested outcome of the nominated regions.
        hidden_verdict: that of a sole nominated region, while tests use the same outcome as it did.
        cautions: for each test that only its check of the tail kept from passing, the reason.
        adjusted: whether the robust test stands in for the exact one, to gain from covariates.
        arm_score: the frozen rule that gives each row its treated arm, where one is chosen.
        chosen: the arm that it gives each row.
        guardrail_gains: as ``gain``, for each guardrail. They are fixed from the first test on.
        family: the regions that were tested together, which ends a run.
    """

    ledger: Ledger
    predicted: np.ndarray | None = None
    gain: np.ndarray | None = None
    tests: list[Claim] = field(default_factory=list)
    first_truncating: int = 0
    nominated: list[Claim] = field(default_factory=list)
    nominated_gain: np.ndarray | None = None
    hidden_verdict: Verdict | None = None
    intervals: list[dict[str, Any]] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    adjusted: bool = False
    arm_score: Score | None = None
    chosen: np.ndarray | None = None
    guardrail_gains: list[np.ndarray] = field(default_factory=list)
    family: Family | None = None
