"""What every estimand answers for."""

from abc import ABC, abstractmethod

import numpy as np

from chisel_torch.designs.part import Part


class Estimand(Part, ABC):
    """The quantity of a region that is claimed to beat the cutoff."""

    @abstractmethod
    def excess(self, pseudo_outcomes: np.ndarray, cutoff: float) -> np.ndarray:
        """One number a unit, whose mean over a region is positive just if the quantity beats the cutoff."""
