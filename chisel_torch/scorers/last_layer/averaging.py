"""Bayesian model averaging of the smooth fit with effects that follow one rule, or the baseline, alone.

A sum of lines and curves needs many terms to mimic "A and B", and cannot afford them on few rows. So each
alternative is fitted exactly, on top of a model whose effect is constant. All are averaged by their evidence.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from chisel_torch.scorers.last_layer import solver
from chisel_torch.scorers.last_layer.conditions import Rules, Search, search
from chisel_torch.scorers.last_layer.screening import signals
from chisel_torch.scorers.last_layer.table import Table, tensor_like, to_numpy
from chisel_torch.scorers.tuning import LAYER, PRIOR, ROWS


class Fit(NamedTuple):
    """The smooth fit, and the Gaussian likelihood behind it.

    Attributes:
        features: those of the baseline, with the constant last, (rows, features).
        coding: as in ``Target``.
        curvature, pull: each row's log-likelihood is ``pull * fitted - curvature * fitted**2 / 2``.
    """

    problem: solver.Problem
    posterior: solver.Posterior
    features: torch.Tensor
    coding: np.ndarray
    curvature: np.ndarray
    pull: np.ndarray


class Average(NamedTuple):
    """Weights as the posterior mean and then draws, (blocks, features or rules, 1 + draws).

    Attributes:
        rule_odds: the log of the posterior odds of all rules together against the smooth fit.
    """

    of_features: np.ndarray
    of_rules: np.ndarray
    rules: Rules | None = None
    rule_odds: float = 0.0


class _ConstantEffect:
    """The model whose effect is constant. Its weights are the baseline's, if there is one, and the last."""

    def __init__(self, fit: Fit) -> None:
        blocks, width = fit.posterior.mean.shape
        self.kept = np.r_[: width * (blocks - 1), blocks * width - 1]
        self.posterior = solver.restricted(fit.problem, fit.posterior, self.kept)
        contrast = tensor_like(fit.features, fit.coding[:, -1:])
        self.basis = torch.cat([fit.features[:, : len(self.kept) - 1], contrast], dim=1)
        self.weights = tensor_like(self.basis, self.posterior.mean[0])
        self.residual = fit.pull - fit.curvature * to_numpy(self.basis @ self.weights)


class _Alternatives(NamedTuple):
    """For each alternative and slab of its prior: the log odds against the smooth fit, and the posterior.

    Attributes:
        overlap: how its weights move those of the flat model, whitened, (blocks, weights, alternatives).
    """

    odds: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    overlap: np.ndarray


def average(
    smooth: np.ndarray, fit: Fit, table: Table, with_rules: bool, rng: np.random.Generator
) -> Average:
    """Mix the alternatives into the mean and draws of the smooth fit."""
    z = table.z
    trial = len(smooth) == 2
    flat = _ConstantEffect(fit)
    found = _likely_rules(table, fit, flat) if with_rules else None
    count = len(found.factors) if found else 0
    values = z[:, :0]
    log_prior = np.zeros(0)
    if found:
        values = found.rules(z, np.arange(count))(z)
        log_prior = found.log_prior + np.log(PRIOR.rule_odds)
    if trial:
        values = torch.cat([values, flat.basis[:, :-2] @ flat.weights[:-2, None]], dim=1)
        log_prior = np.r_[log_prior, np.log(PRIOR.baseline_odds)]
    if not len(log_prior):
        return Average(smooth, smooth[:, :0])
    centre = values.mean(0)
    scale = (values - centre).square_().mean(0).sqrt_() + 1e-6
    alternatives = _fitted((values - centre).div_(scale), log_prior, fit, flat)

    rule_odds = float(logsumexp(alternatives.odds[:count])) if count else 0.0
    total = np.logaddexp(0, logsumexp(alternatives.odds))
    chances = np.exp(alternatives.odds - total)
    chances[chances.sum(axis=1) < PRIOR.negligible] = 0
    if not chances.any():
        return Average(smooth, smooth[:, :0], None, rule_odds)
    own, taken = _drawn(alternatives, chances / (chances.sum() + np.exp(-total)), smooth.shape[2], rng)

    root = flat.posterior.root
    mean = flat.posterior.mean.T
    scatter = rng.standard_normal((len(root), len(taken))) * (np.arange(len(taken)) > 0)
    mixed = smooth * (1 - taken)
    shifted = scatter * taken - np.einsum("bkr,brd->kd", alternatives.overlap, own)
    mixed[np.unravel_index(flat.kept, smooth.shape[:2])] += mean * taken + root.T @ shifted
    own /= to_numpy(scale)[:, None]
    mixed[:, -1] -= np.einsum("brd,r->bd", own, to_numpy(centre))
    if trial:  # The baseline is a sum of features, so an effect that follows it is one too.
        mixed[1, :-1] += own[1, -1] * (mean + root.T @ scatter)[:-2]
    used = np.flatnonzero(chances[:count].any(axis=1))
    return Average(mixed, own[:, used], found.rules(z, used) if found and len(used) else None, rule_odds)


def _likely_rules(table: Table, fit: Fit, flat: _ConstantEffect) -> Search | None:
    assert table.tabulator is not None
    some = slice(None, None, -(-table.z.numel() // ROWS.screening_cells))
    of_the_effect = signals(flat.residual[some], fit.coding[some])[fit.coding.shape[1] - 1 :]
    return search(table.z[some], table.tabulator, tensor_like(table.z, of_the_effect), LAYER.rules)


def _fitted(values: torch.Tensor, log_prior: np.ndarray, fit: Fit, flat: _ConstantEffect) -> _Alternatives:
    """Each column of ``values`` as the one further feature, with the flat model's weights integrated out."""
    coding = fit.coding
    prior, share = solver.slabs(fit.problem.forms)
    crossed = [
        to_numpy(flat.basis.T @ (tensor_like(values, fit.curvature * each)[:, None] * values))
        for each in coding.T
    ]
    overlap = flat.posterior.root @ np.stack(crossed)
    gram = to_numpy(
        tensor_like(values, np.einsum("i,ia,ib->abi", fit.curvature, coding, coding)) @ values.square()
    )
    gram = gram.transpose(2, 0, 1) - np.einsum("akr,bkr->rab", overlap, overlap)
    moment = to_numpy(tensor_like(values, flat.residual * coding.T) @ values).T

    widened = np.eye(len(overlap)) + prior @ gram[:, None]
    covariances = np.linalg.solve(widened, np.broadcast_to(prior, widened.shape))
    means = np.einsum("rsab,rb->rsa", covariances, moment)
    odds = (np.einsum("rsa,ra->rs", means, moment) - np.linalg.slogdet(widened)[1]) / 2
    odds += np.log(share) + log_prior[:, None]
    if len(overlap) == 2:
        odds[-1, prior[:, 0, 0] > 0] = -np.inf  # The baseline is no news to itself.
        # A rule that only mends the baseline must not take the credit from an effect that is smooth.
        mends = prior[:, 1, 1] == 0
        odds -= np.logaddexp(0, np.logaddexp.reduce(odds[:, mends], axis=1))[:, None]
        odds[:, mends] = -np.inf
    return _Alternatives(odds + flat.posterior.evidence - fit.posterior.evidence, means, covariances, overlap)


def _drawn(
    alternatives: _Alternatives, chances: np.ndarray, columns: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The alternatives' own weights as a mean and draws, and the share of each column that is theirs.

    A draw comes from one model. Evenly spaced picks keep the models' shares right.
    """
    own = np.zeros((len(alternatives.overlap), len(chances), columns))
    taken = np.zeros(columns)
    own[..., 0] = np.einsum("rs,rsb->br", chances, alternatives.means)
    taken[0] = chances.sum()
    picks = chances.cumsum().searchsorted((np.arange(columns - 1) + 0.5) / (columns - 1))
    for column, pick in enumerate(picks[picks < chances.size], start=1):
        place = np.unravel_index(pick, chances.shape)
        mean = alternatives.means[place]
        covariance = alternatives.covariances[place]
        own[:, place[0], column] = rng.multivariate_normal(mean, covariance, None, "ignore")
        taken[column] = 1
    return own, taken
