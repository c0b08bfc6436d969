"""What a run asks."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from chisel_torch.core.randomness import checked_seed
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError


class _NoCutoff(float):
    """A cutoff of 0 that nobody chose."""


NO_CUTOFF = _NoCutoff()


def require_cutoff(study: Study, cutoff: float) -> None:
    """Refuse to ask, by default, whether a mean beats 0 where the outcome's sign decides that."""
    is_a_difference = study.treatment is not None or study.design.comparison.needs_the_rest
    if isinstance(cutoff, _NoCutoff) and not is_a_difference and not study.y.min() < 0 < study.y.max():
        raise InputError(
            f"No value of {study.outcome_name} is {'negative' if study.y.min() >= 0 else 'positive'}, so to "
            "compare its mean with 0 would say nothing. Give the mean that matters as cutoff= (--cutoff)."
        )


@dataclass(frozen=True)
class Question:
    """Is there a region whose mean is beyond the cutoff, in this direction? Checkpoints hold these names."""

    cutoff: float
    alpha: float
    direction: str
    seed: int

    @classmethod
    def of(cls, cutoff: float, alpha: float, direction: str, seed: int) -> "Question":
        """From a user's arguments, which are checked."""
        if not (isinstance(alpha, Real) and 0 < alpha < 1):
            raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        if not (isinstance(cutoff, Real) and math.isfinite(cutoff)):
            raise InputError(f"The cutoff must be a finite number, not {cutoff!r}.")
        if direction not in ("above", "below"):
            raise InputError(f"direction is 'above' or 'below', not {direction!r}.")
        return cls(float(cutoff), float(alpha), direction, checked_seed(seed))

    @property
    def sign(self) -> float:
        """1 if higher is better, else -1."""
        return 1.0 if self.direction == "above" else -1.0


def check_max_share(max_share: Any) -> None:
    """Refuse a budget that is no share of the population."""
    if isinstance(max_share, bool) or not (isinstance(max_share, Real) and 0 < float(max_share) <= 1):
        raise InputError(f"max_share is a share above 0 and up to 1, such as 0.1, not {max_share!r}.")
