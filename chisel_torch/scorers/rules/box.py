"""Scores whose regions are boxes: short rules on single columns (the paper's hyperrectangles)."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from chisel_torch.columns.values import NUMBER, TEXT
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data import words
from chisel_torch.data.covariates import Schema, texts_of
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.conditions import Condition
from chisel_torch.results.points import PointsScore
from chisel_torch.results.rule import BoxScore, Steps, TermSteps
from chisel_torch.results.scores import Score
from chisel_torch.results.terms import AnyOf, Words
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.base import Scorer, is_trusted, module_of
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.scorers.last_layer.sparse import LeadingColumns
from chisel_torch.scorers.models import FixedModel, Gain, Model, Prediction
from chisel_torch.scorers.needs import Needs, for_size
from chisel_torch.scorers.policy import as_tested, with_policy
from chisel_torch.scorers.rules.lists import Candidates
from chisel_torch.scorers.rules.search import BoxSearch
from chisel_torch.scorers.rules.unimodal import fit_steps, grid, rounded, with_values
from chisel_torch.scorers.targets import gains_of, population_weights, row_weights
from chisel_torch.scorers.tuning import BOX, FAMILY, LAYER, ROWS
from chisel_torch.statistics.weighting import TINY
from chisel_torch.storage.records import stored


@stored("box effect")
@dataclass(frozen=True)
class BoxEffect(Model):
    """The effect that a ``box`` of gains over the cutoff stands for."""

    box: BoxScore
    cutoff: float
    sign: float

    def predict(self, x: Any) -> Prediction:
        return Prediction(self.cutoff + self.sign * self.box(x))


@stored("box model")
@dataclass(frozen=True)
class BoxModel(Model):
    """Revealed rows with their gains, from which a box is fitted when a score is asked for.

    Attributes:
        positions: each row's step in each column's grid, (columns, rows).
        admitted: whether the region's condition on each column admits each row, (columns, rows).
        weight: what each row counts for.
        policy: with ``choose_arm``, the model that picks each row's arm.
    """

    grids: tuple[Steps, ...]
    positions: np.ndarray
    admitted: np.ndarray
    gain: np.ndarray
    spread: np.ndarray
    max_columns: int
    teacher: Model | None
    cutoff: float
    sign: float
    rows_wanted: int = 0
    weight: np.ndarray | float = 1.0
    policy: Model | None = None

    def arm_score(self) -> Score | None:
        return self.policy.arm_score() if self.policy else None

    def predict(self, x: Any) -> Prediction:
        return self.without_rows().predict(x)

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray | None]:
        return self.without_rows().predict_with_draws(x)

    def without_rows(self) -> Model:
        if self.teacher:
            return self.teacher
        return BoxEffect(self._box(self._marginal([], self.gain)), self.cutoff, self.sign)

    def score(self, chiseler: Chiseler, optimism: float = 0.0) -> Score:
        used = self._used(_conditions_made(chiseler))
        gain = self.gain + optimism * self.spread
        if not (self.teacher and self.grids):
            return self._box(self._marginal(used, gain))
        return self._box(self._distilled(used, gain, at_once=False))

    def best_box(self, made: Sequence[Condition | AnyOf]) -> BoxScore:
        """The score that is positive in the box with the most gain, given the conditions ``made``."""
        return self._box(self._distilled(self._used(made), self.gain, at_once=True) if self.grids else [])

    def _used(self, made: Sequence[Condition | AnyOf]) -> list[int]:
        return [j for j, steps in enumerate(self.grids) if any(map(steps.bears_on, made))]

    def _box(self, fits: list[tuple[Steps, np.ndarray]]) -> BoxScore:
        top = max([*(values.max() for _, values in fits), 1e-3 * np.abs(self.gain).mean() + 1e-12])
        return BoxScore(tuple(with_values(steps, values, top) for steps, values in fits))

    def _marginal(self, used: list[int], gain: np.ndarray) -> list[tuple[Steps, np.ndarray]]:
        """The paper's fit: each column by itself on all rows. Those that vary most are kept."""
        weight = self.weight * np.ones(len(gain))
        fits = [
            fit_steps(steps, at, gain, weight, 10.0)
            for steps, at in zip(self.grids, self.positions, strict=True)
        ]
        ranked = sorted(range(len(fits)), key=lambda j: (j not in used, -fits[j][self.positions[j]].var()))
        # One shift for all columns leaves their order alone, and lets a cap see that the box has improved.
        inside = self.admitted.all(axis=0)
        excess = weight * (gain - np.average(gain, weights=weight))
        shift = excess[inside].sum() / (weight[inside].sum() + 10)
        return [(self.grids[j], fits[j] + shift) for j in ranked[: self.max_columns]]

    def _distilled(self, used: list[int], gain: np.ndarray, at_once: bool) -> list[tuple[Steps, np.ndarray]]:
        """Aim for the box with the most expected gain, and fit each of its columns within the others.

        Args:
            at_once: whether one cut must reach that box, as no later fit will narrow it.
        """
        weight = self.weight * _weights(list(self.admitted))
        low, high = np.quantile(
            self.gain, [BOX.extreme, 1 - BOX.extreme], weights=weight, method="inverted_cdf"
        )
        mean = np.average(self.gain, weights=weight)
        # If hardly any row beats the cutoff, the aim is the best rows; if nearly all do, to drop the worst.
        aims_at_the_cutoff = at_once and low < 0 < high
        excess = self.gain - (
            0.0 if aims_at_the_cutoff else np.clip(0.0, (low + mean) / 2, (high + mean) / 2)
        )
        aim = BoxSearch(self.grids, self.positions).best(weight * excess, used, self.max_columns).conditions
        fits = []
        for j in aim:
            others = [rows & self.admitted[k] for k, rows in aim.items() if k != j]
            weight = self.weight * _weights([self.admitted[j], *others])
            if others and (at_once or self.grids[j].trend < 0):
                # A step, such as a rare term, must not go for losses in rows that other conditions drop
                # anyway.
                weight = weight * np.where(np.all(others, axis=0), 1.0, TINY)
            steps, positions = rounded(self.grids[j], self.positions[j], weight * excess)
            fits.append((steps, fit_steps(steps, positions, gain, weight, 0.5)))
        return fits


def _conditions_made(chiseler: Chiseler) -> Sequence[Condition | AnyOf]:
    boxes = [cut for cut in chiseler.region.cuts or () if not isinstance(cut.scores[0], PointsScore)]
    rule = replace(chiseler.region, cuts=tuple(boxes)).rule
    return rule.conditions if rule else ()


def refuse_clusters(study: Study) -> None:
    """Refuse a study whose regions are of whole clusters."""
    if study.design.units.codes is not None:
        raise InputError(
            "A box needs a study with no clusters, and so does a points score (a cluster's score is a mean "
            "over its rows, which no rule on one row expresses). Use shape='free', or within_clusters=True "
            "(--within-clusters) for a rule on rows."
        )


def _weights(conditions: list[np.ndarray]) -> np.ndarray:
    """1 for a row that meets all conditions, and little for any other."""
    inside = np.all(conditions, axis=0)
    together = min(BOX.outside_rows, max(inside.sum() / 3, 1))
    return np.where(inside, 1.0, together / ((~inside).sum() + together))


class _Gains(NamedTuple):
    """For each revealed row: its gain over the cutoff, the doubt about that, and what the row counts for."""

    mean: np.ndarray
    spread: np.ndarray
    weight: np.ndarray


def _predicted(teacher: Model, rows: Rows, chiseler: Chiseler) -> _Gains:
    prediction = teacher.predict(rows.x)
    gain = Gain.of_run(teacher, chiseler).of(prediction).astype(float)
    spread = (
        np.zeros(len(rows)) if prediction.spread is None else BOX.wariness * prediction.spread.astype(float)
    )
    return _Gains(gain, spread, population_weights(rows))


def _observed(rows: Rows, chiseler: Chiseler) -> _Gains:
    if chiseler.ratio:
        raise InputError("A box for a risk ratio needs a scorer to distil, such as the default.")
    gain = gains_of(rows, chiseler)
    return _Gains(gain, np.full(len(rows), gain.std() * np.sqrt(4 / len(rows))), row_weights(rows))


@dataclass(eq=False)
class BoxScorer(Scorer):
    """The minimum, over a few columns, of a unimodal fit of the gain to that column alone.

    Thresholds are round numbers from the start, so the printed rule is exactly the region that is tested.
    On texts, the rule lists words and phrases, and each list counts as a column.

    Args:
        teacher: the scorer to distil, or None to fit the outcome directly.
        max_columns: the most columns that the rule may use, or None for no limit.
    """

    teacher: Scorer | None = field(default_factory=DefaultScorer)
    max_columns: int | None = 3
    _distils = True

    def __post_init__(self) -> None:
        if self.max_columns is not None and self.max_columns < 1:
            raise InputError(f"max_columns must be at least 1, not {self.max_columns}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        refuse_clusters(study)
        schema = study.source.schema
        if schema.is_table or schema.is_sparse:
            return study
        if set(schema.media.values()) != {TEXT} or study.encoder is not None:
            raise InputError(
                "A box needs a table of numbers, dates, categories and texts that are not encoded. For a "
                "rule on images, use scorers.Topics or scorers.Concepts (--topics, --concepts); or use "
                "shape='free'."
            )
        if isinstance(self.teacher, DefaultScorer) and self.teacher.text_encoder is not None:
            raise InputError(
                "A box on texts is a rule on words, and uses no encoder. Leave it out, or give it to "
                "scorers.Topics or scorers.Concepts (--topics, --concepts)."
            )
        for name in schema.media:
            words.check_script(texts_of(study.x, name), name)
        return study

    def needs(self, schema: Schema, rows: int) -> Needs:
        """A rule is fitted on random rows alone, and so wants more of them."""
        return for_size(Needs(first_split=0.25, cuts=False), rows)

    def effect_scorer(self) -> Scorer:
        """A shallow copy of the teacher, which learns from the words of any texts that are not embedded."""
        teacher = copy.copy(self.teacher or DefaultScorer())
        teacher.from_words = True
        return teacher

    def clone(self) -> Self:
        teacher = self.teacher and self.teacher.clone()
        return copy.deepcopy(self, {id(self.teacher): teacher})

    def set_up_search(self, *, logs: bool, normal_scores: bool) -> None:
        if self.teacher:
            self.teacher.set_up_search(logs=logs, normal_scores=normal_scores)

    def is_self_contained(self) -> bool:
        return is_trusted(self) and self.effect_scorer().is_self_contained()

    def plausible_scores(self, chiseler: Chiseler, draws: Draws) -> Sequence[Score]:
        """The rule that is best by the teacher's posterior mean, and by each of some draws."""
        if not self.teacher:
            return [chiseler.agree(draws.model.score(chiseler))]
        made = draws.cell.above(0.0).conditions if isinstance(draws.cell, BoxScore) else ()
        grids = Grids.of(self, chiseler, draws.rows, made)
        targets = draws.targets(FAMILY.draws_for_a_shape)
        return chiseler.agree([self._distilled(grids, draws, gain) for gain in targets])

    def _distilled(self, grids: "Grids", draws: Draws, gain: np.ndarray) -> Score:
        gains = _Gains(gain, np.zeros(len(gain)), population_weights(draws.rows))
        return grids.without_idle_terms(self._model(grids, gains, draws.model).best_box(grids.made))

    def start(self, chiseler: Chiseler) -> None:
        self._teacher = self.teacher and self.effect_scorer()
        if self._teacher:
            self._teacher.attach(chiseler)

    def update(self, chiseler: Chiseler) -> Model:
        rows = chiseler.revealed()
        # Evenly, as the first rows to be cut are the worst.
        rows = rows[:: math.ceil(len(rows) / ROWS.box)]
        teacher = self._teacher.fit(chiseler) if self._teacher else None
        # With no teacher, any arms are told apart on top of a flat effect.
        policy = teacher or with_policy(FixedModel(BoxScore(())), chiseler)
        gains = (
            _predicted(teacher, rows, chiseler) if teacher else _observed(as_tested(rows, policy), chiseler)
        )

        has_terms = bool(chiseler.region.schema.media)
        return replace(
            self._model(Grids.of(self, chiseler, rows, _conditions_made(chiseler)), gains, teacher),
            cutoff=chiseler.cutoff,
            sign=chiseler.sign,
            rows_wanted=round((BOX.random_share_for_terms if has_terms else BOX.random_share) * chiseler.n),
            policy=None if policy.arm_score() is None else policy,
        )

    def _model(self, grids: "Grids", gains: _Gains, teacher: Model | None) -> BoxModel:
        """What a box is fitted from. Its effect is the gain itself, until it is given a cutoff."""
        everyone = np.ones(len(gains.mean), dtype=bool)
        weight = gains.weight * _weights([everyone, *grids.admitted])
        steps, positions = grids.with_positions(gains.mean + BOX.benefit_of_doubt * gains.spread, weight)
        admits = list(zip(grids.made, grids.admitted, strict=True))
        admitted = [
            np.all([everyone, *(rows for condition, rows in admits if each.bears_on(condition))], axis=0)
            for each in steps
        ]
        return BoxModel(
            grids=steps,
            positions=positions,
            admitted=np.array(admitted, dtype=bool).reshape(positions.shape),
            gain=gains.mean,
            spread=gains.spread,
            max_columns=min(self.max_columns or len(steps), len(steps)),
            teacher=teacher,
            cutoff=0.0,
            sign=1.0,
            weight=gains.weight,
        )

    def _candidates(self, chiseler: Chiseler, rows: Rows, made: Sequence[AnyOf]) -> Iterator[Candidates]:
        """The terms that a rule may use, for each column of texts or images."""
        for name in chiseler.schema.media:
            terms = words.common_terms(texts_of(rows.x, name), rows.unit, LAYER.words)
            yield Candidates.of(Words(name), terms, rows.x, made)

    def memory_advice(self) -> str:
        return self.effect_scorer().memory_advice()

    def fit_notes(self) -> Sequence[str]:
        return self._teacher.fit_notes() if self._teacher else ()

    def fit_facts(self) -> dict[str, Any]:
        return self._teacher.fit_facts() if self._teacher else {}

    def finish(self) -> None:
        if self._teacher:
            self._teacher.finish()

    @property
    def module(self) -> Any:
        return module_of(self.teacher)

    def state(self) -> Any:
        return self._teacher and self._teacher.state()

    def load_state(self, state: Any) -> None:
        if self._teacher:
            self._teacher.load_state(state)


@dataclass(frozen=True)
class Grids:
    """The step functions that a rule may use on some ``rows``. Those of texts and images depend on the gains.

    Attributes:
        made: the conditions that the region has already.
    """

    rows: Rows
    of_columns: list[Steps]
    candidates: list[Candidates]
    made: Sequence[Condition | AnyOf]

    @classmethod
    def of(cls, scorer: BoxScorer, chiseler: Chiseler, rows: Rows, made: Sequence[Condition | AnyOf]) -> Self:
        schema = chiseler.region.schema
        kinds = {name: kind for name, kind in schema.by_name.items() if name not in schema.media}
        if chiseler.region.encoder is not None:  # It may have taken columns of vectors for its own.
            kinds = {name: kind for name, kind in kinds.items() if name in chiseler.schema.kinds}
        if schema.is_sparse:
            kinds = LeadingColumns.fit(rows).kinds | {each.column: NUMBER for each in made}
        of_columns = [grid(rows.x, name, kind) for name, kind in kinds.items()]
        return cls(rows, of_columns, list(scorer._candidates(chiseler, rows, _lists(made))), made)

    @cached_property
    def admitted(self) -> list[np.ndarray]:
        """Whether each row meets each of the conditions that are made."""
        return [each.admits(self.rows.x) for each in self.made]

    @cached_property
    def _positions_in_columns(self) -> list[np.ndarray]:
        return [each.positions(self.rows.x) for each in self.of_columns]

    def with_positions(self, gain: np.ndarray, weight: np.ndarray) -> tuple[tuple[Steps, ...], np.ndarray]:
        """The grids, and each row's step in each of them, (grids, rows)."""
        of_terms = [
            (steps, each.positions(steps))
            for each in self.candidates
            for steps in each.grids(gain, weight, _lists(self.made))
        ]
        positions = np.array([*self._positions_in_columns, *(each for _, each in of_terms)], dtype=np.int16)
        return (*self.of_columns, *(steps for steps, _ in of_terms)), positions.reshape(-1, len(gain))

    def without_idle_terms(self, box: BoxScore) -> BoxScore:
        """The same members among these rows, in fewer words."""
        by_reader = {each.reader: each for each in self.candidates}

        def admits(steps: Steps) -> np.ndarray:
            if isinstance(steps, TermSteps):
                return np.array(steps.values)[by_reader[steps.reader].positions(steps)] > 0
            return steps(self.rows.x) > 0

        kept = list(box.steps)
        for j, steps in enumerate(kept):
            if isinstance(steps, TermSteps):
                others = [np.ones(len(self.rows), dtype=bool), *map(admits, kept[:j] + kept[j + 1 :])]
                kept[j] = by_reader[steps.reader].without_idle_terms(steps, np.all(others, axis=0))
        return BoxScore(tuple(kept))


def _lists(conditions: Sequence[Condition | AnyOf]) -> list[AnyOf]:
    return [each for each in conditions if isinstance(each, AnyOf)]
