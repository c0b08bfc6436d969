"""How many searches to run, how they differ, and how they divide alpha (docs/default.md)."""

import math
from dataclasses import dataclass, replace
from itertools import cycle, islice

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
#: A search that learned from most rows of a table is seldom beaten by another, so less will do.
_NEAR_ENOUGH_FOR_LARGE_SPLIT = 0.85
#: A large split leaves few rows to test, and so is hopeless unless the best region has this z-score on all.
_Z_FOR_LARGE_SPLIT = 6.0
#: A model of embeddings is shrunk so far that it understates that z-score.
_Z_FOR_EMBEDDINGS = 4.0
#: At such a z-score the level hardly matters, so a large split takes this part of an equal share.
_LARGE_SPLIT_WEIGHT = 0.12
#: A model of texts or images goes on gaining from more rows, so there it takes nearly a full share.
_WEIGHT_FOR_MEDIA = 0.8
#: Searches that are all alike gain little past this number.
_ALIKE = 4
#: An early condition on a wrong column spoils a box for good, so boxes gain from this many more searches.
_MORE_FOR_BOXES = 2
#: A pilot this many standard errors short of the cutoff shows that most rows lose. The rows that are cut then
#: teach every search about the same, and what limits them is the level of the test.
_MOST_ROWS_LOSE = -2.0
#: There, each other search gives this part of its alpha to the one that keeps most rows for its test.
#: Fewer searches would be twice as quick there, but lose about 0.05 in utility on real covariates.
_SHARE_GIVEN_UP = 0.5


@dataclass(frozen=True)
class Planned:
    """A search before its level is known.

    Attributes:
        weight: its share of alpha, relative to those of the others.
        normal_scores: whether its scorer may learn from the outcome's normal scores.
        least_z_score: for a large split, what the best region must have on all rows for it to be run.
        enough: the share of the most gain from which its region makes the later searches needless.
    """

    strategy: Strategy
    weight: float = 1.0
    normal_scores: bool = False
    least_z_score: float = -math.inf
    enough: float = NEAR_THE_BEST

    @property
    def large_split(self) -> bool:
        """Whether it reveals most rows at once."""
        return self.least_z_score > 0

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


def _large_split(least: float) -> Planned:
    return replace(
        _adaptive(least),
        weight=_LARGE_SPLIT_WEIGHT,
        least_z_score=_Z_FOR_LARGE_SPLIT,
        enough=_NEAR_ENOUGH_FOR_LARGE_SPLIT,
    )


def _large_split_of_embeddings(least: float) -> Planned:
    return replace(_adaptive(least), weight=_WEIGHT_FOR_MEDIA, least_z_score=_Z_FOR_EMBEDDINGS)


_REVEALS_FEWEST = _adaptive(0.12, power_weight=2.0)
#: Those that reveal more find a better region, and those that reveal less pass the test more often.
_SEARCHES = (
    _adaptive(0.4),
    _adaptive(0.15, power_weight=2.0, normal_scores=False),
    _large_split(0.85),
    _adaptive(0.25),
    _REVEALS_FEWEST,
    _large_split(0.7),
    _adaptive(0.3, normal_scores=False),
)
_SEARCHES_OF_EMBEDDINGS = (*_SEARCHES[:2], _large_split_of_embeddings(0.85), _large_split_of_embeddings(0.65))
#: A word is learned only from the rows that have it, so most rows must teach. One search keeps them to test.
_SEARCHES_OF_WORDS = (_adaptive(0.65), _SEARCHES[1], _adaptive(0.85))
#: A network that trains on texts or images costs so much that it gets two searches, and stops sooner. Its
#: model of all rows understates the z-score too far to tell when a large split is hopeless.
_SEARCHES_UNDER_A_NETWORK = (replace(_adaptive(0.85), enough=_NEAR_ENOUGH_FOR_LARGE_SPLIT), _adaptive(0.4))
#: A guardrail's test is usually the hard one, and seeds do not make it easier. So there are few searches.
_SEARCHES_WITH_GUARDRAILS = (_adaptive(0.25, power_weight=2.0), _adaptive(0.15, 2.0, normal_scores=False))


@dataclass(frozen=True)
class Plan:
    """The searches of one run.

    Attributes:
        whole: whether everyone is tested too.
        large_first: whether the large splits run before the others.
        follows_pilot: whether the pilot may move alpha among the searches.
    """

    searches: list[Planned]
    whole: bool
    large_first: bool
    follows_pilot: bool = False

    @classmethod
    def of(cls, job: Job, count: int | str, base: Strategy | None, cuts_reveal: bool) -> "Plan":
        """It depends on the settings and the types of the covariates, and on no row."""
        schema = job.study.source.schema
        is_media = not schema.is_table or bool(embedding_columns(schema))
        usual = _usual_searches(job, is_media)
        most = len(usual) if count == "auto" else int(count)
        if base is None and count == "auto":
            return cls(list(usual), True, is_media, follows_pilot=usual == _SEARCHES and cuts_reveal)
        if base is None:
            return cls(_regular(most), True, is_media)
        if count == "auto":
            most = min(most, _ALIKE)
        if isinstance(base, Adaptive):
            planned = Planned(replace(base, whole=False), normal_scores=base.normal_scores)
            return cls([planned] * most, base.whole, False)
        return cls([Planned(base)] * most, False, False)

    def after_pilot(self, z_score: float) -> "Plan":
        """The plan for a pilot that beats the cutoff by so many standard errors."""
        if not self.follows_pilot or z_score > _MOST_ROWS_LOSE:
            return self
        given = [0.0 if each.large_split else _SHARE_GIVEN_UP * each.weight for each in self.searches]
        searches = [
            replace(each, weight=each.weight - part + (sum(given) if each is _REVEALS_FEWEST else 0.0))
            for each, part in zip(self.searches, given, strict=True)
        ]
        return replace(self, searches=searches)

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


def _regular(count: int) -> list[Planned]:
    """So many searches, none of which is a large split."""
    return list(islice(cycle(each for each in _SEARCHES if not each.large_split), count))


def _usual_searches(job: Job, is_media: bool) -> tuple[Planned, ...]:
    learner = learner_of(job.scorer)
    if isinstance(learner, FixedScorer):  # It learns nothing, so all searches would be one.
        return _SEARCHES[:1]
    if job.study.design.guardrails.each:
        return _SEARCHES_WITH_GUARDRAILS
    is_box = isinstance(job.scorer, BoxScorer)
    if not is_media:
        return (*_SEARCHES, *_regular(_MORE_FOR_BOXES if is_box else 0))
    if isinstance(learner, NeuralScorer):
        return _SEARCHES_UNDER_A_NETWORK
    return _SEARCHES_OF_WORDS if is_box and job.study.schema.media else _SEARCHES_OF_EMBEDDINGS
