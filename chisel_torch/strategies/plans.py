"""How many searches to run, how they differ, and how they divide alpha (docs/default.md)."""

import math
from dataclasses import dataclass, replace
from itertools import chain, cycle, islice

from chisel_torch.scorers.base import FixedScorer
from chisel_torch.scorers.clusters import embedding_columns
from chisel_torch.scorers.neural.scorer import NeuralScorer
from chisel_torch.scorers.rules.box import BoxScorer
from chisel_torch.strategies.adaptive import Adaptive, Schedule, Scheduled
from chisel_torch.strategies.base import Job, Strategy
from chisel_torch.strategies.copies import learner_of
from chisel_torch.strategies.everyone import AfterFailure
from chisel_torch.strategies.instances import Search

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
#: A network that trains on texts or images costs so much that it gets only this many.
_UNDER_A_NETWORK = 3
#: An early condition on a wrong column spoils a box for good, so boxes gain from this many more searches.
_MORE_FOR_BOXES = 2


@dataclass(frozen=True)
class Planned:
    """A search before its level is known.

    Attributes:
        weight: its share of alpha, relative to those of the others.
        normal_scores: whether its scorer may learn from the outcome's normal scores.
        least_z_score: for a large split, what the best region must have on all rows for it to be run.
    """

    strategy: Strategy
    weight: float = 1.0
    normal_scores: bool = False
    least_z_score: float = -math.inf

    @property
    def large_split(self) -> bool:
        """Whether it reveals most rows at once."""
        return self.least_z_score > 0

    @property
    def enough(self) -> float:
        """The share of the most gain from which its region makes the later searches needless."""
        return _NEAR_ENOUGH_FOR_LARGE_SPLIT if self.large_split else NEAR_THE_BEST

    def at(self, place: int, alpha: float, failed_level: float) -> Search:
        """The search at this level, after any test of everyone has failed at ``failed_level``."""
        strategy = self.strategy
        # With most rows revealed, that failure says next to nothing about the rest.
        if failed_level and not self.large_split:
            strategy = AfterFailure(strategy, failed_level)
        return Search(place, strategy, alpha, self.normal_scores)


def _adaptive(least: float, power_weight: float = 1.0, normal_scores: bool = True) -> Planned:
    schedule = replace(_SCHEDULE, least=least, power_weight=power_weight)
    return Planned(Scheduled(schedule=schedule), normal_scores=normal_scores)


def _large_split(
    least: float, weight: float = _LARGE_SPLIT_WEIGHT, z_score: float = _Z_FOR_LARGE_SPLIT
) -> Planned:
    return replace(_adaptive(least), weight=weight, least_z_score=z_score)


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
#: A model of texts or images goes on gaining from more rows, so large splits have nearly full shares.
_SEARCHES_OF_MEDIA = (*_SEARCHES[:2], _large_split(0.85, weight=0.8), _large_split(0.65, 0.8, z_score=4.0))
#: A guardrail's test is usually the hard one, and seeds do not make it easier. So there are few searches.
_SEARCHES_WITH_GUARDRAILS = (_adaptive(0.25, power_weight=2.0), _adaptive(0.15, 2.0, normal_scores=False))


@dataclass(frozen=True)
class Plan:
    """The searches of one run.

    Attributes:
        whole: whether everyone is tested too.
        large_first: whether the large splits run before the others.
    """

    searches: list[Planned]
    whole: bool
    large_first: bool

    @classmethod
    def of(cls, job: Job, count: int | str, base: Strategy | None) -> "Plan":
        """It depends on the settings and the types of the covariates, and on no row."""
        schema = job.study.source.schema
        is_media = not schema.is_table or bool(embedding_columns(schema))
        most = _usual_count(job, is_media) if count == "auto" else int(count)
        if base is None:
            regular = cycle(each for each in _SEARCHES if not each.large_split)
            usual: tuple[Planned, ...] = _SEARCHES_OF_MEDIA if is_media else _SEARCHES
            if job.study.design.guardrails.each:
                usual = _SEARCHES_WITH_GUARDRAILS
            searches = chain(usual, regular) if count == "auto" else regular
            return cls(list(islice(searches, most)), True, is_media)
        if count == "auto":
            most = min(most, _ALIKE)
        if isinstance(base, Adaptive):
            return cls([Planned(replace(base, whole=False))] * most, base.whole, False)
        return cls([Planned(base)] * most, False, False)

    def levels(self, alpha: float) -> list[float]:
        """Each search's part of ``alpha``."""
        total = sum(each.weight for each in self.searches)
        return [alpha * each.weight / total for each in self.searches]

    def order(self, z_score: float) -> list[int]:
        """The places of the searches that are worth running, if the best region has this z-score."""
        hopeful = {place: each for place, each in enumerate(self.searches) if z_score >= each.least_z_score}
        large = [place for place, each in hopeful.items() if each.large_split]
        first, *rest = [place for place in hopeful if place not in large]
        # On a table, the first gives a better bound than a large split, as it tests more rows.
        return [*large, first, *rest] if self.large_first else [first, *large, *rest]


def _usual_count(job: Job, is_media: bool) -> int:
    if isinstance(learner_of(job.scorer), FixedScorer):  # It learns nothing, so all searches would be one.
        return 1
    if job.study.design.guardrails.each:
        return len(_SEARCHES_WITH_GUARDRAILS)
    if is_media:
        is_network = isinstance(learner_of(job.scorer), NeuralScorer)
        return _UNDER_A_NETWORK if is_network else len(_SEARCHES_OF_MEDIA)
    return len(_SEARCHES) + (_MORE_FOR_BOXES if isinstance(job.scorer, BoxScorer) else 0)
