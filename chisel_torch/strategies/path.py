"""Several claims along one chiseling path: certified regions, or intervals."""

from dataclasses import dataclass

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.models import Model
from chisel_torch.statistics.intervals import Estimand, mean_interval
from chisel_torch.strategies.base import State, Strategy, check_shares
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import adjust, first_split, learn_arms, spare_rows
from chisel_torch.strategies.within_clusters import require_revealing_cuts

#: The most of the masked rows that one model may cut, so that later cuts learn from them.
_CUT_BETWEEN_FITS = 0.25


def _cut_towards(chiseler: Chiseler, model: Model, state: State, size: float, cap: float = np.inf) -> int:
    """Make one cut on the way to ``size`` masked rows."""
    rows = min(
        chiseler.n_masked - round(size), spare_rows(chiseler), round(_CUT_BETWEEN_FITS * chiseler.n_masked)
    )
    return Probe(chiseler, state).shrink(model.score(chiseler), rows, cap) if rows > 0 else 0


@dataclass(frozen=True)
class ClosedTesting(Strategy):
    """Certify the whole population and nested subgroups together, with family-wise error control.

    The first subgroup is the one predicted to beat the cutoff. Each further one is its better half.

    Args:
        whole: the whole population's share of alpha. The subgroups share the rest equally.
        subgroups: how many nested subgroups to put forward.
        split: the share of rows that is revealed at random first.
    """

    whole: float = 0.5
    subgroups: int = 1
    split: float = 0.2

    def __post_init__(self) -> None:
        check_shares(self, "whole", "split")

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        require_revealing_cuts(chiseler, self)
        if not state:
            is_split = bool(self.whole) and learn_arms(chiseler, scorer, self.split)
            if self.whole and chiseler.n_masked >= chiseler.min_rows:
                chiseler.nominate(self.whole * chiseler.alpha)
            if not is_split:
                chiseler.reveal_random(first_split(chiseler, self.split))
            state.update(made=0, size=0)
            return self.whole < 1 and self.subgroups > 0
        model = scorer.fit(chiseler)
        if _cut_towards(chiseler, model, state, state["size"], np.inf if state["made"] else 0.0):
            return True
        if chiseler.n_masked < chiseler.min_rows:
            return False
        if not self.whole and not state["made"]:
            adjust(chiseler, model)
        chiseler.nominate((1 - self.whole) * chiseler.alpha / self.subgroups)
        state.update(made=state["made"] + 1, size=chiseler.n_masked / 2)
        return state["made"] < self.subgroups


@dataclass(frozen=True)
class Intervals(Strategy):
    """Estimates and intervals for nested regions along the path, with no test.

    Args:
        shares: the sizes of the regions, as shares of the rows left after the split.
        simultaneous: divide alpha among the intervals. Otherwise each has the whole alpha, by itself.
        estimand: such as ``statistics.median_interval``.
        split: the share of rows that is revealed at random first.
    """

    shares: tuple[float, ...] = (1.0, 0.75, 0.5, 0.25, 0.1)
    simultaneous: bool = True
    estimand: Estimand = mean_interval
    split: float = 0.2

    def __post_init__(self) -> None:
        check_shares(self, "split")
        if not self.shares or not all(0 < share <= 1 for share in self.shares):
            raise InputError(f"The shares must lie above 0 and up to 1, not {self.shares}.")

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        require_revealing_cuts(chiseler, self)
        if not state:
            chiseler.reveal_random(first_split(chiseler, self.split))
            state["sizes"] = [share * chiseler.n_masked for share in sorted(self.shares)]
        model = scorer.fit(chiseler)
        cut = _cut_towards(chiseler, model, state, state["sizes"][-1])
        if cut and chiseler.n_masked > state["sizes"][-1] + 1:
            return True
        state["sizes"].pop()
        if chiseler.n_masked >= chiseler.min_rows:
            adjust(chiseler, model)
            level = chiseler.alpha / len(self.shares) if self.simultaneous else chiseler.alpha
            chiseler.interval(level, self.estimand, simultaneous=self.simultaneous)
        return bool(state["sizes"])
