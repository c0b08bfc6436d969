"""What every assignment of treatment answers for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from chisel_torch.designs.part import Part
from chisel_torch.statistics.outcomes import ipw


@dataclass(frozen=True, eq=False)
class Contrast:
    """Some rows as a trial of two arms, or as one arm.

    Attributes:
        treatment: 1 for a treated row and 0 for a control, or None with one arm.
        propensity: the chance of treatment, or None with one arm.
        weight: what each row counts for.
        weighted: whether the design lets those weights differ.
    """

    treatment: np.ndarray | None
    propensity: np.ndarray | None
    weight: np.ndarray
    weighted: bool = False

    @classmethod
    def unweighted(cls, n: int, treatment: Any = None, propensity: Any = None) -> "Contrast":
        return cls(treatment, propensity, np.broadcast_to(1.0, n))

    @property
    def arm(self) -> np.ndarray:
        """Each row's arm as a whole number. With one arm, all are 0."""
        if self.treatment is None:
            return np.zeros(len(self.weight), dtype=int)
        return self.treatment.astype(int)

    def pseudo_outcomes(self, y: np.ndarray) -> np.ndarray:
        """One number a row whose mean is the effect on ``y`` or, with one arm, the mean of ``y``."""
        return y if self.treatment is None else ipw(y, self.treatment, self.propensity)


class Assignment(Part, ABC):
    """How rows came to their arms.

    Attributes:
        treatment: 1 for a row in any treated arm and 0 for a control, or None with one arm.
        propensity: each row's chance of any treated arm, or None with one arm.
        is_observational: whether the propensity has to be estimated. The part then has an ``estimator``
            or None, and a dict ``fits`` for the examiner's models.
    """

    treatment: np.ndarray | None
    propensity: np.ndarray | None

    is_observational: ClassVar[bool] = False

    def with_propensity(self, estimated: Callable[[], np.ndarray]) -> Self:
        """For observational data, this part with the propensity that ``estimated`` gives when it is asked."""
        return self

    @property
    def trial(self) -> bool:
        """Whether there is a treatment."""
        return self.treatment is not None

    @property
    def labels(self) -> tuple[Any, ...]:
        """Where each row is to get its best arm, the labels of all arms, the control's first."""
        return ()

    @abstractmethod
    def contrast(self, rows: np.ndarray, chosen: np.ndarray | None) -> Contrast:
        """These rows against control: all treated arms together, or each row's ``chosen`` one."""

    def arms_and_chances(self) -> tuple[np.ndarray, np.ndarray]:
        """In a trial: each row's arm, from 0 for control, and its chance of each arm, (rows, arms)."""
        assert self.treatment is not None and self.propensity is not None
        return self.treatment, np.c_[1 - self.propensity, self.propensity]

    def stated_propensity(self, n: int) -> np.ndarray:
        """The propensity as far as anyone may know it before the run. By default, nothing is told."""
        return np.full(n, 0.5)

    def arms_in_turn(self, n: int) -> np.ndarray:
        """A treated arm for each of ``n`` rows, to judge skew and size by until the arms are chosen."""
        return np.broadcast_to(1, n)

    def tested_share(self) -> float:
        """About the least share of a region's rows that a test can count."""
        return 1.0
