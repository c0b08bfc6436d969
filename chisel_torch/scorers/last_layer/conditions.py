"""Conditions on one column of a table, and the search for the rules that one or two of them make."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import comb

from chisel_torch.data.tabulate import Tabulator
from chisel_torch.scorers.last_layer.features import screen_lines
from chisel_torch.scorers.last_layer.table import columns, tensor_like, to_numpy
from chisel_torch.scorers.tuning import LAYER, PRIOR, ROWS
from chisel_torch.storage.records import stored


@stored("conditions")
@dataclass(frozen=True)
class Conditions:
    """Each is a vote among comparisons ``input > edge``, in whole numbers, so all devices agree on it.

    Attributes:
        inputs: what each comparison reads, (comparisons,).
        votes: 1 where a comparison meets a condition, and -1 where it vetoes it, (comparisons, conditions).
    """

    inputs: np.ndarray
    edges: torch.Tensor
    votes: torch.Tensor

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        """1 where a row meets a condition, else 0, (rows, conditions)."""
        return ((columns(z, self.inputs) > self.edges).float() @ self.votes).clamp_(0, 1)


@stored("rules")
@dataclass(frozen=True)
class Rules:
    """Products of two conditions. They cover "A or B" too, as the opposite of "not A and not B".

    Attributes:
        factors: each rule's conditions, where those past the last are their opposites, (rules, 2).
    """

    conditions: Conditions
    factors: np.ndarray

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        met = self.conditions(z)
        met = torch.cat([met, 1 - met], dim=1)
        return columns(met, self.factors[:, 0]) * columns(met, self.factors[:, 1])


class Candidate(NamedTuple):
    """A condition: the vote of each comparison (input, edge), and its prior chance within its column."""

    votes: dict[tuple[int, float], int]
    chance: float


class Search(NamedTuple):
    """Rules as in ``Rules.factors``, over ``candidates``, with the log of each one's prior chance."""

    candidates: list[Candidate]
    factors: np.ndarray
    log_prior: np.ndarray

    def rules(self, z: torch.Tensor, which: np.ndarray) -> Rules:
        """Some of the rules, with only the conditions that they use."""
        opposite, condition = np.divmod(self.factors[which], len(self.candidates))
        used, place = np.unique(condition, return_inverse=True)
        conditions = _conditions([self.candidates[k] for k in used], z)
        return Rules(conditions, place.reshape(-1, 2) + len(used) * opposite)


def search(z: torch.Tensor, tabulator: Tabulator, signals: torch.Tensor, count: int) -> Search | None:
    """The ``count`` likeliest rules, by their prior and their z-scores against ``signals`` (norm 1)."""
    candidates = list(_candidates(z, tabulator, signals))
    if not candidates:
        return None
    met = _met(candidates, z)
    total = len(candidates)
    prior = np.log([each.chance for each in candidates]) - np.log(sum(each.chance for each in candidates))
    weights = torch.cat([torch.ones_like(signals[:1]), signals])
    sums = weights @ met
    whole = weights.sum(1)[:, None, None]
    single = to_numpy(_evidence(sums, len(z))) + prior
    anchors = np.argsort(-single, kind="stable")[: LAYER.anchors]

    first = columns(sums, anchors)[:, :, None]
    second = sums[:, None, :]
    both = (weights[:, None, :] * columns(met, anchors).T) @ met
    quadrants = torch.stack([both, first - both, second - both, whole - first - second + both], dim=1)
    pair_prior = np.log((1 - PRIOR.one_condition) / 2) + prior[anchors, None] + prior
    pairs = to_numpy(_evidence(quadrants, len(z))) + pair_prior
    earlier, later = np.triu_indices(len(anchors))
    pairs[:, later, anchors[earlier]] = -np.inf  # Each pair of anchors once.

    scores = np.r_[single + np.log(PRIOR.one_condition), pairs.ravel()]
    top = np.argpartition(-scores, min(count, len(scores) - 1))[:count]
    top = np.sort(top[np.isfinite(scores[top])])
    singles = top[top < total]
    quadrant, anchor, other = np.unravel_index(top[top >= total] - total, pairs.shape)
    factors = np.r_[
        np.c_[singles, singles],
        np.c_[anchors[anchor] + total * (quadrant // 2), other + total * (quadrant % 2)],
    ]
    log_prior = np.r_[prior[singles] + np.log(PRIOR.one_condition), pair_prior[anchor, other]]
    return Search(candidates, factors, log_prior) if len(top) else None


def _evidence(sums: torch.Tensor, rows: int) -> torch.Tensor:
    """Half the largest squared z-score, from a rule's count of rows and then its sum of each signal."""
    smaller = torch.minimum(sums[0], rows - sums[0])
    scores = sums[1:].square().amax(0) * (rows * rows / 2) / (smaller * (rows - smaller)).clamp(min=1)
    return scores.masked_fill_(smaller < LAYER.rule_rows, -torch.inf)


def _candidates(z: torch.Tensor, tabulator: Tabulator, signals: torch.Tensor) -> Iterator[Candidate]:
    """Steps in numbers, with gaps on either side, and sets of categories. Each column has a chance of 1."""
    numeric = tabulator.n_numeric
    ordered = np.sort(z[:: -(-len(z) // ROWS.thresholds), :numeric].cpu().numpy(), axis=0)
    counts = np.full(numeric, np.clip(LAYER.thresholds // max(numeric, 1), *LAYER.thresholds_a_column))
    # The stronger a column's signal, the better its threshold can be placed.
    strength = screen_lines(z, signals)[:numeric]
    leading = np.argsort(-strength, kind="stable")[: LAYER.refined_columns]
    counts[leading] = np.clip(strength[leading], counts[leading], LAYER.finest_thresholds)
    gaps = {
        j: numeric + k
        for k, j in enumerate(tabulator.gaps)
        if tabulator.centre[numeric + k] > LAYER.rare_gaps
    }
    for j, (values, count) in enumerate(zip(ordered.T, counts, strict=True)):
        quantiles = values[np.arange(1, count + 1) * len(values) // (count + 1)]
        # Halfway to the next value, on both sides of a tie.
        above = np.unique(np.r_[values.searchsorted(quantiles, "right"), (values < values[-1]).sum()])
        above = above[(above > 0) & (above < len(values))]
        sides = [{(gaps[j], 0.0): vote} for vote in (-1, 1)] if j in gaps else [{}]
        for edge, side in itertools.product(((values[above - 1] + values[above]) / 2).tolist(), sides):
            yield Candidate({(j, edge): 1} | side, 1 / len(above) / len(sides))

    start = numeric + len(tabulator.gaps)
    leaning = to_numpy(signals[0] @ z)
    for levels in map(len, tabulator.levels.values()):
        inputs = start + np.argsort(leaning[start : start + levels], kind="stable")
        for chosen, chance in _sets(inputs.tolist()):
            yield Candidate({(j, 0.0): 1 for j in chosen}, chance)
        start += levels


def _sets(ordered: list[int]) -> list[tuple[list[int], float]]:
    """Sets of categories, with all sizes as likely. Of many, only single ones and the ends of the order."""
    count = len(ordered)
    if count <= 1:
        return [(ordered, 1.0)] * count
    if count <= LAYER.few_levels:
        sets = [list(each) for size in range(1, count) for each in itertools.combinations(ordered[1:], size)]
    else:
        sets = [[each] for each in ordered] + [ordered[:size] for size in range(2, count - 1)]
    return [(each, 2 / (count - 1) / comb(count, len(each))) for each in sets]


def _conditions(candidates: list[Candidate], z: torch.Tensor) -> Conditions:
    places = {each: k for k, each in enumerate(dict.fromkeys(c for votes, _ in candidates for c in votes))}
    votes = np.zeros((len(places), len(candidates)), dtype=np.float32)
    for k, candidate in enumerate(candidates):
        for comparison, vote in candidate.votes.items():
            votes[places[comparison], k] = vote
    inputs, edges = zip(*places, strict=True)
    return Conditions(np.array(inputs), tensor_like(z, edges), tensor_like(z, votes))


def _met(candidates: list[Candidate], z: torch.Tensor) -> torch.Tensor:
    """In small groups, as the votes are nearly all zero."""
    groups = (candidates[start : start + 64] for start in range(0, len(candidates), 64))
    return torch.cat([_conditions(group, z)(z) for group in groups], dim=1)
