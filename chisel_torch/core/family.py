"""Tests a family of regions within the current one together, on its masked units (docs/proofs.md)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import ndtri

from chisel_torch import limits
from chisel_torch.core.examiner import Examiner, Judged
from chisel_torch.core.mask import Mask
from chisel_torch.core.record import Claim, Family
from chisel_torch.errors import InputError
from chisel_torch.results.region import Cut
from chisel_torch.statistics.base import Sample
from chisel_torch.statistics.joint import Regions, joint_levels, union_levels
from chisel_torch.statistics.weighting import TINY


def checked_handicaps(scores: Any, handicaps: Sequence[float] | None, most: int | None) -> np.ndarray:
    """A handicap for each of the ``scores``, from a user's arguments, which are checked."""
    if not (isinstance(scores, Sequence) and 0 < len(scores) <= limits.REGIONS_TOGETHER):
        raise InputError(f"Give a list of 1 to {limits.REGIONS_TOGETHER:,} scores, one for each region.")
    if most is not None and not (isinstance(most, Integral) and most >= 1):
        raise InputError(f"most is a number of regions, 1 or more, not {most!r}.")
    values = np.zeros(len(scores)) if handicaps is None else np.asarray(handicaps, dtype=float)
    if values.shape != (len(scores),) or not np.isfinite(values).all():
        raise InputError(f"Give one finite handicap for each of the {len(scores):,} scores.")
    return values


class FamilyExaminer:
    """Sets each region's level, and leaves its own test to the ``examiner``, which runs it only if asked."""

    def __init__(self, examiner: Examiner, mask: Mask) -> None:
        self._examiner = examiner
        self._mask = mask
        self._judged: dict[int, Judged] = {}

    def examine(
        self,
        candidates: Iterable[tuple[tuple[Cut, ...], np.ndarray]],
        handicaps: np.ndarray,
        level: float,
        rng: np.random.Generator,
    ) -> list[Claim]:
        """The claims that may pass their own tests, or else the one that came nearest.

        Args:
            candidates: each region's cuts, and whether each masked unit is in it.
            level: that of the whole family. No earlier test truncates it.
        """
        examiner = self._examiner
        claims, handicaps = self._distinct(candidates, handicaps)
        if not claims:
            return []
        masked = self._mask.masked()
        sample = examiner.sample(examiner.fixed_gain(), masked)
        is_counted = examiner.tested.weights(masked) > 0
        regions = Regions((each.members(len(masked))[is_counted] for each in claims), len(sample))
        if examiner.test.asymptotic:
            levels = joint_levels(sample, regions, level, handicaps, rng)
        else:
            levels = union_levels(level, handicaps)
        margins = np.array([_z_score(sample, each) for each in regions]) + ndtri(levels)
        # An asymptotic test has at least the normal bar. Another may pass whatever its z-score.
        is_hopeful = margins > (0 if examiner.test.asymptotic else -math.inf)
        places = np.argsort(-margins, kind="stable")[: max(is_hopeful.sum(), 1)]
        return [replace(claims[place], level=float(levels[place])) for place in places if levels[place]]

    def _distinct(
        self, candidates: Iterable[tuple[tuple[Cut, ...], np.ndarray]], handicaps: np.ndarray
    ) -> tuple[list[Claim], np.ndarray]:
        """Those with enough units. Of any with the same ones, the first with the lowest handicap stays."""
        fewest = self._examiner.min_rows()
        claims: dict[bytes, Claim] = {}
        lowest: dict[bytes, float] = {}
        for (cuts, inside), handicap in zip(candidates, handicaps, strict=True):
            bits = np.packbits(inside)
            if inside.sum() >= fewest and handicap < lowest.get(key := bits.tobytes(), math.inf):
                claims[key] = Claim(self._mask.n_steps, cuts, 0.0, bits=bits)
                lowest[key] = handicap
        return list(claims.values()), np.array(list(lowest.values()))

    def has_certificate(self) -> bool:
        family = self._examiner.record.family
        return family is not None and any(self._certified(family, range(len(family.claims))))

    # What follows tells more than one bit, and is only for a run that is finished.

    def judged(self, predicted: np.ndarray | None) -> list[Judged]:
        """The certified regions with the most gain. With none, one that was in doubt, or the nearest miss.

        Args:
            predicted: each row's gain by any model. Without it, the tested outcome decides.
        """
        family = self._examiner.record.family
        if family is None or not family.claims:
            return []
        worth = self._worth(predicted)
        totals = [worth[self._examiner.units_of(each)].sum() for each in family.claims]
        order = np.argsort(np.negative(totals), kind="stable").tolist()
        if certified := list(islice(self._certified(family, order), family.most)):
            return certified
        return [next((self._judged[place] for place in order if self._judged[place].doubts), self._judged[0])]

    def _certified(self, family: Family, order: Iterable[int]) -> Iterator[Judged]:
        for place in order:
            if place not in self._judged:
                self._judged[place] = self._examiner.judged_alone(family.claims[place])
            if self._judged[place].certified:
                yield self._judged[place]

    def _worth(self, predicted: np.ndarray | None) -> np.ndarray:
        """What each unit adds to the total gain of a region."""
        tested = self._examiner.tested
        everyone = np.arange(self._mask.units.count)
        if predicted is None:
            gain = tested.ratio_gain() if self._examiner.test.ratio else self._examiner.fixed_gain()
            return gain * tested.weights(everyone)
        return self._mask.units.means(predicted * tested.design.weights.per_row, everyone)


def _z_score(sample: Sample, inside: np.ndarray) -> float:
    """That of the plain normal test of these units."""
    weight = inside if sample.weight is None else inside * sample.weight
    total = float(sample.gain @ inside)
    centred = sample.sums(inside * sample.gain - weight * (total / max(weight.sum(), TINY)))
    return total / max(math.sqrt(centred @ centred), TINY)
