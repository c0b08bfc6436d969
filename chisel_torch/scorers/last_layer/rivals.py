"""Rivals to the smooth fit: an effect that follows one rule, or the baseline, and nothing else.

A sum of lines and curves needs many terms to mimic "A and B", and cannot afford them on few rows. So each
rival is fitted exactly, on top of a model whose effect is constant, and all are averaged by their evidence.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from chisel_torch.scorers.last_layer import solver
from chisel_torch.scorers.last_layer.conditions import Rules, search
from chisel_torch.scorers.last_layer.screening import CELLS, signals
from chisel_torch.scorers.last_layer.table import Table, beside, columns, host
from chisel_torch.scorers.last_layer.target import Target

#: The prior odds, against the smooth fit, of some rule and of an effect that follows the baseline.
_RULE_ODDS, _BASELINE_ODDS = 2.0, 0.5
#: How many rules are fitted exactly, and the posterior chance under which one is dropped.
_RULES, _NEGLIGIBLE = 192, 5e-4


class Fit(NamedTuple):
    """The smooth fit, and the Gaussian likelihood behind it.

    Attributes:
        features: those of the baseline, with the constant last, (rows, features).
        curvature, pull: each row's log-likelihood is ``pull * fitted - curvature * fitted**2 / 2``.
    """

    problem: solver.Problem
    posterior: solver.Posterior
    features: torch.Tensor
    curvature: np.ndarray
    pull: np.ndarray


class Average(NamedTuple):
    """The posterior mean and then draws, (blocks, features or rules, 1 + draws)."""

    of_features: np.ndarray
    of_rules: np.ndarray
    rules: Rules | None


def average(
    smooth: np.ndarray, fit: Fit, table: Table, target: Target, rng: np.random.Generator
) -> Average:
    """Mix the rivals into the mean and draws of the smooth fit."""
    blocks, width, draws = smooth.shape
    alone = Average(smooth, np.zeros((blocks, 0, draws)), None)
    if table.tabulator is None:
        return alone
    z, coding = table.z, target.coding
    # Where the weights of a constant effect lie among all: the baseline's, if there is one, and the last.
    kept = np.r_[: width * (blocks - 1), blocks * width - 1]
    flat = solver.restricted(fit.problem, fit.posterior, kept)
    basis = torch.cat([fit.features[:, : len(kept) - 1], beside(z, coding[:, -1:])], dim=1)
    residual = fit.pull - fit.curvature * host(basis @ beside(z, flat.mean[0]))

    some = slice(None, None, -(-z.numel() // CELLS))
    leads = beside(z, signals(residual[some], coding[some])[blocks - 1 :])
    found = search(z[some], table.tabulator, leads, _RULES)
    if found is None:
        return alone
    values, log_prior = found.rules(z, np.arange(len(found.factors)))(z), found.log_prior + np.log(_RULE_ODDS)
    if blocks == 2:
        baseline = basis[:, :-2] @ beside(z, flat.mean[0, :-2])
        values, log_prior = torch.cat([values, baseline[:, None]], 1), np.r_[log_prior, np.log(_BASELINE_ODDS)]
    centre = values.mean(0)
    values = values - centre
    centre, scale = host(centre), host(values.square().mean(0).sqrt()) + 1e-9

    # Each rival's likelihood, with the weights of the constant effect integrated out.
    coded = [beside(z, fit.curvature * each)[:, None] * basis for each in coding.T]
    overlap = flat.root @ np.stack([host(each.T @ values) for each in coded]) / scale
    products = np.einsum("i,ia,ib->abi", fit.curvature, coding, coding)
    gram = host(beside(z, products) @ values.square()) / scale**2 - np.einsum("akr,bkr->abr", overlap, overlap)
    moment = host(beside(z, residual * coding.T) @ values) / scale
    prior, share = solver.slabs(fit.problem.forms)
    evidence, means, covariances = _slab_posteriors(gram.transpose(2, 0, 1), moment.T, prior)
    evidence += np.log(share)
    if blocks == 2:
        # A rule that only mends the baseline must not take the credit from an effect that is smooth.
        mends = prior[:, 1, 1] == 0
        evidence[-1, prior[:, 0, 0] > 0] = -np.inf  # The baseline is no news to itself.
        evidence -= np.logaddexp(0, log_prior + logsumexp(evidence[:, mends], axis=1))[:, None]
        evidence[:, mends] = -np.inf
    evidence += log_prior[:, None] + flat.evidence - fit.posterior.evidence
    chances = np.exp(evidence - np.logaddexp(0, logsumexp(evidence)))
    chances[chances.sum(axis=1) < _NEGLIGIBLE] = 0
    if not chances.any():
        return alone
    chances /= chances.sum() + np.exp(-np.logaddexp(0, logsumexp(evidence)))

    # Column 0 is the mean. Each draw comes from one model, and evenly spaced picks keep their shares right.
    own, taken = np.zeros((blocks, len(scale), draws)), np.zeros(draws)
    own[..., 0], taken[0] = np.einsum("rc,rcb->br", chances, means), chances.sum()
    picks = chances.cumsum().searchsorted((np.arange(draws - 1) + 0.5) / (draws - 1))
    for draw, pick in enumerate(picks[picks < chances.size], start=1):
        place = np.unravel_index(pick, chances.shape)
        own[:, place[0], draw] = rng.multivariate_normal(means[place], covariances[place], check_valid="ignore")
        taken[draw] = 1
    scatter = rng.standard_normal((len(kept), draws)) * (np.arange(draws) > 0)
    rest = flat.root.T @ (scatter * taken - np.einsum("bkr,brd->kd", overlap, own)) + flat.mean.T * taken
    mixed = smooth * (1 - taken)
    mixed.reshape(-1, draws)[kept] += rest
    own /= scale[:, None]
    mixed[:, -1] -= np.einsum("brd,r->bd", own, centre)
    if blocks == 2:
        mixed[1, :-1] += own[1, -1] * (flat.mean.T + flat.root.T @ scatter)[:-2]
    used = np.flatnonzero(chances[: len(found.factors)].any(axis=1))
    return Average(mixed, own[:, used], found.rules(z, used) if len(used) else None)


def _slab_posteriors(
    gram: np.ndarray, moment: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each rival and each prior covariance: the log Bayes factor, the mean and the covariance."""
    widened = np.eye(prior.shape[-1]) + prior @ gram[:, None]
    covariances = np.linalg.solve(widened, np.broadcast_to(prior, widened.shape))
    means = np.einsum("rcab,rb->rca", covariances, moment)
    return (np.einsum("rca,ra->rc", means, moment) - np.linalg.slogdet(widened)[1]) / 2, means, covariances
