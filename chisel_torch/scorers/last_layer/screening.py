"""Choose the last layer's features: keep those that matter, and add those that explain what is left."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from chisel_torch.scorers.last_layer.features import (
    N_CURVES,
    Terms,
    best,
    screen_curves,
    screen_lines,
    screen_pairs,
)
from chisel_torch.scorers.last_layer.table import Table, tensor_like, to_numpy
from chisel_torch.scorers.last_layer.target import Target
from chisel_torch.scorers.tuning import LAYER, PRIOR, ROWS

#: A feature's key is (group, input name, ...). Names outlast a change in the order of the inputs.
CONSTANT, LINE, CURVE, PAIR, EXPERT = range(-1, 4)


class Known(NamedTuple):
    """A feature of the last fit: the chance that it matters, and its weights in units of the target."""

    key: tuple[Any, ...]
    chance: float
    weights: np.ndarray


@dataclass(frozen=True)
class Screening:
    """The features for the next fit.

    Attributes:
        candidates: how many lines, curves and pairs they were chosen from.
        fitted: the last fit's prediction for the present rows, without its experts.
        inputs: the inputs, from the most relevant down.
        remainder: the coding, and what the lines leave of the outcome, for the network, (rows, 3).
    """

    terms: Terms
    keys: list[Any]
    candidates: np.ndarray
    fitted: np.ndarray
    inputs: np.ndarray
    remainder: np.ndarray


def screen(table: Table, target: Target, known: list[Known], without: tuple[str, ...]) -> Screening:
    """The features for the next fit: those ``known`` to matter, and those that best follow the residual."""
    z = table.z
    names = table.names
    width = len(table.names)
    lines, curves, pairs = _located(known, names)
    linear, fitted = _last_fit(z, target, known, lines, curves, pairs)
    left = target.residual(linear)
    remainder = np.zeros((len(z), 3))
    remainder[:, : target.coding.shape[1]] = target.coding
    remainder[:, 2] = left / (left.std() + 1e-12)
    if not width:
        nothing = _as_rows([])
        return Screening(
            Terms.fit(z, nothing[:, 0], nothing, nothing), [], np.zeros(3), fitted, nothing[:, 0], remainder
        )
    residual = target.weight * target.residual(fitted)
    chances = np.zeros(width)
    chances[list(lines)] = [each.chance for each in lines.values()]
    relevance = screen_lines(z, tensor_like(z, signals(residual, target.coding))) + PRIOR.incumbent * chances
    # The more lines matter, the more room there is, so a dense signal gets them all.
    new_lines = np.sort(
        np.argsort(-relevance, kind="stable")[: min(LAYER.lines, round(24 + 6 * chances.sum()))]
    )

    some = slice(None, None, -(-z.numel() // ROWS.screening_cells))
    leads = tensor_like(z, signals(residual[some], target.coding[some]))
    new_curves = new_pairs = np.zeros((0, 2), dtype=int)
    if "curves" not in without:
        scores = screen_curves(z[some], leads)
        for place, each in curves.items():
            scores[place] += PRIOR.incumbent * each.chance
        new_curves = np.column_stack(
            np.divmod(np.sort(best(scores, LAYER.curves, 2 + np.log(width) / 1.5)), N_CURVES)
        )
        relevance = np.maximum(relevance, scores.max(axis=1) - 2)
    if "pairs" not in without and width > 1:
        among, scores = screen_pairs(z[some], leads, relevance)
        top = best(scores, LAYER.pairs, 2 + 2 * np.log(width))
        ranked = dict(zip(map(tuple, among[top].tolist()), scores[top], strict=True))
        for place, each in pairs.items():
            ranked[place] = ranked.get(place, 0.0) + 2 * np.log(width) + PRIOR.incumbent * each.chance
        new_pairs = _as_rows(sorted(ranked, key=lambda pair: -ranked[pair])[: LAYER.pairs])
        for pair in new_pairs:
            relevance[pair] = np.maximum(relevance[pair], ranked[tuple(pair)] - 3 * np.log(width))

    keys: list[Any] = [(LINE, names[j]) for j in new_lines]
    keys += [(CURVE, names[j], kind) for j, kind in new_curves.tolist()]
    keys += [(PAIR, names[a], names[b]) for a, b in new_pairs.tolist()]
    chosen_from = max(width, table.chosen_from)
    candidates = np.array([chosen_from, chosen_from * N_CURVES / 2, chosen_from * (width - 1) / 2])
    inputs = best(relevance, width, 6.0 if (relevance > 6).sum() > 1 else -1.0)
    return Screening(
        Terms.fit(z, new_lines, new_curves, new_pairs), keys, candidates, fitted, inputs, remainder
    )


def _located(known: list[Known], names: list[str]) -> tuple[dict[Any, Known], ...]:
    """The lines, and the curves and pairs worth keeping, by their place among the present inputs."""
    place = {name: j for j, name in enumerate(names)}
    lines = {}
    curves = {}
    pairs = {}
    for each in known:
        group, *parts = each.key
        if group == LINE and parts[0] in place:
            lines[place[parts[0]]] = each
        elif group == CURVE and each.chance > 0.05 and parts[0] in place:
            curves[place[parts[0]], parts[1]] = each
        elif group == PAIR and each.chance > 0.05 and set(parts) <= place.keys():
            pairs[place[parts[0]], place[parts[1]]] = each
    return lines, curves, pairs


def _last_fit(
    z: torch.Tensor,
    target: Target,
    known: list[Known],
    lines: dict[Any, Known],
    curves: dict[Any, Known],
    pairs: dict[Any, Known],
) -> tuple[np.ndarray, np.ndarray]:
    """The last fit on the present rows: its lines alone, and with its curves and pairs."""
    if not known:
        rate = (target.y.sum() + 1) / (len(z) + 2)
        flat = np.full(len(z), np.log(rate / (1 - rate)) if target.logistic else 0.0)
        return flat, flat
    slopes = np.zeros((z.shape[1], target.coding.shape[1]), dtype=np.float32)
    for j, each in lines.items():
        slopes[j] = each.weights
    linear = ((to_numpy(z @ tensor_like(z, slopes)) + known[-1].weights) * target.coding).sum(axis=1)
    bent = torch.cat(Terms.fit(z, np.zeros(0, dtype=int), _as_rows(curves), _as_rows(pairs))(z), dim=1)
    weights = np.array([each.weights for each in (*curves.values(), *pairs.values())]).reshape(
        -1, slopes.shape[1]
    )
    return linear, linear + (to_numpy(bent @ tensor_like(z, weights)) * target.coding).sum(axis=1)


def _as_rows(pairs: Any) -> np.ndarray:
    return np.array(list(pairs), dtype=int).reshape(-1, 2)


def signals(residual: np.ndarray, coding: np.ndarray) -> np.ndarray:
    """The residual as it bears on the baseline, the effect and each arm, centred and of norm 1, (k, rows)."""
    if coding.shape[1] == 2:
        coding = np.c_[coding, coding[:, 1] > 0, coding[:, 1] < 0]
    signals = residual[:, None] * coding
    signals -= signals.mean(axis=0)
    return (signals / (np.linalg.norm(signals, axis=0) + 1e-12)).T
