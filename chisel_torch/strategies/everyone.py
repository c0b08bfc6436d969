"""The test of the whole population, and how several searches make use of it (docs/proofs.md)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from chisel_torch.core.chiseler import Chiseler, reveal_pilot
from chisel_torch.results.result import Result
from chisel_torch.scorers.base import Scorer
from chisel_torch.strategies.adaptive import pilot_z_score
from chisel_torch.strategies.base import Job, State, Strategy
from chisel_torch.strategies.instances import Finished

#: Its share of alpha where the pilot is at the cutoff, the more for each standard error, and the most.
_SHARE = 0.35
_SHARE_A_STANDARD_ERROR = 0.3
_MOST_SHARE = 0.8
#: With less, it would hardly ever pass.
_LEAST_SHARE = 0.1


class Examined(NamedTuple):
    """The overall test, its level, and by how many standard errors the pilot beat the cutoff."""

    run: Finished
    level: float
    pilot_z_score: float


def examine_everyone(job: Job, wanted: bool) -> Examined:
    """Test all rows but the pilot's, at a level that the pilot decides.

    It is a nomination, so its bound has half of that level.
    """
    assert job.pilot is not None
    chiseler = job.chiseler()
    reveal_pilot(chiseler, *job.pilot)
    z_score = pilot_z_score(chiseler)
    share = min(_SHARE + _SHARE_A_STANDARD_ERROR * z_score, _MOST_SHARE)
    # A pilot is too small to choose arms by, and an overall test would need them.
    can_test = wanted and not chiseler.needs_arms and chiseler.n_masked >= chiseler.min_rows
    level = job.alpha * share if can_test and share >= _LEAST_SHARE else 0.0
    if level:
        chiseler.nominate(level)
    return Examined(Finished(chiseler.finish(), []), level, z_score)


@dataclass(frozen=True)
class AfterFailure(Strategy):
    """A search that first repeats the failed overall test, at that ``level``.

    The failure truncates its later tests, which so reject more easily at the same level. The repeat claims
    nothing: if it should pass, the search ends with no finding.
    """

    search: Strategy
    level: float

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if state:
            return self.search.step(chiseler, scorer, state)
        state["repeated"] = True
        chiseler.test(self.level)
        return not chiseler.done

    def run(self, job: Job) -> Result:
        result = super().run(replace(job, alpha=1 - (1 - self.level) * (1 - job.alpha)))
        assert result.path is not None
        _, *tests = result.tests
        spent = max(result.facts.alpha_spent - self.level, 0.0)
        return replace(
            result,
            findings=result.findings if tests else [],
            tests=tests,
            path=result.path | {"tests": result.path["tests"][1:]},
            settings=result.facts.updated(
                alpha=job.alpha, alpha_spent=spent, doubts=result.doubts if tests else []
            ).as_dict(),
        )
