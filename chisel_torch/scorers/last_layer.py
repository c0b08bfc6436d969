"""Choose the default scorer's features, and fit their weights, starting from the fit before."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from chisel_torch.core.rows import Rows
from chisel_torch.scorers import bayes
from chisel_torch.scorers.features import N_CURVES, Terms, best, screen_curves, screen_lines, screen_pairs

import os, json

T = dict(sweeps=5, irls=2, unit=1.5, experts=0, keep=0.05)
T.update(json.loads(os.environ.get("TL", "{}")))
#: The most inputs, curves and pairs in the layer at once.
LINES, _CURVES, _PAIRS = 112, 24, 12
_DRAWS = 24
_SCREENING_CELLS = 1_500_000
_LINE, _CURVE, _PAIR, _EXPERT = range(4)


@dataclass(frozen=True)
class Target:
    """The outcome, modelled as ``baseline + contrast * effect``, through a logistic link if it is binary.

    Attributes:
        y: 0 or 1, or else standardized with wild values pulled in.
        coding: 1, and in a trial the treatment less its propensity, (rows, blocks).
    """

    y: np.ndarray
    coding: np.ndarray
    propensity: float | None
    logistic: bool
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, rows: Rows, binary: bool) -> "Target":
        coding, propensity = np.ones((len(rows), 1)), None
        if rows.treatment is not None and rows.propensity is not None:
            coding, propensity = (
                np.c_[coding, rows.treatment - rows.propensity],
                float(rows.propensity.mean()),
            )
        if binary:
            return cls(rows.y, coding, propensity, True)
        low, lower, upper, high = np.quantile(rows.y, [0.01, 0.05, 0.95, 0.99], method="nearest")
        reach = max(upper - lower, (high - low) / 2)
        y = rows.y.clip(min(low, lower - reach), max(high, upper + reach)) if reach else rows.y
        scale = float(y.std()) or 1.0
        return cls((y - y.mean()) / scale, coding, propensity, False, float(y.mean()), scale)

    def residual(self, fitted: np.ndarray) -> np.ndarray:
        return self.y - (expit(fitted) if self.logistic else fitted)

    def contrasts(self) -> np.ndarray:
        """Centred outcomes that reveal the baseline, the effect, and each arm, (rows, k)."""
        centred = self.y - self.coding @ np.linalg.lstsq(self.coding, self.y)[0]
        if self.propensity is None:
            return centred[:, None]
        contrast = self.coding[:, 1]
        return centred[:, None] * np.c_[self.coding, contrast > 0, contrast < 0]


@dataclass(frozen=True)
class Screening:
    """The features for the next fit.

    Attributes:
        fitted: the last fit's prediction for the present rows.
        inputs: the inputs, from the most relevant down.
        remainder: the coding, and what the lines leave of the outcome, for the network, (rows, 3).
    """

    terms: Terms
    keys: list[Any]
    candidates: np.ndarray
    fitted: np.ndarray
    inputs: np.ndarray
    remainder: np.ndarray


def design(z: np.ndarray, terms: Terms, experts: list[np.ndarray]) -> np.ndarray:
    """The terms, the experts' outputs and a constant, (rows, features)."""
    return np.concatenate([*terms(z), *experts, np.ones((len(z), 1), dtype=np.float32)], axis=1)


class LastLayer:
    """Features are known by keys of (group, name, ...), so that a fit starts from the one before."""

    def __init__(self, without: tuple[str, ...]) -> None:
        self.without, self.noise = without, 1.0
        self.keys: list[Any] = []
        self.posterior: bayes.Posterior | None = None
        #: The last fit without its experts, in units of the target.
        self.weights = np.zeros((0, 1))

    def screen(self, z: np.ndarray, names: list[str], target: Target) -> Screening:
        """Keep the features that matter, and add those that best explain what they leave."""
        width, place = z.shape[1], {name: j for j, name in enumerate(names)}
        lines, curves, pairs = np.zeros(width), np.zeros((width, N_CURVES)), {}
        slopes, linear = np.zeros((width, target.coding.shape[1]), dtype=np.float32), np.zeros(len(z))
        bent = np.zeros(len(z))
        if self.posterior is not None:
            kept: dict[int, list[Any]] = {_CURVE: [], _PAIR: []}
            for i, ((group, *name), chance) in enumerate(
                zip(self.keys, self.posterior.inclusion.tolist(), strict=True)
            ):
                if group == _LINE and name[0] in place:
                    lines[place[name[0]]], slopes[place[name[0]]] = chance, self.weights[i]
                elif (
                    group in kept
                    and chance > T["keep"]
                    and name[0] in place
                    and (group == _CURVE or name[1] in place)
                ):
                    at = (place[name[0]], name[1] if group == _CURVE else place[name[1]])
                    (curves if group == _CURVE else pairs)[at] = chance
                    kept[group].append((*at, i))
            old_curves, old_pairs = (np.array(kept[group], dtype=int).reshape(-1, 3) for group in kept)
            old = np.concatenate(
                Terms.fit(z, np.zeros(0, dtype=int), old_curves[:, :2], old_pairs[:, :2])(z), axis=1
            )
            linear = ((z @ slopes + self.weights[-1]) * target.coding).sum(axis=1)
            bent = (old @ self.weights[np.r_[old_curves[:, 2], old_pairs[:, 2]]] * target.coding).sum(axis=1)
        elif target.logistic:
            rate = (target.y.sum() + 1) / (len(z) + 2)
            linear += np.log(rate / (1 - rate))

        # Screening reads a spread of rows; the fit then reads them all.
        some = slice(None, None, -(-z.size // _SCREENING_CELLS))
        signals = _signals(target.residual(linear + bent), target.coding)
        line_scores = screen_lines(z, signals) + 30 * lines
        relevance = line_scores.copy()
        signals = _signals(target.residual(linear + bent)[some], target.coding[some])
        new_curves, new_pairs = np.zeros((0, 2), dtype=int), np.zeros((0, 2), dtype=int)
        if "curves" not in self.without:
            scores = screen_curves(z[some], signals) + 30 * curves
            new_curves = np.column_stack(
                np.divmod(np.sort(best(scores, _CURVES, 2 + np.log(width) / 1.5)), N_CURVES)
            )
            relevance = np.maximum(relevance, scores.max(axis=1) - 2)
        if "pairs" not in self.without and width > 1:
            among, scores = screen_pairs(z[some], signals, relevance)
            top = best(scores, _PAIRS, 2 + 2 * np.log(width))
            ranked = dict(zip(map(tuple, among[top].tolist()), scores[top], strict=True))
            for pair, chance in pairs.items():
                ranked[pair] = ranked.get(pair, 0.0) + 2 * np.log(width) + 30 * chance
            new_pairs = np.array(sorted(ranked, key=lambda pair: -ranked[pair])[:_PAIRS], dtype=int).reshape(
                -1, 2
            )
            for pair in new_pairs:
                relevance[pair] = np.maximum(relevance[pair], ranked[tuple(pair)] - 3 * np.log(width))
        chosen = np.sort(np.argsort(-line_scores, kind="stable")[:LINES])
        keys: list[Any] = [(_LINE, names[j]) for j in chosen]
        keys += [(_CURVE, names[j], kind) for j, kind in new_curves.tolist()]
        keys += [(_PAIR, names[a], names[b]) for a, b in new_pairs.tolist()]
        left = target.residual(linear)
        remainder = np.zeros((len(z), 3))
        remainder[:, : target.coding.shape[1]], remainder[:, 2] = target.coding, left / (left.std() + 1e-12)
        candidates = np.array([width, width * N_CURVES / 2, width * (width - 1) / 2, 0])
        inputs = best(relevance, width, 6.0 if (relevance > 6).sum() > 1 else -1.0)
        return Screening(
            Terms.fit(z, chosen, new_curves, new_pairs), keys, candidates, linear + bent, inputs, remainder
        )

    def fit(
        self,
        z: np.ndarray,
        screening: Screening,
        experts: list[tuple[str, np.ndarray]],
        target: Target,
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """Fit, and return weights for ``DefaultModel``. ``experts`` are named held-out outputs."""
        keys = screening.keys + [
            (_EXPERT, name, k) for name, outputs in experts for k in range(outputs.shape[1])
        ]
        groups = np.array([*(key[0] for key in keys), -1])
        keys.append((-1,))
        features = design(z, screening.terms, [outputs for _, outputs in experts])
        scales, centres = np.ones(len(keys), dtype=np.float32), np.zeros(len(keys), dtype=np.float32)
        stacked = groups == _EXPERT
        centres[stacked], scales[stacked] = (
            features[:, stacked].mean(axis=0),
            features[:, stacked].std(axis=0) + 1e-6,
        )
        features[:, stacked] = (features[:, stacked] - centres[stacked]) / scales[stacked]

        forms = bayes.shapes(target.propensity)
        forms = forms[[0, 1, -1]] if "ties" in self.without and len(forms) > 1 else forms
        sites, memberships = bayes.cold_start(len(keys), forms)
        sites[0, :, -1] = 0.1
        if self.posterior is not None:
            before = {key: i for i, key in enumerate(self.keys)}
            now, then = np.array([(i, before[key]) for i, key in enumerate(keys) if key in before]).T
            sites[..., now], memberships[now] = (
                self.posterior.sites[..., then],
                self.posterior.memberships[then],
            )
        candidates = screening.candidates + np.array([0, 0, 0, stacked.sum()])
        blocks, coding, fitted = target.coding.shape[1], target.coding.astype(np.float32), screening.fitted
        wide = features if blocks == 1 else np.concatenate([features, features * coding[:, 1:]], axis=1)
        gram = None if target.logistic else (wide.T @ wide).astype(float)
        for _ in range(T["irls"] + (self.posterior is None)):
            # Weights are in units of the noise, so that one prior serves every outcome.
            if gram is None:
                unit, chance = T["unit"], expit(fitted)
                curvature = np.maximum(chance * (1 - chance), 1e-4)
                weighted = wide * (unit * np.sqrt(curvature)).astype(np.float32)[:, None]
                information, pull = (
                    (weighted.T @ weighted).astype(float),
                    unit * (curvature * fitted + target.y - chance),
                )
            else:
                unit, information, pull = self.noise, gram, target.y / self.noise
            moment = (pull.astype(np.float32) @ wide).astype(float)
            self.posterior = posterior = bayes.solve(
                information,
                moment,
                groups,
                candidates,
                forms,
                sites,
                memberships,
                T["sweeps"] // T["irls"] + 1,
            )
            sites, memberships = posterior.sites, posterior.memberships
            fitted = wide @ (unit * posterior.mean.ravel()).astype(np.float32)
            if gram is not None:
                used = len(moment) - sites[0].ravel() @ np.einsum("ij,ij->j", posterior.root, posterior.root)
                self.noise = float(
                    np.sqrt((((target.y - fitted) ** 2).sum() + 1) / (max(len(z) - used, 0) + 1)).clip(
                        0.02, 1.2
                    )
                )
        self.keys, self.weights = keys, unit * posterior.mean.T

        noise = (
            np.zeros((len(moment), 0))
            if rng is None
            else posterior.root.T @ rng.standard_normal((len(moment), _DRAWS))
        )
        draws = (posterior.mean.reshape(-1, 1) + np.c_[np.zeros(len(moment)), noise]).reshape(
            blocks, len(keys), -1
        )
        draws *= unit * target.scale / scales[:, None]
        draws[:, -1] -= np.einsum("bfd,f->bd", draws, centres)
        draws[0, -1] += target.centre
        if target.propensity is not None:
            draws = draws[0] + np.array([-target.propensity, 1 - target.propensity])[:, None, None] * draws[1]
        return np.ascontiguousarray(draws.transpose(1, 0, 2), dtype=np.float32)


def _signals(residual: np.ndarray, coding: np.ndarray) -> np.ndarray:
    """The residual as it bears on the baseline, the effect and each arm, centred and of norm 1."""
    if coding.shape[1] == 2:
        coding = np.c_[coding, coding[:, 1] > 0, coding[:, 1] < 0]
    signals = residual[:, None] * coding
    signals -= signals.mean(axis=0)
    return (signals / (np.linalg.norm(signals, axis=0) + 1e-12)).astype(np.float32)
