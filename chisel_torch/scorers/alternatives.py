"""The regions that a model's posterior finds plausible, each as a score."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.results.scores import Readout, Score, evaluate
from chisel_torch.scorers.models import Gain, Model
from chisel_torch.scorers.targets import population_weights
from chisel_torch.scorers.tuning import FAMILY
from chisel_torch.statistics.weighting import TINY
from chisel_torch.storage.records import stored


@stored("alternative")
@dataclass(frozen=True)
class Alternative(Readout):
    """A gain that is moved this ``part`` of the way to that of one posterior draw.

    Attributes:
        draw: counted from 1, as 0 is the posterior mean.
        every: only one in so many of the model's draws is counted.
    """

    model: Gain
    draw: int = 0
    part: float = 0.0
    every: int = 1

    def outputs(self, x: Any) -> np.ndarray:
        """The gain by the posterior mean, and then by each draw."""
        prediction, deviations = self.model.model.predict_with_draws(x)
        gain = self.model.read(self.model.columns(prediction))[:, None]
        if deviations is None:
            return gain
        return np.c_[gain, gain + self.model.sign * deviations[:, :: self.every]]

    def read(self, outputs: Any) -> Any:
        return (1 - self.part) * outputs[:, 0] + self.part * outputs[:, self.draw]

    def on_tensors(self, x: torch.Tensor) -> Any:
        gain = self.model.on_tensors(x)
        if not self.draw:
            return gain
        deviation = self.model.model.deviations_on_tensors(x)[:, (self.draw - 1) * self.every]
        return gain + self.part * self.model.sign * deviation

    @property
    def movable(self) -> bool:
        return self.model.movable

    def on_device(self, device: Any) -> Self:
        return replace(self, model=self.model.on_device(device))


@dataclass(frozen=True)
class Draws:
    """What a model says of some revealed ``rows``, which are like the masked ones.

    Attributes:
        mean: the score of its posterior mean.
        gains: over the cutoff, by that mean and then by any draws, (rows, 1 + draws).
        weight: each row's share of the current region, or 0 if it is outside the ``cell``.
        cell: the part of the region that a subgroup is sought in, or None for all of it.
        budget: the largest share of the population that a subgroup may have, over that of the region.
    """

    model: Model
    mean: Alternative
    rows: Rows
    gains: np.ndarray
    weight: np.ndarray
    cell: Score | None = None
    budget: float = 1.0

    @classmethod
    def of(cls, model: Model, chiseler: Chiseler, rows: Rows, max_share: float = 1.0) -> "Draws":
        every = math.ceil(chiseler.n / FAMILY.rows_for_every_draw)
        mean = Alternative(Gain.of_run(model, chiseler), every=min(every, FAMILY.sparsest_draws))
        gains = evaluate(mean.outputs, rows.lazy_x, np.arange(len(rows)), None).astype(float)
        weight = population_weights(rows) / max(population_weights(rows).sum(), TINY)
        return cls(
            model, mean, rows, chiseler.agree(gains), weight, budget=max_share / max(chiseler.share, TINY)
        )

    def within(self, cell: Score) -> "Draws":
        is_inside = evaluate(cell, self.rows.lazy_x, np.arange(len(self.rows))) > 0
        return replace(self, weight=self.weight * is_inside, cell=cell)

    def alternatives(self, most: int | None = None) -> list[Alternative]:
        """The mean, and then that mean moved towards each draw, or towards at ``most`` so many."""
        count = self.gains.shape[1] - 1
        draws = np.linspace(1, count, min(most or count, count)).astype(int).tolist()
        return [self.mean, *(replace(self.mean, draw=draw, part=FAMILY.part) for draw in draws)]

    def targets(self, most: int) -> list[np.ndarray]:
        """The gains of ``alternatives``, lowered so that no more rows than the budget allows are above 0."""
        gains = [each.read(self.gains) for each in self.alternatives(most)]
        return [each - max(self.floor(each, self.budget), 0.0) for each in gains]

    def values(self, score: Score) -> np.ndarray:
        """Each row's ``score``."""
        if isinstance(score, Alternative):
            return score.read(self.gains)
        return evaluate(score, self.rows.lazy_x, np.arange(len(self.rows))).astype(float)

    def floor(self, values: np.ndarray, share: float) -> float:
        """The lowest floor that leaves at most this ``share`` of the region above it, or else its top."""
        distinct, place = np.unique(values[self.weight > 0], return_inverse=True)
        above = np.bincount(place, self.weight[self.weight > 0])[::-1].cumsum()[::-1]
        first = min(int((above > share + 1e-9).sum()), len(distinct) - 1)
        return float(distinct[first - 1 : first + 1].mean()) if first > 0 else -math.inf
