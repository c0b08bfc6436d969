"""What a strategy is, the plan that it gives the driver, and the loop of one search."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from chisel_torch.core.checkpoint import Checkpoint
from chisel_torch.core.chiseler import Chiseler, reveal_shared
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.study import Study
from chisel_torch.display import progress_bar
from chisel_torch.errors import InputError
from chisel_torch.scorers.base import Scorer, module_of
from chisel_torch.statistics.base import SequentialTest
from chisel_torch.strategies.naming import identified
from chisel_torch.strategies.records import EVERYONE, SearchRecord

State = dict[str, Any]


@dataclass(frozen=True)
class Pilot:
    """The rows that a search starts by revealing, from a random order that all searches of a run share.

    Attributes:
        rows: so many are from the start of that order, and so the same for all.
        own: the places of any more, which other searches are to keep for their tests.
    """

    seed: int
    rows: int
    own: range = range(0)

    def reveal(self, chiseler: Chiseler) -> None:
        reveal_shared(chiseler, self.seed, 0, self.rows)
        if self.own:
            reveal_shared(chiseler, self.seed, self.own.start, self.own.stop)


@dataclass(frozen=True)
class Job:
    """The arguments of one call to ``chisel``, or of one search within it.

    Attributes:
        watch: is called after each step.
        gains: each row's by the full-data model, which ranks a family's regions once the run is over.
        saved_as: the settings that its checkpoint has, if they are not those of today's names.
    """

    study: Study
    cutoff: float
    alpha: float
    direction: str
    test: str | SequentialTest
    outcome: Any
    seed: int
    scorer: Scorer
    progress: bool
    checkpoint: Checkpoint | None
    max_share: float = 1.0
    pilot: Pilot | None = None
    watch: Callable[[Chiseler], None] | None = None
    gains: np.ndarray | None = None
    saved_as: str | None = None

    def chiseler(self) -> Chiseler:
        """A new run, with every row masked."""
        return Chiseler(
            self.study,
            self.cutoff,
            self.alpha,
            self.test,
            self.seed,
            direction=self.direction,
            outcome=self.outcome,
        )

    def part(self, name: str) -> Checkpoint | None:
        """The checkpoint of one part of the run, in a folder within its own."""
        return self.checkpoint and replace(self.checkpoint, folder=Path(self.checkpoint.folder) / name)


@dataclass(frozen=True)
class Search:
    """One run on a study, whose level is fixed before any run starts.

    Attributes:
        place: a number from 0 or ``EVERYONE``, which decides its seed and the folder of its checkpoint; or
            None for the seed and the folder of the whole job.
        normal_scores: whether its scorer may learn from the outcome's normal scores.
    """

    strategy: "Runnable"
    alpha: float
    place: int | str | None = None
    pilot: Pilot | None = None
    normal_scores: bool = False
    saved_as: str | None = None

    @property
    def name(self) -> str:
        return f"search {self.place + 1}" if isinstance(self.place, int) else self.place or "search"

    def job(self, whole: Job) -> Job:
        """Its part of the ``whole`` job."""
        job = replace(whole, alpha=self.alpha, pilot=self.pilot, saved_as=self.saved_as)
        if self.place is None:
            return job
        seed = (
            whole.seed
            if self.place == EVERYONE
            else draw_seed(stream(whole.seed, "instance", int(self.place)))
        )
        return replace(job, seed=seed, checkpoint=whole.part(str(self.place)))


@dataclass(frozen=True)
class Plan:
    """All that the driver needs to know of a procedure.

    Attributes:
        choose: from the records of the searches that ran, makes the one that stands for the whole run.
        copies: whether each search has its own copy of the scorer and the strategy. Else there is one search.
        predicts: whether a full-data model is fitted, to rank what is found and for ``Result.predict``.
        why_no_model: what ``Result.predict`` says, if that was wanted but cannot be done.
        enough: the share of that model's gain from which a search makes the later ones needless.
        test: the test of every search, if the job leaves it open.
        other_parts: any more folders that its checkpoint may hold.
        facts: what the result's settings say of the plan.
    """

    searches: tuple[Search, ...]
    choose: Callable[[Sequence[SearchRecord]], SearchRecord] = itemgetter(0)
    copies: bool = False
    predicts: bool = False
    why_no_model: str | None = None
    enough: float = np.inf
    jobs: int | None = None
    test: str | None = None
    other_parts: tuple[str, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)


class Procedure(ABC):
    """Anything that ``chisel`` can run. Most are a ``Strategy``; some combine several searches."""

    @abstractmethod
    def plan_searches(self, job: Job) -> Plan:
        """It depends on the settings, and on no row but those of a pilot that every search reveals."""


class Runnable(Procedure):
    """A procedure that is one search."""

    @abstractmethod
    def run(self, job: Job) -> SearchRecord:
        """Do the whole ``job``."""

    def plan_searches(self, job: Job) -> Plan:
        refuse_budget(job, self)
        return Plan((Search(self, job.alpha),))


class Strategy(Runnable):
    """Decides what to reveal, cut and spend next, through the public methods of a Chiseler."""

    @abstractmethod
    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        """Take one step, and say whether to go on.

        ``state`` starts empty. Keep in it all that later steps need, as it is what a checkpoint saves.

        Args:
            chiseler: the run.
            scorer: what to fit on its revealed rows.
        """

    def run(self, job: Job) -> SearchRecord:
        chiseler = job.chiseler()
        scorer = copy.copy(job.scorer)
        state = State()
        settings = job.saved_as or identified((self, job.scorer))
        going = True
        scorer.attach(chiseler)
        if job.checkpoint and (saved := job.checkpoint.restore(chiseler, settings, module_of(scorer))):
            state = saved["strategy"]
            going = saved["going"]
            scorer.load_state(saved["scorer"])
        elif job.pilot:
            job.pilot.reveal(chiseler)
        quiet = not job.progress or chiseler.rank > 0
        with progress_bar(total=chiseler.n, desc="Revealed", unit="row", disable=quiet, leave=False) as bar:
            while going and not chiseler.done:
                going = self.step(chiseler, scorer, state)
                if job.checkpoint:
                    job.checkpoint.save(
                        chiseler, {"strategy": state, "going": going, "scorer": scorer.state()}, settings
                    )
                if job.watch:
                    job.watch(chiseler)
                if not quiet:
                    bar.set_postfix_str(f"alpha spent {chiseler.alpha_spent:.3g}", refresh=False)
                    bar.update(chiseler.n - chiseler.n_masked - bar.n)
        record = SearchRecord.of(chiseler.finish(job.gains))
        notes = (*record.notes, *scorer.fit_notes())
        facts = record.facts.updated(**scorer.fit_facts())
        scorer.finish()
        return replace(record, notes=notes, facts=facts)


@dataclass(frozen=True)
class Scripted(Strategy):
    """A function of (chiseler, scorer) that does the whole run in one step."""

    function: Callable[[Chiseler, Scorer], Any]

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        self.function(chiseler, scorer)
        return False


def as_procedure(strategy: Any) -> Procedure:
    """The Procedure for anything that ``chisel`` takes as a strategy."""
    if isinstance(strategy, Procedure):
        return strategy
    if isinstance(strategy, type) or not callable(strategy):
        raise InputError(
            f"The strategy {strategy!r} is not one of chisel_torch.strategies, such as Paper(), or a "
            "function. Fabric's strategy goes in hardware=Hardware(strategy=...)."
        )
    return Scripted(strategy)


def refuse_budget(job: Job, strategy: Any) -> None:
    """Refuse ``max_share`` for a strategy that would take no notice of it."""
    if job.max_share < 1:
        raise InputError(
            f"{type(strategy).__name__} cannot aim at max_share (--max-share). Use the default strategy, "
            "Together or Slices."
        )


def check_shares(owner: Any, *names: str) -> None:
    """Refuse a setting that is not a share from 0 to 1."""
    for name in names:
        value = getattr(owner, name)
        if not (isinstance(value, int | float) and 0 <= value <= 1):
            raise InputError(f"{type(owner).__name__}'s {name} is a share from 0 to 1, not {value!r}.")
