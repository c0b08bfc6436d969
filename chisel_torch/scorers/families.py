"""The family of regions that a search tests: a scorer's plausible scores, with floors and handicaps."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from chisel_torch import limits
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.family import Candidate
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.tuning import FAMILY
from chisel_torch.statistics.weighting import TINY


def family_of(
    chiseler: Chiseler,
    scorer: Scorer,
    draws: Draws,
    error: float,
    cells: int,
    masked: int,
    most: int | None = None,
) -> list[Candidate]:
    """The candidates within one of so many ``cells``. Those that are expected to gain little are left out.

    Args:
        error: the standard error of the mean gain of all masked rows.
        masked: how many of those there are.
        most: the most regions, where each costs time.
    """
    candidates, members = zip(*_regions(chiseler, scorer, draws), strict=True)
    inside = np.array(members) * draws.weight
    shares = inside.sum(axis=1)
    handicaps = _handicaps(inside @ draws.gains, error * np.sqrt(shares))
    is_usable = shares * masked >= chiseler.min_rows / 2
    is_usable &= shares <= draws.budget * max(FAMILY.around_a_budget) + 1e-9
    if not is_usable.any():
        return []
    handicaps -= handicaps[is_usable].min()
    is_curve = np.array([each.score is candidates[0].score for each in candidates])
    if cells == 1:
        handicaps[is_curve] = handicaps[is_curve].clip(max=FAMILY.handicap_of_the_curve)
    kept = np.flatnonzero(is_usable & (handicaps <= FAMILY.most_handicap))
    if most or not chiseler.asymptotic:
        kept = _unlike(kept[np.argsort(handicaps[kept], kind="stable")], inside, is_curve)
    most = most or max(limits.REGIONS_TOGETHER // cells, 1)
    kept = np.sort(kept[np.argsort(handicaps[kept], kind="stable")[:most]])
    return [replace(candidates[place], handicap=float(handicaps[place])) for place in kept]


def _regions(chiseler: Chiseler, scorer: Scorer, draws: Draws) -> Iterator[tuple[Candidate, np.ndarray]]:
    """Each region, and which of the rows it has. A score that adds no new region is left out."""
    seen: set[bytes] = set()
    for place, score in enumerate(scorer.plausible_scores(chiseler, draws)):
        values = draws.values(score)
        floors: dict[bytes, float] = {}
        for floor in _floors(values, draws, is_first=not place):
            floors.setdefault((values > floor).tobytes(), floor)
        if not seen.issuperset(floors):
            seen.update(floors)
            yield from (
                (Candidate(score, floor, cell=draws.cell), values > floor) for floor in floors.values()
            )


def _floors(values: np.ndarray, draws: Draws, is_first: bool) -> list[float]:
    """Where a score is cut: at the cutoff, around any budget, and where it makes a curve."""
    floors = [-math.inf] if is_first and (values > 0).all() else []
    floors.append(0.0)
    if draws.budget < 1:
        floors += [max(draws.floor(values, each * draws.budget), 0.0) for each in FAMILY.around_a_budget]
    distinct = np.unique(values)
    if len(distinct) <= FAMILY.few_values:
        floors += ((distinct[1:] + distinct[:-1]) / 2).tolist()
    elif is_first:
        floors += [draws.floor(values, each * draws.budget) for each in FAMILY.curve]
    return [*floors, -math.inf] if is_first else floors


def _unlike(places: np.ndarray, inside: np.ndarray, is_curve: np.ndarray) -> np.ndarray:
    """Without any region that is much like one of the curve or an earlier one, as each has its own cost."""
    kept = places[is_curve[places]].tolist()
    for place in places[~is_curve[places]]:
        overlaps = np.minimum(inside[kept], inside[place]).sum(1) / np.maximum(
            inside[kept], inside[place]
        ).sum(1)
        if overlaps.max(initial=0) < FAMILY.alike:
            kept.append(place)
    return np.array(kept)


def _handicaps(totals: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From each region's total gain under each draw, (regions, draws), and the standard error of that total.

    A region is worth its gain in the draws under which it could pass.
    """
    chances = ndtr(totals / (errors[:, None] + TINY) - FAMILY.usual_bar)
    return -FAMILY.handicap * np.log((totals.clip(0) * chances).mean(axis=1) + TINY)
