"""What a region is compared with: the cutoff, or everyone outside it."""

from dataclasses import dataclass
from typing import Any, ClassVar

from chisel_torch.designs.context import Context
from chisel_torch.designs.part import ALL_METHODS, Part


@dataclass(frozen=True)
class WithCutoff(Part):
    """The plain part: the region's own mean or effect must beat the cutoff.

    Attributes:
        needs_the_rest: whether a test also reads the hidden units outside its region.
    """

    allows = ALL_METHODS
    needs_the_rest: ClassVar[bool] = False

    def limits(self, low: float, high: float) -> tuple[float, float]:
        """Those of what is compared with the cutoff, given those of a region's own quantity."""
        return low, high

    def digest(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class WithRest(WithCutoff):
    """The region's mean or effect, less that of everyone outside it, must beat the cutoff.

    Rows that a cut takes from the region stay hidden, as they stand for the rest.
    """

    allows = frozenset()
    truncates = False
    needs_the_rest = True
    name = "comparison with the rest"

    def limits(self, low: float, high: float) -> tuple[float, float]:
        return low - high, high - low

    def facts(self, context: Context) -> dict[str, Any]:
        return {"versus": "rest"}

    def digest(self) -> dict[str, Any]:
        return {"versus": "rest"}
