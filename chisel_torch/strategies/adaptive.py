"""One search, which learns from the rows that the subgroup is expected to miss least."""

import math
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.targets import gains_of, row_weights
from chisel_torch.strategies.base import State, Strategy
from chisel_torch.strategies.outlook import Outlook
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import adjust, reveal_up_to, spare_rows, spend_up_to
from chisel_torch.strategies.within_clusters import split_and_test

#: The pilot is small, as its rows are lost to the test of the whole population.
_PILOT = 0.05
#: With fewer rows, a pilot would tell nothing.
_FEWEST_PILOT_ROWS = 20
#: A random reveal takes this share of the masked rows, and then the need for more is judged again.
_RANDOM_STEP = 0.15
#: A cut is for good, so while more is to be learned, a row goes only if its expected gain is under this share
#: of the average.
LITTLE_GAIN = 0.05
#: What a row that was cut tells about the region, against a random row from inside it.
_WORTH_OF_A_CUT_ROW = 0.1
#: The losses of successive fits' cuts add up, so where power is no concern they leave these spreads of room.
_ROOM = 0.3
#: The cuts after the first test, and the share of rows that each keeps. They reach a sixth of its region.
_CUTS = 8
_KEEP = 0.8
#: A new tested outcome forfeits the truncation by the whole population's test, so it must cut the variance
#: to this share.
_WORTH_ADJUSTING = 0.88


@dataclass(frozen=True)
class Schedule:
    """How fast a search spends rows and alpha. The defaults suit one that has no other to fall back on.

    Attributes:
        least: the share of rows that is revealed at random before any cut, as a posterior is too rough till
            then.
        growth: between fits, revealed rows grow by at most this share, so that no model is far out of date.
        first_test: the first test's share of alpha. Its region is the one that is expected to gain most.
        room: the spreads that the last cuts leave where power is no concern, as their losses add up.
        power_weight: how much a loss of power counts against regret, and against the rows that a model wants.
    """

    least: float = 0.15
    growth: float = 0.35
    first_test: float = 0.4
    room: float = _ROOM
    power_weight: float = 1.0


@dataclass
class Progress:
    """How far a run has come. Checkpoints hold these fields by name.

    Attributes:
        optimism: the spreads that cuts add, once learning is over.
        model: the model that the tests cut by.
        fitted: the rows that it was fitted on.
        start: the rows that were masked before the first test.
        spent: the alpha that was spent before it.
        cuts: the cuts since then.
    """

    started: bool = False
    optimism: float | None = None
    model: Model | None = None
    fitted: int = 0
    start: int = 0
    spent: float = 0.0
    cuts: int = 0


@dataclass(frozen=True)
class Adaptive(Strategy):
    """Learn from rows of little expected gain, and from random ones while regret outweighs the lost power.

    Then cut down to the cutoff, and test along further cuts. There is no split to choose.

    Args:
        whole: nominate the whole population too, if the pilot makes its success plausible. With
            ``choose_arm`` it is not nominated.
    """

    whole: bool = True
    #: Whether, as the base of ``Searches``, its scorer may learn from the outcome's normal scores.
    normal_scores: ClassVar[bool] = False

    def _schedule(self) -> Schedule:
        return Schedule()

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        progress = Progress(
            **{each.name: state[each.name] for each in fields(Progress) if each.name in state}
        )
        going = True
        if not progress.started:
            progress.started = True
            going = self._pilot(chiseler)
        elif not chiseler.cuts_reveal:
            going = False
            split_and_test(chiseler, scorer, self._schedule().least, self._schedule().first_test)
        elif progress.model is None:
            _approach(chiseler, scorer.fit(chiseler), Probe(chiseler, state), progress, self._schedule())
        else:
            going = _test(chiseler, scorer, state, progress, self._schedule())
        state.update(vars(progress))
        return going

    def _pilot(self, chiseler: Chiseler) -> bool:
        """Reveal the first rows at random, and perhaps nominate everyone. Says whether to go on."""
        if not _revealed(chiseler) and not chiseler.reveal_random(pilot_rows(chiseler)):
            spend_up_to(chiseler, chiseler.alpha)
            return False
        # A pilot is too small to choose arms by, and a nomination would freeze them.
        whole = self.whole and not chiseler.needs_arms
        if whole and (share := _share_for_everyone(chiseler)) and chiseler.n_masked >= chiseler.min_rows:
            chiseler.nominate(share * chiseler.alpha)
        if chiseler.cuts_reveal:
            reveal_up_to(chiseler, self._schedule().least)
        return True


@dataclass(frozen=True)
class Scheduled(Adaptive):
    """The same search on another schedule, as one of several."""

    whole: bool = False
    schedule: Schedule = Schedule()

    def _schedule(self) -> Schedule:
        return self.schedule


def pilot_rows(chiseler: Chiseler) -> int:
    """The size of the pilot, or 0 if the study has only enough rows for one overall test."""
    rows = min(max(round(_PILOT * chiseler.n), _FEWEST_PILOT_ROWS), spare_rows(chiseler) // 2)
    return rows if rows >= 2 else 0


def pilot_z_score(chiseler: Chiseler) -> float:
    """By how many standard errors the revealed rows beat the cutoff; with guardrails, the least of those."""
    return min(map(_z_score, (chiseler, *chiseler.guardrails)))


def _z_score(chiseler: Chiseler) -> float:
    rows = chiseler.revealed()
    gain = row_weights(rows) * gains_of(rows, chiseler)
    return float(gain.mean() * math.sqrt(len(gain)) / gain.std()) if np.ptp(gain) > 0 else 0.0


def _share_for_everyone(chiseler: Chiseler) -> float:
    """The whole population's share of alpha: about a quarter, and more or less as the pilot looks."""
    share = min(0.28 + 0.17 * pilot_z_score(chiseler), 0.55)
    return share if share >= 0.1 else 0.0


def _approach(chiseler: Chiseler, model: Model, probe: Probe, progress: Progress, schedule: Schedule) -> None:
    """Reveal one more quota of rows, the cheapest first. When none is worth it, get ready to test."""
    revealed = _revealed(chiseler)
    quota = min(max(min(round(schedule.growth * revealed), chiseler.n_masked // 3), 1), spare_rows(chiseler))
    wanted = chiseler.agree(round(min(model.rows_wanted, chiseler.n // 2) / schedule.power_weight) - revealed)
    if quota and wanted > 0:
        chiseler.reveal_random(min(quota, wanted))
        return
    outlook = chiseler.agree(Outlook.of(chiseler, model, probe))
    left = quota
    room = schedule.room * (1 - outlook.power_cost)
    while quota:
        optimism = outlook.optimism(LITTLE_GAIN) if progress.optimism is None else progress.optimism
        rows = min(left, spare_rows(chiseler))
        left -= probe.shrink(model.score(chiseler, optimism), rows, cap=-optimism * outlook.unstated_spread)
        if left <= quota / 2:
            return
        if progress.optimism is None and (rows := rows_worth_revealing(chiseler, outlook, schedule)):
            chiseler.reveal_random(min(rows, left))
            return
        if optimism <= room:
            break
        # Learning is over, so doubt is no longer a reason to keep a row. Halving lets the worst teach first.
        progress.optimism = optimism / 2 if optimism > 2 * _ROOM else room
    if not chiseler.alpha_spent or outlook.variance_left < _WORTH_ADJUSTING:
        adjust(chiseler, model)
    progress.model = model
    progress.fitted = revealed
    progress.start = chiseler.n_masked
    progress.spent = chiseler.alpha_spent


def rows_worth_revealing(chiseler: Chiseler, outlook: Outlook, schedule: Schedule) -> int:
    """Regret falls as one over the rows learned from, and power with the masked ones."""
    inside = chiseler.row_share * chiseler.n - chiseler.n_masked
    learned_from = inside + _WORTH_OF_A_CUT_ROW * (~chiseler.revealed().at_random).sum()
    if outlook.regret * chiseler.n_masked <= schedule.power_weight * outlook.power_cost * learned_from:
        return 0
    return min(math.ceil(_RANDOM_STEP * chiseler.n_masked), spare_rows(chiseler))


def _test(chiseler: Chiseler, scorer: Scorer, state: State, progress: Progress, schedule: Schedule) -> bool:
    """Spend alpha in proportion to the rows that have left, then cut the worst of the rest."""
    end = max(progress.start * _KEEP**_CUTS, chiseler.min_rows)
    last = progress.cuts >= _CUTS or chiseler.n_masked <= end
    gone = 1.0 if last else (progress.start - chiseler.n_masked) / (progress.start - end)
    used = schedule.first_test + (1 - schedule.first_test) * gone
    spend_up_to(chiseler, progress.spent + used * (chiseler.alpha - progress.spent))
    if last or chiseler.done:
        return False
    if progress.model is None or _revealed(chiseler) > (1 + schedule.growth / 2) * progress.fitted:
        progress.model = scorer.fit(chiseler)
        progress.fitted = _revealed(chiseler)
    rows = min(math.ceil((1 - _KEEP) * chiseler.n_masked), spare_rows(chiseler))
    cut = Probe(chiseler, state).shrink(progress.model.score(chiseler), rows)
    progress.cuts = progress.cuts + 1 if cut else _CUTS
    return True


def _revealed(chiseler: Chiseler) -> int:
    return chiseler.n - chiseler.n_masked
