"""Search for the box with the most gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chisel_torch.columns.values import CATEGORY
from chisel_torch.results.rule import Steps
from chisel_torch.scorers.rules.unimodal import best_run
from chisel_torch.scorers.tuning import BOX


class Box(NamedTuple):
    """For each column with a condition, whether each row meets it; and the box's gain."""

    conditions: dict[int, np.ndarray]
    gain: float


class BoxSearch:
    """A beam search over columns, in which each condition is the best one given the others.

    Args:
        positions: each row's step in each column's grid, or -1 if it is missing, (columns, rows).
    """

    def __init__(self, grids: Sequence[Steps], positions: np.ndarray) -> None:
        self._sizes = np.array([len(steps.edges) + 2 for steps in grids], dtype=int)
        self._starts = self._sizes.cumsum() - self._sizes
        self._cells = positions % self._sizes[:, None] + self._starts[:, None]
        self._ordered = np.array([steps.kind != CATEGORY for steps in grids], dtype=bool)
        self._trends = np.array([steps.trend for steps in grids])

    def best(self, gain: np.ndarray, required: Sequence[int], most: int) -> Box:
        """The best box on at most ``most`` columns, which include the ``required`` ones."""
        penalty = BOX.worth_a_condition * gain.clip(0).sum()
        everyone = np.ones(len(gain), dtype=bool)
        best = self._polished(dict.fromkeys(required, everyone), gain)
        beam = [self._polished(dict.fromkeys(required, everyone), _optimistic(gain, len(required), most))]
        for size in range(len(required) + 1, most + 1):
            optimistic = _optimistic(gain, size, most)
            larger: dict[frozenset[int], Box] = {}
            for box in beam:
                gains = self.gains(optimistic, _inside(box.conditions, len(gain)))
                for j in [j for j in np.argsort(-gains, kind="stable").tolist() if j not in box.conditions][
                    : BOX.beam
                ]:
                    if (used := frozenset([j, *box.conditions])) not in larger:
                        larger[used] = self._polished({j: everyone} | box.conditions, optimistic)
            beam = sorted(larger.values(), key=lambda box: -box.gain)[: BOX.beam]
            found = max((self._polished(box.conditions, gain) for box in beam), key=lambda box: box.gain)
            if not best.conditions or found.gain > best.gain + penalty * (size - len(best.conditions)):
                best = found
            elif size > len(best.conditions) + 1:
                break
        return best

    def _polished(self, conditions: dict[int, np.ndarray], gain: np.ndarray) -> Box:
        conditions = dict(conditions)
        for j in [*conditions] * BOX.passes:
            others = _inside({k: rows for k, rows in conditions.items() if k != j}, len(gain))
            conditions[j] = self.kept_steps(j, gain * others)[self._cells[j] - self._starts[j]]
        return Box(conditions, float(gain[_inside(conditions, len(gain))].sum()))

    def kept_steps(self, j: int, gain: np.ndarray) -> np.ndarray:
        """Which steps of a column, and last its gaps, the best condition on it keeps."""
        sums = np.bincount(self._cells[j] - self._starts[j], gain, self._sizes[j])
        kept = sums > 0
        if self._ordered[j]:
            kept[:-1] = False
            kept[best_run(sums[:-1], self._trends[j])] = True
        return kept

    def gains(self, gain: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """For each column, the gain of the rows ``inside`` that its best condition keeps."""
        if not len(self._cells):
            return np.zeros(0)
        weights = np.tile(gain[inside], len(self._cells))
        sums = np.bincount(self._cells[:, inside].ravel(), weights, self._sizes.sum())
        gains = np.add.reduceat(sums.clip(0), self._starts)
        # The best run of steps of every ordered column at once, as in ``best_run``.
        starts, steps = self._starts[self._ordered, None], self._sizes[self._ordered, None] - 1
        totals = np.r_[0, sums.cumsum()][starts + np.minimum(np.arange(steps.max(initial=0) + 1), steps)]
        runs = np.select(
            [self._trends[self._ordered] > 0, self._trends[self._ordered] < 0],
            [totals[:, -1] - totals.min(axis=1), totals.max(axis=1) - totals[:, 0]],
            (totals - np.minimum.accumulate(totals, axis=1)).max(axis=1),
        )
        gains[self._ordered] = runs + sums[starts + steps][:, 0].clip(0)
        return gains


def _optimistic(gain: np.ndarray, size: int, most: int) -> np.ndarray:
    """Later conditions can still drop rows that lose, so a box with room for them minds those rows less."""
    even = min(gain.clip(0).sum() / max(-gain.clip(max=0).sum(), 1e-300), 1.0)
    return np.where(gain < 0, gain * even ** min((most - size) / max(most - 1, 1), 1), gain)


def _inside(conditions: dict[int, np.ndarray], rows: int) -> np.ndarray:
    return np.all([np.ones(rows, dtype=bool), *conditions.values()], axis=0)
