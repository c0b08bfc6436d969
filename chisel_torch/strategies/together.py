"""One search that ends by testing a family of regions, drawn from its posterior (docs/default.md)."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.families import family_of
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.rules.cells import fit_cells
from chisel_torch.scorers.targets import row_weights
from chisel_torch.scorers.tuning import FAMILY
from chisel_torch.strategies.base import Job, Plan, Search, State, Strategy, check_shares
from chisel_torch.strategies.learning import Progress, Schedule, approach
from chisel_torch.strategies.outlook import Outlook
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.records import SearchRecord
from chisel_torch.strategies.spending import adjust, reveal_up_to, revealed_count
from chisel_torch.strategies.within_clusters import split_within_clusters

#: A cut leaves this many spreads of room, so that the family can still differ about the edge.
_ROOM = 0.5
#: Cuts that add a smaller share to the revealed rows are not worth another fit.
_WORTH_A_FIT = 0.1
#: After a larger split, too few rows are left for cuts to teach much.
_LARGEST_SPLIT_FOR_CUTS = 0.6


@dataclass(frozen=True)
class Together(Strategy):
    """Learn and cut as ``Adaptive`` does, and then test many regions that the posterior finds plausible.

    They are tested together, so the search pays only for as much doubt as it has. The whole population is
    among them if nothing was cut. A scorer with no posterior gives its score at several thresholds.

    Args:
        split: the share of rows that is revealed at random first. More are, if that is worth it. By default,
            the scorer says what it needs.
        slices: look for so many disjoint regions, as ``Slices`` does.
        max_share: the budget, which ``chisel`` fills in from its own argument.
    """

    split: float | None = None
    slices: int | None = field(default=None, kw_only=True)
    max_share: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        if self.split is not None:
            check_shares(self, "split")

    def plan_searches(self, job: Job) -> Plan:
        return Plan((Search(self.aimed(job), job.alpha),))

    def aimed(self, job: Job) -> "Together":
        """With the ``job``'s budget, and with the split that its scorer needs unless one is given."""
        (split,) = job.scorer.needs(job.study.source.schema, job.study.design.units.count).splits(1)
        split = split if self.split is None else self.split
        return replace(self, split=split, max_share=job.max_share)

    def run(self, job: Job) -> SearchRecord:
        record = super().run(job)
        return replace(record, facts=record.facts.updated(slices=self.slices))

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        needs = scorer.needs(chiseler.region.schema, chiseler.n)
        split = needs.splits(1)[0] if self.split is None else self.split
        progress = Progress.of(state)
        if not progress.started:
            state["started"] = True
            reveal_up_to(chiseler, split if chiseler.cuts_reveal else split_within_clusters(split))
            # A study may be too small to spare its share, but a scorer needs some rows.
            return bool(revealed_count(chiseler) or chiseler.reveal_random(1))
        model = scorer.fit(chiseler)
        if needs.cuts and chiseler.cuts_reveal and not self.slices and split <= _LARGEST_SPLIT_FOR_CUTS:
            fitted = revealed_count(chiseler)
            probe = Probe(chiseler, state)
            schedule = Schedule.among_others(split, _ROOM)
            outlook = approach(
                chiseler, model, probe, progress, schedule, self._floor(chiseler, model, probe)
            )
            state["optimism"] = progress.optimism
            if outlook is None or revealed_count(chiseler) >= (1 + _WORTH_A_FIT) * fitted:
                return True
        self._test_family(chiseler, scorer, model, Probe(chiseler, state))
        return False

    def _floor(self, chiseler: Chiseler, model: Model, probe: Probe) -> float:
        """The gain under which a row has no chance of a place within the budget."""
        kept = FAMILY.room_for_a_budget * self.max_share
        if kept >= chiseler.share:
            return 0.0
        draws = Draws.of(model, chiseler, _like_the_masked(chiseler, probe))
        return max(draws.floor(draws.gains[:, 0], kept / chiseler.share), 0.0)

    def _test_family(self, chiseler: Chiseler, scorer: Scorer, model: Model, probe: Probe) -> None:
        effective = max(chiseler.n_masked * row_weights(chiseler.revealed()).mean(), 1)
        error = chiseler.agree(Outlook.of(chiseler, model, probe).noise) / math.sqrt(effective)
        adjust(chiseler, model)
        if chiseler.alpha_left < chiseler.min_alpha or chiseler.n_masked < chiseler.min_rows:
            return
        draws = Draws.of(model, chiseler, _like_the_masked(chiseler, probe), self.max_share)
        cells = chiseler.agree(fit_cells(chiseler, scorer, draws, self.slices)) if self.slices else []
        parts = [draws.within(cell) for cell in cells] if len(cells) > 1 else [draws]
        family = [
            each
            for part in parts
            for each in family_of(chiseler, scorer, part, error, len(parts), chiseler.n_masked)
        ]
        if family:
            chiseler.test_together(family, chiseler.alpha_left, most=1, max_share=self.max_share)


def _like_the_masked(chiseler: Chiseler, probe: Probe) -> Rows:
    """Enough of the probe's rows to judge a family on; or of any revealed ones, if it has too few."""
    rows = probe.rows if len(probe) >= FAMILY.fewest_rows else chiseler.revealed()
    return rows[-int(np.clip(FAMILY.share_of_rows * len(rows), *FAMILY.most_rows)) :]
