"""How each treated arm differs from the pooled ones. All arms share the pooled model, and add a few terms.

Each arm's difference is a sum of single effects (Wang, Sarkar, Carbonetto and Stephens 2020): each is one
feature or none, with a posterior over which. Arms that do not differ thus get the pooled model's precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.scorers.last_layer.features import N_CURVES, curve, curves
from chisel_torch.scorers.last_layer.fitted import Activations
from chisel_torch.scorers.last_layer.kernel import (
    Kernel,
    Targets,
    feature_stretches,
    fit_kernel,
    table_stretches,
)
from chisel_torch.scorers.last_layer.layer import NetworkFit
from chisel_torch.scorers.last_layer.table import Table, columns, tensor_like, to_numpy
from chisel_torch.scorers.models import Prediction
from chisel_torch.scorers.targets import row_weights
from chisel_torch.scorers.tuning import LAYER, PRIOR, ROWS
from chisel_torch.storage.records import stored

#: The kind of a feature that is an input as it is. The others are those of ``curve``.
_LINE = -1
#: A term's standard deviation is one of these, in units of the noise.
_SCALES = np.array([0.06, 0.15, 0.4])
#: Passes over the terms. With so few terms, they settle at once.
_SWEEPS = 3


@stored("contrasts")
@dataclass(frozen=True)
class Contrasts:
    """Linear in lines and curves of a table, kernels, a network's own contrasts, and the pooled effect.

    Attributes:
        weights: the posterior mean and then draws around it, (features, arms, 1 + draws).
    """

    inputs: np.ndarray
    kinds: np.ndarray
    kernels: tuple[Kernel, ...]
    weights: torch.Tensor

    def __call__(self, z: torch.Tensor, activations: Activations | None, pooled: Prediction) -> Prediction:
        sources = {
            "table": z,
            "backbone": z if activations is None or activations.features is None else activations.features,
        }
        experts = [kernel(sources[kernel.source]) for kernel in self.kernels]
        experts += [] if activations is None or activations.arms is None else [activations.arms]
        features = _design(z, self.inputs, self.kinds, experts, pooled)
        values = (features @ self.weights.flatten(1)).reshape(len(z), *self.weights.shape[1:])
        variance = (values[..., 1:] - values[..., :1]).square_().mean(2)
        return with_contrasts(pooled, values[..., 0].cpu().numpy(), variance.cpu().numpy())


def with_contrasts(pooled: Prediction, contrasts: np.ndarray, variance: np.ndarray | float) -> Prediction:
    """A prediction for each treated arm: the pooled one, plus that arm's contrast."""
    effect, spread, outcomes = pooled
    return Prediction(
        effect[:, None] + contrasts,
        None if spread is None else np.sqrt(spread[:, None] ** 2 + variance),
        None if outcomes is None else np.c_[outcomes[:, 0], outcomes[:, 1:] + contrasts],
    )


def _design(
    z: torch.Tensor, inputs: np.ndarray, kinds: np.ndarray, experts: list[torch.Tensor], pooled: Prediction
) -> torch.Tensor:
    chosen = columns(z, inputs)
    terms = torch.lerp(curves(chosen, kinds.clip(0)), chosen, tensor_like(z, kinds == _LINE))
    return torch.cat([terms, *experts, tensor_like(z, pooled.effect[:, None]), z.new_ones(len(z), 1)], dim=1)


def contrasts_if_any(
    chiseler: Chiseler,
    positions: np.ndarray,
    table: Table,
    pooled: Callable[[], Prediction],
    network_fit: NetworkFit | None,
) -> Contrasts | None:
    """The contrasts on the revealed rows at ``positions``, if there are arms to choose among."""
    if not chiseler.arms:
        return None
    rows = chiseler.revealed()[positions]
    return fit_contrasts(table, rows, len(chiseler.arms), pooled(), network_fit, chiseler.rng("arms"))


def fit_contrasts(
    table: Table,
    rows: Rows,
    n_arms: int,
    pooled: Prediction,
    network_fit: NetworkFit | None,
    rng: np.random.Generator,
) -> Contrasts:
    """Fit what the ``pooled`` predictions leave of the treated rows' outcomes."""
    assert rows.arm is not None
    z = table.z
    weight = row_weights(rows) * (rows.arm > 0)
    residual = rows.outcome - (0.0 if pooled.outcomes is None else pooled.outcomes[:, 1])
    residual = residual - weight @ residual / max(weight.sum(), 1e-300)
    noise = float(np.sqrt(weight @ residual**2 / max(weight.sum(), 1e-300))) or 1.0
    residual = (residual / noise).clip(-5, 5)
    # A column for what the pooled model missed, and one for each arm against the rest. Two arms need one.
    shares = np.bincount(rows.arm, weight, n_arms + 1)[1:] + 1
    coding = np.c_[np.ones(n_arms), (np.eye(n_arms) - shares / shares.sum())[:, : 1 if n_arms == 2 else None]]
    signals = residual[:, None] * np.r_[0 * coding[:1], coding][rows.arm]

    inputs, kinds = _screen(z, weight[:, None] * signals)
    kernels, experts = _experts(table, network_fit, signals[:, 1:], row_weights(rows))
    features = _design(z, inputs, kinds, [outputs for outputs, _ in experts], pooled)
    # A row informs an expert's weight only if its outcome did not shape that expert's output.
    informs = np.ones(features.shape, dtype=np.float32)
    start = len(inputs)
    for outputs, honest in experts:
        informs[:, start : start + outputs.shape[1]] = 1.0 if honest is None else honest[:, None]
        start += outputs.shape[1]
    centre = features.mean(0)
    centre[-2:] = 0.0  # A multiple of the pooled effect is nil where that is.
    scale = (features - centre).square().mean(0).sqrt()
    scale = torch.where(scale > 1e-5 * centre.abs() + 1e-30, scale, torch.inf)
    features = (features - centre) / scale * tensor_like(z, informs * np.sqrt(weight)[:, None])
    by_arm = [np.flatnonzero(rows.arm == arm) for arm in range(1, n_arms + 1)]
    parts = [features.index_select(0, torch.from_numpy(some).to(z.device)) for some in by_arm]
    grams = np.stack([to_numpy(part.T @ part) for part in parts])
    pulls = [tensor_like(z, (residual * np.sqrt(weight))[some]) for some in by_arm]
    moments = np.stack([to_numpy(pull @ part) for pull, part in zip(pulls, parts, strict=True)])

    of_table = np.where(kinds == _LINE, N_CURVES, 1) / (2 * N_CURVES * max(z.shape[1], 1))
    prior = np.r_[of_table, np.full(features.shape[1] - len(kinds), PRIOR.arm_expert_weight)]
    draws = _draws(_single_effects(grams, moments, coding, prior), coding, len(prior), rng)
    draws *= noise / to_numpy(scale)[:, None, None]
    draws[-1] -= np.einsum("f,fad->ad", to_numpy(centre), draws)
    return Contrasts(inputs, kinds, kernels, tensor_like(z, draws))


def _screen(z: torch.Tensor, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and the kinds of the features that best follow any column of ``signals``."""
    some = slice(None, None, -(-max(z.numel(), 1) // ROWS.screening_cells))
    z = z[some]
    leads = tensor_like(z, (signals[some] - signals[some].mean(axis=0)).T)
    scores = []
    if not z.shape[1]:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    for kind in range(_LINE, N_CURVES):
        values = z if kind == _LINE else curve(kind, z)
        scores.append((leads @ values).square() / (values[:1000].var(0, correction=0) + 1e-3))
    found = set()
    for each in to_numpy(torch.stack(scores, dim=2)):
        for j in np.argsort(-each.max(axis=1), kind="stable")[: LAYER.arm_inputs].tolist():
            best = np.argsort(-each[j], kind="stable")[: LAYER.arm_curves] + _LINE
            found |= {(j, kind) for kind in (_LINE, *best.tolist())}
    inputs, kinds = np.array(sorted(found)).T
    return inputs.copy(), kinds.copy()


def _experts(
    table: Table, network_fit: NetworkFit | None, targets: np.ndarray, weight: np.ndarray
) -> tuple[tuple[Kernel, ...], list[tuple[torch.Tensor, np.ndarray | None]]]:
    """The kernels; and their outputs and the network's, each with the rows that it did not learn from."""
    fits = []
    count = targets.shape[1]
    if len(table.z) >= LAYER.kernel_rows and table.n_filled > LAYER.lines:
        fits.append(
            fit_kernel("table", table.z, table_stretches(table), Targets(targets), None, weight, count)
        )
    if len(table.z) >= LAYER.kernel_rows and network_fit is not None:
        features = network_fit.activations.features
        if features is not None:
            stretches = feature_stretches(features)
            fits.append(
                fit_kernel(
                    "backbone", features, stretches, Targets(targets), network_fit.honest, weight, count
                )
            )
    experts = [(fit[1].outputs, fit[1].honest) for fit in fits if fit]
    if network_fit is not None and network_fit.activations.arms is not None:
        experts.append((network_fit.activations.arms, network_fit.held_out))
    return tuple(fit[0] for fit in fits if fit), experts


class _Effect(NamedTuple):
    """For each scale and feature: the chance that a column of the coding has this term, and its posterior."""

    column: int
    chances: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return (self.chances * self.means).sum(axis=0)


def _single_effects(
    grams: np.ndarray, moments: np.ndarray, coding: np.ndarray, prior: np.ndarray
) -> list[_Effect]:
    """Fit each term in turn to what the others leave, from each arm's sufficient statistics."""
    sizes = coding.T**2 @ np.einsum("aii->ai", grams)
    left = moments.copy()
    with np.errstate(divide="ignore"):
        overall = np.log(np.r_[np.zeros(len(prior) - 2), PRIOR.arm_odds])
        priors = [overall, *(np.log(odds * prior / (1 + prior.sum())) for odds in PRIOR.arm_term_odds)]
    effects: dict[tuple[int, int], _Effect] = {}
    for _ in range(_SWEEPS):
        for column, code in enumerate(coding.T):
            variances = 1 / (sizes[column] + 1 / _SCALES[:, None] ** 2)
            occam = np.log(variances / _SCALES[:, None] ** 2) / 2 - np.log(len(_SCALES))
            for term, log_prior in enumerate(priors):
                if (column, term) in effects:
                    left += code[:, None] * (grams @ effects[column, term].mean)
                moment = code @ left
                odds = log_prior + occam + variances * moment**2 / 2
                top = max(odds.max(), 0.0)
                chances = np.exp(odds - top)
                chances /= chances.sum() + np.exp(-top)
                effect = effects[column, term] = _Effect(column, chances, variances * moment, variances)
                left -= code[:, None] * (grams @ effect.mean)
                # After a term that is in doubt, the next would only count the same evidence again.
                if term and chances.sum() < 0.6 and (column, term + 1) not in effects:
                    break
    return [effect for effect in effects.values() if effect.column]


def _draws(effects: list[_Effect], coding: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
    """Each arm's weights as the posterior mean and then draws, (features, arms, 1 + draws)."""
    draws = np.zeros((width, coding.shape[1], 1 + LAYER.draws))
    for effect in effects:
        draws[:, effect.column, 0] += effect.mean
        picks = effect.chances.cumsum().searchsorted(
            rng.permutation(np.arange(LAYER.draws) + 0.5) / LAYER.draws
        )
        taken = np.flatnonzero(picks < effect.chances.size)
        place = np.unravel_index(picks[taken], effect.chances.shape)
        values = rng.normal(effect.means[place], np.sqrt(effect.variances[place]))
        draws[place[1], effect.column, 1 + taken] += values
    return np.einsum("fcd,ac->fad", draws, coding)
