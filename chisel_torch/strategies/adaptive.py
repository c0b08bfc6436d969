"""One search that ends in a sequence of truncated tests, along further cuts."""

import math
from dataclasses import dataclass, field

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.targets import gains_of, row_weights
from chisel_torch.strategies.base import State, Strategy
from chisel_torch.strategies.learning import Progress, Schedule, approach
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import adjust, reveal_up_to, revealed_count, spare_rows, spend_up_to
from chisel_torch.strategies.within_clusters import split_and_test

#: The pilot is small, as its rows are lost to the test of the whole population.
_PILOT = 0.05
#: With fewer rows, a pilot would tell nothing.
_FEWEST_PILOT_ROWS = 20
#: The cuts after the first test, and the share of rows that each keeps. They reach a sixth of its region.
_CUTS = 8
_KEEP = 0.8
#: A new tested outcome forfeits the truncation by the whole population's test, so it must cut the variance
#: to this share.
_WORTH_ADJUSTING = 0.88


@dataclass(frozen=True)
class Adaptive(Strategy):
    """Learn from rows of little expected gain, and from random ones while regret outweighs the lost power.

    Then cut down to the cutoff, and test along further cuts. There is no split to choose.

    Args:
        whole: nominate the whole population too, if the pilot makes its success plausible. With
            ``choose_arm`` it is not nominated.
    """

    whole: bool = True

    def _schedule(self) -> Schedule:
        return Schedule()

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        progress = Progress.of(state)
        going = True
        if not progress.started:
            progress.started = True
            going = self._pilot(chiseler)
        elif not chiseler.cuts_reveal:
            going = False
            split_and_test(chiseler, scorer, self._schedule().least, self._schedule().first_test)
        elif progress.model is None:
            _learn(chiseler, scorer.fit(chiseler), Probe(chiseler, state), progress, self._schedule())
        else:
            going = _test(chiseler, scorer, state, progress, self._schedule())
        state.update(vars(progress))
        return going

    def _pilot(self, chiseler: Chiseler) -> bool:
        """Reveal the first rows at random, and perhaps nominate everyone. Says whether to go on."""
        if not revealed_count(chiseler) and not chiseler.reveal_random(pilot_rows(chiseler)):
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
    schedule: Schedule = field(default_factory=Schedule)

    def _schedule(self) -> Schedule:
        return self.schedule


def pilot_rows(chiseler: Chiseler) -> int:
    """The size of the pilot, or 0 if the study has only enough rows for one overall test."""
    rows = min(max(round(_PILOT * chiseler.n), _FEWEST_PILOT_ROWS), spare_rows(chiseler) // 2)
    return rows if rows >= 2 else 0


def pilot_z_score(chiseler: Chiseler) -> float:
    """By how many standard errors the revealed rows beat the cutoff; with guardrails, the least of those."""
    if chiseler.against_rest:  # The whole population has no rest to beat.
        return -math.inf
    return min(map(_z_score, (chiseler, *chiseler.guardrails)))


def _z_score(chiseler: Chiseler) -> float:
    rows = chiseler.revealed()
    gain = row_weights(rows) * gains_of(rows, chiseler)
    return float(gain.mean() * math.sqrt(len(gain)) / gain.std()) if np.ptp(gain) > 0 else 0.0


def _share_for_everyone(chiseler: Chiseler) -> float:
    """The whole population's share of alpha: about a quarter, and more or less as the pilot looks."""
    share = min(0.28 + 0.17 * pilot_z_score(chiseler), 0.55)
    return share if share >= 0.1 else 0.0


def _learn(chiseler: Chiseler, model: Model, probe: Probe, progress: Progress, schedule: Schedule) -> None:
    """Reveal more rows. When none is worth it, get ready to test."""
    fitted = revealed_count(chiseler)
    if (outlook := approach(chiseler, model, probe, progress, schedule)) is None:
        return
    if not chiseler.alpha_spent or outlook.variance_left < _WORTH_ADJUSTING:
        adjust(chiseler, model)
    progress.model = model
    progress.fitted = fitted
    progress.start = chiseler.n_masked
    progress.spent = chiseler.alpha_spent


def _test(chiseler: Chiseler, scorer: Scorer, state: State, progress: Progress, schedule: Schedule) -> bool:
    """Spend alpha in proportion to the rows that have left, then cut the worst of the rest."""
    end = max(progress.start * _KEEP**_CUTS, chiseler.min_rows)
    last = progress.cuts >= _CUTS or chiseler.n_masked <= end
    gone = 1.0 if last else (progress.start - chiseler.n_masked) / (progress.start - end)
    used = schedule.first_test + (1 - schedule.first_test) * gone
    spend_up_to(chiseler, progress.spent + used * (chiseler.alpha - progress.spent))
    if last or chiseler.done:
        return False
    if progress.model is None or revealed_count(chiseler) > (1 + schedule.growth / 2) * progress.fitted:
        progress.model = scorer.fit(chiseler)
        progress.fitted = revealed_count(chiseler)
    rows = min(math.ceil((1 - _KEEP) * chiseler.n_masked), spare_rows(chiseler))
    cut = Probe(chiseler, state).shrink(progress.model.score(chiseler), rows)
    progress.cuts = progress.cuts + 1 if cut else _CUTS
    return True
