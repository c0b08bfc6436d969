"""For observational data, a model of who had a real chance of either arm. It is fitted on revealed rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.guardrails import Guarded, Harm
from chisel_torch.scorers.models import Model, Prediction
from chisel_torch.scorers.targets import pseudo_outcomes
from chisel_torch.statistics.outcomes import with_bends
from chisel_torch.statistics.propensity import best_penalty, least_chance, log_odds
from chisel_torch.storage.records import stored

#: With a smaller share of rows that lack overlap, a region can be certified with no cut.
_WORTH_A_CUT = 0.02
#: The examiner's model differs from this one, so the cut is at this many times the least chance.
_MARGIN = 2.0
#: With more numeric columns, their bends would cost more time than they could earn.
_BENT_COLUMNS = 20


@stored("overlap")
@dataclass(frozen=True)
class Overlap(Model, Frozen):
    """Its effect is minus the size of the log odds of treatment."""

    tabulator: Tabulator
    slopes: np.ndarray
    intercept: float

    def predict(self, x: Any) -> Prediction:
        return Prediction(
            -np.abs(_terms(self.tabulator, x) @ self.slopes + self.intercept).astype(np.float32)
        )


def _terms(tabulator: Tabulator, x: Any) -> np.ndarray:
    return with_bends(
        tabulator(x), np.arange(tabulator.n_numeric if tabulator.n_numeric <= _BENT_COLUMNS else 0)
    )


def within_overlap(model: Model, chiseler: Chiseler) -> Model:
    """The model, with its effect marked down for rows that seem to have had no real chance of one arm.

    That is judged by the covariates that the region may use, so a box says it in its own conditions.
    """
    rows = chiseler.revealed()
    if rows.treatment is None or not chiseler.schema.is_table:
        return model
    tabulator = Tabulator.fit(rows.x, chiseler.schema)
    z = _terms(tabulator, rows.x)
    line = log_odds(z, rows.treatment, best_penalty(z, rows.treatment))
    least = least_chance(expit(line(z)), rows.treatment)
    if np.mean(-np.abs(line(z)) < logit(least)) < _WORTH_A_CUT:
        return model
    limit = float(logit(_MARGIN * least))
    # One unit of log odds past the limit outweighs any effect that the noise could hide.
    price = float(pseudo_outcomes(rows).std())
    return Guarded(model, (Harm(Overlap(tabulator, *line), limit, 1.0, 0.0, price),), chiseler.sign)
