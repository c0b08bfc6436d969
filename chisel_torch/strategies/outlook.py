"""What a model's posterior says is still at stake in the region."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.results.scores import evaluate
from chisel_torch.scorers.guardrails import harms_of
from chisel_torch.scorers.models import Gain, Model
from chisel_torch.scorers.policy import as_tested
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.statistics.outcomes import aipw_offset, ipw
from chisel_torch.statistics.weighting import weighted_variance
from chisel_torch.strategies.probe import Probe

#: Fewer rows cannot stand in for the masked ones.
_FEWEST_ROWS = 5
#: Enough rows for any mean over them.
_MOST_ROWS = 4000
#: A model that states no spread is doubted as if it had fitted this many weights.
_UNSTATED_WEIGHTS = 20
#: Learning takes time even where the test is sure. At the top cost, at most half of a region is revealed.
_POWER_COSTS = 0.15, 1.0
#: The numbers of spreads that a cut may add to a score.
_OPTIMISMS = np.linspace(0, 4, 41)


def expected_gain(gain: np.ndarray, spread: np.ndarray | float) -> np.ndarray:
    """What a row is expected to add to the subgroup once its gain is known: the mean of its positive part."""
    z = gain / spread
    return gain * ndtr(z) + spread * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Outlook:
    """Judged on the probe's rows, which stand in for the masked ones.

    Attributes:
        regret: the share of the region's expected gain that cutting at the cutoff now would lose.
        power_cost: the share of regret that is as bad as losing the same share of the masked rows.
        gain_in_spreads: the mean expected gain over the mean spread.
        variance_left: the tested outcome's variance with the model's outcomes taken out, relative to without.
        unstated_spread: what to assume for the spread of a model that states none.
        noise: the standard deviation of a row's tested outcome.
    """

    regret: float = 0.0
    power_cost: float = 1.0
    gain_in_spreads: float = 1 / math.sqrt(2 * math.pi)
    variance_left: float = 0.0
    unstated_spread: float = 0.0
    noise: float = 1.0

    @classmethod
    def of(cls, chiseler: Chiseler, model: Model, probe: Probe) -> "Outlook":
        rows = probe.rows[-_MOST_ROWS:]
        revealed = chiseler.revealed()
        if len(rows) < _FEWEST_ROWS:
            return cls(noise=max(float(pseudo_outcomes(revealed).std()), 1e-100))
        prediction = probe.predict(model, len(rows))
        effect, stated, arms = prediction
        weight = row_weights(rows)
        rows = as_tested(rows, model)
        counted = row_weights(rows)
        tested, variance_left = _tested_outcomes(rows, arms, revealed[revealed.at_random])
        noise = max(math.sqrt(weighted_variance(tested - effect, counted)), 1e-100)
        if chiseler.binary and not (chiseler.trial or chiseler.against_rest) and 0 < chiseler.cutoff < 1:
            noise = math.sqrt(chiseler.cutoff * (1 - chiseler.cutoff))
        effective = counted.mean()
        unstated = noise * math.sqrt(_UNSTATED_WEIGHTS / len(revealed) / effective) if stated is None else 0.0
        gain = Gain.of_run(model, chiseler).of(prediction).astype(float)
        spread = np.full(len(rows), unstated) if stated is None else stated.astype(float).clip(1e-9 * noise)

        def mean(values: np.ndarray) -> float:
            return float(np.average(values, weights=weight))

        expected = max(mean(expected_gain(gain, spread)), 1e-300)
        rows_kept = chiseler.n_masked * effective / (mean(ndtr(gain / spread)) + 1e-9)
        power_cost = _power_cost(expected * math.sqrt(rows_kept) / noise, chiseler.alpha_left)
        for guardrail, harm in zip(chiseler.guardrails, harms_of(model), strict=False):
            # The hardest of the tests decides what a row is worth.
            kept = weight * ndtr(gain / spread) + 1e-9
            margin = evaluate(Gain.of_run(harm.model, guardrail), rows.lazy_x, np.arange(len(rows)))
            own_noise = max(float(pseudo_outcomes(guardrail.revealed()).std()), 1e-100)
            statistic = (
                np.average(margin, weights=kept) * math.sqrt(chiseler.n_masked * kept.mean()) / own_noise
            )
            power_cost = max(power_cost, _power_cost(max(statistic, 1.0), chiseler.alpha_left))
        regret = 1 - mean(gain.clip(0)) / expected
        return cls(regret, power_cost, expected / mean(spread), variance_left, unstated, noise)

    def optimism(self, share: float) -> float:
        """How many spreads below the cutoff a row has only this share of the average row's expected gain."""
        enough = expected_gain(-_OPTIMISMS, 1.0) <= share * self.gain_in_spreads
        return float(_OPTIMISMS[enough.argmax() if enough.any() else -1])


def _tested_outcomes(rows: Rows, arms: np.ndarray | None, random: Rows) -> tuple[np.ndarray, float]:
    """The rows' pseudo-outcomes with any predicted ``arms`` taken out, and the share of variance left."""
    if arms is None or rows.treatment is None or rows.propensity is None:
        return pseudo_outcomes(rows), 0.0
    predicted = aipw_offset(arms[:, 0], arms[:, 1], rows.propensity)
    mean = np.average(random.outcome, weights=row_weights(random))
    tested = ipw(rows.outcome - predicted, rows.treatment, rows.propensity)
    plain = ipw(rows.outcome - mean, rows.treatment, rows.propensity)
    weight = row_weights(rows)
    return tested, weighted_variance(tested, weight) / max(weighted_variance(plain, weight), 1e-300)


def _power_cost(statistic: float, alpha: float) -> float:
    """Rows are dear while the test is in doubt: twice the elasticity of its power in its statistic."""
    margin = statistic + ndtri(max(alpha, 1e-12))
    elasticity = statistic * math.exp(-margin * margin / 2 - log_ndtr(margin)) / math.sqrt(2 * math.pi)
    return float(np.clip(2 * elasticity, *_POWER_COSTS))
