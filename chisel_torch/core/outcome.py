"""A study's outcome as one number a row, in one form for the test and in another for scorers."""

from functools import cached_property

import numpy as np

from chisel_torch.data.study import Study
from chisel_torch.designs.outcomes.base import Estimated
from chisel_torch.statistics.outcomes import is_binary


class OutcomeValues:
    """Where the numbers have to be estimated, scorers get ones that owe nothing to masked rows.

    Attributes:
        known: every row's number, if none has to be estimated.
        binary: whether each is 0 or 1.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self.known = study.design.outcome.known()
        self.binary = self.known is not None and is_binary(self.known)
        self._fitted_rows = 0
        self._fitted = np.zeros(0)

    def among(self, revealed: np.ndarray) -> np.ndarray:
        """Per row of the study, its number as estimated from all rows that are ``revealed`` so far."""
        if self.known is not None:
            return self.known
        if self._fitted_rows != len(revealed) or not len(revealed):
            self._fitted = self._estimated(revealed).values
            self._fitted_rows = len(revealed)
        return self._fitted

    @cached_property
    def of_all(self) -> Estimated:
        """The numbers as estimated from every row. They are for the examiner alone."""
        if self.known is not None:
            return Estimated(self.known)
        return self._estimated(np.arange(len(self._study)))

    def _estimated(self, rows: np.ndarray) -> Estimated:
        return self._study.design.outcome.estimated(rows, self._study.context())
