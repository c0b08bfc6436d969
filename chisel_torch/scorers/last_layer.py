"""Fit the default scorer's last layer, starting from the fit before."""

from typing import Any

import numpy as np
from scipy.special import expit

from chisel_torch.scorers import bayes
from chisel_torch.scorers.experts import HeldOut
from chisel_torch.scorers.features import Terms
from chisel_torch.scorers.screening import CONSTANT, EXPERT, LINE, Known, Screening
from chisel_torch.scorers.target import Target

_DRAWS, _ROUNDS, _SWEEPS = 24, 2, 3
#: Weights are in units of the noise, so that one prior serves every outcome. This stands in for it in logits.
_LOGIT_NOISE = 1.5
#: In those units, the spread of an effect that many columns could still be hiding.
_HIDDEN = 0.4


def design(z: np.ndarray, terms: Terms, experts: list[np.ndarray]) -> np.ndarray:
    """The terms, the experts' outputs and a constant, (rows, features)."""
    return np.concatenate([*terms(z), *experts, np.ones((len(z), 1), dtype=np.float32)], axis=1)


class LastLayer:
    def __init__(self, ties: bool) -> None:
        self.ties, self.noise, self.unit = ties, 1.0, 1.0
        self.keys: list[Any] = []
        self.posterior: bayes.Posterior | None = None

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
            key[0] > LINE and key[:2] != (EXPERT, "kernel") and chance > 0.7
            for key, chance, _ in self.known()
        )

    def is_thin(self) -> bool:
        """Whether the last fit leans on the kernel, and is sure of no single term."""
        known = self.known()
        kernel = sum(chance for key, chance, _ in known if key[:2] == (EXPERT, "kernel"))
        return kernel > 0.9 and not any(LINE <= key[0] < EXPERT and chance > 0.99 for key, chance, _ in known)

    def fit(
        self,
        z: np.ndarray,
        screening: Screening,
        experts: dict[str, HeldOut],
        target: Target,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Fit, and return the weights of a ``DefaultModel``."""
        stacked = [(EXPERT, name, k) for name, each in experts.items() for k in range(len(each.error))]
        keys, part = [*screening.keys, *stacked, (CONSTANT,)], slice(len(screening.keys), -1)
        features = design(z, screening.terms, [each.outputs for each in experts.values()])
        centre, scale = features[:, part].mean(axis=0), features[:, part].std(axis=0) + 1e-6
        features[:, part] = (features[:, part] - centre) / scale
        posterior = self._solve(
            features, keys, np.r_[screening.candidates, len(stacked)], screening.fitted, target
        )

        scatter = np.c_[
            np.zeros(posterior.mean.size),
            posterior.root.T @ rng.standard_normal((posterior.mean.size, _DRAWS)),
        ]
        draws = posterior.mean[..., None] + scatter.reshape(*posterior.mean.shape, -1)
        draws[:, part] /= scale[:, None]
        draws[:, -1] -= np.einsum("bfd,f->bd", draws[:, part], centre)
        # Two doubts are not in the layer's posterior, so they widen the draws of its constant: a thin signal
        # that stays hidden until the rows far outnumber the columns, and each expert's own error.
        draws[-1, -1, 1:] += _HIDDEN / np.sqrt(1 + len(z) / z.shape[1] / 2) * rng.standard_normal(_DRAWS)
        error = np.concatenate([np.zeros(0), *(each.error for each in experts.values())])
        draws[:, -1, 1:] += draws[:, part, 0] * error @ rng.standard_normal((len(error), _DRAWS))
        draws *= self.unit * target.scale
        draws[0, -1] += target.centre
        if target.propensity is not None:
            draws = draws[0] + np.array([-target.propensity, 1 - target.propensity])[:, None, None] * draws[1]
        return np.ascontiguousarray(draws.transpose(1, 0, 2), dtype=np.float32)

    def _solve(
        self,
        features: np.ndarray,
        keys: list[Any],
        candidates: np.ndarray,
        fitted: np.ndarray,
        target: Target,
    ) -> bayes.Posterior:
        """Alternate between the weights and the noise level or, for a binary outcome, the curvature."""
        forms, groups = bayes.shapes(target.propensity, self.ties), np.array([key[0] for key in keys])
        sites, memberships = self._warm_start(keys, forms)
        if target.propensity is not None:
            features = np.concatenate([features, features * target.coding[:, 1:].astype(np.float32)], axis=1)
        gram = None if target.logistic else features.T @ features
        for _ in range(_ROUNDS + (self.posterior is None)):
            if gram is None:
                self.unit, chance = _LOGIT_NOISE, expit(fitted)
                # A row that is confidently wrong has no curvature, and would throw Newton's step far off.
                curvature = (
                    np.maximum(chance * (1 - chance), np.abs(target.y - chance) / (3 + np.abs(fitted))) + 1e-3
                )
                weighted = features * (self.unit * np.sqrt(curvature)).astype(np.float32)[:, None]
                information, pull = (
                    weighted.T @ weighted,
                    self.unit * (curvature * fitted + target.y - chance),
                )
            else:
                self.unit, information, pull = self.noise, gram, target.y / self.noise
            likelihood = information.astype(float), (pull.astype(np.float32) @ features).astype(float)
            posterior = bayes.solve(*likelihood, groups, candidates, forms, sites, memberships, _SWEEPS)
            sites, memberships = posterior.sites, posterior.memberships
            fitted = features @ (self.unit * posterior.mean.ravel()).astype(np.float32)
            if gram is not None:
                used = len(gram) - sites[0].ravel() @ np.einsum("ij,ij->j", posterior.root, posterior.root)
                variance = (((target.y - fitted) ** 2).sum() + 1) / (max(len(fitted) - used, 0) + 1)
                self.noise = float(np.sqrt(variance).clip(0.02, 1.2))
        self.keys, self.posterior = keys, posterior
        return posterior

    def _warm_start(self, keys: list[Any], forms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sites, memberships = bayes.cold_start(len(keys), forms)
        sites[0, :, -1] = 0.1  # The constant's prior is wide, and stays fixed.
        if self.posterior is not None:
            before = {key: i for i, key in enumerate(self.keys)}
            now, then = np.array([(i, before[key]) for i, key in enumerate(keys) if key in before]).T
            sites[..., now], memberships[now] = (
                self.posterior.sites[..., then],
                self.posterior.memberships[then],
            )
        return sites, memberships
