"""Moves that several strategies share."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Frozen
from chisel_torch.core.rows import Rows
from chisel_torch.core.rule import BoxScore
from chisel_torch.core.scoring import Score
from chisel_torch.scorers.base import Model
from chisel_torch.strategies.base import State

_PROBE_ROWS = 4000
_BATCH = 256


def spare_rows(chiseler: Chiseler) -> int:
    """How many more rows may leave the mask with a test still possible."""
    return max(chiseler.n_masked - chiseler.min_rows, 0)


def first_split(chiseler: Chiseler, share: float) -> int:
    """A share of the rows, within what leaves something to learn from and something to test."""
    return max(min(round(share * chiseler.n), spare_rows(chiseler)), 1)


def spend_up_to(chiseler: Chiseler, total: float) -> None:
    """Test at the level that brings the alpha spent to ``total``, if such a test is allowed."""
    level = chiseler.level_to_reach(total)
    if level >= chiseler.min_alpha and chiseler.n_masked >= chiseler.min_rows and not chiseler.done:
        chiseler.test(level)


@dataclass(frozen=True)
class _Outcomes:
    model: Model

    def __call__(self, x: Any) -> Any:
        return self.model.predict(x).outcomes


class _FrozenOutcomes(_Outcomes, Frozen):
    pass


def adjust(chiseler: Chiseler, model: Model) -> None:
    """Test residuals from the model's outcomes, if it has any."""
    if chiseler.trial and model.predict(chiseler.revealed()[:1].x).outcomes is not None:
        chiseler.adjust((_FrozenOutcomes if isinstance(model, Frozen) else _Outcomes)(model))


def batches(rows: Rows) -> list[Any]:
    """The covariates of ``rows``, in batches small enough for images."""
    size = _PROBE_ROWS if rows.is_table else _BATCH
    return (
        [rows.x]
        if 0 < len(rows) <= size
        else [rows[start : start + size].x for start in range(0, len(rows), size)]
    )


class Probe:
    """Rows revealed at random that lie in the current region: a fair sample of the masked ones."""

    def __init__(
        self, chiseler: Chiseler, state: State, then_by: tuple[Score, ...] = (), tiebreak: bool = False
    ) -> None:
        revealed = chiseler.revealed()
        self._chiseler, self._state = chiseler, state
        self._outside = np.zeros(len(revealed), dtype=bool)
        earlier = state.get("outside", self._outside)
        self._outside[: len(earlier)] = earlier
        self._inside = np.flatnonzero(revealed.at_random & ~self._outside)
        self.rows = revealed[self._inside]
        self._revealed, self._then_by, self._tiebreak = revealed, then_by, tiebreak
        self._score: Score | None = None
        #: The score of the tie at the top, if the last cut had one to spare.
        self.tied_top: float | None = None

    def __len__(self) -> int:
        return len(self._inside)

    def _values(self, rows: Rows, score: Score) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(np.asarray(score(x)).reshape(-1) for x in batches(rows))])

    def shrink(self, score: Score, rows: int, cap: float = math.inf) -> int:
        """Cut, but spare a tie at the top of the score, which would take the whole region with it."""
        if isinstance(score, BoxScore):
            # A box is cut in coarse steps, so it stops while there is still room to overshoot.
            rows = max(min(rows, spare_rows(self._chiseler) - self._chiseler.min_rows), 0)
        if score is not self._score:
            self._score, self._scores = score, self._values(self.rows, score)
            known = self._scores if len(self) > 1 else self._values(self._revealed[-_BATCH:], score)
            top = known.max()
            tied = known >= top - 1e-4 * np.abs(known).max()
            lower = known[~tied].max() if not tied.all() else top - 1e-3 * max(abs(top), 1e-3) - 1e-3
            spared = (tied.sum() > 1 or len(known) == 1) and not (self._then_by or self._tiebreak)
            self._ceiling, self.tied_top = self._chiseler.agree(
                ((top + lower) / 2, float(top)) if spared else (math.inf, None)
            )
        revealed = self._chiseler.shrink(
            [score, *self._then_by], rows, min(cap, self._ceiling), tiebreak=self._tiebreak
        )
        if rows and self._chiseler.n_masked:
            self._outside[self._inside[self._scores <= self._chiseler.threshold]] = True
            self._state["outside"] = self._outside
        return revealed
