"""What a model's posterior says is still at stake in the region."""

import math

import numpy as np
from scipy.special import ndtr

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Gain, Model, pseudo_outcomes
from chisel_torch.statistics.outcomes import ipw, offset
from chisel_torch.strategies.probe import Probe

#: Too few rows to stand in for the masked ones, and enough for any mean over them.
_FEWEST_ROWS, _MOST_ROWS = 5, 4000
#: A model that states no spread is doubted as if it had fitted this many weights.
_UNSTATED_WEIGHTS = 20
_OPTIMISMS = np.linspace(0, 4, 41)


def promise(gain: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """What a row is expected to add to the subgroup once its gain is known: the mean of its positive part."""
    z = gain / spread
    return gain * ndtr(z) + spread * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


class Outlook:
    """The probe's rows stand in for the masked ones.

    Attributes:
        regret: the share of the region's promise that cutting at the cutoff now would lose.
        variance_left: the tested outcome's variance with the model's outcomes taken out, relative to without.
        unstated_spread: what to assume for the spread of a model that states none.
    """

    def __init__(self, chiseler: Chiseler, model: Model, probe: Probe) -> None:
        self.regret, self.variance_left, self.unstated_spread = 0.0, 0.0, 0.0
        self._promise_in_spreads = float(promise(np.zeros(1), 1.0)[0])
        rows, revealed = probe.rows[-_MOST_ROWS:], chiseler.revealed()
        if len(rows) < _FEWEST_ROWS:
            return
        effect, spread, arms = prediction = probe.predict(model, len(rows))
        tested = pseudo_outcomes(rows)
        if arms is not None and rows.treatment is not None and rows.propensity is not None:
            design = rows.treatment, rows.propensity
            tested = ipw(rows.y - offset(arms[:, 0], arms[:, 1], rows.propensity), *design)
            plain = ipw(rows.y - revealed.y[revealed.at_random].mean(), *design)
            self.variance_left = float(tested.var() / max(plain.var(), 1e-300))
        if spread is None:
            self.unstated_spread = float((tested - effect).std()) * math.sqrt(_UNSTATED_WEIGHTS / len(revealed))
            spread = np.full(len(rows), self.unstated_spread)
        gain = Gain(model, chiseler.cutoff, chiseler.sign, chiseler.ratio).of(prediction).astype(float)
        spread = np.maximum(spread.astype(float), 1e-9 * np.abs(gain).max() + 1e-100)
        mean_promise = float(promise(gain, spread).mean())
        self.regret = 1 - float(gain.clip(0).mean()) / max(mean_promise, 1e-300)
        self._promise_in_spreads = mean_promise / float(spread.mean())

    def optimism(self, share: float) -> float:
        """How many spreads below the cutoff a row has only this share of the average row's promise."""
        enough = promise(-_OPTIMISMS, 1.0) <= share * self._promise_in_spreads
        return float(_OPTIMISMS[enough.argmax() if enough.any() else -1])
