"""What scorers fit: a target for each revealed row, and its weight."""

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.statistics.outcomes import ipw
from chisel_torch.statistics.weighting import TINY


def pseudo_outcomes(rows: Rows, centred: bool = True) -> np.ndarray:
    """One number a revealed row, whose mean is the effect. Centring the outcome first lowers its variance.

    Args:
        rows: from ``Chiseler.revealed``.
        centred: take the outcome's mean out first.
    """
    if rows.treatment is None or rows.propensity is None:
        return rows.outcome
    weights = ipw(1.0, rows.treatment, rows.propensity) ** 2 * row_weights(rows)
    centre = np.average(rows.outcome, weights=weights) if centred and len(rows) else 0.0
    return ipw(rows.outcome - centre, rows.treatment, rows.propensity)


def row_weights(rows: Rows) -> np.ndarray:
    """What each row counts for in a fit. They sum to the number of effective rows."""
    return _as_effective_rows(rows.weight, len(rows))


def population_weights(rows: Rows) -> np.ndarray:
    """The same, for what a model predicts of the rows. Their own outcomes then do not matter."""
    return _as_effective_rows(rows.population_weight, len(rows))


def _as_effective_rows(weight: np.ndarray | None, n: int) -> np.ndarray:
    if weight is None or not weight.any():
        return np.ones(n)
    return weight * (weight.sum() / (weight @ weight))


def dividing_level(effects: np.ndarray, weight: np.ndarray) -> float:
    """The level that parts the ``effects`` into the two groups that differ most (Otsu 1979)."""
    values, place = np.unique(effects.astype(float), return_inverse=True)
    mass = np.bincount(place, weight) / weight.sum()
    share = mass.cumsum()[:-1].clip(TINY, 1 - 1e-12)
    deficit = (mass * (values - mass @ values)).cumsum()[:-1]
    if not deficit.any():
        return float(values.mean())
    best = (deficit**2 / (share * (1 - share))).argmax()
    # It lies midway between the means of the two groups.
    return float(mass @ values + deficit[best] * (1 / share[best] - 1 / (1 - share[best])) / 2)


def control_mean(rows: Rows) -> float:
    """The mean outcome of the control rows, or 0 if there are none."""
    weight = row_weights(rows) * (rows.treatment == 0)
    return float(weight @ rows.outcome / weight.sum()) if weight.any() else 0.0


def gains_of(rows: Rows, chiseler: Chiseler) -> np.ndarray:
    """One number a revealed row, whose mean is about the gain over the cutoff. For a risk ratio, over 1."""
    cutoff = 0.0 if chiseler.ratio else chiseler.cutoff
    if chiseler.relative:
        cutoff *= control_mean(rows)
    if chiseler.against_rest:
        cutoff += np.average(pseudo_outcomes(rows), weights=row_weights(rows))
    return chiseler.sign * (pseudo_outcomes(rows) - cutoff)
