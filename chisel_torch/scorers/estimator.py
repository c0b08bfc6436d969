"""Any scikit-learn estimator as a scorer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import draw_seed
from chisel_torch.core.rows import Rows
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import InputError
from chisel_torch.scorers.base import Scorer, is_trusted
from chisel_torch.scorers.derived import WordColumns
from chisel_torch.scorers.encoders.columns import encode
from chisel_torch.scorers.models import Model, Prediction
from chisel_torch.scorers.policy import for_each_arm
from chisel_torch.scorers.targets import pseudo_outcomes
from chisel_torch.statistics.estimators import fit_estimator, is_classifier, predict_mean
from chisel_torch.storage.records import stored

#: Fewer rows get their mean, as many estimators refuse them or cross-validate on five folds.
_FEWEST_ROWS = 6


@stored("estimator model")
@dataclass(frozen=True)
class EstimatorModel(Model):
    """One fitted estimator of the effect, or one for each arm."""

    tabulator: Tabulator | None
    fitted: tuple[Any, ...]

    def predict(self, x: Any) -> Prediction:
        x = x if self.tabulator is None else self.tabulator.dense(x)
        values = [predict_mean(estimator, x) for estimator in self.fitted]
        if len(values) == 1:
            return Prediction(values[0])
        return Prediction(values[1] - values[0], outcomes=np.column_stack(values))


@dataclass(eq=False)
class EstimatorScorer(Scorer):
    """Refits a clone of a scikit-learn estimator on the revealed rows.

    Args:
        estimator: a regressor, or for a 0/1 outcome a classifier.
        target: in a trial, ``"centred"`` or ``"ipw"`` pseudo-outcomes (the paper's), or ``"arms"`` for one
            fit to each arm. A classifier always fits the arms.
        raw: pass the covariates as they are, to a pipeline that prepares them itself. Otherwise they are
            standardized, imputed and one-hot encoded. A sparse matrix is always passed as it is.
    """

    estimator: Any
    target: str = "centred"
    raw: bool = False

    def __post_init__(self) -> None:
        if self.target not in ("centred", "ipw", "arms"):
            raise InputError(f"target is 'centred', 'ipw' or 'arms', not {self.target!r}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        return study if self.raw else encode(study, progress=progress)

    def _learning_parts(self) -> Iterable[Any]:
        return _estimators_in(self.estimator)

    def update(self, chiseler: Chiseler) -> Model:
        from sklearn.dummy import DummyRegressor

        rows = chiseler.revealed()
        seed = draw_seed(chiseler.rng("estimator"))
        classifies = is_classifier(self.estimator)
        if classifies and not chiseler.binary:
            raise InputError("A classifier needs a 0/1 outcome. Use a regressor.")
        tabulator = None
        if not (self.raw or chiseler.schema.is_sparse):
            derive = WordColumns.fit(rows, chiseler.schema) if self.from_words else None
            tabulator = Tabulator.fit(rows.x, chiseler.schema, as_given=True, derive=derive)

        def fit(part: Rows, y: np.ndarray) -> Any:
            if len(y) < _FEWEST_ROWS or (tabulator and not tabulator.names):
                return DummyRegressor().fit([[0]], [y.mean() if len(y) else 0.0])
            x = tabulator.dense(part.x) if tabulator else part.x
            return fit_estimator(self.estimator, x, y, seed, part.weight)

        def model(trial: Rows) -> Model:
            if chiseler.trial and (classifies or self.target == "arms"):
                arms = [trial[trial.treatment == arm] for arm in (0, 1)]
                return EstimatorModel(tabulator, tuple(fit(arm, arm.outcome) for arm in arms))
            return EstimatorModel(tabulator, (fit(trial, pseudo_outcomes(trial, self.target == "centred")),))

        return for_each_arm(chiseler, model)


def _estimators_in(value: Any) -> Iterator[Any]:
    """An estimator, and any others or functions among its parameters."""
    if isinstance(value, list | tuple):
        yield from (found for each in value for found in _estimators_in(each))
    elif isinstance(value, FunctionType) or ("fit" in dir(value) and not isinstance(value, type)):
        yield value
        if is_trusted(value) and not isinstance(value, FunctionType):
            yield from _estimators_in(list(vars(value).values()))
