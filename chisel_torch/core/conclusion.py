"""Turn a finished run into its result."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from chisel_torch.core.examiner import Examiner, Judged
from chisel_torch.core.family import FamilyExaminer
from chisel_torch.core.mask import Mask
from chisel_torch.core.observational import diagnostics, overlap_facts
from chisel_torch.core.question import Question
from chisel_torch.data.study import Study
from chisel_torch.results.findings import Finding
from chisel_torch.results.region import Region
from chisel_torch.results.result import Result
from chisel_torch.results.settings import Settings

#: Two regions of a curve offer the same choice unless one is so many times as large.
_STEP_OF_A_CURVE = 1.08


def conclude(
    study: Study,
    mask: Mask,
    examiner: Examiner,
    family: FamilyExaminer,
    question: Question,
    gains: np.ndarray | None,
) -> Result:
    """The result. Of several certified regions, the one with the most estimated total gain leads.

    Args:
        gains: each row's by any model, to rank the regions of a family.
    """
    judged = examiner.judged_claims()
    of_family, of_curve = family.judged(gains)
    if of_family:
        of_family = [_cut_to(of_family[0], examiner, mask), *of_family[1:]]
    shares = mask.shares(study.design.weights.per_row)

    def finding(each: Judged) -> Finding:
        return _finding(each, study, examiner, family.share_of(each.claim), question.cutoff)

    certified = [each for each in (*judged, *of_family[:1]) if each.certified]
    certified.sort(key=lambda each: examiner.loss(each.claim))
    findings = [*_distinct(list(map(finding, certified)), question.sign), *map(finding, of_family[1:])]
    judged += of_family
    doubts = [] if findings else [doubt for each in judged for doubt in each.doubts]
    if not (findings or doubts):
        doubts = examiner.record.cautions[-1:]
    estimates = []
    for row in examiner.record.intervals:
        if found := examiner.doubts_of_rows(mask.masked_at(row["step"])):
            doubts += [] if findings else found
        else:
            estimates.append(row | {"share": float(shares[row["step"]])})

    settings = Settings(
        **asdict(question),
        test=examiner.test.name,
        exact=bool(examiner.test.exact),
        guarantee=examiner.test.guarantee,
        separate_bounds=True if len(examiner.record.nominated) > 1 else None,
        ratio=examiner.test.ratio,
        trial=study.design.assignment.trial,
        outcome=study.outcome_name,
        n_rows=len(study),
        doubts=list(dict.fromkeys(doubts)),
        alpha_spent=examiner.record.ledger.spent,
        standard_error=None
        if findings or study.design.comparison.needs_the_rest
        else examiner.standard_error(),
        reach=None if findings or examiner.test.ratio else _reach(study, question),
    )
    if (fitted := examiner.tested.nuisance.confounding) is not None:
        settings = settings.updated(**overlap_facts(study, fitted))
    return Result(
        findings=findings,
        nowhere=Region.of(study, None),
        tests=[_test_row(each, family.share_of(each.claim)) for each in judged],
        estimates=estimates,
        reveal_step=mask.units.per_row(mask.step).copy(),
        settings=settings.updated(**study.design.facts(study.context())).as_dict(),
        notes=list(study.notes),
        study=study,
        path=_path(mask, shares, judged),
        nested=_spaced(list(map(finding, of_curve)), findings[0].n if findings else 0),
    )


def _cut_to(judged: Judged, examiner: Examiner, mask: Mask) -> Judged:
    """End the path at this region of a family, so that only the rows which it was tested on stay masked."""
    mask.reveal(np.setdiff1d(mask.masked(), examiner.units_of(judged.claim), assume_unique=True), cut=True)
    return judged._replace(claim=replace(judged.claim, step=mask.n_steps, bits=None))


def _finding(judged: Judged, study: Study, examiner: Examiner, share: float, cutoff: float) -> Finding:
    claim = judged.claim
    assert claim.verdict is not None
    region = Region.of(study, claim.cuts, examiner.record.arm_score)
    finding = Finding(region, float(claim.verdict.estimate), share, claim.verdict.n, judged.bound)
    if (fitted := examiner.tested.nuisance.confounding) is None:
        return finding
    rows = study.design.units.rows_of(examiner.tested.counted(examiner.units_of(claim))[0])
    factor = study.design.estimand.control_factor(cutoff)
    return replace(finding, confounding=diagnostics(study, fitted, rows, abs(judged.bound - cutoff), factor))


def _reach(study: Study, question: Question) -> float | None:
    """The farthest past the cutoff that any mean or effect could be, if there is such a limit."""
    low, high = study.design.outcome.limits()
    if study.design.estimand.is_relative:
        low, high = -1.0, math.inf
    elif study.design.assignment.trial:
        low, high = low - high, high - low
    reach = high - question.cutoff if question.sign > 0 else question.cutoff - low
    return reach if math.isfinite(reach) else None


def _test_row(judged: Judged, share: float) -> tuple[Any, ...]:
    """A row of ``Result.history``."""
    verdict = judged.claim.verdict
    assert verdict is not None
    return verdict.n, verdict.alpha, verdict.estimate, verdict.critical_value, judged.certified, share


def _path(mask: Mask, shares: np.ndarray, judged: list[Judged]) -> dict[str, list[Any]]:
    revealed = np.r_[0, np.bincount(mask.step[mask.step >= 0], minlength=mask.n_steps).cumsum()]
    return {
        "revealed": (revealed / mask.units.count).tolist(),
        "share": shares.tolist(),
        "tests": [(each.claim.step, each.certified) for each in judged],
    }


def _spaced(nested: list[Finding], leader: int) -> list[Finding]:
    """From the smallest up. Of two that are about as large, one with the ``leader``'s count stays."""
    kept: list[Finding] = []
    for each in sorted(nested, key=lambda each: (each.n != leader, -each.n)):
        if all(max(each.n, other.n) > _STEP_OF_A_CURVE * min(each.n, other.n) for other in kept):
            kept.append(each)
    return sorted(kept, key=lambda each: each.n)


def _distinct(findings: list[Finding], sign: float) -> list[Finding]:
    """Nested regions with the same share are one: no row fell between them. The simplest stands for it."""
    groups: dict[float, list[Finding]] = {}
    for each in findings:
        groups.setdefault(each.share, []).append(each)
    return [
        min(group, key=lambda each: (len(each.region.cuts or ()), -sign * each.bound))
        for group in groups.values()
    ]
