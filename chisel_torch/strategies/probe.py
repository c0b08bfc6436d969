"""Revealed rows as stand-ins for the masked ones, so that a strategy can foresee what a cut will do."""

import math

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.results.rule import BoxScore
from chisel_torch.results.scores import Evaluator, Score
from chisel_torch.scorers.models import Model, Outcomes, Prediction
from chisel_torch.strategies.base import State
from chisel_torch.strategies.spending import spare_rows

#: With no random row in the region, this many of the last rows to leave show whether the score has a tie.
_LAST_ROWS = 256
#: One step of a box seldom takes more than a tenth of the masked rows, or this many.
_FEWEST_FOR_A_STEP = 100


class Probe:
    """Rows revealed at random that lie in the current region: a fair sample of the masked ones."""

    def __init__(
        self, chiseler: Chiseler, state: State, then_by: tuple[Score, ...] = (), tiebreak: bool = False
    ) -> None:
        revealed = chiseler.revealed()
        self._chiseler = chiseler
        self._state = state
        self._outside = np.zeros(len(revealed), dtype=bool)
        earlier = state.get("outside", self._outside)
        self._outside[: len(earlier)] = earlier[: len(revealed)]
        self._inside = np.flatnonzero(revealed.at_random & ~self._outside)
        self.rows = revealed[self._inside]
        self._then_by = then_by
        self._tiebreak = tiebreak
        self._known = (
            self.rows if len(self) > 1 else revealed[np.r_[self._inside, -min(len(revealed), _LAST_ROWS) : 0]]
        )
        self._evaluator = Evaluator(self._known.lazy_x)
        self._score: Score | None = None
        #: The score of the tie at the top, if the last cut had one to spare.
        self.tied_top: float | None = None

    def __len__(self) -> int:
        return len(self._inside)

    def predict(self, model: Model, count: int) -> Prediction:
        """What the model says of the last ``count`` rows."""
        readout = Outcomes(model)
        return readout.prediction(self._evaluator.outputs(readout, np.arange(len(self) - count, len(self))))

    def cut_to(self, cell: Score) -> None:
        """Cut every row that the ``cell`` does not score above 0, however few are then left."""
        self._chiseler.shrink(cell, cap=0.0)
        scores = self._evaluator(cell, np.arange(len(self)))
        self._outside[self._inside[scores <= 0]] = True
        self._state["outside"] = self._outside

    def shrink(self, score: Score, rows: int, cap: float = math.inf) -> int:
        """Cut, but spare a tie at the top of the score, which would take the whole region with it."""
        if isinstance(score, BoxScore):
            # A box is cut in coarse steps, so it stops while there is still room to overshoot.
            room = min(self._chiseler.min_rows, max(_FEWEST_FOR_A_STEP, self._chiseler.n_masked // 10))
            rows = max(min(rows, spare_rows(self._chiseler) - room), 0)
        if score is not self._score:
            known = self._evaluator(score, np.arange(len(self._known)))
            self._score = score
            self._scores = known[: len(self)]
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
