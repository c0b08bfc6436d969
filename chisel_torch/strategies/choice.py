"""Which records stand for a run. All that the searches certify holds together, so any choice is valid."""

from collections.abc import Sequence
from dataclasses import replace

from chisel_torch.scorers.needs import NEAR_THE_BEST
from chisel_torch.strategies.records import EVERYONE, SearchRecord

#: Regions whose shares of the most gain differ by less are as good, so the one with the better bound leads.
_AS_GOOD = 0.01


def best_of(records: Sequence[SearchRecord]) -> SearchRecord:
    """The best search, with any overall test put before its own."""
    everyone = records[0] if records[0].name == EVERYONE else None
    # A search that tested nothing has no facts of its own to report.
    searches = [each for each in records if each is not everyone and (each.tests or not everyone)]
    if everyone and not searches:
        return everyone
    certified, gain = max(each.merit() for each in searches)
    as_good = [each for each in searches if each.gain and each.merit() >= (certified, gain - _AS_GOOD)]
    search = max(as_good, key=SearchRecord.assured_gain, default=max(searches, key=SearchRecord.merit))
    # Any search's curve holds. That of a rule is best read beside the rule itself.
    has_own_curve = len(search.nested) > 2 and search.nested[0].region.rule is not None
    nested = (search if has_own_curve else max(searches, key=SearchRecord.assured_by_curve)).nested
    if everyone is None:
        return replace(search, nested=nested if search.findings else ())

    subgroups = tuple(each for each in search.findings if each.share < 1)
    findings = search.findings
    if everyone.findings:
        nested = (*(each for each in nested or subgroups[:1] if each.share < 1), *everyone.findings)
        if not subgroups or (everyone.gain or 0.0) >= NEAR_THE_BEST:
            findings = everyone.findings
        elif everyone.merit() >= search.merit():
            findings = (*everyone.findings, *subgroups)
        else:
            findings = (*subgroups, *everyone.findings)
    return replace(
        search,
        findings=findings,
        nested=nested if findings else (),
        tests=everyone.tests + search.tests,
        path=search.path | {"tests": everyone.path["tests"] + search.path["tests"]},
    )


def first_certified(records: Sequence[SearchRecord]) -> SearchRecord:
    """The first search that certified a region, or else the first, with the tests of all."""
    records = sorted(records, key=lambda each: not each.findings)
    return replace(records[0], tests=tuple(test for each in records for test in each.tests))
