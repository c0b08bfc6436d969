"""A trial's outcome as normal scores (van der Waerden), which show a shift in fewer rows than the mean does.

They are never much worse at that, and far better where the noise is skewed or long-tailed (Chernoff and
Savage 1958). But they can miss an effect that lies in the tail alone, so only some searches learn from them.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from chisel_torch.core.rows import Rows
from chisel_torch.scorers.last_layer.target import Target
from chisel_torch.scorers.tuning import PRIOR


def with_normal_scores(target: Target, rows: Rows, cutoff: float) -> Target:
    """The target as normal scores, if the outcome suits them; or else as it is.

    The cutoff is first taken from treated outcomes, so that a shift at the cutoff is no shift in the scores.
    """
    if rows.treatment is None or rows.event is not None or target.logistic:
        return target
    if np.unique(rows.outcome, return_counts=True)[1].max() > PRIOR.most_tied * len(rows):
        return target
    y = rows.outcome - cutoff * rows.treatment
    values, counts = np.unique(y, return_counts=True)
    scores = ndtri((counts.cumsum() - (counts - 1) / 2) / (len(y) + 1))

    def score(outcomes: np.ndarray) -> np.ndarray:
        return np.interp(outcomes, values, scores)

    shift = PRIOR.typical_shift * target.scale
    slope = np.mean(score(y + shift) - score(y - shift)) / (2 * shift)
    spread = score(y).std()
    if (slope * target.scale) ** 2 <= PRIOR.worth_normal_scores * spread**2:
        return target
    return replace(target, y=score(y) / spread, centre=float(y.mean()), scale=spread / slope, offset=cutoff)
