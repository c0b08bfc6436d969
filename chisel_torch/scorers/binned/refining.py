"""Where the last layer has seen only some of the revealed rows and is in doubt, learn from all of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data.batches import take
from chisel_torch.data.tabulate import Tabulator, rows_at_once
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.binned.model import BinnedModel
from chisel_torch.scorers.binned.terms import BINS, bins_of
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.statistics.outcomes import aipw_offset, ipw
from chisel_torch.statistics.weighting import TINY, weighted_variance

#: A model that expects to lose a smaller share of the gain has little left to learn.
_LITTLE_REGRET = 0.02
#: Enough rows for that share, and for the correlations of the terms.
_ROWS_FOR_REGRET = 4000
SAMPLE_ROWS = 12_000
#: Enough rows to compare two models on. The last layer must then win by so many standard errors.
_COMPARED_ROWS = 300_000
_CLEARLY = 1.0


def regret(model: Model, chiseler: Chiseler) -> float:
    """The share of the gain that the model expects to lose for want of rows; or 1 if it expects no gain."""
    gains = Draws.of(model, chiseler, chiseler.revealed()[:_ROWS_FOR_REGRET]).gains.clip(0).mean(axis=0)
    return float(1 - gains[0] / max(gains[1:].mean(), TINY))


def can_refine(chiseler: Chiseler) -> bool:
    """Whether the question is about one mean or difference, in a table."""
    is_plain = not (chiseler.arms or chiseler.ratio or chiseler.relative or chiseler.observational)
    return is_plain and chiseler.schema.is_table


class BinnedRows(NamedTuple):
    """Revealed rows, at one byte an input.

    Attributes:
        bins: (inputs, rows).
        signal: a number whose mean is the effect, with the predicted outcomes taken out.
        effect: that which was predicted.
    """

    bins: np.ndarray
    weight: np.ndarray
    signal: np.ndarray
    effect: np.ndarray

    @classmethod
    def of(cls, rows: Rows, model: Model, tabulator: Tabulator, size: int) -> "BinnedRows":
        """They are read so many at a time."""
        bins = np.empty((len(tabulator.names), len(rows)), dtype=np.uint8)
        signal = pseudo_outcomes(rows).astype(float)
        effect = np.empty(len(rows))
        for start in range(0, len(rows), size):
            some = slice(start, start + size)
            part = rows[some]
            bins[:, some] = bins_of(tabulator(part.x)).T
            effect[some], _, arms = model.predict(part.x)
            if arms is not None and part.treatment is not None and part.propensity is not None:
                predicted = aipw_offset(arms[:, 0], arms[:, 1], part.propensity)
                signal[some] = ipw(part.outcome - predicted, part.treatment, part.propensity)
        return cls(bins, row_weights(rows), signal, effect)

    def sums(self, sets: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
        totals = self.weight, self.weight * self.signal
        found = []
        for inputs in sets:
            shape = (BINS,) * len(inputs)
            cell = np.ravel_multi_index(tuple(self.bins[list(inputs)]), shape)
            found.append(
                np.array([np.bincount(cell, each, math.prod(shape)).reshape(shape) for each in totals])
            )
        return found

    @property
    def noise(self) -> float:
        return math.sqrt(weighted_variance(self.signal, self.weight)) + TINY


def refined(model: Model, chiseler: Chiseler, fitted_on: np.ndarray) -> Model:
    """A model of all revealed rows; or this one, if it is sure or does better on rows that it has not seen.

    Args:
        fitted_on: the positions of the revealed rows that it has seen.
    """
    rows = chiseler.revealed()
    if len(fitted_on) == len(rows):
        return model
    unseen = np.delete(np.arange(len(rows)), fitted_on)
    unseen = unseen[row_weights(rows)[unseen] > 0][:_COMPARED_ROWS]
    if not (len(unseen) and can_refine(chiseler) and regret(model, chiseler) > _LITTLE_REGRET):
        return model
    sample = rows[:: math.ceil(len(rows) / SAMPLE_ROWS)].x
    tabulator = Tabulator.fit(sample, chiseler.schema)
    size = rows_at_once(chiseler.schema) // 4
    binned = BinnedRows.of(rows, model, tabulator, size)
    other = BinnedModel.fit(
        tabulator, tabulator(sample), binned.sums, binned.noise, model, chiseler.rng("bins")
    )

    x = rows[unseen].x
    parts = np.array_split(np.arange(len(unseen)), math.ceil(len(unseen) / size))
    effect = np.concatenate([other.predict_with_draws(take(x, part))[0].effect for part in parts])
    signal = binned.signal[unseen]
    saved = binned.weight[unseen] * ((signal - effect) ** 2 - (signal - binned.effect[unseen]) ** 2)
    return model if saved.sum() > _CLEARLY * np.linalg.norm(saved) else chiseler.agree(other)
