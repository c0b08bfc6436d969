"""Several disjoint regions that hold together (docs/slices.md)."""

from dataclasses import dataclass, field, replace
from numbers import Integral

from chisel_torch.errors import InputError
from chisel_torch.strategies.base import Job, Plan, Procedure
from chisel_torch.strategies.resuming import earlier_slices
from chisel_torch.strategies.searches import Searches
from chisel_torch.strategies.together import Together
from chisel_torch.strategies.workers import processes


@dataclass(frozen=True)
class Slices(Procedure):
    """Certify up to ``count`` disjoint regions, which are in ``result.findings`` and hold together.

    Each of a few searches divides the space into cells, one around each likely slice, and tests a family of
    regions within them. The search whose slices gain most is reported.

    Args:
        count: the most slices to report.
        jobs: how many searches run at once, each in a process. It does not change the result.
    """

    count: int = 3
    jobs: int | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.count, bool) or not (isinstance(self.count, Integral) and self.count >= 1):
            raise InputError(f"The count of slices is a whole number of 1 or more, not {self.count!r}.")
        processes(self.jobs)

    def plan_searches(self, job: Job) -> Plan:
        if plan := earlier_slices(job, self):
            return replace(plan, jobs=self.jobs)
        return Searches(base=Together(slices=self.count), jobs=self.jobs).plan_searches(job)
