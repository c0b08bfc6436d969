"""Tests a family of regions within the current one together, on its masked units (docs/proofs.md)."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import ndtr

from chisel_torch import limits
from chisel_torch.core.cutting import Cutter
from chisel_torch.core.examiner import Examiner, Judged
from chisel_torch.core.mask import Mask
from chisel_torch.core.record import Claim, Family, Member
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Score
from chisel_torch.statistics.joint import Regions, joint_bar, union_bar, z_scores
from chisel_torch.statistics.weighting import TINY

#: A score that is tested at fewer floors makes no curve.
_FEWEST_IN_A_CURVE = 3
#: A claim about everyone is simpler to act on, so its gain counts so many times.
_WORTH_OF_EVERYONE = 1.03


@dataclass(frozen=True)
class Candidate:
    """One region of a family: the rows of the current region that ``score`` puts above the ``floor``.

    Args:
        score: a module or function that gives one number a row.
        floor: the regions of one score at three floors or more can make ``result.curve``.
        handicap: by how many standard errors its critical value is raised, which lowers the others'.
        cell: a second score, which must be above 0 too.
    """

    score: Score
    floor: float = 0.0
    handicap: float = 0.0
    cell: Score | None = None


def as_candidates(scores: Any, most: int | None) -> list[Candidate]:
    """From the arguments of ``Chiseler.test_together``, which are checked."""
    if not (isinstance(scores, Sequence) and 0 < len(scores) <= limits.REGIONS_TOGETHER):
        raise InputError(f"Give a list of 1 to {limits.REGIONS_TOGETHER:,} scores, one for each region.")
    if most is not None and not (isinstance(most, Integral) and most >= 1):
        raise InputError(f"most is a number of regions, 1 or more, not {most!r}.")
    candidates = [each if isinstance(each, Candidate) else Candidate(each) for each in scores]
    if not all(math.isfinite(each.handicap) and each.floor < math.inf for each in candidates):
        raise InputError("Give each candidate a finite handicap, and a floor that a score can exceed.")
    return candidates


class FamilyExaminer:
    """Sets each region's level, and leaves its own test to the ``examiner``, which runs it only if asked."""

    def __init__(self, examiner: Examiner, mask: Mask, cutter: Cutter) -> None:
        self._examiner = examiner
        self._mask = mask
        self._cutter = cutter
        self._judged: dict[int, Judged] = {}

    def examine(
        self, candidates: list[Candidate], level: float, max_share: float, rng: np.random.Generator
    ) -> list[Member]:
        """The regions that may pass their own tests, or else the one that came nearest.

        Args:
            level: that of the whole family. No earlier test truncates it.
        """
        examiner = self._examiner
        members = self._members(candidates)
        fewest = examiner.min_rows()
        masked = self._mask.masked()
        most = self._mask.n_hidden - fewest * examiner.tested.design.comparison.needs_the_rest
        places = [
            place
            for place, each in enumerate(members)
            if fewest <= each.claim.members(len(masked)).sum() <= most
            and (max_share >= 1 or self.share_of(each.claim) <= max_share)
        ]
        if not places:
            return []
        members = [members[place] for place in places]
        every_handicap = np.array([each.handicap for each in candidates])
        handicaps = every_handicap[places]

        sample, units = examiner.sample_of_a_family()
        insides = (self._among(units, masked[each.claim.members(len(masked))]) for each in members)
        regions = Regions(insides, len(units), examiner.tested.design.comparison.needs_the_rest)
        if examiner.test.asymptotic:
            bars = joint_bar(sample, regions, level, handicaps, rng) + handicaps
        else:  # The levels must not depend on any masked row, and so not on which regions were left out.
            bars = union_bar(level, every_handicap) + handicaps
        margins = z_scores(sample, regions) - bars
        # An asymptotic test has at least the normal bar. Another may pass whatever its z-score.
        is_hopeful = margins > (0 if examiner.test.asymptotic else -math.inf)
        hopeful = np.argsort(-margins, kind="stable")[: max(is_hopeful.sum(), 1)]
        levels = ndtr(-bars).tolist()
        return [members[place].at(levels[place]) for place in hopeful if levels[place]]

    def _among(self, units: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Whether each of ``units`` is one of the ``members``."""
        is_member = np.zeros(self._mask.units.count, dtype=bool)
        is_member[members] = True
        return is_member[units]

    def _members(self, candidates: list[Candidate]) -> list[Member]:
        """Each candidate with its masked units, and no level yet."""
        cells = _numbered(id(each.cell) for each in candidates)
        scores = _numbered((id(each.score), id(each.cell)) for each in candidates)
        floors = Counter(scores)
        regions = self._cutter.regions([(each.cell, each.score, each.floor) for each in candidates])
        return [
            Member(
                Claim(self._mask.n_steps, cuts, 0.0, bits=np.packbits(inside)),
                cell,
                score if floors[score] >= _FEWEST_IN_A_CURVE else None,
            )
            for (cuts, inside), cell, score in zip(regions, cells, scores, strict=True)
        ]

    def share_of(self, claim: Claim) -> float:
        """The estimated share of the population in a claim's region."""
        mask = self._mask
        weight = self._examiner.tested.design.weights.per_row
        reached = float(mask.shares(weight)[claim.step])
        if claim.bits is None:
            return reached
        masked = mask.masked_at(claim.step)
        mass = mask.units.means(weight[mask.units.rows_of(masked)], masked)
        return reached * float(np.average(claim.members(len(masked)), weights=mass))

    def has_certificate(self) -> bool:
        family = self._examiner.record.family
        return family is not None and any(self._certified(family, range(len(family.members))))

    # What follows tells more than one bit, and is only for a run that is finished.

    def judged(self, predicted: np.ndarray | None) -> tuple[list[Judged], list[Judged]]:
        """The certified regions with the most gain, and those of the curve.

        With none, the first list has one that was in doubt, or else the nearest miss.

        Args:
            predicted: each row's gain by any model. Without it, the tested outcome decides.
        """
        family = self._examiner.record.family
        if family is None or not family.members:
            return [], []
        worth = self._worth(predicted)
        totals = np.array([self._merit(worth, each.claim) for each in family.members])
        order = np.argsort(-totals, kind="stable").tolist()
        best = dict(self._certified(family, order, family.most))
        if not best:
            in_doubt = (self._judged[place] for place in order if self._judged[place].doubts)
            return [next(in_doubt, self._judged[0])], []
        return list(best.values()), self._curve(family, family.members[next(iter(best))])

    def _curve(self, family: Family, leader: Member) -> list[Judged]:
        """The certified regions of the leader's score if it makes a curve, or else of the first that does."""
        in_cell = (each for each in family.members if each.cell == leader.cell)
        first = min((each.curve for each in in_cell if each.curve is not None), default=-1)
        curve = first if leader.curve is None else leader.curve
        places = [place for place, each in enumerate(family.members) if each.curve == curve]
        return [judged for _, judged in self._certified(family, places)]

    def _certified(
        self, family: Family, order: Iterable[int], most: int | None = None
    ) -> Iterator[tuple[int, Judged]]:
        """Up to ``most`` in each cell, with their places. Of any that have the same units, the first."""
        found: dict[int, set[bytes]] = {}
        for place in order:
            member = family.members[place]
            units = np.asarray(member.claim.bits).tobytes()
            in_cell = found.setdefault(member.cell, set())
            if len(in_cell) == most or units in in_cell:
                continue
            if place not in self._judged:
                self._judged[place] = self._examiner.judged_alone(member.claim)
            if self._judged[place].certified:
                in_cell.add(units)
                yield place, self._judged[place]

    def _merit(self, worth: np.ndarray, claim: Claim) -> float:
        """A region's total gain; or against the rest, how much of the gains' spread lies between the two."""
        tested = self._examiner.tested
        units = self._examiner.units_of(claim)
        if not tested.design.comparison.needs_the_rest:
            return float(worth[units].sum()) * (1.0 if claim.cuts else _WORTH_OF_EVERYONE)
        compared = tested.compared(units)
        share = tested.weights(units).sum() / tested.weights(compared).sum()
        return float(worth[units].sum() - share * worth[compared].sum()) / math.sqrt(
            share * (1 - share) + TINY
        )

    def _worth(self, predicted: np.ndarray | None) -> np.ndarray:
        """What each unit adds to the total gain of a region."""
        tested = self._examiner.tested
        everyone = np.arange(self._mask.units.count)
        if predicted is None:
            gain = tested.ratio_gain() if self._examiner.test.ratio else self._examiner.fixed_gain()
            return gain * tested.weights(everyone)
        return self._mask.units.means(predicted * tested.design.weights.per_row, everyone)


def _numbered(keys: Iterable[Hashable]) -> list[int]:
    """A number for each key, from 0 in the order in which they first come."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]
