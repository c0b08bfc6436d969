"""An effect that is a sum of a few boxes, as when a model fails in several unrelated places.

Lines, curves and pairs blur such an effect, and the average over rules holds only one rule at a time. The
boxes are found greedily, with backfitting, and are used only where they beat the smooth fit outright.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from chisel_torch.scorers.last_layer.table import columns, tensor_like, to_numpy
from chisel_torch.scorers.tuning import PRIOR, ROWS
from chisel_torch.storage.records import stored

#: The most boxes, and the most inputs in one.
_BOXES = 6
_SIDES = 3
#: The most relevant inputs, and the thresholds of each. These bound the time.
INPUTS = 12
_BINS = 64
#: The best single intervals from which a box is grown.
_STARTS = 3
#: A strip across two boxes has about the z-score of one. So a first guess divides it by the share of rows
#: to this power, down to the least share.
_SMALLNESS = 0.4
_LEAST_SHARE = 0.05
#: A box with fewer rows on either side would only fit outliers.
_FEWEST_ROWS = 20

#: By input, the first bin and the one after the last.
Sides = dict[int, tuple[int, int]]


@stored("boxes")
@dataclass(frozen=True)
class Boxes:
    """Each box holds the rows with ``low < z <= high`` in all of its ``inputs``. All are (boxes, sides)."""

    inputs: np.ndarray
    low: torch.Tensor
    high: torch.Tensor

    def __call__(self, z: torch.Tensor) -> torch.Tensor:
        """1 where a row is in a box, else 0, (rows, boxes)."""
        values = columns(z, self.inputs.ravel()).unflatten(1, self.inputs.shape)
        return ((values > self.low) & (values <= self.high)).all(dim=2).float()


class _Box(NamedTuple):
    """Its merit is its squared z-score, less the price of its ends."""

    merit: float
    sides: Sides


class BoxFit(NamedTuple):
    """Any boxes to use, and the log odds of the best ones against the smooth fit: 0 if none was sought."""

    boxes: Boxes | None = None
    log_odds: float = 0.0


def fit_boxes(z: torch.Tensor, inputs: np.ndarray, signal: np.ndarray, smooth: np.ndarray) -> BoxFit:
    """The boxes that explain ``signal`` better than the ``smooth`` fit does, if there are any.

    Args:
        signal: one number a row whose mean is the effect.
    """
    some = slice(None, None, -(-len(z) // ROWS.sum_of_boxes))
    noise = np.std(signal[some] - smooth[some]) + 1e-12
    signal = (signal[some] - signal[some].mean()) / noise
    to_beat = signal @ signal - len(signal)
    if to_beat < PRIOR.least_signal_for_boxes:
        return BoxFit()
    search = _Search(to_numpy(columns(z[some], inputs)))
    if search.best(signal, starts=1).merit < PRIOR.least_signal_for_boxes:
        return BoxFit()
    boxes: list[Sides] = []
    residual = signal
    while len(boxes) < _BOXES and (box := search.best(residual)).merit > 0:
        boxes.append(box.sides)
        residual = search.residual(signal, boxes)
    # The ends of a box are only clear once the others are taken out, and it may then be needless.
    for _ in range(2 * len(boxes)):
        if boxes and (box := search.grown(boxes.pop(0), search.residual(signal, boxes))).merit > 0:
            boxes.append(box.sides)
    residual = search.residual(signal, boxes)
    ends = sum(map(search.ends, boxes))
    log_odds = float(signal @ signal - residual @ residual - PRIOR.worth_an_end * ends / 2 - to_beat) / 2
    # One rule of two conditions is left to the average over rules, which also knows how sure its ends are.
    if ends <= 2 or log_odds < 0:
        return BoxFit(None, log_odds)
    padded = [(list(each.items()) * _SIDES)[:_SIDES] for each in boxes]
    bounds = np.array([[search.edges[j][list(span)] for j, span in each] for each in padded])
    places = np.array([[j for j, _ in each] for each in padded])
    found = Boxes(inputs[places], tensor_like(z, bounds[..., 0]), tensor_like(z, bounds[..., 1]))
    return BoxFit(found, log_odds)


class _Search:
    """Coordinate ascent over intervals of binned inputs."""

    def __init__(self, values: np.ndarray) -> None:
        self.edges = [_edges(column) for column in values.T]
        self._bins = np.array(
            [edges.searchsorted(each) - 1 for edges, each in zip(self.edges, values.T, strict=True)]
        )

    def ends(self, sides: Sides) -> int:
        return sum((start > 0) + (stop < len(self.edges[j]) - 1) for j, (start, stop) in sides.items())

    def residual(self, signal: np.ndarray, boxes: list[Sides]) -> np.ndarray:
        design = np.array([self._inside(each) for each in [{}, *boxes]], dtype=float).T
        return signal - design @ np.linalg.lstsq(design, signal)[0]

    def best(self, residual: np.ndarray, starts: int = _STARTS) -> _Box:
        singles = [self._with_side({}, j, residual, 0.0) for j in range(len(self.edges))]
        leading = sorted(singles, key=lambda box: -box.merit)[:starts]
        small = max(
            (self.grown(each.sides, residual, _SMALLNESS) for each in leading), key=lambda box: box.merit
        )
        inside = self._inside(small.sides)
        square = residual[inside].sum() ** 2 * len(inside) / max(inside.sum() * (~inside).sum(), 1)
        return _Box(square - PRIOR.worth_an_end * self.ends(small.sides), small.sides)

    def grown(self, sides: Sides, residual: np.ndarray, smallness: float = 0.0) -> _Box:
        """The box after each change of one side that improves it, until none does."""
        box = _Box(-np.inf, sides)
        while True:
            free = range(len(self.edges)) if len(box.sides) < _SIDES else box.sides
            better = max(
                (self._with_side(box.sides, j, residual, smallness) for j in free),
                key=lambda each: each.merit,
            )
            if better.merit <= box.merit + 1e-6:
                return box
            box = better

    def _inside(self, sides: Sides) -> np.ndarray:
        inside = np.ones(self._bins.shape[1], dtype=bool)
        for j, (start, stop) in sides.items():
            inside &= (self._bins[j] >= start) & (self._bins[j] < stop)
        return inside

    def _with_side(self, sides: Sides, j: int, residual: np.ndarray, smallness: float) -> _Box:
        """The box with the best interval of one input, given its other sides."""
        others = {k: span for k, span in sides.items() if k != j}
        inside = self._inside(others)
        size = len(self.edges[j]) - 1
        sums, counts = (
            np.r_[0, np.bincount(self._bins[j, inside], weights, size).cumsum()]
            for weights in (residual[inside], None)
        )
        count = counts - counts[:, None]
        rest = len(residual) - count
        merit = (sums - sums[:, None]) ** 2 * len(residual) / (count * rest).clip(1)
        if smallness:
            merit *= (count.clip(_LEAST_SHARE * len(residual)) / len(residual)) ** -smallness
        merit[1:] -= PRIOR.worth_an_end
        merit[:, :-1] -= PRIOR.worth_an_end
        merit[np.minimum(count, rest) < _FEWEST_ROWS] = -np.inf
        start, stop = map(int, np.unravel_index(merit.argmax(), merit.shape))
        side = {} if (start, stop) == (0, size) else {j: (start, stop)}
        return _Box(float(merit[start, stop]) - PRIOR.worth_an_end * self.ends(others), others | side)


def _edges(values: np.ndarray) -> np.ndarray:
    """Halfway between neighbouring values near the quantiles, with an infinite edge at each end."""
    ordered = np.sort(values)
    above = np.unique(ordered.searchsorted(ordered[np.arange(_BINS) * len(ordered) // _BINS], "right"))
    above = above[above < len(ordered)]
    return np.r_[-np.inf, (ordered[above - 1] + ordered[above]) / 2, np.inf]
