"""Scores of a few whole points, as clinicians use, distilled from a model of the effect."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations, compress
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.columns.values import CATEGORY
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.results.points import PointsScore
from chisel_torch.results.rule import Steps
from chisel_torch.results.scores import Score
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.scorers.models import Model, Prediction
from chisel_torch.scorers.rules.box import BoxModel, BoxScorer, Grids
from chisel_torch.scorers.rules.search import BoxSearch
from chisel_torch.scorers.rules.unimodal import best_run, rounded
from chisel_torch.scorers.tuning import POINTS
from chisel_torch.statistics.weighting import TINY
from chisel_torch.storage.records import stored


class _Item(NamedTuple):
    """A condition: the place of its grid, the steps that it keeps, and whether each row meets it."""

    grid: int
    kept: np.ndarray
    met: np.ndarray


class _Card(NamedTuple):
    """Conditions, their points, the total that a member needs, and the gain of the members."""

    items: list[_Item]
    points: np.ndarray
    total: int
    gain: float


class PointsSearch:
    """Adds conditions by least squares, rounds their weights, and then moves each to where it gains most.

    Args:
        positions: each row's step in each grid, or -1 if it is missing, (grids, rows).
        weight: what each row counts for.
    """

    def __init__(
        self, grids: tuple[Steps, ...], positions: np.ndarray, gain: np.ndarray, weight: np.ndarray
    ) -> None:
        self._grids = grids
        self._positions = positions
        self._search = BoxSearch(grids, positions)
        self._weight = weight
        self._gain = weight * gain
        # Rows far from the cutoff are on the right side anyway, so they must not take up conditions.
        self._target = np.tanh(gain / (np.average(np.abs(gain), weights=weight) + TINY) / POINTS.soft_clip)
        self._excess = self._gain - weight * np.average(gain, weights=weight)

    def best(self, most: int) -> PointsScore:
        """The shortest score, of at ``most`` so many conditions, that gains about as much as any."""
        items: list[_Item] = []
        cards: list[_Card] = []
        for _ in range(most + POINTS.spare_steps):
            if len(items) == most or (item := self._next(items)) is None:
                break
            items = self._refitted([*items, item])
            cards += [self._polished(self._with_points(items))] if items else []
            if cards and cards[-1].gain >= (1 - POINTS.as_good) * self._gain.clip(0).sum():
                break
        if not cards:
            return PointsScore((), 0)
        cards += self._shortened(max(cards, key=lambda card: card.gain))
        cards = [card for card in cards if not self._repeats_itself(card)] or cards
        best = max(card.gain for card in cards)
        as_good = [card for card in cards if card.gain >= best - POINTS.as_good * abs(best)]
        return self._score(min(as_good, key=lambda card: (len(card.items), -card.gain)))

    def _shortened(self, card: _Card) -> Iterator[_Card]:
        """The card without the condition that it misses least, again and again while little is lost."""
        enough = card.gain - POINTS.as_good * abs(card.gain)
        while len(card.items) > 1 and card.gain >= enough:
            shorter = (self._with_points([*rest]) for rest in combinations(card.items, len(card.items) - 1))
            card = self._polished(max(shorter, key=lambda each: each.gain))
            yield card

    def _repeats_itself(self, card: _Card) -> bool:
        """Whether two of its conditions on one column are nearly the same."""
        pairs = (pair for pair in combinations(card.items, 2) if pair[0].grid == pair[1].grid)
        return any(np.mean(one.met != other.met) < POINTS.alike for one, other in pairs)

    def _least_squares(self, items: list[_Item]) -> tuple[np.ndarray, np.ndarray]:
        """The weight of each item, and each row's weighted residual."""
        design = np.array([np.ones(len(self._weight)), *(each.met for each in items)])
        weighted = design * self._weight
        ridge = 1e-9 * self._weight.sum() * np.eye(len(design))
        slopes = np.linalg.solve(weighted @ design.T + ridge, weighted @ self._target)
        return slopes[1:], self._weight * (self._target - slopes @ design)

    def _next(self, items: list[_Item]) -> _Item | None:
        residual = self._least_squares(items)[1]
        gains = self._search.gains(residual, self._weight > 0)
        if gains.max(initial=0) <= 1e-6 * self._weight.sum():
            return None
        return self._item(int(gains.argmax()), residual)

    def _refitted(self, items: list[_Item]) -> list[_Item]:
        """Each item set again by what the others leave, without any that then counts against the gain."""
        for place, item in enumerate(items):
            slopes, residual = self._least_squares(items)
            share = np.average(item.met, weights=self._weight)
            partial = residual + slopes[place] * self._weight * (item.met - share)
            items[place] = self._item(item.grid, partial)
        return list(compress(items, self._least_squares(items)[0] > 0))

    def _item(self, grid: int, gain: np.ndarray) -> _Item:
        kept = _kept(self._grids[grid], self._positions[grid], gain)
        return _Item(grid, kept, kept[self._positions[grid]])

    def _with_points(self, items: list[_Item]) -> _Card:
        """Of a few ways to round the weights, the one with the fewest points that is about as good as any."""
        slopes = self._least_squares(items)[0].clip(TINY)
        cards = [
            self._card(items, (slopes / slopes.max() * top).round().clip(1, POINTS.most_points).astype(int))
            for top in POINTS.scales
        ]
        best = max(card.gain for card in cards)
        return next(card for card in cards if card.gain >= best - POINTS.worth_more_points * abs(best))

    def _card(self, items: list[_Item], points: np.ndarray) -> _Card:
        """With the total that gains most, which some rows reach and some do not, if there is one."""
        totals = points @ np.array([each.met for each in items])
        from_each = np.bincount(totals, self._gain, 2)[::-1].cumsum()[::-1]
        total = 1 + int(from_each[1:].argmax())
        return _Card(items, points, total, float(from_each[total]))

    def _polished(self, card: _Card) -> _Card:
        for place in [*range(len(card.items))] * POINTS.passes:
            items = list(card.items)
            items[place] = self._item(items[place].grid, self._decisive_gain(card, place))
            card = max(self._card(items, card.points), card, key=lambda each: each.gain)
        again = self._with_points(card.items)
        return again if again.gain >= card.gain - POINTS.worth_more_points * abs(card.gain) else card

    def _decisive_gain(self, card: _Card, place: int) -> np.ndarray:
        """The gain of the rows whose membership this item decides. Other rows only settle ties."""
        points = card.points[place]
        others = card.points @ np.array([each.met for each in card.items]) - points * card.items[place].met
        is_decided = (others < card.total) & (others + points >= card.total)
        return self._gain * is_decided + POINTS.other_rows * self._excess

    def _score(self, card: _Card) -> PointsScore:
        """With round thresholds, in lowest terms, and with no item that decides for no row."""
        conditions = []
        points = card.points.clip(max=card.total)
        unit = int(np.gcd.reduce(points))
        # Conditions on one column stand together, from the one that most rows meet.
        grids = [each.grid for each in card.items]
        for place in np.lexsort(([-each.met.sum() for each in card.items], list(map(grids.index, grids)))):
            item = card.items[place]
            gain = self._decisive_gain(card, place)
            steps, positions = rounded(self._grids[item.grid], self._positions[item.grid], gain)
            kept = _kept(steps, positions, gain)
            if np.mean(kept[positions] != item.met) > POINTS.alike / 2:
                steps, kept = self._grids[item.grid], item.kept
            *values, missing = (kept * float(points[place] // unit)).tolist()
            conditions.append(replace(steps, values=tuple(values), missing=missing))
        return PointsScore(
            tuple(each for each in conditions if max(*each.values, each.missing) > 0), -(-card.total // unit)
        )


def _kept(steps: Steps, positions: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Which steps, and last the gaps, the best condition keeps. A range has one end unless two gain more."""
    size = len(steps.edges) + 2
    sums = np.bincount(positions % size, gain, size)
    kept = sums > 0
    if steps.kind != CATEGORY:
        runs = [best_run(sums[:-1], trend) for trend in ([steps.trend] if steps.trend else [1, -1, 0])]
        totals = np.array([sums[run].sum() for run in runs])
        totals[2:] *= 1 - POINTS.worth_a_second_end
        kept[:-1] = False
        kept[runs[int(totals.argmax())]] = True
    return kept


@stored("points model")
@dataclass(frozen=True)
class PointsModel(Model):
    """A teacher's gains on revealed rows, from which a points score is fitted when a score is asked for."""

    model: BoxModel
    max_conditions: int
    rows_wanted: int = 0

    def predict(self, x: Any) -> Prediction:
        return self.model.predict(x)

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray | None]:
        return self.model.predict_with_draws(x)

    def without_rows(self) -> Model:
        return self.model.without_rows()

    def arm_score(self) -> Score | None:
        return self.model.arm_score()

    def score(self, chiseler: Chiseler, optimism: float = 0.0) -> Score:
        """Once a cut has used a score, that one stays, so that the rule is one table."""
        for cut in chiseler.region.cuts or ():
            if isinstance(cut.scores[0], PointsScore):
                return cut.scores[0]
        fit = self.model
        weight = np.where(fit.admitted.all(axis=0), fit.weight, TINY)
        return PointsSearch(fit.grids, fit.positions, fit.gain, weight).best(self.max_conditions)


@dataclass(eq=False)
class PointsScorer(BoxScorer):
    """Gives one to three whole points for each of a few conditions, and takes the rows that reach a total.

    A condition is on one column: a threshold, a range, a set of categories, or on texts a list of words.

    Args:
        teacher: the scorer to distil.
        max_columns: the most conditions.
    """

    teacher: Scorer = field(default_factory=DefaultScorer)
    max_columns: int = 6

    def __post_init__(self) -> None:
        if self.teacher is None or self.max_columns is None:
            raise InputError("A points score needs a scorer to distil, and a limit on its conditions.")
        super().__post_init__()

    def update(self, chiseler: Chiseler) -> Model:
        model = super().update(chiseler)
        assert isinstance(model, BoxModel)
        return PointsModel(model, self.max_columns, model.rows_wanted)

    def _distilled(self, grids: Grids, draws: Draws, gain: np.ndarray) -> Score:
        steps, positions = grids.with_positions(gain, draws.weight)
        return PointsSearch(steps, positions, gain, draws.weight).best(self.max_columns)
