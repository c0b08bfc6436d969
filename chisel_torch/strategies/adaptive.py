"""The default strategy, which has no split to choose."""

import math
from dataclasses import dataclass

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.base import Scorer, pseudo_outcomes
from chisel_torch.strategies.base import State, Strategy
from chisel_torch.strategies.outlook import Outlook
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import adjust, spare_rows, spend_up_to

# Tuned together by simulation; docs/default.md has the method.
_PILOT, _FEWEST_PILOT_ROWS = 0.05, 20
#: Revealed rows grow by this share between fits, and no testing starts before this share of all rows.
_GROWTH, _LEAST = 0.4, 0.16
#: Spreads of optimism in a cut, while random reveals still pay and then afterwards.
_CAUTIOUS, _BOLDER = (1.6,), (1.2, 0.8, 0.5, 0.2)
#: The boundary is reached when even the boldest cut fills under this share of its quota.
_SETTLED = 0.4
#: The cuts between the first and the last test, and the share of rows that each one keeps.
_CUTS, _KEEP = 10, 0.8


@dataclass(frozen=True)
class Adaptive(Strategy):
    """Reveal a small pilot, cut rows that are surely below the cutoff, and reveal more at random while that
    is predicted to pay. Then test along further cuts.

    Args:
        whole: nominate the whole population too, if the pilot makes its success plausible.
    """

    whole: bool = True

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if not state:
            return self._pilot(chiseler, state)
        if "cuts" in state:
            return self._test(chiseler, scorer, state)
        model, revealed = scorer.fit(chiseler), chiseler.n - chiseler.n_masked
        quota = min(max(min(round(_GROWTH * revealed), chiseler.n_masked // 3), 1), spare_rows(chiseler))
        if quota and chiseler.agree(revealed < min(model.rows_wanted, chiseler.n / 2)):
            chiseler.reveal_random(quota)
            return True
        probe = Probe(chiseler, state)
        outlook = Outlook(chiseler, model, probe)
        random = quota if revealed < _LEAST * chiseler.n else min(outlook.rows_worth_revealing(), quota)
        # Cuts cannot be undone, so bolder ones wait until nothing more is to be learned at random.
        ladder = _BOLDER if not random else _CAUTIOUS
        optimism = next((each for each in ladder if outlook.rows_below(each) >= quota), ladder[-1])
        random, optimism, variance_left = chiseler.agree((random, optimism, outlook.variance_left))
        cut = 0
        for each in ladder[ladder.index(optimism) :]:
            if cut < _SETTLED * quota:
                rows = min(quota - cut, spare_rows(chiseler))
                cut += probe.shrink(model.score(chiseler, each), rows, cap=-each * outlook.unstated_spread)
        stuck = probe.tied_top is not None and probe.tied_top <= 0
        if (random or stuck) and cut < quota / 2:
            chiseler.reveal_random(min(quota if stuck else max(random, quota // 2), spare_rows(chiseler)))
        elif not quota or cut < _SETTLED * quota:
            # A new outcome forfeits the truncation that the whole population lends, so it must earn that.
            if not chiseler.alpha_spent or variance_left < 0.88:
                adjust(chiseler, model)
            # The more has been cut, the more the later, smaller regions matter.
            first = 0.15 + 0.35 * chiseler.share
            state.update(
                cuts=0,
                model=model,
                fitted=revealed,
                first=first,
                start=chiseler.n_masked,
                spent=chiseler.alpha_spent,
            )
        return True

    def _pilot(self, chiseler: Chiseler, state: State) -> bool:
        state["started"] = True
        rows = min(max(round(_PILOT * chiseler.n), _FEWEST_PILOT_ROWS), spare_rows(chiseler) // 2)
        if rows < 2:
            spend_up_to(chiseler, chiseler.alpha)
            return False
        chiseler.reveal_random(rows)
        gain = chiseler.sign * (
            pseudo_outcomes(chiseler.revealed()) - (0.0 if chiseler.ratio else chiseler.cutoff)
        )
        z = gain.mean() * math.sqrt(rows) / gain.std() if np.ptp(gain) > 0 else 0.0
        share = min(0.28 + 0.17 * z, 0.55)
        if self.whole and share >= 0.1 and chiseler.n_masked >= chiseler.min_rows:
            chiseler.nominate(share * chiseler.alpha)
        return True

    def _test(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        """Spend alpha in proportion to the rows that have left, then cut the worst of the rest."""
        end = max(state["start"] * _KEEP**_CUTS, chiseler.min_rows)
        last = state["cuts"] >= _CUTS or chiseler.n_masked <= end
        gone = 1.0 if last else (state["start"] - chiseler.n_masked) / (state["start"] - end)
        used = state["first"] + (1 - state["first"]) * gone
        spend_up_to(chiseler, state["spent"] + used * (chiseler.alpha - state["spent"]))
        if last or chiseler.done:
            return False
        revealed = chiseler.n - chiseler.n_masked
        if revealed > 1.15 * state["fitted"]:
            state.update(model=scorer.fit(chiseler), fitted=revealed)
        rows = min(math.ceil((1 - _KEEP) * chiseler.n_masked), spare_rows(chiseler))
        cut = Probe(chiseler, state).shrink(state["model"].score(chiseler), rows)
        state["cuts"] = state["cuts"] + 1 if cut else _CUTS
        return True
