"""Kaplan-Meier curves and Cox models, in time and memory that grow with the rows alone."""

import numpy as np

#: The prior standard deviation of a log hazard ratio. It keeps one finite where a covariate decides all.
_PRIOR = 1.0
#: Newton's method settles in far fewer steps, unless a covariate decides all.
_MOST_STEPS = 12
#: Its steps end when one would gain less than this in chi-squared.
_SETTLED = 0.05
#: A row's log hazard ratio is held within this.
_EXTREME = 12.0


class Timeline:
    """Rows in the order of their follow-up to a horizon. At one time, events come before censorings.

    Attributes:
        order: the rows, as they were given, in that order. All other arrays follow it.
        ended: whether the event was seen by the horizon.
        lost: whether the row was censored before it.
    """

    def __init__(self, time: np.ndarray, event: np.ndarray, weight: np.ndarray, horizon: float) -> None:
        ended = event & (time <= horizon)
        lost = ~event & (time < horizon)
        time = np.minimum(time, horizon)
        self.order = order = np.lexsort((~ended, time))
        self.time = time[order]
        self.ended = ended[order]
        self.lost = lost[order]
        self.weight = weight[order]
        new = np.r_[True, (np.diff(self.time) > 0) | (self.ended[1:] != self.ended[:-1])]
        self._starts = np.flatnonzero(new)
        self._tie = new.cumsum() - 1

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each set of tied rows, the total over those and all later ones."""
        return values[::-1].cumsum(axis=0)[::-1][self._starts]

    def hazard(self, happened: np.ndarray, risk: np.ndarray | float = 1.0) -> np.ndarray:
        """The cumulative hazard at risk 1, before the first row and then after each, (rows + 1,).

        With equal risks, ``exp(-hazard)`` is the Kaplan-Meier curve.
        """
        count, total = (self._at_risk(each) + 1e-300 for each in (self.weight, self.weight * risk))
        share = np.minimum(np.bincount(self._tie, self.weight * happened) / count, 1 - 1e-12)
        return np.r_[0.0, (-np.log1p(-share) * count / total).cumsum()[self._tie]]

    def before(self, hazard: np.ndarray, times: np.ndarray) -> np.ndarray:
        return hazard[self.time.searchsorted(times)]

    def through(self, hazard: np.ndarray, times: np.ndarray) -> np.ndarray:
        return hazard[self.time.searchsorted(times, side="right")]

    def expected(self, happened: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Each row's weight times the events that its time at risk should have brought (Breslow)."""
        mass = self.weight * risk
        steps = np.bincount(self._tie, self.weight * happened) / (self._at_risk(mass) + 1e-300)
        return mass * steps.cumsum()[self._tie]

    def cox(self, happened: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The log hazard ratios of the standardized columns of ``x``, by a penalized partial likelihood."""
        slopes = np.zeros(x.shape[1])
        counts = np.bincount(self._tie, self.weight * happened)
        seen = counts > 0
        for _ in range(_MOST_STEPS):
            risk = risks(x, slopes)
            mass = self.weight * risk
            expected = self.expected(happened, risk)
            means = self._at_risk(x * mass[:, None])[seen] / self._at_risk(mass)[seen, None]
            gradient = (self.weight * happened - expected) @ x - slopes / _PRIOR**2
            information = (x.T * expected) @ x - (means.T * counts[seen]) @ means
            step = np.linalg.solve(information + np.eye(len(slopes)) / _PRIOR**2, gradient)
            slopes += step / max(np.abs(step).max(), 1.0)
            if step @ gradient < _SETTLED:
                break
        return slopes


def risks(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Each row's hazard ratio under a Cox model with these slopes."""
    return np.exp(np.clip(x @ slopes, -_EXTREME, _EXTREME))


def kaplan_meier(time: np.ndarray, event: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times from 0 on, and the share that is free of the event after each."""
    line = Timeline(time, event, weight, np.inf)
    return np.r_[0.0, line.time], np.exp(-line.hazard(line.ended))
