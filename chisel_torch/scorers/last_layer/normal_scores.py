"""A trial's outcome as normal scores (van der Waerden), which show a shift in fewer rows than the mean does.

They are never much worse at that, and far better where the noise is skewed or long-tailed (Chernoff and
Savage 1958). But they can miss an effect that lies in the tail alone, so only some searches learn from them.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from chisel_torch.core.rows import Rows
from chisel_torch.scorers.last_layer.target import Target

#: An outcome that has one value in a larger share of rows, such as revenue of 0, does not move by a shift.
_MOST_TIED = 0.1
#: The slope of the scores is taken over this many standard deviations each way: a typical effect.
_SHIFT = 0.25
#: The scores must be worth this many times the rows, which a normal sample seldom seems to be by chance.
_WORTH_IT = 1.15


def with_normal_scores(target: Target, rows: Rows, cutoff: float) -> Target:
    """The target as normal scores, if the outcome suits them; or else as it is.

    The cutoff is first taken from treated outcomes, so that a shift at the cutoff is no shift in the scores.
    """
    if rows.treatment is None or rows.event is not None or target.logistic:
        return target
    if np.unique(rows.outcome, return_counts=True)[1].max() > _MOST_TIED * len(rows):
        return target
    y = rows.outcome - cutoff * rows.treatment
    values, counts = np.unique(y, return_counts=True)
    scores = ndtri((counts.cumsum() - (counts - 1) / 2) / (len(y) + 1))

    def score(outcomes: np.ndarray) -> np.ndarray:
        return np.interp(outcomes, values, scores)

    shift = _SHIFT * target.scale
    slope = np.mean(score(y + shift) - score(y - shift)) / (2 * shift)
    spread = score(y).std()
    if (slope * target.scale) ** 2 <= _WORTH_IT * spread**2:
        return target
    return replace(target, y=score(y) / spread, centre=float(y.mean()), scale=spread / slope, offset=cutoff)
