"""Choose among the regions that were certified. All of them hold together, so any choice is valid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from chisel_torch.results.result import Result
from chisel_torch.strategies.all_rows import Ranker
from chisel_torch.strategies.base import Job
from chisel_torch.strategies.instances import Finished, merge

#: A share is counted again on the ranked rows if those are this many times the rows that estimated it.
_MORE_ROWS = 2


class _Offer(NamedTuple):
    """A run's result and level, the ranked rows in its region, and their gain by any full-data model."""

    result: Result
    alpha: float
    members: np.ndarray
    gain: float | None

    def merit(self) -> tuple[bool, float]:
        """A certificate comes first. With no model, the total gain that the bound assures decides."""
        result = self.result
        assured = abs(result.bound - result.facts.cutoff) * result.share if result.certified else 0.0
        return result.certified, assured if self.gain is None else self.gain


class Choice:
    """Takes the result of the overall test, and then that of each search in its order.

    Args:
        agree: gives all ranks of a distributed run the first one's value.
    """

    def __init__(self, ranker: Ranker, agree: Callable[[Any], Any]) -> None:
        self._agree = agree
        self._ranker = ranker
        self._offers: list[_Offer] = []

    def offer(self, result: Result, alpha: float) -> float:
        """Take the next result. Returns the share of the most gain that it is known to have."""
        members = self._ranker.members(result)
        result = self._recounted(result, members)
        gain = self._ranker.gain(result.region, members)
        gain, certified = self._agree((gain, result.certified))
        self._offers.append(_Offer(result, alpha, members, gain))
        return gain if certified and gain is not None else 0.0

    def _recounted(self, result: Result, members: np.ndarray) -> Result:
        """A search estimates its share from the rows that it left to cut, which may be few."""
        if len(result.findings) != 1 or result.tests[-1][-1] != result.share:
            return result
        (finding,) = result.findings
        if not members.any() or _MORE_ROWS * finding.n > finding.share * self._ranker.n_units:
            return result
        share = float(np.average(members, weights=self._ranker.weight))
        *earlier, last = result.tests
        return replace(
            result, findings=[replace(finding, share=share)], tests=[*earlier, (*last[:-1], share)]
        )

    def result(self, job: Job, runs: Sequence[Finished]) -> Result:
        """The best search's result, with the overall test put before its own."""
        everyone, *searches = self._offers
        # A search that ended at its repeat of the overall test has no facts of its own to report.
        searches = [each for each in searches if each.result.tests or not everyone.alpha]
        search = max(searches, key=_Offer.merit, default=everyone)
        leader = max(everyone, search, key=_Offer.merit)
        other = search if leader is everyone else everyone
        findings = list(leader.result.findings)
        # A search that cut nothing says no more.
        if other.result.share != leader.result.share:
            findings += other.result.findings
        runs = [run._replace(result=offer.result) for run, offer in zip(runs, self._offers, strict=True)]
        merged = merge(job, sorted(runs, key=lambda run: run.result is not search.result), findings)
        if search is not everyone:
            merged = _after(everyone.result, merged)
        return replace(merged, searches=self._table(leader))

    def _table(self, leader: _Offer) -> list[dict[str, Any]]:
        """The rows of ``Result.searches``."""
        rows = []
        for place, each in enumerate(self._offers):
            certified = each.result.certified
            rows.append(
                {
                    "name": f"search {place}" if place else "everyone",
                    "alpha": each.alpha,
                    "certified": certified,
                    "reported": certified and each is leader,
                    "share": each.result.share if certified else None,
                    "bound": each.result.bound if certified else None,
                    "gain": each.gain if certified else None,
                    "overlap": self._ranker.overlap(each.members, leader.members) if certified else None,
                }
            )
        return [row for row in rows if row["alpha"]]


def _after(everyone: Result, search: Result) -> Result:
    """A search's result, whose history and path start with the overall test. Both follow the pilot."""
    assert everyone.path is not None and search.path is not None
    path = search.path | {"tests": everyone.path["tests"] + search.path["tests"]}
    return replace(search, tests=everyone.tests + search.tests, path=path)
