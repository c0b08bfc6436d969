"""What scorers fit: a target for each revealed row, and its weight."""

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.statistics.outcomes import ipw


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
    if rows.weight is None or not rows.weight.any():
        return np.ones(len(rows))
    return rows.weight * (rows.weight.sum() / (rows.weight @ rows.weight))


def control_mean(rows: Rows) -> float:
    """The mean outcome of the control rows, or 0 if there are none."""
    weight = row_weights(rows) * (rows.treatment == 0)
    return float(weight @ rows.outcome / weight.sum()) if weight.any() else 0.0


def gains_of(rows: Rows, chiseler: Chiseler) -> np.ndarray:
    """One number a revealed row, whose mean is about the gain over the cutoff. For a risk ratio, over 1."""
    cutoff = 0.0 if chiseler.ratio else chiseler.cutoff
    if chiseler.relative:
        cutoff *= control_mean(rows)
    return chiseler.sign * (pseudo_outcomes(rows) - cutoff)
