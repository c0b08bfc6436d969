"""What a strategy is, and the loop that drives one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.core.checkpoint import Checkpoint
from chisel_torch.core.chiseler import Chiseler, reveal_pilot
from chisel_torch.data.study import Study
from chisel_torch.display import progress_bar
from chisel_torch.errors import InputError
from chisel_torch.results.result import Result
from chisel_torch.scorers.base import Scorer, module_of
from chisel_torch.statistics.base import SequentialTest
from chisel_torch.strategies.naming import identified

State = dict[str, Any]


class Pilot(NamedTuple):
    """Random rows that several runs all start by revealing."""

    rows: int
    seed: int


@dataclass(frozen=True)
class Job:
    """The arguments of one call to ``chisel``, or of one search within it.

    Attributes:
        watch: is called after each step.
        gains: each row's by the full-data model, which ranks a family's regions once the run is over.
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
    pilot: Pilot | None = None
    watch: Callable[[Chiseler], None] | None = None
    gains: np.ndarray | None = None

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


class Procedure(ABC):
    """Anything that turns a job into a result. Most are a ``Strategy``; some combine several runs."""

    @abstractmethod
    def run(self, job: Job) -> Result:
        """Do the whole ``job``."""


class Strategy(Procedure):
    """Decides what to reveal, cut and spend next, through the public methods of a Chiseler."""

    @abstractmethod
    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        """Take one step, and say whether to go on.

        ``state`` starts empty. Keep in it all that later steps need, as it is what a checkpoint saves.

        Args:
            chiseler: the run.
            scorer: what to fit on its revealed rows.
        """

    def run(self, job: Job) -> Result:
        chiseler = job.chiseler()
        scorer = copy.copy(job.scorer)
        state = State()
        settings = identified((self, job.scorer))
        going = True
        scorer.attach(chiseler)
        if job.checkpoint and (saved := job.checkpoint.restore(chiseler, settings, module_of(scorer))):
            state = saved["strategy"]
            going = saved["going"]
            scorer.load_state(saved["scorer"])
        elif job.pilot:
            reveal_pilot(chiseler, *job.pilot)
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
        result = chiseler.finish(job.gains)
        result.notes += scorer.fit_notes()
        if facts := scorer.fit_facts():
            result.settings = result.facts.updated(**facts).as_dict()
        scorer.finish()
        return result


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


def check_shares(owner: Any, *names: str) -> None:
    """Refuse a setting that is not a share from 0 to 1."""
    for name in names:
        value = getattr(owner, name)
        if not (isinstance(value, int | float) and 0 <= value <= 1):
            raise InputError(f"{type(owner).__name__}'s {name} is a share from 0 to 1, not {value!r}.")
