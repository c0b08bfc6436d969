"""A study's outcome as one number a row, in one form for the test and in another for scorers."""

from functools import cached_property

import numpy as np

from chisel_torch.data.covariates import Schema
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import NO_CLIP, Tabulator
from chisel_torch.designs.outcomes.base import Estimated, Learned
from chisel_torch.statistics.outcomes import FOLDS, cross_fitted_slopes, with_bends

#: Knuth's multiplicative hash, which spreads neighbouring units over the folds.
_HASH_FACTOR = 2654435761


def clusters_of(study: Study, rows: np.ndarray) -> np.ndarray:
    """Each row's cluster, or its position where there are none."""
    return rows if study.cluster is None else study.cluster[rows]


def folds_of(study: Study, rows: np.ndarray, count: int) -> np.ndarray:
    """Each row's fold out of ``count``: the same for a whole cluster, and at every later reveal."""
    return (study.ranked_cluster[rows] * _HASH_FACTOR >> 13) % count


def adjusting_terms(study: Study, rows: np.ndarray) -> np.ndarray:
    """The covariates that only adjust and their bends, scaled by these rows."""
    frame = study.design.adjustment.columns
    tabulator = Tabulator.fit(frame.take(rows), Schema.of(frame, {}))
    # A long tail, such as last period's revenue, may predict the outcome all the way out.
    return with_bends(tabulator(frame.take(rows), NO_CLIP), np.arange(tabulator.n_numeric))


class OutcomeValues:
    """Where the numbers have to be estimated, scorers get ones that owe nothing to masked rows.

    Attributes:
        known: every row's number, if none has to be estimated.
        binary: whether each is 0 or 1.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self.known = study.design.outcome.known()
        self.binary = study.design.outcome.is_binary()
        # A 0/1 outcome stays one, as scorers then fit it by its own loss.
        self._is_adjusted = study.design.adjustment.adjusts and not self.binary
        self._fitted_rows = 0
        self._fitted = np.zeros(0)
        self._learned: dict[int, Learned | None] = {}

    def to_fit(self, revealed: np.ndarray) -> np.ndarray:
        """Per row of the study, what scorers fit, as made from all rows that are ``revealed`` so far."""
        learned = self._learned_from(revealed)
        return self.among(revealed) if learned is None else learned.values

    def weights_to_fit(self, revealed: np.ndarray) -> np.ndarray | None:
        """What each of those counts for, beyond any survey weight."""
        learned = self._learned_from(revealed)
        return None if learned is None else learned.weight

    def _learned_from(self, revealed: np.ndarray) -> Learned | None:
        if len(revealed) not in self._learned:
            self._learned = {len(revealed): self._study.design.outcome.learned(revealed)}
        return self._learned[len(revealed)]

    def among(self, revealed: np.ndarray) -> np.ndarray:
        """Per row of the study, its number as estimated from all rows that are ``revealed`` so far."""
        if self.known is not None and not self._is_adjusted:
            return self.known
        if self._fitted_rows != len(revealed) or not len(revealed):
            self._fitted = self._estimated(revealed).values if self.known is None else self.known
            if self._is_adjusted:
                self._fitted = self._adjusted(self._fitted, revealed)
            self._fitted_rows = len(revealed)
        return self._fitted

    def _adjusted(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The numbers of ``rows``, less what the covariates that only adjust predict of them."""
        adjusted = np.full(len(values), np.nan)
        if len(rows):
            z = adjusting_terms(self._study, rows)
            fold = folds_of(self._study, rows, FOLDS)
            slopes = cross_fitted_slopes(z, values[rows], np.ones(len(rows)), fold)
            predicted = ((z - z.mean(axis=0)) @ slopes)[np.arange(len(rows)), fold]
            adjusted[rows] = values[rows] - predicted
        return adjusted

    @cached_property
    def of_all(self) -> Estimated:
        """The numbers as estimated from every row. They are for the examiner alone."""
        if self.known is not None:
            return Estimated(self.known)
        return self._estimated(self._study.order)

    def _estimated(self, rows: np.ndarray) -> Estimated:
        return self._study.design.outcome.estimated(rows, self._study.context())
