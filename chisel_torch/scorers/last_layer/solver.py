"""A Bayesian last layer that learns how sparse it should be, solved by expectation propagation.

Each feature has a weight in the baseline and, in a trial, one in the effect. Their prior is a mixture of
zero and of Gaussians of several scales and shapes, with shares learned for each group of features. A shape
can tie the two weights, as when a feature moves the treated outcome only; that doubles what a row tells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

#: The standard deviations of weights that are not zero, in units of the noise.
_SCALES = np.array([0.025, 0.06, 0.15, 0.38, 1.2])
#: A prior count of each of those.
_SCALE_COUNTS = np.array([0.2, 0.7, 1.0, 0.3, 0.08])
#: Prior counts of the shapes, in the order of ``shapes``.
_SHAPE_COUNTS = np.array([0.25, 0.08, 0.2, 0.4, 0.07])
#: How many lines, curves, pairs and experts are expected to matter.
_EXPECTED = np.array([4.0, 0.04, 0.03, 1.0])
#: How much one that matters raises the odds of the others. Curves of one input overlap, so at full weight
#: they would raise one another's odds until all are in.
_POOLING = np.array([1.0, 0.3, 0.5, 1.0])
#: Each fit starts from the one before, so a few sweeps do.
_SWEEPS = 3


class Problem(NamedTuple):
    """Weights whose log-likelihood is ``moment @ w - w @ gram @ w / 2``.

    Attributes:
        groups: each feature's group, or -1 for one whose site is a fixed prior, (features,).
        candidates: the size of each group before screening. Those screened out count as zero.
        forms: from ``shapes``.
    """

    gram: np.ndarray
    moment: np.ndarray
    groups: np.ndarray
    candidates: np.ndarray
    forms: np.ndarray


@dataclass(frozen=True)
class Posterior:
    """The weights, (blocks, features); their covariance's root; and the chance that each feature matters."""

    mean: np.ndarray
    root: np.ndarray
    inclusion: np.ndarray
    #: The precision and the shift of each weight's Gaussian stand-in for its prior: the next warm start.
    sites: np.ndarray
    memberships: np.ndarray
    #: The log of the marginal likelihood, less a term that depends on the rows alone.
    evidence: float


def shapes(propensity: float | None, shared: bool) -> np.ndarray:
    """Prior covariances of (baseline, effect) at unit scale, (shapes, blocks, blocks).

    A feature moves the baseline, the effect, or both freely; or, tied, only the treated or the control arm.
    """
    if propensity is None:
        return np.ones((1, 1, 1))
    tied = [np.outer(tie, tie) for tie in ((propensity, 1.0), (propensity - 1, 1.0))] if shared else []
    return np.array([np.diag([1.0, 0.0]), np.diag([0.0, 1.0]), np.diag([1.0, 0.25]), *tied])


def slabs(forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every shape at every scale, (slabs, blocks, blocks), and the prior chance of each."""
    counts = np.outer(_SHAPE_COUNTS[: len(forms)], _SCALE_COUNTS).ravel()
    return (forms[:, None] * _SCALES[:, None, None] ** 2).reshape(-1, *forms.shape[1:]), counts / counts.sum()


def solve(problem: Problem, sites: np.ndarray, memberships: np.ndarray) -> Posterior:
    """A few sweeps towards the posterior.

    Args:
        sites: where to start, (2, blocks, features).
        memberships: where to start, the chance of each (shape, scale), (features, shapes, scales).
    """
    gram, moment, groups, candidates, forms = problem
    blocks = forms.shape[1]
    free = groups >= 0
    prior = np.zeros((len(forms), len(_SCALES), 2, 2))
    prior[..., :blocks, :blocks] = slabs(forms)[0].reshape(len(forms), -1, blocks, blocks)
    same_group = (groups[free, None] == np.arange(len(candidates))).astype(float)
    sites = sites.copy()
    shares = memberships[free]
    for sweep in range(_SWEEPS + 1):
        mean, root = _gaussian(gram, moment, sites)
        variance = np.einsum("ij,ij->j", root, root).reshape(blocks, -1)
        precision = np.maximum(1 / variance - sites[0], 1e-4)[:, free]
        centre = (mean / variance - sites[1])[:, free] / precision
        evidence, first, second = _components(centre, 1 / precision, prior)
        prior_odds = _prior_odds(shares, same_group, groups[free], candidates)
        odds = evidence * prior_odds
        if sweep == _SWEEPS:
            break
        shares = odds / (odds.sum(axis=(1, 2)) + _floor(centre, precision))[:, None, None]
        new_mean = np.einsum("fsk,bfsk->bf", shares, first)
        new_variance = np.einsum("fsk,bfsk->bf", shares, second) - new_mean**2
        # A site must keep a positive precision; the mean is still matched.
        total = np.clip(1 / np.maximum(new_variance, 1e-12), precision * 1.1, precision * 1e3)
        target = np.stack([total - precision, new_mean * total - centre * precision])
        sites[:, :, free] = (sites[:, :, free] + target) / 2
    memberships = memberships.copy()
    memberships[free] = shares
    # The evidence under the Gaussian stand-ins, with each in turn replaced by its true prior.
    gaussian = mean.ravel() @ (moment + sites[1].ravel()) / 2 + np.log(root.diagonal()).sum()
    stand_ins = (np.log(variance) + mean**2 / variance)[:, free].sum() - np.log(sites[0][:, ~free]).sum()
    true = np.logaddexp(0, np.log(odds.sum(axis=(1, 2)) + 1e-300) + (centre**2 * precision).sum(axis=0) / 2)
    log_evidence = gaussian - stand_ins / 2 + (true - np.log1p(prior_odds.sum(axis=(1, 2)))).sum()
    inclusion = np.where(free, memberships.sum(axis=(1, 2)), 1.0)
    return Posterior(mean, root, inclusion, sites, memberships, float(log_evidence))


def restricted(problem: Problem, start: Posterior, kept: np.ndarray) -> Posterior:
    """The posterior, as one block, if all weights are zero but those at the flat positions ``kept``."""
    feature = kept % len(problem.groups)
    smaller = Problem(
        problem.gram[np.ix_(kept, kept)],
        problem.moment[kept],
        problem.groups[feature],
        problem.candidates,
        shapes(None, False),
    )
    sites = start.sites.reshape(2, 1, -1)[..., kept]
    first = solve(smaller, sites, start.memberships[feature].sum(axis=1, keepdims=True))
    return solve(smaller, first.sites, first.memberships)


def _gaussian(gram: np.ndarray, moment: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a matrix R with covariance ``R.T @ R``."""
    jitter = 1e-6
    while True:
        precision = gram.copy(order="F")
        precision.flat[:: len(gram) + 1] += sites[0].ravel() + jitter * gram.diagonal()
        lower, failed = lapack.dpotrf(precision, lower=True, overwrite_a=True)
        if not failed or jitter > 1:
            break
        jitter *= 10
    root = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    return (root.T @ (root @ (moment + sites[1].ravel()))).reshape(sites[1].shape), root


def _floor(centre: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The evidence for a weight of zero, on the scale of ``_components``."""
    return np.exp(-0.5 * np.minimum((centre**2 * precision).sum(axis=0), 600))


def _components(
    centre: np.ndarray, noise: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For weights seen as ``centre`` with variance ``noise``: each component's evidence and moments."""
    blocks = len(centre)
    m0 = centre[0][:, None, None]
    v0 = noise[0][:, None, None]
    m1, v1 = (centre[1][:, None, None], noise[1][:, None, None]) if blocks == 2 else (0.0, 1.0)
    a = prior[..., 0, 0] + v0
    b = prior[..., 0, 1]
    c = prior[..., 1, 1] + v1
    determinant = a * c - b * b
    q0 = (c * m0 - b * m1) / determinant
    q1 = (a * m1 - b * m0) / determinant
    exponent = m0 * q0 + m1 * q1
    exponent -= np.maximum(exponent.min(axis=(1, 2), keepdims=True) - 400, 0)
    evidence = np.exp(-0.5 * exponent) * np.sqrt(v0 * v1 / determinant)
    first = np.stack([m0 - v0 * q0, m1 - v1 * q1])
    second = first**2 + np.stack([v0 - v0 * v0 * c / determinant, v1 - v1 * v1 * a / determinant])
    return evidence, first[:blocks], second[:blocks]


def _prior_odds(
    shares: np.ndarray, same_group: np.ndarray, groups: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Each component's prior odds against zero, from the other features of the group."""
    flat = shares.reshape(len(shares), shares.shape[1] * shares.shape[2])
    others = (same_group @ (same_group.T @ flat) - flat).reshape(shares.shape)
    count = _POOLING[groups] * others.sum(axis=(1, 2))
    # Shapes are shared by all groups, at a discount: a trial tends to have one kind of heterogeneity.
    shape = (
        others.sum(axis=2)
        + _SHAPE_COUNTS[: shares.shape[1]]
        + 0.3 * (shares.sum(axis=(0, 2)) - shares.sum(axis=2) - others.sum(axis=2))
    )
    scale = others.sum(axis=1) + _SCALE_COUNTS
    odds = (count + _EXPECTED[groups]) / (np.maximum(candidates[groups] - 1 - count, 0) + 1)
    shape = shape / shape.sum(axis=1, keepdims=True)
    scale = scale / scale.sum(axis=1, keepdims=True)
    return odds[:, None, None] * shape[:, :, None] * scale[:, None, :]


def cold_start(features: int, forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sites and memberships for features that are new."""
    sites = np.zeros((2, forms.shape[1], features))
    sites[0] = 1 / 0.08**2
    return sites, np.zeros((features, len(forms), len(_SCALES)))
