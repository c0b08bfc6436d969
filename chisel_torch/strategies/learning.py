"""How a search learns: from the rows that the subgroup is expected to miss least (docs/default.md)."""

import math
from dataclasses import dataclass, fields
from typing import Self

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.scorers.models import Model
from chisel_torch.strategies.base import State
from chisel_torch.strategies.outlook import Outlook
from chisel_torch.strategies.probe import Probe
from chisel_torch.strategies.spending import revealed_count, spare_rows

#: A random reveal takes this share of the masked rows, and then the need for more is judged again.
_RANDOM_STEP = 0.15
#: A cut is for good, so while more is to be learned, a row goes only if its expected gain is under this share
#: of the average.
_LITTLE_GAIN = 0.05
#: What a row that was cut tells about the region, against a random row from inside it.
_WORTH_OF_A_CUT_ROW = 0.1
#: The losses of successive fits' cuts add up, so where power is no concern they leave these spreads of room.
_ROOM = 0.3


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
        least_room: the spreads that every cut leaves.
    """

    least: float = 0.15
    growth: float = 0.35
    first_test: float = 0.4
    room: float = _ROOM
    power_weight: float = 1.0
    least_room: float = 0.0

    @classmethod
    def among_others(cls, least: float, least_room: float = 0.0) -> Self:
        """With others to fall back on, a search refits less often, cuts closer, and spends alpha sooner.

        One that starts with few rows is there for its power, and so is slower to reveal more.
        """
        power_weight = 2.0 if least <= cls.least else 1.0
        return cls(least, 0.7, 0.7, 0.0, power_weight, least_room)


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

    @classmethod
    def of(cls, state: State) -> Self:
        return cls(**{each.name: state[each.name] for each in fields(cls) if each.name in state})


def approach(
    chiseler: Chiseler, model: Model, probe: Probe, progress: Progress, schedule: Schedule, floor: float = 0.0
) -> Outlook | None:
    """Reveal one more quota of rows, the cheapest first. Gives the outlook once no more is worth it.

    Args:
        floor: the gain that a row needs to be wanted in the subgroup.
    """
    revealed = revealed_count(chiseler)
    quota = min(max(min(round(schedule.growth * revealed), chiseler.n_masked // 3), 1), spare_rows(chiseler))
    wanted = chiseler.agree(round(min(model.rows_wanted, chiseler.n // 2) / schedule.power_weight) - revealed)
    if quota and wanted > 0:
        chiseler.reveal_random(min(quota, wanted))
        return None
    outlook = chiseler.agree(Outlook.of(chiseler, model, probe))
    left = quota
    room = max(schedule.room * (1 - outlook.power_cost), schedule.least_room)
    while quota:
        optimism = outlook.optimism(_LITTLE_GAIN) if progress.optimism is None else progress.optimism
        optimism = max(optimism, schedule.least_room)
        rows = min(left, spare_rows(chiseler))
        cap = floor - optimism * outlook.unstated_spread
        left -= probe.shrink(model.score(chiseler, optimism), rows, cap=cap)
        if left <= quota / 2:
            return None
        if progress.optimism is None and (rows := _rows_worth_revealing(chiseler, outlook, schedule)):
            chiseler.reveal_random(min(rows, left))
            return None
        if optimism <= room:
            break
        # Learning is over, so doubt is no longer a reason to keep a row. Halving lets the worst teach first.
        progress.optimism = optimism / 2 if optimism > 2 * max(_ROOM, 2 * schedule.least_room) else room
    return outlook


def _rows_worth_revealing(chiseler: Chiseler, outlook: Outlook, schedule: Schedule) -> int:
    """Regret falls as one over the rows learned from, and power with the masked ones."""
    inside = chiseler.row_share * chiseler.n - chiseler.n_masked
    learned_from = inside + _WORTH_OF_A_CUT_ROW * (~chiseler.revealed().at_random).sum()
    if outlook.regret * chiseler.n_masked <= schedule.power_weight * outlook.power_cost * learned_from:
        return 0
    return min(math.ceil(_RANDOM_STEP * chiseler.n_masked), spare_rows(chiseler))
