"""Fit the last layer, starting from the fit before."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit

from chisel_torch.scorers.last_layer import solver
from chisel_torch.scorers.last_layer.averaging import Fit, average
from chisel_torch.scorers.last_layer.boxes import INPUTS, Boxes, fit_boxes
from chisel_torch.scorers.last_layer.factors import Factors, fit_factors
from chisel_torch.scorers.last_layer.fitted import Activations, Layer, design
from chisel_torch.scorers.last_layer.kernel import (
    HeldOut,
    Kernel,
    Targets,
    feature_stretches,
    fit_graph_kernel,
    fit_kernel,
    graph_stretches,
    table_stretches,
)
from chisel_torch.scorers.last_layer.screening import CONSTANT, EXPERT, LINE, Known, Screening, screen
from chisel_torch.scorers.last_layer.table import Table, tensor_like, to_numpy
from chisel_torch.scorers.last_layer.target import Target
from chisel_torch.scorers.tuning import LAYER, PRIOR


class NetworkFit(NamedTuple):
    """What a network makes of the layer's rows, and which of them it did not learn from.

    Attributes:
        held_out: the rows whose outcomes did not shape their outputs, or None for all.
        free_features: whether the features owe so little to outcomes that every row counts as held out.
    """

    activations: Activations
    held_out: np.ndarray | None = None
    free_features: bool = False

    @property
    def honest(self) -> np.ndarray | None:
        """The rows whose outcomes did not shape their features, or None for all."""
        return None if self.free_features else self.held_out


class LastLayer:
    """Decides how far to trust each feature, from rows that it did not learn from."""

    def __init__(self, without: tuple[str, ...] = ()) -> None:
        self.without = without
        self.noise = 1.0
        self.unit = 1.0
        self.rules_lost = False
        self.boxes_lost = False
        self.keys: list[Any] = []
        self.posterior: solver.Posterior | None = None

    def state(self) -> dict[str, Any]:
        posterior = self.posterior and vars(self.posterior)
        return {
            "noise": self.noise,
            "unit": self.unit,
            "keys": self.keys,
            "rules_lost": self.rules_lost,
            "boxes_lost": self.boxes_lost,
            "posterior": posterior,
        }

    def load_state(self, state: dict[str, Any]) -> None:
        self.noise = state["noise"]
        self.unit = state["unit"]
        self.keys = state["keys"]
        self.rules_lost = state["rules_lost"]
        self.boxes_lost = state.get("boxes_lost", False)  # Checkpoints of format 2 have none.
        self.posterior = state["posterior"] and solver.Posterior(**state["posterior"])

    def known(self) -> list[Known]:
        """The features of the last fit, with the constant last."""
        if self.posterior is None:
            return []
        return list(
            map(Known, self.keys, self.posterior.inclusion.tolist(), self.unit * self.posterior.mean.T)
        )

    def is_bent(self) -> bool:
        """Whether the last fit found a use for a curve, a pair or the network."""
        return any(
            key[0] > LINE and key[:2] not in ((EXPERT, "kernel"), (EXPERT, "factors")) and chance > 0.7
            for key, chance, _ in self.known()
        )

    def is_noisy(self) -> bool:
        """Whether the last fit left so much of the outcome that its shape is that of the noise."""
        return self.noise > PRIOR.noise_for_normal_scores

    def is_thin(self) -> bool:
        """Whether the last fit leans on the kernel, and is sure of no single term."""
        known = self.known()
        kernel = sum(chance for key, chance, _ in known if key[:2] == (EXPERT, "kernel"))
        return kernel > 0.9 and not any(LINE <= key[0] < EXPERT and chance > 0.99 for key, chance, _ in known)

    def screen(self, table: Table, target: Target) -> Screening:
        """The terms for the next fit. The first time, a rough fit shows what is left to explain."""
        if not self.keys:
            self._fit_weights(table.z, screen(table, target, [], self.without), {}, target)
        return screen(table, target, self.known(), self.without)

    def fit(
        self,
        table: Table,
        screening: Screening,
        network_fit: NetworkFit | None,
        target: Target,
        rng: np.random.Generator,
    ) -> Layer:
        """The fitted layer, whose weights are the posterior mean and then draws around it."""
        fitted = self._kernels(table, network_fit, target)
        experts = {("kernel", name): held_out for name, (_, held_out) in fitted.items()}
        kernels: tuple[Kernel | Factors, ...] = tuple(kernel for kernel, _ in fitted.values())
        width = len(table.names)
        if (factors := self._factors(table)) is not None:
            scores = factors(table.z)
            # They differ from fit to fit, so their name must, or old weights would be reused.
            experts["factors", str(len(scores))] = HeldOut(scores, np.zeros(scores.shape[1]))
            kernels = (*kernels, factors)
        if network_fit is not None:
            outputs = network_fit.activations.outputs
            features = network_fit.activations.features
            error = PRIOR.network_error * to_numpy(outputs.std(0, correction=0))
            experts["network", ""] = HeldOut(outputs, error, network_fit.held_out)
            width += 0 if features is None else features.shape[1]
        fit, mixing = self._fit_weights(table.z, screening, experts, target)
        boxes = self._boxes(table, screening, fit, target)
        if boxes is not None:
            experts = {("boxes", ""): HeldOut(boxes(table.z), np.zeros(len(boxes.inputs)))} | experts
            fit, mixing = self._fit_weights(table.z, screening, experts, target)
        posterior = fit.posterior
        rules = None

        scatter = posterior.root.T @ rng.standard_normal((posterior.mean.size, LAYER.draws))
        scatter = np.c_[np.zeros(len(scatter)), scatter].reshape(*posterior.mean.shape, -1)
        draws = posterior.mean[..., None] + scatter
        of_rules = scatter[:, :0]
        if table.names and "rules" not in self.without:
            draws, of_rules, rules, odds = average(draws, fit, table, not self.rules_lost, rng)
            self.rules_lost = self.rules_lost or odds < PRIOR.hopeless_log_odds
        draws = mixing @ draws
        _widen(draws, len(screening.keys), list(experts.values()), target.weight.sum() / max(width, 1), rng)
        draws = np.concatenate([of_rules, draws], axis=1) * self.unit * target.scale
        draws[0, -1] += target.centre
        if target.propensity is not None:
            draws = draws[0] + np.array([-target.propensity, 1 - target.propensity])[:, None, None] * draws[1]
            draws[1, -1] += target.offset
        weights = tensor_like(table.z, draws.transpose(1, 0, 2))
        return Layer(table.tabulator, screening.terms, kernels, weights, target.logistic, rules, boxes)

    def _factors(self, table: Table) -> Factors | None:
        """The factors of a table that has too many numeric columns for lines, if they are correlated."""
        numeric = table.tabulator.n_numeric if table.tabulator else 0
        if "factors" in self.without or numeric <= LAYER.lines or len(table.z) < LAYER.factor_rows:
            return None
        return fit_factors(table.z[:, :numeric])

    def _boxes(self, table: Table, screening: Screening, fit: Fit, target: Target) -> Boxes | None:
        """A sum of boxes, if the smooth fit falls short of one."""
        if "boxes" in self.without or self.boxes_lost or not table.names:
            return None
        # A kernel is judged on held-out rows, so boxes on the luckiest of many inputs would beat it unfairly.
        if self.is_thin():
            return None
        by_block = to_numpy(fit.features @ tensor_like(fit.features, self.unit * fit.posterior.mean.T))
        residual = target.residual((by_block * target.coding).sum(axis=1))
        contrast = target.coding[:, -1]
        link = expit if target.logistic else np.asarray
        smooth = link(by_block[:, 0])
        if target.propensity is not None:
            arms = by_block[:, :1] + by_block[:, 1:] * (np.array([0, 1]) - target.propensity)
            smooth = link(arms[:, 1]) - link(arms[:, 0])
        weighted = contrast * target.weight
        signal = smooth + residual * weighted / np.mean(contrast * weighted)
        inputs = list(dict.fromkeys([*screening.inputs.tolist(), *screening.terms.lines.tolist()]))
        boxes, log_odds = fit_boxes(table.z, np.array(inputs[:INPUTS]), signal, smooth)
        self.boxes_lost = log_odds < PRIOR.hopeless_log_odds
        return boxes

    def _kernels(
        self, table: Table, network_fit: NetworkFit | None, target: Target
    ) -> dict[str, tuple[Kernel, HeldOut]]:
        """Kernels on a table with too many columns for lines, on a backbone's features, and on graphs."""
        if "kernel" in self.without or len(table.z) < LAYER.kernel_rows:
            return {}
        fits = {}
        goals = Targets(target.contrasts(), None if target.propensity is None else target.coding[:, 1])
        if table.n_filled > LAYER.lines:
            fits["table"] = fit_kernel("table", table.z, table_stretches(table), goals, None, target.weight)
        if on_graphs := graph_stretches(table):
            fits["graph"] = fit_kernel("table", table.z, on_graphs, goals, None, target.weight)
        if network_fit is not None and (features := network_fit.activations.features) is not None:
            stretches = feature_stretches(features)
            fits["backbone"] = fit_kernel(
                "backbone", features, stretches, goals, network_fit.honest, target.weight
            )
            if not table.names:  # Rows of a table fall into no kinds that a graph would show.
                fits["graph"] = fit_graph_kernel(
                    features, table.unit, goals, network_fit.honest, target.weight
                )
        return {name: fit for name, fit in fits.items() if fit}

    def _fit_weights(
        self, z: torch.Tensor, screening: Screening, experts: dict[tuple[str, str], HeldOut], target: Target
    ) -> tuple[Fit, np.ndarray]:
        """The fit, and the matrix that turns its weights into those of the features as they come.

        An expert that only some rows were held out from enters as what it adds to a fit without it. That
        is set to zero on the other rows, so they inform every weight but its own.
        """
        keys = list(screening.keys)
        honest_rows = {}
        for name, each in experts.items():
            for k in range(len(each.error)):
                honest_rows[len(keys)] = each.honest
                keys.append((EXPERT, *name, k))
        keys.append((CONSTANT,))
        features = design(z, screening.terms, [each.outputs for each in experts.values()])
        mixing = np.eye(len(keys))
        candidates = np.r_[screening.candidates, len(honest_rows)]

        def orthogonalize(place: int, explained_by: np.ndarray, rows: np.ndarray | None) -> None:
            """Put in a feature's place what ``features @ explained_by`` leaves of it, at unit scale."""
            weight = np.ones(len(z)) if rows is None else rows * 1.0
            basis = to_numpy(features @ tensor_like(z, explained_by))
            values = to_numpy(features[:, place])
            slopes = np.linalg.lstsq(basis * weight[:, None], values * weight, rcond=1e-5)[0]
            left = (values - basis @ slopes) * weight
            scale = np.sqrt(left @ left / max(weight.sum(), 1))
            scale = scale if scale > 1e-4 * np.abs(values).max() else np.inf  # Rounding alone is left.
            mixing[:, place] = (mixing[:, place] - mixing @ explained_by @ slopes) / scale
            features[:, place] = tensor_like(z, left / scale)

        constant = np.eye(len(keys))[:, -1:]
        partial = {place: rows for place, rows in honest_rows.items() if rows is not None}
        # A network that relearns a line must not stand in for it, as it does so less well.
        leading = np.flatnonzero(np.isin(screening.terms.lines, screening.inputs[: LAYER.leading_inputs]))
        for place in honest_rows:
            if place not in partial:
                lines = np.eye(len(keys))[:, leading if keys[place][1] == "network" else []]
                orthogonalize(place, np.c_[lines, constant], None)
        if partial:
            rest = [j for j in range(len(keys)) if j not in partial]
            fit = np.zeros((len(keys), target.coding.shape[1]))
            fit[rest] = self._solve(
                features[:, rest], [keys[j] for j in rest], candidates, screening.fitted, target
            ).posterior.mean.T
            for place, rows in partial.items():
                orthogonalize(place, np.c_[fit, constant], rows)
        return self._solve(features, keys, candidates, screening.fitted, target), mixing

    def _solve(
        self,
        features: torch.Tensor,
        keys: list[Any],
        candidates: np.ndarray,
        fitted: np.ndarray,
        target: Target,
    ) -> Fit:
        """Alternate between the weights and the noise level or, for a binary outcome, the curvature."""
        forms = solver.shapes(target.propensity, "ties" not in self.without)
        groups = np.array([key[0] for key in keys])
        sites, memberships = self._warm_start(keys, forms)
        if target.propensity is not None:
            features = torch.cat([features, features * tensor_like(features, target.coding[:, 1:])], dim=1)
        weight = target.weight
        gram = None if target.logistic else _gram(features, weight)
        for done in range(1, LAYER.most_rounds + 1):
            if gram is None:
                self.unit = PRIOR.logit_noise
                curvature, pull = _logistic_expansion(target, fitted)
                information = _gram(features, curvature)
            else:
                self.unit = self.noise
                information = gram
                pull = weight * target.y / self.noise
                curvature = weight
            problem = solver.Problem(
                information, to_numpy(tensor_like(features, pull) @ features), groups, candidates, forms
            )
            posterior = solver.solve(problem, sites, memberships)
            sites = posterior.sites
            memberships = posterior.memberships
            before = fitted
            fitted = to_numpy(features @ tensor_like(features, self.unit * posterior.mean.ravel()))
            if gram is not None:
                used = len(gram) - sites[0].ravel() @ np.einsum("ij,ij->j", posterior.root, posterior.root)
                variance = ((weight * (target.y - fitted) ** 2).sum() + 1) / (max(weight.sum() - used, 0) + 1)
                self.noise = float(np.sqrt(variance).clip(0.02, 1.2))
            moving = gram is None and curvature @ ((fitted - before) / self.unit) ** 2 > LAYER.settled
            if done >= LAYER.rounds + (self.posterior is None) and not moving:
                break
        self.keys = keys
        self.posterior = posterior
        return Fit(problem, posterior, features[:, : len(keys)], target.coding, curvature, pull)

    def _warm_start(self, keys: list[Any], forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the solver starts: from the last fit, for each feature that was in it."""
        sites, memberships = solver.cold_start(len(keys), forms)
        sites[0, :, -1] = 0.1  # The constant's prior is wide, and stays fixed.
        if self.posterior is not None:
            before = {key: i for i, key in enumerate(self.keys)}
            now, then = np.array([(i, before[key]) for i, key in enumerate(keys) if key in before]).T
            sites[..., now] = self.posterior.sites[..., then]
            memberships[now] = self.posterior.memberships[then]
        return sites, memberships


def _widen(
    draws: np.ndarray, n_terms: int, experts: list[HeldOut], rows_per_input: float, rng: np.random.Generator
) -> None:
    """Add to the draws of the constant two sources of error that the layer's posterior lacks."""
    # A thin signal stays hidden until the rows far outnumber the inputs.
    draws[-1, -1, 1:] += (
        PRIOR.hidden_effect / np.sqrt(1 + rows_per_input / 2) * rng.standard_normal(LAYER.draws)
    )
    # Each expert has an error of its own, which counts by the expert's weight.
    error = np.concatenate([np.zeros(0), *(each.error for each in experts)])
    draws[:, -1, 1:] += draws[:, n_terms:-1, 0] * error @ rng.standard_normal((len(error), LAYER.draws))


def _logistic_expansion(target: Target, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's curvature and pull, as in ``Fit``: the log-likelihood to second order about these logits."""
    chance = expit(logits)
    # A row that is confidently wrong has no curvature, and would throw Newton's step far off.
    curvature = np.maximum(chance * (1 - chance), np.abs(target.y - chance) / (3 + np.abs(logits))) + 1e-3
    pull = target.weight * PRIOR.logit_noise * (curvature * logits + target.y - chance)
    return curvature * (target.weight * PRIOR.logit_noise**2), pull


def _gram(features: torch.Tensor, weight: np.ndarray) -> np.ndarray:
    """The weighted sums of the products of the features, on the host."""
    weighted = features if (weight == 1).all() else features * tensor_like(features, np.sqrt(weight))[:, None]
    return to_numpy(weighted.T @ weighted)
