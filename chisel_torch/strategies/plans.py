"""How many searches to run, how they differ, and how they divide alpha (docs/default.md)."""

from dataclasses import dataclass, replace
from itertools import chain, cycle, islice

from chisel_torch.scorers.base import FixedScorer
from chisel_torch.scorers.neural.scorer import NeuralScorer
from chisel_torch.scorers.rules.box import BoxScorer
from chisel_torch.strategies.adaptive import Adaptive, Schedule, Scheduled
from chisel_torch.strategies.base import Job, Procedure
from chisel_torch.strategies.copies import learner_of

#: With others to fall back on, a search refits less often, cuts closer, and spends more on its first test.
_SCHEDULE = Schedule(growth=0.7, first_test=0.7, room=0.0)
#: From this share of the gain that the model of all rows sees, the other searches add about 0.001 in utility.
NEAR_THE_BEST = 0.97
#: A search that learned from most rows is seldom beaten by one that learns from fewer, so less will do.
_NEAR_ENOUGH_FOR_LARGE_SPLIT = 0.85
#: A large split leaves few rows to test, and so is hopeless unless the best region has this z-score on all.
_Z_FOR_LARGE_SPLIT = 6.0
#: At such a z-score the level hardly matters, so a large split takes this part of an equal share.
_LARGE_SPLIT_WEIGHT = 0.12
#: Searches that are all alike gain little past this number.
_ALIKE = 4
#: The searches of texts or images, where each costs more; and those of a network that trains on them.
_OF_MEDIA = 4
_UNDER_A_NETWORK = 3
#: An early condition on a wrong column spoils a box for good, so boxes gain from this many more searches.
_MORE_FOR_BOXES = 2


@dataclass(frozen=True)
class Planned:
    """A search before its level is known.

    Attributes:
        weight: its share of alpha, relative to those of the others.
        normal_scores: whether its scorer may learn from the outcome's normal scores.
        large_split: whether it reveals most rows at once.
    """

    strategy: Procedure
    weight: float = 1.0
    normal_scores: bool = False
    large_split: bool = False

    @property
    def enough(self) -> float:
        """The share of the most gain from which its region makes the later searches needless."""
        return _NEAR_ENOUGH_FOR_LARGE_SPLIT if self.large_split else NEAR_THE_BEST


def _adaptive(least: float, power_weight: float = 1.0, normal_scores: bool = True) -> Planned:
    schedule = replace(_SCHEDULE, least=least, power_weight=power_weight)
    return Planned(Scheduled(schedule=schedule), normal_scores=normal_scores)


def _large_split(least: float) -> Planned:
    return replace(_adaptive(least), weight=_LARGE_SPLIT_WEIGHT, large_split=True)


#: Those that reveal more find a better region, and those that reveal less pass the test more often.
_SEARCHES = (
    _adaptive(0.4),
    _adaptive(0.15, power_weight=2.0, normal_scores=False),
    _large_split(0.85),
    _adaptive(0.25),
    _adaptive(0.12, power_weight=2.0),
    _large_split(0.7),
    _adaptive(0.3, normal_scores=False),
)


@dataclass(frozen=True)
class Plan:
    """The searches of one run.

    Attributes:
        whole: whether everyone is tested too.
        costly: whether each trains a network on texts, images or other items.
    """

    searches: list[Planned]
    whole: bool
    costly: bool

    @classmethod
    def of(cls, job: Job, count: int | str, base: Procedure | None) -> "Plan":
        """It depends on the settings and the types of the covariates, and on no row."""
        is_table = job.study.source.schema.is_table
        costly = isinstance(learner_of(job.scorer), NeuralScorer) and not is_table
        most = _usual_count(job, costly) if count == "auto" else int(count)
        if base is None:
            regular = cycle(each for each in _SEARCHES if not each.large_split)
            searches = chain(_SEARCHES, regular) if count == "auto" else regular
            return cls(list(islice(searches, most)), True, costly)
        if count == "auto":
            most = min(most, _ALIKE)
        if isinstance(base, Adaptive):
            return cls([Planned(replace(base, whole=False))] * most, base.whole, costly)
        return cls([Planned(base)] * most, False, costly)

    def levels(self, alpha: float) -> list[float]:
        """Each search's part of ``alpha``."""
        total = sum(each.weight for each in self.searches)
        return [alpha * each.weight / total for each in self.searches]

    def order(self, z_score: float) -> list[int]:
        """The places of the searches that are worth running, if the best region has this z-score."""
        large = [place for place, each in enumerate(self.searches) if each.large_split]
        first, *rest = [place for place in range(len(self.searches)) if place not in large]
        if z_score < _Z_FOR_LARGE_SPLIT:
            return [first, *rest]
        # The first gives a better bound than a large split, as it tests more rows, so it goes first.
        return [*large, first, *rest] if self.costly else [first, *large, *rest]


def _usual_count(job: Job, costly: bool) -> int:
    if isinstance(learner_of(job.scorer), FixedScorer):  # It learns nothing, so all searches would be one.
        return 1
    if not job.study.source.schema.is_table:
        return _UNDER_A_NETWORK if costly else _OF_MEDIA
    return len(_SEARCHES) + (_MORE_FOR_BOXES if isinstance(job.scorer, BoxScorer) else 0)


def share_for_everyone(pilot_z_score: float) -> float:
    """The share of alpha for the test of everyone: about a third, and more or less as the pilot looks."""
    share = min(0.35 + 0.25 * pilot_z_score, 0.7)
    return share if share >= 0.1 else 0.0
