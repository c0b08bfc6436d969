"""The paper's strategy (its Section 4)."""

import math
from dataclasses import dataclass

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.results.scores import Score
from chisel_torch.scorers.base import Scorer
from chisel_torch.strategies.base import State, Strategy, check_shares
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import adjust, first_split, learn_arms, spare_rows, spend_up_to
from chisel_torch.strategies.within_clusters import require_revealing_cuts


@dataclass(frozen=True)
class Paper(Strategy):
    """Split, chisel to the boundary, then spend alpha in proportion to the rows that leave.

    Args:
        split: the share of rows revealed first.
        whole: the share of alpha spent on the whole population, before any row is revealed.
        single_test: spend all alpha at the boundary.
        prior: a score from earlier knowledge. The first rows are then cut by it, with no random split.
        refit: the share of all rows revealed between fits.
        stride: the share of testable rows revealed between tests.
        boundary: chisel to the boundary before testing. The paper's box analysis does not.
        then_by: scores that order the model's ties, each after the one before.
        tiebreak: order the remaining ties at random.
    """

    split: float = 0.2
    whole: float = 0.0
    single_test: bool = False
    prior: Score | None = None
    refit: float = 0.05
    stride: float = 0.01
    boundary: bool = True
    then_by: tuple[Score, ...] = ()
    tiebreak: bool = False

    def __post_init__(self) -> None:
        check_shares(self, "split", "whole", "refit", "stride")

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        require_revealing_cuts(chiseler, self)
        if not state:
            return self._open(chiseler, scorer, state)
        model = scorer.fit(chiseler)
        score = model.score(chiseler)
        probe = Probe(chiseler, state, self.then_by, self.tiebreak)
        quota = max(round(self.refit * chiseler.n), 1)
        if "boundary" not in state:
            rows = min(quota, spare_rows(chiseler)) if self.boundary else 0
            if rows and probe.shrink(score, rows, cap=0.0):
                return True
            if rows and probe.tied_top is not None and probe.tied_top <= 0:
                chiseler.reveal_random(rows)
                return True
            state["boundary"] = chiseler.n_masked
            state["spent"] = chiseler.alpha_spent
            adjust(chiseler, model)
        target = chiseler.n_masked - quota
        while chiseler.n_masked > target and not chiseler.done:
            rows = min(state["stride"], spare_rows(chiseler))
            if self.single_test or not rows or not (probe.shrink(score, rows) and spare_rows(chiseler)):
                spend_up_to(chiseler, chiseler.alpha)
                return False
            used = (state["boundary"] - chiseler.n_masked) / max(state["boundary"] - chiseler.min_rows, 1)
            spend_up_to(chiseler, state["spent"] + used * (chiseler.alpha - state["spent"]))
        return True

    def _open(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        is_split = bool(self.whole) and learn_arms(chiseler, scorer, self.split)
        if self.whole:
            chiseler.test(self.whole * chiseler.alpha)
        if chiseler.done or not chiseler.alpha_left:
            return False
        if self.prior is not None:
            chiseler.shrink(self.prior, first_split(chiseler, self.split or self.refit))
        elif not is_split:
            chiseler.reveal_random(first_split(chiseler, self.split))
        state["stride"] = self.stride_rows(chiseler)
        return True

    def stride_rows(self, chiseler: Chiseler) -> int:
        """How many rows of ``chiseler`` to reveal between tests."""
        return max(math.ceil(self.stride * spare_rows(chiseler)), 1)
