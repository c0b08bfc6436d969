"""Turn a finished run into its result."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from chisel_torch.core.examiner import Examiner, Judged
from chisel_torch.core.mask import Mask
from chisel_torch.core.observational import diagnostics, overlap_facts
from chisel_torch.core.question import Question
from chisel_torch.core.record import Claim
from chisel_torch.data.study import Study
from chisel_torch.errors import warn
from chisel_torch.results.findings import Finding
from chisel_torch.results.region import Region
from chisel_torch.results.result import Result
from chisel_torch.results.settings import Settings


def conclude(study: Study, mask: Mask, examiner: Examiner, question: Question) -> Result:
    """The result. Of several certified regions, the one with the most estimated total gain leads."""
    shares = mask.shares(study.design.weights.per_row)
    judged = examiner.judged_claims()
    reported = [each for each in judged if each.claim.certified]
    # Leaving a claim out is always valid, and one in doubt would cost the others their guarantee.
    reported = [each for each in reported if not each.doubts] or reported
    reported.sort(key=lambda each: examiner.loss(each.claim))
    findings = [_finding(each, study, examiner, shares, question.cutoff) for each in reported]
    cautions = list(reported[0].doubts) if reported else []
    for caution in cautions:
        warn(caution)

    settings = Settings(
        **asdict(question),
        test=examiner.test.name,
        exact=examiner.test.exact,
        guarantee=examiner.test.guarantee,
        separate_bounds=True if len(examiner.record.nominated) > 1 else None,
        ratio=examiner.test.ratio,
        trial=study.design.assignment.trial,
        outcome=study.outcome_name,
        n_rows=len(study),
        doubts=[*study.doubts, *cautions],
        alpha_spent=examiner.record.ledger.spent,
        standard_error=None if findings else examiner.standard_error(),
    )
    if (fitted := examiner.tested.nuisance.confounding) is not None:
        settings = settings.updated(**overlap_facts(study, fitted))
    return Result(
        findings=_distinct(findings, question.sign),
        nowhere=Region.of(study, None),
        tests=[_test_row(each.claim, shares) for each in judged],
        estimates=[row | {"share": float(shares[row["step"]])} for row in examiner.record.intervals],
        reveal_step=mask.units.per_row(mask.step).copy(),
        settings=settings.updated(**study.design.facts(study.context())).as_dict(),
        notes=[*study.notes, *cautions],
        study=study,
        path=_path(mask, shares, [each.claim for each in judged]),
    )


def _finding(judged: Judged, study: Study, examiner: Examiner, shares: np.ndarray, cutoff: float) -> Finding:
    claim = judged.claim
    assert claim.verdict is not None
    region = Region.of(study, claim.cuts, examiner.record.arm_score)
    finding = Finding(
        region, float(claim.verdict.estimate), float(shares[claim.step]), claim.verdict.n, judged.bound
    )
    if (fitted := examiner.tested.nuisance.confounding) is None:
        return finding
    rows = study.design.units.rows_of(examiner.tested.counted_at(claim.step)[0])
    factor = study.design.estimand.control_factor(cutoff)
    return replace(finding, confounding=diagnostics(study, fitted, rows, abs(judged.bound - cutoff), factor))


def _test_row(claim: Claim, shares: np.ndarray) -> tuple[Any, ...]:
    """A row of ``Result.history``."""
    verdict = claim.verdict
    assert verdict is not None
    share = float(shares[claim.step])
    return verdict.n, verdict.alpha, verdict.estimate, verdict.critical_value, claim.certified, share


def _path(mask: Mask, shares: np.ndarray, claims: list[Claim]) -> dict[str, list[Any]]:
    revealed = np.r_[0, np.bincount(mask.step[mask.step >= 0], minlength=mask.n_steps).cumsum()]
    return {
        "revealed": (revealed / mask.units.count).tolist(),
        "share": shares.tolist(),
        "tests": [(claim.step, claim.certified) for claim in claims],
    }


def _distinct(findings: list[Finding], sign: float) -> list[Finding]:
    """Nested regions with the same share are one: no row fell between them. The simplest stands for it."""
    groups: dict[float, list[Finding]] = {}
    for each in findings:
        groups.setdefault(each.share, []).append(each)
    return [
        min(group, key=lambda each: (len(each.region.cuts or ()), -sign * each.bound))
        for group in groups.values()
    ]
