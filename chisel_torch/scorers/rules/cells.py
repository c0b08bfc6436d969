"""Disjoint cells of covariate space, each around one likely slice. They are fitted on revealed rows.

A cell is a score that is 1 inside it and -1 outside. So a cluster of rows, whose score is their mean, is also
in at most one cell.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.columns.values import CATEGORY
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Snapshot
from chisel_torch.core.rows import Rows
from chisel_torch.data.words import FEWEST_UNITS
from chisel_torch.results.rule import BoxScore, Steps, TermSteps
from chisel_torch.results.scores import Evaluable, Frozen, Score, evaluate, is_foreign, on_device
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.clusters import VIEW_MARK, embedding_columns, unit_length
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.neural.model import PipelineModel
from chisel_torch.scorers.policy import pooled_model
from chisel_torch.scorers.rules.box import BoxScorer, Grids
from chisel_torch.scorers.rules.search import BoxSearch
from chisel_torch.scorers.rules.unimodal import digits
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.statistics.weighting import TINY
from chisel_torch.storage.records import stored

#: A further slice takes alpha from the others, so it must be expected to reach this z-score in its test.
_LEAST_Z_SCORE = 1.5
#: And it must have this share of the first one's gain, or it is only a fringe of another.
_LEAST_GAIN = 0.1
#: In a first guess at a slice, rows that lose count so many times, or one box would span two slices.
_WEIGHT_OF_A_LOSS = 3.0
#: A slice is divided only if each part would still pass its test nearly always.
_Z_SCORE_TO_DIVIDE = 4.0
#: Of the ways to part two slices, those that keep this share of the best one's gain are as good.
_AS_GOOD = 0.995


@dataclass(frozen=True)
class Evidence:
    """What a model says of the revealed rows.

    Attributes:
        gain: each row's predicted gain over the cutoff, times its weight.
        error: the standard error of a row's gain, in a test that had as many rows as will be left.
    """

    gain: np.ndarray
    error: float

    def z_score(self, inside: np.ndarray) -> float:
        """About what the test of these rows would reach."""
        return float(self.gain[inside].sum() / (self.error * math.sqrt(max(inside.sum(), 1))))


class _Core(NamedTuple):
    """The best guess at one slice: its rows, and the grids of its conditions."""

    inside: np.ndarray
    grids: list[Steps]


def fit_cells(chiseler: Chiseler, scorer: Scorer, draws: Draws, count: int) -> list[Score]:
    """Up to ``count`` cells: boxes for a rule or a table, and else the nearest of some centres."""
    rows = draws.rows
    gain = draws.gains[:, 0]
    weight = row_weights(rows)
    noise = float(np.std(weight * (chiseler.sign * pseudo_outcomes(rows) - gain)))
    evidence = Evidence(weight * gain, max(noise, TINY) * math.sqrt(len(rows) / max(chiseler.n_masked, 1)))
    schema = chiseler.region.schema
    if isinstance(scorer, BoxScorer) or schema.is_table or schema.is_sparse:
        box = scorer if isinstance(scorer, BoxScorer) else BoxScorer()
        return _box_cells(
            Grids.of(box, chiseler, rows, ()), rows, evidence, count, box.max_columns or len(rows)
        )
    columns = tuple(
        name
        for view, each in embedding_columns(chiseler.schema).items()
        if VIEW_MARK not in view
        for name in each
    )
    features = Features(None, columns) if columns else Snapshot(Features(draws.model)).freeze(None)
    return _nearest_cells(features, rows, evidence, count)


def _box_cells(grids: Grids, rows: Rows, evidence: Evidence, count: int, max_columns: int) -> list[Score]:
    """Up to ``count`` cells that are boxes. Every two are on the two sides of a condition."""
    cores = _cores(grids, rows, evidence, count, max_columns)
    while len(cores) < count and (divided := _divided(cores, rows, evidence)):
        cores = divided
    sides: list[list[Steps]] = [[] for _ in cores]
    for (i, one), (j, other) in combinations(enumerate(cores), 2):
        side, opposite = _boundary(one, other, rows, evidence.gain)
        sides[i].append(side)
        sides[j].append(opposite)
    return [BoxScore(tuple(each)) for each in sides]


def _cores(grids: Grids, rows: Rows, evidence: Evidence, count: int, max_columns: int) -> list[_Core]:
    """The box with the most gain, then the best among the rows that are left, and so on."""
    cores: list[_Core] = []
    free = np.ones(len(rows), dtype=bool)
    while len(cores) < count:
        usable, positions = grids.with_positions(evidence.gain, free * 1.0)
        if not usable:
            break
        # Rows of an earlier slice count against this one, so that it does not reach across them.
        gain = np.where(free, evidence.gain, -np.abs(evidence.gain))
        gain = np.where(gain > 0, gain, _WEIGHT_OF_A_LOSS * gain)
        found = BoxSearch(usable, positions).best(gain, [], min(max_columns, len(usable))).conditions
        inside = np.all([free, *found.values()], axis=0)
        if cores:
            is_fringe = evidence.gain[inside].sum() < _LEAST_GAIN * evidence.gain[cores[0].inside].sum()
            if is_fringe or evidence.z_score(inside) < _LEAST_Z_SCORE:
                break
        cores.append(_Core(inside, [usable[j] for j in found]))
        free &= ~inside
    return cores


def _divided(cores: list[_Core], rows: Rows, evidence: Evidence) -> list[_Core] | None:
    """The cores, after one that lists unlike terms is made two; or None if none can be."""
    options = []
    for place, core in enumerate(cores):
        for steps in (each for each in core.grids if isinstance(each, TermSteps) and not each.negated):
            met = steps.reader.met(rows.x, steps.edges) & core.inside[:, None]
            useful = np.flatnonzero(evidence.gain @ met > 0)
            terms = [steps.edges[j] for j in useful]
            for nearer in steps.reader.distances(terms)[:, None] < steps.reader.distances(terms):
                for chosen in {tuple(np.flatnonzero(each).tolist()) for each in nearer if each.any()}:
                    part = met[:, useful[list(chosen)]].any(axis=1)
                    weaker = min(evidence.z_score(part), evidence.z_score(core.inside & ~part))
                    spread = _spread(steps.reader.distances(terms), list(chosen))
                    if weaker >= _Z_SCORE_TO_DIVIDE:
                        listed = TermSteps.of(steps.reader, [terms[j] for j in chosen[::-1]], negated=False)
                        options.append((spread, -weaker, place, part, listed))
    if not options:
        return None
    _, _, place, part, listed = min(options, key=lambda option: option[:3])
    whole = cores[place]
    parts = [_Core(part, [listed]), _Core(whole.inside & ~part, whole.grids)]
    return [*cores[:place], *parts, *cores[place + 1 :]]


def _spread(distances: np.ndarray, chosen: list[int]) -> float:
    """The mean distance between terms that stay together, over that between terms that are parted."""
    side = np.isin(np.arange(len(distances)), chosen)
    together = side[:, None] == side
    return float(distances[together].mean() / distances[~together].mean())


def _boundary(one: _Core, other: _Core, rows: Rows, gain: np.ndarray) -> tuple[Steps, Steps]:
    """The two sides of the one condition that best parts two cores: that of ``one``, and the opposite."""
    leaning = gain.clip(0) * (one.inside * 1.0 - other.inside)
    splits = [_best_split(steps, steps.positions(rows.x), leaning) for steps in (*one.grids, *other.grids)]
    _, steps, values = max(splits, key=lambda split: split[0])
    # Gaps that no revealed row has are in neither cell, so that no rule has to mention them.
    has_gaps = bool((steps.positions(rows.x) < 0).any())
    return _side(steps, values, has_gaps), _side(steps, -values, has_gaps)


def _best_split(steps: Steps, position: np.ndarray, leaning: np.ndarray) -> tuple[float, Steps, np.ndarray]:
    """How well a split can agree with the rows' ``leaning``; and its 1 or -1 for each step and missing."""
    size = len(steps.edges) + 2
    sums = np.bincount(position % size, leaning, size)
    if steps.kind == CATEGORY:
        values = np.where(sums > 0, 1.0, -1.0)
        return float(values @ sums), steps, values
    above = sums[:-1].sum() - 2 * sums[:-2].cumsum()
    if not len(above):
        return 0.0, steps, np.r_[-1.0, 1.0] * (np.sign(sums[-1]) or 1.0)
    sign = np.sign(above[np.abs(above).argmax()]) or 1.0
    good = np.flatnonzero(sign * above >= _AS_GOOD * np.abs(above).max())
    middle = (good[0] + good[-1]) / 2
    if isinstance(steps, TermSteps):
        edge = good[-1]  # The shortest list.
    else:
        # Both searches want room to look past their core, so the edge is a round one near the middle.
        near = good[np.abs(good - middle) <= max(len(good) / 4, 0.5)].tolist() or good.tolist()
        edge = min(near, key=lambda k: (digits(steps.edges[k]), abs(k - middle)))
    values = np.r_[np.where(np.arange(size - 1) > edge, sign, -sign), 1.0 if sums[-1] > 0 else -1.0]
    return float(values @ sums), steps, values


def _side(steps: Steps, values: np.ndarray, has_gaps: bool) -> Steps:
    return replace(steps, values=tuple(values[:-1].tolist()), missing=float(values[-1]) if has_gaps else -1.0)


@stored("features")
@dataclass(frozen=True)
class Features(Evaluable):
    """Where a row lies: by its embeddings, or else its network's features, or else its predicted effect.

    Attributes:
        columns: those of the embeddings, if there are any.
    """

    model: Model | None
    columns: tuple[Any, ...] = ()

    def __call__(self, x: Any) -> np.ndarray:
        if self.model is None:
            return unit_length(x[list(self.columns)].to_numpy(float))
        network = pooled_model(self.model)
        features = network.features(x) if isinstance(network, PipelineModel) else None
        return self.model.predict(x).effect[:, None] if features is None else unit_length(features)


@stored("nearest cell")
@dataclass(frozen=True)
class NearestCell(Frozen):
    """The rows to which the centre at ``place`` is the nearest."""

    features: Features
    centres: np.ndarray
    place: int

    def __call__(self, x: Any) -> np.ndarray:
        points = self.features(x).astype(float)
        nearest = (points @ self.centres.T - (self.centres**2).sum(axis=1) / 2).argmax(axis=1)
        return np.where(nearest == self.place, 1.0, -1.0)

    @property
    def foreign(self) -> bool:
        return self.features.model is not None and is_foreign(self.features.model)

    def on_device(self, device: Any) -> "NearestCell":
        return replace(self, features=replace(self.features, model=on_device(self.features.model, device)))


def _nearest_cells(features: Features, rows: Rows, evidence: Evidence, count: int) -> list[Score]:
    """Cells around the centres of the rows that gain: as many as can each be expected to pass a test."""
    from sklearn.cluster import KMeans

    gaining = np.flatnonzero(evidence.gain > 0)
    points = evaluate(features, rows.lazy_x, gaining, None).astype(float)
    for size in range(min(count, len(np.unique(points, axis=0))), 1, -1):
        fit = KMeans(size, n_init=3, random_state=0).fit(points, sample_weight=evidence.gain[gaining])
        cells = [np.isin(np.arange(len(rows)), gaining[fit.labels_ == k]) for k in range(size)]
        # The centre of a few rows would tell what those are.
        is_large = all(len(np.unique(rows.unit[cell])) >= FEWEST_UNITS for cell in cells)
        if is_large and min(map(evidence.z_score, cells)) >= _Z_SCORE_TO_DIVIDE:
            return [NearestCell(features, fit.cluster_centers_, k) for k in range(size)]
    return []
