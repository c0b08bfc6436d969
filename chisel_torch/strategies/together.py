"""One search that ends by testing a family of regions, drawn from its posterior (docs/default.md)."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.errors import InputError
from chisel_torch.results.scores import evaluate
from chisel_torch.scorers.alternatives import Alternative
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Gain, Model
from chisel_torch.scorers.rules.box import BoxScorer
from chisel_torch.scorers.targets import row_weights
from chisel_torch.statistics.weighting import TINY
from chisel_torch.strategies.adaptive import LITTLE_GAIN, Adaptive, Schedule, rows_worth_revealing
from chisel_torch.strategies.base import State, check_shares
from chisel_torch.strategies.outlook import Outlook
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import adjust, reveal_up_to, spare_rows


@dataclass(frozen=True)
class Tuning:
    """These were chosen by replaying recorded posteriors of 205 trials."""

    #: Between fits, the revealed rows grow by at most this share.
    growth: float = 0.7
    #: A cut leaves this many spreads of room, so that the family can still differ about the edge.
    room: float = 0.5
    #: Cuts that add a smaller share to the revealed rows are not worth another fit.
    worth_a_fit: float = 0.1
    #: The posterior mean is cut at the cutoff, and where it keeps these shares of the region.
    kept: tuple[float, ...] = (0.8, 0.6, 0.4, 0.25, 0.12)
    #: How far the mean is moved towards each draw. A draw itself is a poorer region than one short of it.
    parts: tuple[float, ...] = (0.35, 0.8)
    #: A region's bar rises by this many standard errors for each factor of e less that it is expected to
    #: gain.
    handicap: float = 0.35
    #: A region whose bar would rise by more is left out.
    most_handicap: float = 1.5
    #: About the bar of a family, for the chance that a region passes.
    usual_bar: float = 2.5
    #: The family is judged on at most so many rows, and with fewer than the next on any that were revealed.
    most_rows: int = 1000
    fewest_rows: int = 10


TUNING = Tuning()


@dataclass(frozen=True)
class Together(Adaptive):
    """Learn and cut as ``Adaptive`` does, and then test many regions that the posterior finds plausible.

    They are tested together, so the search pays only for as much doubt as it has. A scorer with no posterior
    gives its score at several thresholds.

    Args:
        split: the share of rows that is revealed at random before any cut. More are, if that is worth it.
    """

    split: float = 0.3
    normal_scores: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_shares(self, "split")

    def _schedule(self) -> Schedule:
        return Schedule(least=self.split)

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if isinstance(scorer, BoxScorer):
            raise InputError("Together finds regions of any shape. For a box, use the default strategy.")
        if not state.get("started"):
            state["started"] = True
            return self._pilot(chiseler)
        if not chiseler.cuts_reveal:
            reveal_up_to(chiseler, self.split)
        model = scorer.fit(chiseler)
        if chiseler.cuts_reveal and self._reveals_more(chiseler, model, state):
            return True
        _test_family(chiseler, model, Probe(chiseler, state))
        return False

    def _reveals_more(self, chiseler: Chiseler, model: Model, state: State) -> bool:
        """Reveal the rows that the region will miss least. Says whether they are enough to fit again."""
        revealed = chiseler.n - chiseler.n_masked
        quota = min(round(TUNING.growth * revealed), chiseler.n_masked // 3, spare_rows(chiseler))
        if not quota:
            return False
        if (wanted := chiseler.agree(min(model.rows_wanted, chiseler.n // 2) - revealed)) > 0:
            return chiseler.reveal_random(min(quota, wanted)) > 0
        probe = Probe(chiseler, state)
        outlook = chiseler.agree(Outlook.of(chiseler, model, probe))

        def cut(room: float, rows: int) -> int:
            rows = min(rows, spare_rows(chiseler))
            return probe.shrink(model.score(chiseler, room), rows, cap=-room * outlook.unstated_spread)

        gone = 0
        if not state.get("learned"):
            gone = cut(max(outlook.optimism(LITTLE_GAIN), TUNING.room), quota)
            if 2 * gone >= quota:
                return True
            if rows := rows_worth_revealing(chiseler, outlook, self._schedule()):
                return chiseler.reveal_random(min(rows, quota - gone)) > 0
            state["learned"] = True
        return gone + cut(TUNING.room, quota - gone) >= TUNING.worth_a_fit * revealed


def _test_family(chiseler: Chiseler, model: Model, probe: Probe) -> None:
    noise = Outlook.of(chiseler, model, probe).noise
    adjust(chiseler, model)
    if chiseler.alpha_left < chiseler.min_alpha or chiseler.n_masked < chiseler.min_rows:
        return
    rows = (probe.rows if len(probe) >= TUNING.fewest_rows else chiseler.revealed())[-TUNING.most_rows :]
    mean = Alternative(Gain.of_run(model, chiseler))
    settings = chiseler.agree(_family(mean, rows, noise / math.sqrt(chiseler.n_masked)))
    scores = [replace(mean, draw=draw, part=part, floor=floor) for draw, part, floor, _ in settings]
    handicaps = [handicap for *_, handicap in settings]
    chiseler.test_together(scores, chiseler.alpha_left, handicaps=handicaps, most=1)


def _family(mean: Alternative, rows: Rows, error: float) -> list[tuple[int, float, float, float]]:
    """The draw, part, floor and handicap of each region, judged on ``rows`` that are like the masked ones.

    Args:
        error: the standard error of the mean gain of all masked rows.
    """
    gains = evaluate(mean.outputs, rows.lazy_x, np.arange(len(rows)), None).astype(float)
    weight = row_weights(rows) / max(row_weights(rows).sum(), TINY)
    below_all = float(gains[:, 0].min() - np.ptp(gains) - error)
    floors = [0.0, below_all, *np.quantile(gains[:, 0], 1 - np.array(TUNING.kept)).tolist()]
    family = [replace(mean, floor=floor) for floor in floors]
    family += [
        replace(mean, draw=draw, part=part) for part in TUNING.parts for draw in range(1, gains.shape[1])
    ]

    inside = np.array([each.read(gains) > 0 for each in family]) * weight
    totals = inside @ gains
    z_scores = totals / (error * np.sqrt(inside.sum(axis=1, keepdims=True)) + TINY)
    expected = (totals.clip(0) * ndtr(z_scores - TUNING.usual_bar)).mean(axis=1) + TINY
    handicaps = TUNING.handicap * np.log(expected.max() / expected)
    return [
        (each.draw, each.part, each.floor, float(handicap))
        for each, handicap in zip(family, handicaps, strict=True)
        if handicap <= TUNING.most_handicap
    ]
