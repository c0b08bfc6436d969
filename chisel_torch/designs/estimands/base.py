"""What every estimand answers for."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from chisel_torch.designs.part import Part


class Estimand(Part, ABC):
    """The quantity of a region that is claimed to beat the cutoff.

    Attributes:
        is_relative: whether the cutoff is a share of the control mean.
    """

    is_relative: ClassVar[bool] = False

    def control_factor(self, cutoff: float) -> float:
        """What each control outcome is multiplied by, before the arms are compared."""
        return 1.0

    @abstractmethod
    def check_cutoff(self, cutoff: float, sign: float, limits: tuple[float, float], trial: bool) -> None:
        """Refuse a cutoff that decides the claim by itself, given the ``limits`` of the outcome's mean."""

    @abstractmethod
    def excess(self, pseudo_outcomes: np.ndarray, cutoff: float) -> np.ndarray:
        """One number a unit, whose mean over a region is positive just if the quantity beats the cutoff."""
