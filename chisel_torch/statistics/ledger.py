"""The alpha budget (the paper's Definition 2)."""

import math
from dataclasses import dataclass

from chisel_torch.errors import BudgetError

#: The share of alpha that sums of levels may be off by in floating point.
_ROUNDING = 1e-12


@dataclass
class Ledger:
    """One budget for all claims of a run.

    Tests that truncate one another form a sequence, and combine by the product rule. Anything else
    (an interval, a sequence that was closed) is charged in full, by Bonferroni.
    """

    alpha: float
    charged: float = 0.0
    sequence: float = 0.0

    @property
    def spent(self) -> float:
        return self.charged + self.sequence

    @property
    def left(self) -> float:
        """The largest level at which the next test may run."""
        return self.level_to_reach(self.alpha)

    def level_to_reach(self, total: float) -> float:
        """The level of the one test that brings the alpha spent to ``total``."""
        level = (min(total, self.alpha) - self.spent) / (1 - self.sequence)
        return level if level > _ROUNDING * self.alpha else 0.0

    def check(self, level: float, *, sequential: bool = True) -> None:
        """Refuse a level that the budget cannot pay."""
        if not math.isfinite(level) or level < 0:
            raise BudgetError(f"The level must be a number from 0 to alpha, not {level}.")
        left = self.left if sequential else max(self.alpha - self.spent, 0.0)
        if level > left + _ROUNDING * self.alpha:
            raise BudgetError(
                f"The level {level:.6g} overspends alpha = {self.alpha:g}: at most {left:.6g} is left."
            )

    def spend(self, level: float) -> None:
        """Pay for the next test of the sequence."""
        self.check(level)
        self.sequence += (1 - self.sequence) * level

    def charge(self, level: float) -> None:
        """Pay for a claim outside the sequence."""
        self.check(level, sequential=False)
        self.charged += level

    def close_sequence(self) -> None:
        """Charge the tests so far by Bonferroni, as they will truncate no later test."""
        self.charged = self.spent
        self.sequence = 0.0
