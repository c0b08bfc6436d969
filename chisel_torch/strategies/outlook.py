"""What a model's posterior says is still at stake in the region."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Gain, Model, pseudo_outcomes, row_weights
from chisel_torch.scorers.policy import as_tested
from chisel_torch.statistics.outcomes import ipw, offset
from chisel_torch.statistics.weighting import weighted_variance
from chisel_torch.strategies.probe import Probe

#: Too few rows to stand in for the masked ones, and enough for any mean over them.
_FEWEST_ROWS, _MOST_ROWS = 5, 4000
#: A model that states no spread is doubted as if it had fitted this many weights.
_UNSTATED_WEIGHTS = 20
#: Learning takes time even where the test is sure. At the top price, at most half of a region is revealed.
_PRICES = 0.15, 1.0
_OPTIMISMS = np.linspace(0, 4, 41)


def promise(gain: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """What a row is expected to add to the subgroup once its gain is known: the mean of its positive part."""
    z = gain / spread
    return gain * ndtr(z) + spread * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Outlook:
    """Judged on the probe's rows, which stand in for the masked ones.

    Attributes:
        regret: the share of the region's promise that cutting at the cutoff now would lose.
        price: the share of regret that is as bad as losing the same share of the masked rows.
        promise_in_spreads: the mean promise over the mean spread.
        variance_left: the tested outcome's variance with the model's outcomes taken out, relative to without.
        unstated_spread: what to assume for the spread of a model that states none.
    """

    regret: float = 0.0
    price: float = 1.0
    promise_in_spreads: float = 1 / math.sqrt(2 * math.pi)
    variance_left: float = 0.0
    unstated_spread: float = 0.0

    @classmethod
    def of(cls, chiseler: Chiseler, model: Model, probe: Probe) -> "Outlook":
        rows, revealed, variance_left = probe.rows[-_MOST_ROWS:], chiseler.revealed(), 0.0
        if len(rows) < _FEWEST_ROWS:
            return cls()
        effect, stated, arms = prediction = probe.predict(model, len(rows))
        weight, rows = row_weights(rows), as_tested(rows, model)
        tested, counted = pseudo_outcomes(rows), row_weights(rows)
        if arms is not None and rows.treatment is not None and rows.propensity is not None:
            design, random = (rows.treatment, rows.propensity), revealed[revealed.at_random]
            tested = ipw(rows.outcome - offset(arms[:, 0], arms[:, 1], rows.propensity), *design)
            plain = ipw(rows.outcome - np.average(random.outcome, weights=row_weights(random)), *design)
            variance_left = weighted_variance(tested, counted) / max(
                weighted_variance(plain, counted), 1e-300
            )
        noise = max(math.sqrt(weighted_variance(tested - effect, counted)), 1e-100)
        if chiseler.binary and not chiseler.trial and 0 < chiseler.cutoff < 1:
            noise = math.sqrt(chiseler.cutoff * (1 - chiseler.cutoff))
        effective = counted.mean()
        unstated = noise * math.sqrt(_UNSTATED_WEIGHTS / len(revealed) / effective) if stated is None else 0.0
        gain = Gain(model, chiseler.cutoff, chiseler.sign, chiseler.ratio).of(prediction).astype(float)
        spread = np.full(len(rows), unstated) if stated is None else stated.astype(float).clip(1e-9 * noise)

        def mean(values: np.ndarray) -> float:
            return float(np.average(values, weights=weight))

        expected = max(mean(promise(gain, spread)), 1e-300)
        rows_kept = chiseler.n_masked * effective / (mean(ndtr(gain / spread)) + 1e-9)
        price = _price(expected * math.sqrt(rows_kept) / noise, chiseler.alpha_left)
        return cls(1 - mean(gain.clip(0)) / expected, price, expected / mean(spread), variance_left, unstated)

    def optimism(self, share: float) -> float:
        """How many spreads below the cutoff a row has only this share of the average row's promise."""
        enough = promise(-_OPTIMISMS, 1.0) <= share * self.promise_in_spreads
        return float(_OPTIMISMS[enough.argmax() if enough.any() else -1])


def _price(statistic: float, alpha: float) -> float:
    """Rows are dear while the test is in doubt: twice the elasticity of its power in its statistic."""
    margin = statistic + ndtri(max(alpha, 1e-12))
    elasticity = statistic * math.exp(-margin * margin / 2 - log_ndtr(margin)) / math.sqrt(2 * math.pi)
    return float(np.clip(2 * elasticity, *_PRICES))
