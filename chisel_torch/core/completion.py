"""The outcome whose mean is asked about. Where times are censored, it has to be completed."""

from functools import cached_property

import numpy as np

from chisel_torch.data.covariates import Schema, take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.files.values import IMAGE, TEXT
from chisel_torch.statistics.censoring import Completed, complete

#: Covariates are turned into numbers so many cells at a time.
_CELLS = 2_000_000


class Completion:
    """A study's outcome, in two forms: that which is tested, and one that owes nothing to masked rows.

    Attributes:
        known: every row's outcome, unless some were censored before the horizon.
        schema: the columns that censoring is modelled on, or None if the covariates have no table in them.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._last = study, (0, np.zeros(0))
        self.known = study.y if study.follow_up is None else study.follow_up.uncensored(study.y)
        self.binary = self.known is not None and bool(((self.known == 0) | (self.known == 1)).all())
        kinds = {name: kind for name, kind in study.schema.kinds.items() if kind not in (TEXT, IMAGE)}
        columns = Schema("frame", "table", (len(kinds),), kinds) if kinds else None
        self.schema = study.schema if study.schema.is_table else columns

    def among(self, revealed: np.ndarray) -> np.ndarray:
        """Per row of the study, the outcome as the rows that are ``revealed`` so far complete it."""
        if self.known is not None:
            return self.known
        if self._last[0] != len(revealed) or not len(revealed):
            self._last = len(revealed), self._fitted(revealed).outcome
        return self._last[1]

    @cached_property
    def of_all(self) -> Completed:
        """For the examiner alone."""
        if self.known is not None:
            return Completed(self.known, np.broadcast_to(1.0, len(self.known)))
        return self._fitted(np.arange(len(self._study)))

    def _fitted(self, rows: np.ndarray) -> Completed:
        study, follow_up = self._study, self._study.follow_up
        assert follow_up is not None
        z, group = self._covariates(rows), follow_up.group[rows]
        outcome, followed = np.full((2, len(study)), np.nan)
        for each in np.unique(group):
            arm = rows[group == each]
            weight = np.ones(len(arm)) if study.weights is None else study.weights[arm]
            outcome[arm], followed[arm] = complete(
                study.y[arm],
                follow_up.event[arm],
                weight,
                z[group == each],
                follow_up.horizon,
                follow_up.measure,
            )
        return Completed(outcome, followed)

    def _covariates(self, rows: np.ndarray) -> np.ndarray:
        if self.schema is None or not len(rows):
            return np.zeros((len(rows), 0))
        x, size = self._study.x, max(_CELLS // int(np.prod(self.schema.shape)), 2000)
        tabulator = Tabulator.fit(take(x, rows[:: -(-len(rows) // size)]), self.schema)
        z = np.empty((len(rows), len(tabulator.centre)), dtype=np.float32)
        for start in range(0, len(rows), size):
            z[start : start + size] = tabulator(take(x, rows[start : start + size]))
        return z
