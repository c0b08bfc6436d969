"""Score a study's rows, and make sure that the score is a fixed function of one row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from chisel_torch.core.freezing import Snapshot
from chisel_torch.core.ranks import Ranks
from chisel_torch.errors import InputError, ProtocolError
from chisel_torch.results.precision import evaluating
from chisel_torch.results.scores import Evaluator, Readout, Score, evaluate, is_foreign, is_frozen

# Relative noise to allow for, by the bytes of a float: networks give one row several scores, by its place in
# a batch.
_TOLERANCE = {8: 1e-11, 4: 1e-5, 2: 2e-2}


@dataclass
class Scores:
    """A frozen score, its values on the rows asked for, and the relative noise to allow in them."""

    frozen: Score
    values: np.ndarray
    noise: float


class Scoring:
    """Scores a study's rows, and remembers the last score so as to tell when it is used again."""

    def __init__(self, x: Any, ranks: Ranks) -> None:
        self._x = x
        self._ranks = ranks
        self._evaluator = Evaluator(x, ranks.gather)
        self._snapshot: Snapshot | None = None
        self._last: Any = None
        self._checked: Any = None

    def is_last(self, score: Score) -> bool:
        """Whether ``score`` is the one that was scored last, and has not changed since."""
        if is_frozen(score) or self._snapshot is None or is_frozen(self._last):
            return score is self._last
        now = Snapshot(score)
        if any(module.training for module in now.modules):
            with evaluating(now.modules):
                now = Snapshot(score)
        return now.matches(self._snapshot)

    def __call__(self, score: Score, rows: np.ndarray) -> Scores:
        self._last = None
        if is_frozen(score):
            values = self.values(score, rows)
            self._last = score
            return Scores(score, values, _TOLERANCE[values.itemsize])
        with evaluating(Snapshot(score).modules):
            values, noise = self._values_and_noise(score, rows, 1)
            snapshot = Snapshot(score)
        self._last = snapshot.freeze(self._snapshot)
        self._snapshot = snapshot
        return Scores(self._last, values, noise)

    def frozen(self, score: Score) -> Score:
        """A copy that later training cannot change."""
        if is_frozen(score):
            return score
        with evaluating(Snapshot(score).modules):
            return Snapshot(score).freeze(None)

    def of_frozen(self, score: Score, rows: np.ndarray) -> np.ndarray:
        """The values of a score that a cut has kept, and so checked."""
        return self._evaluator(score, rows).astype(float)

    def values(self, score: Score, rows: np.ndarray, width: int = 1) -> np.ndarray:
        """``width`` numbers for each of ``rows``, from a function that no cut keeps."""
        if not is_frozen(score):
            with evaluating(Snapshot(score).modules):
                return self._values_and_noise(score, rows, width)[0]
        model = score.model if isinstance(score, Readout) else score
        if not is_foreign(score) or model is self._checked:
            return self._evaluator(score, rows, width)
        values = self._values_and_noise(score, rows, width)[0]
        self._checked = model
        return values

    def _values_and_noise(self, score: Score, rows: np.ndarray, width: int) -> tuple[np.ndarray, float]:
        """Score a few rows again in other company, and refuse a score that then changes."""
        if not callable(score):
            raise InputError(f"A score is a module or a function of covariates, not {type(score).__name__}.")
        values = self._evaluator(score, rows, width)
        # A module in half precision has its rounding, whatever the type of its output.
        weights = (each for module in Snapshot(score).modules for each in module.parameters(recurse=False))
        size = min([values.itemsize, *(each.itemsize for each in weights if each.is_floating_point())])
        allowed = _TOLERANCE.get(size, _TOLERANCE[8])
        first = values.reshape(len(rows), -1)[:, 0]
        some = np.r_[first.argmax(), np.linspace(len(rows) - 1, 0, 6).astype(int), first.argmin()]
        again = np.concatenate([evaluate(score, self._x, rows[part], width) for part in (some[:2], some[2:])])
        change = self._ranks.agree(
            np.abs(again - values[some]).max() / max(np.abs(values[some]).max(), 1e-30)
        )
        if not change <= min(100 * max(allowed, 1e-6), 0.1):
            raise ProtocolError(
                "The score of a row depends on the other rows in its batch, or on chance, so it defines no "
                "region. Do not standardize, rank or augment inside a score, or in the study's Dataset. If "
                "batches are padded, make the network ignore the padding."
            )
        return values, allowed if change <= allowed / 10 else max(allowed, _TOLERANCE[4])
