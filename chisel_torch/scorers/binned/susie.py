"""A regression that is a sum of single effects, from sums alone (SuSiE; Wang and others 2020)."""

import numpy as np
from scipy.special import logsumexp

#: The most terms in one draw. Each may also be absent.
_EFFECTS = 12
_SWEEPS = 12
#: The prior variances of a term's z-score, which are equally likely: from barely visible to overwhelming.
_VARIANCES = 4.0 ** np.arange(1, 9)
#: Each term is this much less likely to be present than the one before.
_FURTHER_ODDS = 0.7


def posterior(
    z_scores: np.ndarray, correlation: np.ndarray, prior: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The weights, in units of their standard errors: the mean and then draws, (features, 1 + draws).

    Args:
        z_scores: of each feature by itself.
        prior: each one's chance of being a given term.
    """
    shrinkage = _VARIANCES / (1 + _VARIANCES)
    means = np.zeros((_EFFECTS, len(z_scores)))
    terms = {}
    for _ in range(_SWEEPS):
        for k in range(_EFFECTS):
            left = z_scores - correlation @ (means.sum(axis=0) - means[k])
            log_odds = (np.outer(left**2, shrinkage) - np.log1p(_VARIANCES)) / 2
            log_odds += np.log(prior * _FURTHER_ODDS**k / len(_VARIANCES))[:, None]
            chances = np.exp(log_odds - np.logaddexp(logsumexp(log_odds), 0.0))
            means[k] = left * (chances @ shrinkage)
            terms[k] = left, chances

    drawn = np.zeros((len(z_scores), draws))
    for left, chances in terms.values():
        choice = chances.ravel().cumsum().searchsorted(rng.random(draws))
        present = np.flatnonzero(choice < chances.size)
        feature, variance = np.divmod(choice[present], len(_VARIANCES))
        kept = shrinkage[variance]
        drawn[feature, present] += kept * left[feature] + np.sqrt(kept) * rng.standard_normal(len(present))
    return np.c_[means.sum(axis=0), drawn]
