"""Decide which masked units a cut reveals, and where its threshold lies."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.scoring import Scores, Scoring
from chisel_torch.errors import ProtocolError
from chisel_torch.results.region import Cut, TieBreak
from chisel_torch.results.scores import Score

#: Enough revealed rows for the order of magnitude of a score.
_SCALE_ROWS = 15


@dataclass
class _Ranking:
    """Masked units from the lowest score up, kept for further cuts under the same score."""

    frozen: Score
    units: np.ndarray
    values: np.ndarray
    noise: float
    #: The size of a typical score, judged from revealed rows alone.
    scale: float

    def band(self, count: int, cap: float) -> tuple[float, float]:
        """The scores that tie with the ``count``-th lowest, or with the cap if that comes first."""
        edge = min(cap, float(self.values[count - 1]) if count <= len(self.values) else math.inf)
        if not math.isfinite(edge):
            return edge, edge
        leaving = int(self.values.searchsorted(edge, side="right"))
        typical = abs(float(self.values[leaving // 2])) if leaving > 1 else 0.0
        tolerance = self.noise * max(abs(edge), typical, self.scale)
        return edge - tolerance, edge + tolerance


class Cutter:
    """Makes the cuts of one run."""

    def __init__(self, mask: Mask, scoring: Scoring) -> None:
        self._mask = mask
        self._scoring = scoring
        self._ranking: _Ranking | None = None
        self.cuts: list[Cut] = []

    def cut(self, scores: Sequence[Score | TieBreak], count: int, cap: float) -> int:
        """Reveal the ``count`` lowest units and their ties. Each later score orders the ties of the last."""
        if not self._mask.blocks.cuts_reveal:
            return self._cut_unseen(scores, count, cap)
        first = self._first_ranking(scores[0])
        ranking = first
        frozen = []
        bands = []
        leaving = []
        for depth in range(len(scores)):
            low, high = ranking.band(count, cap if depth == 0 else math.inf)
            below = int(ranking.values.searchsorted(low))
            upto = int(ranking.values.searchsorted(high, "right"))
            frozen.append(ranking.frozen)
            if depth == len(scores) - 1 or upto <= count:
                bands.append((high, high))
                leaving.append(ranking.units[:upto])
                break
            bands.append((low, high))
            leaving.append(ranking.units[:below])
            count -= below
            ranking = self._rank(scores[depth + 1], np.sort(ranking.units[below:upto]))
        units = np.concatenate(leaving)
        self._mask.reveal(units, cut=True)
        first.units = first.units[len(leaving[0]) :]
        first.values = first.values[len(leaving[0]) :]
        self._ranking = first if len(frozen) == 1 else None
        self._record(Cut(tuple(frozen), tuple(bands)))
        return len(units)

    def _cut_unseen(self, scores: Sequence[Score | TieBreak], count: int, cap: float) -> int:
        """Cut rows that stay hidden. The threshold is that which takes as large a share of revealed ones."""
        if len(scores) > 1:
            raise ProtocolError("Where cut rows stay hidden, a cut takes one score, and no tie-break.")
        mask = self._mask
        known = self.revealed_inside()
        masked = mask.masked()
        if not len(known):
            raise ProtocolError(
                "Where cut rows stay hidden, revealed rows of the region place a cut. Reveal some first."
            )
        scored = self._scoring(scores[0], np.r_[known, mask.units.rows_of(masked)])
        values = np.sort(mask.units.means_among(scored.values[: len(known)].astype(float), known))
        ranking = _Ranking(scored.frozen, known, values, scored.noise, float(np.median(np.abs(values))))
        _, threshold = ranking.band(math.ceil(count / mask.n_hidden * len(values)), cap)
        of_masked = mask.units.means(scored.values[len(known) :].astype(float), masked)
        mask.reveal(masked[of_masked <= threshold], cut=True)
        self._record(Cut((scored.frozen,), ((threshold, threshold),)))
        return 0

    def regions(
        self, regions: Sequence[tuple[Score | None, Score, float]]
    ) -> Iterator[tuple[tuple[Cut, ...], np.ndarray]]:
        """For each cell, score and floor, the cuts of the region above both, and its masked units."""
        masked = self._mask.masked()
        cells = {id(cell): cell for cell, _, _ in regions if cell is not None}
        of_cells = dict(zip(cells, self._of_units(list(cells.values()), masked), strict=True))
        of_scores = self._of_units([score for _, score, _ in regions], masked)
        for (cell, _, floor), of_score in zip(regions, of_scores, strict=True):
            parts = [] if cell is None else [(*of_cells[id(cell)], 0.0)]
            parts += [(*of_score, floor)] if floor > -math.inf else []
            cuts = list(self.cuts)
            inside = np.ones(len(masked), dtype=bool)
            for scored, scale, least in parts:
                threshold = least + scored.noise * max(abs(least), scale)
                cuts.append(Cut((scored.frozen,), ((threshold, threshold),)))
                inside &= scored.values > threshold
            yield tuple(cuts), inside

    def revealed_inside(self) -> np.ndarray:
        """The revealed rows that every cut keeps, where each cut has one score."""
        rows = self._mask.revealed_rows()
        for cut in self.cuts:
            if len(rows):
                unit = np.unique(self._mask.units.of_rows(rows), return_inverse=True)[1]
                totals = np.bincount(unit, self._scoring.of_frozen(cut.scores[0], rows))
                rows = rows[(totals / np.bincount(unit))[unit] > cut.bands[0][1]]
        return rows

    def _record(self, cut: Cut) -> None:
        """Keep the cut. A further cut under the same score only moves the last one's threshold."""
        last = self.cuts[-1] if self.cuts else None
        if last and len(last.scores) == len(cut.scores) == 1 and last.scores[0] is cut.scores[0]:
            self.cuts[-1] = Cut(cut.scores, max(cut.bands, last.bands))
        elif cut.bands[0][1] > -math.inf:
            self.cuts.append(cut)

    def _first_ranking(self, score: Score | TieBreak) -> _Ranking:
        ranking = self._ranking
        if ranking is None or isinstance(score, TieBreak) or not self._scoring.is_last(score):
            self._ranking = None
            return self._rank(score, self._mask.masked())
        if len(ranking.units) != self._mask.n_masked:
            still = self._mask.step[ranking.units] < 0
            ranking.units = ranking.units[still]
            ranking.values = ranking.values[still]
        return ranking

    def _rank(self, score: Score | TieBreak, units: np.ndarray) -> _Ranking:
        mask = self._mask
        if isinstance(score, TieBreak):
            values = score.draw(len(mask.step))[units]
            order = np.argsort(values)
            return _Ranking(score, units[order], values[order], 0.0, 0.0)
        ((scored, scale),) = self._of_units([score], units)
        order = np.argsort(scored.values)
        return _Ranking(scored.frozen, units[order], scored.values[order], scored.noise, scale)

    def _of_units(self, scores: Sequence[Score], units: np.ndarray) -> Iterator[tuple[Scores, float]]:
        """Each score's mean in each of the ``units``, and its typical size among revealed rows."""
        mask = self._mask
        known = mask.revealed_rows(_SCALE_ROWS)
        rows = np.r_[known, mask.units.rows_of(units)]
        for _, (score, *repeats) in groupby(scores, id):
            scored = self._scoring(score, rows)
            values = mask.units.means(scored.values[len(known) :].astype(float), units)
            sizes = np.sort(np.abs(scored.values[: len(known)]))
            scale = float(sizes[len(known) // 2]) if len(known) else 0.0
            yield from [(replace(scored, values=values), scale)] * (1 + len(repeats))
