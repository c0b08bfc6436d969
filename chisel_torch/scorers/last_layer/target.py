"""The outcome, as the last layer models it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from chisel_torch.core.rows import Rows
from chisel_torch.scorers.targets import row_weights


@dataclass(frozen=True)
class Target:
    """The outcome, modelled as ``baseline + contrast * effect``, through a logistic link if it is binary.

    Attributes:
        y: 0 or 1, or else standardized with wild values pulled in.
        coding: 1, and in a trial the treatment less its propensity, (rows, blocks).
        weight: what each row counts for.
        offset: what was taken from each treated outcome.
    """

    y: np.ndarray
    coding: np.ndarray
    weight: np.ndarray
    propensity: float | None
    logistic: bool
    centre: float = 0.0
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, rows: Rows, binary: bool) -> "Target":
        coding = np.ones((len(rows), 1))
        propensity = None
        if rows.treatment is not None and rows.propensity is not None:
            coding = np.c_[coding, rows.treatment - rows.propensity]
            propensity = float(rows.propensity.mean())
        y = rows.outcome
        weight = row_weights(rows)
        if binary:
            return cls(y, coding, weight, propensity, True)
        low, lower, upper, high = np.quantile(y, [0.01, 0.05, 0.95, 0.99], method="nearest")
        reach = max(upper - lower, (high - low) / 2)
        y = y.clip(min(low, lower - reach), max(high, upper + reach)) if reach else y
        scale = float(y.std()) or 1.0
        return cls((y - y.mean()) / scale, coding, weight, propensity, False, float(y.mean()), scale)

    def residual(self, fitted: np.ndarray) -> np.ndarray:
        return self.y - (expit(fitted) if self.logistic else fitted)

    def contrasts(self) -> np.ndarray:
        """Centred outcomes that reveal the baseline, the effect, and each arm, (rows, k)."""
        centred = self.y - self.coding @ np.linalg.lstsq(self.coding, self.y)[0]
        if self.propensity is None:
            return centred[:, None]
        contrast = self.coding[:, 1]
        return centred[:, None] * np.c_[self.coding, contrast > 0, contrast < 0]
