"""Scores whose regions are boxes: short rules on single columns (the paper's hyperrectangles)."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rule import BoxScore, Steps, column_of
from chisel_torch.core.scoring import Score
from chisel_torch.data.covariates import CATEGORY, DATE, NUMBER, labels, numbers
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.scorers.base import Gain, Model, Prediction, Scorer, pseudo_outcomes
from chisel_torch.scorers.default import DefaultScorer

_BINS, _MOST_ROWS = 20, 20_000
#: Rows that fail another column's condition count, all together, as about this many.
_OUTSIDE_ROWS = 10


@dataclass(frozen=True)
class BoxModel(Model):
    """Cuts by a box, and predicts by the model that the box was distilled from, if there is one."""

    box: BoxScore
    spread: float
    teacher: Model | None
    cutoff: float
    sign: float

    def predict(self, x: Any) -> Prediction:
        return self.teacher.predict(x) if self.teacher else Prediction(self.cutoff + self.sign * self.box(x))

    def score(self, chiseler: Chiseler, optimism: float = 0.0) -> Score:
        lift = optimism * self.spread
        lifted = (
            replace(step, values=tuple(np.add(step.values, lift).tolist()), missing=step.missing + lift)
            for step in self.box.steps
        )
        return BoxScore(tuple(lifted))


@dataclass(eq=False)
class BoxScorer(Scorer):
    """The minimum, over a few columns, of a unimodal fit of the gain to that column alone.

    Thresholds are round numbers from the start, so the printed rule is exactly the region that is tested.

    Args:
        teacher: the scorer to distil, or None to fit the outcome directly.
        max_columns: the most columns that the rule may use, or None for no limit.
    """

    teacher: Scorer | None = field(default_factory=DefaultScorer)
    max_columns: int | None = 3

    def __post_init__(self) -> None:
        if self.max_columns is not None and self.max_columns < 1:
            raise InputError(f"max_columns must be at least 1, not {self.max_columns}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        if not study.source.schema.is_table or study.cluster is not None:
            raise InputError(
                "A box needs a table of numbers, dates and categories, and no clusters (a cluster's score is "
                "a mean over its rows, which no rule on one row expresses). Use shape='free'."
            )
        return study

    def start(self, chiseler: Chiseler) -> None:
        self._teacher = copy.copy(self.teacher)
        if self._teacher:
            self._teacher.attach(chiseler)

    def update(self, chiseler: Chiseler) -> Model:
        rows, schema, rule = chiseler.revealed()[:_MOST_ROWS], chiseler.schema, chiseler.region.rule
        x, model = rows.x, self._teacher and self._teacher.fit(chiseler)
        if model:
            prediction = model.predict(x)
            gain = Gain(model, chiseler.cutoff, chiseler.sign, chiseler.ratio).of(prediction).astype(float)
            spread = 0.0 if prediction.spread is None else float(np.median(prediction.spread))
        else:
            gain = chiseler.sign * (pseudo_outcomes(rows) - chiseler.cutoff)
            spread = float(gain.std() * np.sqrt(4 / len(gain)))
        fails = {each.column: ~each.admits(x) for each in (rule.conditions if rule else ())}
        failed = sum(fails.values(), np.zeros(len(rows)))
        fits = {}
        for name, kind in (schema.kinds or dict.fromkeys(range(int(np.prod(schema.shape))), NUMBER)).items():
            # Outcomes are too noisy to do without the rows outside the box.
            outside = failed > fails.get(name, 0)
            weight = np.where(outside & bool(model), _OUTSIDE_ROWS / (outside.sum() + _OUTSIDE_ROWS), 1.0)
            fits[name] = _fit_column(
                x, name, kind, gain, weight, 2.0 if model else 20.0, failed == 0 if model else weight > 0
            )
        ranked = sorted(fits, key=lambda name: (name not in fails, -fits[name][1]))
        strongest = max(worth for _, worth in fits.values())
        chosen = [
            name for name in ranked[: self.max_columns] if name in fails or fits[name][1] > 0.1 * strongest
        ]
        steps = [fits[name][0] for name in chosen]
        # Each column's best step is never the reason for a cut, so the box cannot vanish through it.
        top = max((max(*step.values, step.missing) for step in steps), default=0.0)
        top = max(top, 1e-3 * float(np.abs(gain).mean()) + 1e-12)
        box = BoxScore(tuple(_with_top(step, top) for step in steps))
        return BoxModel(box, spread, model, chiseler.cutoff, chiseler.sign)

    @property
    def module(self) -> Any:
        return getattr(self.teacher, "module", None)

    def state(self) -> Any:
        return self._teacher and self._teacher.state()

    def load_state(self, state: Any) -> None:
        if self._teacher:
            self._teacher.load_state(state)


def _with_top(step: Steps, top: float) -> Steps:
    best = max(*step.values, step.missing) - 1e-12
    *values, missing = (top if value >= best else value for value in (*step.values, step.missing))
    return replace(step, values=tuple(values), missing=missing)


def _fit_column(
    x: Any, name: Hashable, kind: str, gain: np.ndarray, weight: np.ndarray, prior: float, inside: np.ndarray
) -> tuple[Steps, float]:
    """A column's step function, and how much it varies among the rows ``inside``.

    Each step's mean is shrunk by ``prior`` rows of the overall mean.
    """
    column = column_of(x, name)
    edges = tuple(labels(column)[1]) if kind == CATEGORY else _round_edges(numbers(column), kind == DATE)
    steps = Steps(name, kind, edges, (), 0.0)
    position = steps.positions(x) % (len(edges) + 2)
    mean = float(np.average(gain, weights=weight))
    mass = np.bincount(position, weight, len(edges) + 2)
    sums = np.bincount(position, weight * (gain - mean), len(edges) + 2)
    values = mean + sums / (mass + prior)
    if kind != CATEGORY:
        values[:-1] = _unimodal(mean + sums[:-1] / (mass[:-1] + prior / 4), mass[:-1] + prior / 4)
    # What was never seen goes with the worst: a rule then mentions missing values only if they occur.
    unseen = (mass == 0) & (np.arange(len(mass)) >= len(edges) + (kind != CATEGORY))
    values[unseen] = values[~unseen].min()
    worth = float(values[position[inside]].var()) if inside.any() else 0.0
    return replace(steps, values=tuple(values[:-1].tolist()), missing=float(values[-1])), worth


def _unimodal(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The best monotone fit or, if it leaves under half the error, the best one that rises then falls."""
    fits = []
    for peak in (0, len(values), int(np.argmax(np.convolve(values - values.mean(), [1, 2, 1])[1:-1]))):
        rising, falling = slice(0, peak), slice(peak, len(values))
        parts = [
            isotonic_regression(values[part], weights=weight[part], increasing=part is rising).x
            for part in (rising, falling)
            if len(values[part])
        ]
        fits.append(np.concatenate(parts))
    errors = np.array([weight @ (fit - values) ** 2 for fit in fits]) * [1, 1, 2]
    return fits[int(errors.argmin())]


def _round_edges(values: np.ndarray, whole: bool) -> tuple[float, ...]:
    """Thresholds near the quantiles, each the roundest number in its neighbourhood."""
    values = np.sort(values[np.isfinite(values)])
    distinct = np.unique(values)
    if len(distinct) <= _BINS:
        spans = list(pairwise(distinct.tolist()))
    else:
        marks = values[np.linspace(0, len(values) - 1, 2 * _BINS + 1).astype(int)]
        spans = [
            (max(low, distinct[0]), high)
            for low, high in zip(marks[1:-1:2].tolist(), marks[2::2].tolist(), strict=False)
        ][:-1]
        spans = [
            (low if low < high else np.nextafter(high, -np.inf), high)
            for low, high in spans
            if high > distinct[0]
        ]
    edges = {_roundest(low, high) for low, high in spans}
    return tuple(sorted({float(np.ceil(edge)) for edge in edges} if whole else edges))


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above ``low`` and at most ``high``."""
    if high % 1 == 0 and high - low <= 1:
        return high
    first = -int(np.floor(np.log10(max(abs(low), abs(high))))) - 1
    for digits in range(first, first + 17):
        for value in (round(high, digits), round((low + high) / 2, digits)):
            if low < value <= high:
                return float(value) + 0.0
    return high
