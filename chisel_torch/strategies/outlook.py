"""What a model, and revealed rows, predict about the rest of a run."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Gain, Model, pseudo_outcomes
from chisel_torch.statistics.outcomes import ipw, offset
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import spare_rows

_FEWEST_ROWS, _MOST_ROWS = 10, 4000
#: Standard errors of optimism about the overall level, and the share of doubt that more rows can resolve.
_HOPE, _LEARNABLE = 0.7, 0.2
_SHARES = np.array([0.0, 0.05, 0.1, 0.2, 0.35, 0.5])


class Outlook:
    """The probe's rows stand in for the masked ones."""

    def __init__(self, chiseler: Chiseler, model: Model, probe: Probe) -> None:
        self._chiseler, self._revealed = chiseler, chiseler.n - chiseler.n_masked
        self._gain = self._spread = np.zeros(0)
        #: The variance of the tested outcome with the model's outcomes taken out, relative to that without.
        self.variance_left = 0.0
        #: What to assume for the spread of a model that states none.
        self.unstated_spread = 0.0
        rows = probe.rows[-_MOST_ROWS:]
        if len(rows) < _FEWEST_ROWS:
            return
        effect, spread, arms = prediction = probe.predict(model, len(rows))
        as_gain = Gain(model, chiseler.cutoff, chiseler.sign, chiseler.ratio)
        self._gain = as_gain.of(prediction).astype(float)
        self._spread = np.zeros(len(rows)) if spread is None else spread.astype(float)
        tested = pseudo_outcomes(rows)
        if arms is not None and rows.treatment is not None and rows.propensity is not None:
            tested = ipw(
                rows.y - offset(arms[:, 0], arms[:, 1], rows.propensity), rows.treatment, rows.propensity
            )
            revealed = chiseler.revealed()
            plain = ipw(rows.y - revealed.y[revealed.at_random].mean(), rows.treatment, rows.propensity)
            self.variance_left = float(tested.var() / max(plain.var(), 1e-300))
        self._noise = max(float((tested - effect).std()), 1e-12)
        if chiseler.binary and not chiseler.trial and 0 < chiseler.cutoff < 1:
            self._noise = math.sqrt(chiseler.cutoff * (1 - chiseler.cutoff))
        # A model that states no spread is doubted as if it had fitted this many weights.
        self._doubt = self._noise**2 * (20.0 if spread is None else 0.05) / self._revealed
        self.unstated_spread = math.sqrt(self._doubt) if spread is None else 0.0

    def rows_below(self, optimism: float) -> float:
        """How many masked rows are below the cutoff even with this many spreads added."""
        below = self._gain + optimism * (self._spread + self.unstated_spread) < 0
        return self._chiseler.n_masked * float(below.mean()) if len(below) else 0.0

    def rows_worth_revealing(self) -> int:
        """The number of further random rows that is predicted to give the most utility.

        They resolve part of each row's uncertainty, which moves the boundary to a better place, but they
        are lost to the test. Rows that will be cut anyway teach something at no cost.
        """
        chiseler, gain, spare = self._chiseler, self._gain, spare_rows(self._chiseler)
        if not len(gain):
            return 0
        # Doubt about the overall level is not worth resolving: if it is low, the test fails anyway.
        shared = self._noise**2 / self._revealed
        gain = gain + _HOPE * shared**0.5
        variance = np.maximum(self._spread**2 - shared, 0) * _LEARNABLE + self._doubt
        left = chiseler.n_masked - _SHARES * spare
        more = (_SHARES * spare + left * np.mean(gain < 0) / 2 + 1)[:, None]
        resolved = np.sqrt(variance * more / (more + self._revealed))
        z = gain / resolved
        kept = ndtr(z)
        utility = (gain * kept + resolved * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)).mean(axis=1)
        statistic = utility * np.sqrt(left / (kept.mean(axis=1) + 1e-9)) / self._noise
        # The first test gets only part of the alpha, and the statistic is itself a guess.
        power = ndtr((statistic + ndtri(max(0.7 * chiseler.alpha_left, 1e-12))) / 1.2)
        return round(_SHARES[np.argmax(utility * power)] * spare)
