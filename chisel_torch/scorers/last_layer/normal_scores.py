"""A trial's outcome as normal scores (van der Waerden), which show a shift in fewer rows than the mean does.

They are never much worse at that, and far better where the noise is skewed or long-tailed (Chernoff and
Savage 1958). But they can miss an effect that lies in the tail alone, so they are not used where the outcome
itself shows a much clearer one, or a different one.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri

from chisel_torch.core.rows import Rows
from chisel_torch.scorers.last_layer.table import tensor_like, to_numpy
from chisel_torch.scorers.last_layer.target import Target
from chisel_torch.scorers.tuning import PRIOR


def with_normal_scores(target: Target, rows: Rows, cutoff: float, z: torch.Tensor) -> Target:
    """The target as normal scores, if the outcome suits them; or else as it is.

    The cutoff is first taken from treated outcomes, so that a shift at the cutoff is no shift in the scores.

    Args:
        z: the standardized inputs of the rows.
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
    scored = score(y)
    spread = scored.std()
    if (slope * target.scale) ** 2 <= PRIOR.worth_normal_scores * spread**2:
        return target
    contrast = target.weight * target.coding[:, -1]
    by_outcome = _z_scores(z, contrast, y)
    by_scores = _z_scores(z, contrast, scored)
    if by_outcome.max() > by_scores.max() + PRIOR.lost_by_normal_scores:
        return target
    # A Hausman test: a small shift moves the outcome and its scores alike, and so not their difference.
    winsorized = target.scale * target.y - cutoff * rows.treatment
    difference = winsorized - scored / slope
    clearest = np.r_[0, by_scores.argmax(), by_outcome.argmax()]
    if _z_scores(z, contrast, difference)[clearest].max() > PRIOR.hausman_z_score:
        return target
    return replace(target, y=scored / spread, centre=float(y.mean()), scale=spread / slope, offset=cutoff)


def _z_scores(z: torch.Tensor, contrast: np.ndarray, y: np.ndarray) -> np.ndarray:
    """About the absolute z-score of the average effect on ``y``, and then of its slope on each input."""
    terms = contrast * (y - y.mean())
    sums = np.r_[terms.sum(), to_numpy(tensor_like(z, terms) @ z)]
    variances = np.r_[terms @ terms, to_numpy(tensor_like(z, terms**2) @ z.square())]
    return np.abs(sums) / np.sqrt(variances + 1e-30)
