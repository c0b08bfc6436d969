"""Turn a finished run into its result."""

from typing import Any

import numpy as np

from chisel_torch.core.completion import Completion
from chisel_torch.core.examiner import Examiner
from chisel_torch.core.mask import Mask
from chisel_torch.data.study import Study
from chisel_torch.results.region import Cut, Region
from chisel_torch.results.result import Finding, Result
from chisel_torch.results.scores import Score
from chisel_torch.statistics.weighting import effective_rows


def region_of(study: Study, cuts: tuple[Cut, ...] | None, arm_score: Score | None = None) -> Region:
    clustered, arms = study.cluster is not None, study.choice.labels if study.choice else ()
    region = Region(
        study.source.schema, cuts, study.encoder, clustered, study.cluster_name, None, arms, arm_score
    )
    return region._with_written(study._written)


def _design(study: Study, completion: Completion) -> dict[str, Any]:
    """What the verdict must say of follow-up times, arms, weights and the rows that were kept."""
    facts: dict[str, Any] = {}
    if study.follow_up is not None:
        given = ["the arm"] * (study.treatment is not None) + ["the covariates"] * (
            completion.schema is not None
        )
        if completion.schema not in (None, study.schema):
            given[-1] += " other than texts and images"
        facts |= {"horizon": study.follow_up.horizon, "measure": study.follow_up.measure}
        facts |= {
            "censored": int(study.follow_up.lost(study.y).sum()),
            "censoring_given": " and ".join(given),
        }
    if study.choice is not None:
        facts |= {"control": study.choice.labels[0], "arms": list(study.choice.labels[1:])}
    if study._where:
        facts["where"] = study._where
    if study.weights is not None:
        facts["effective_rows"] = round(effective_rows(study.weights))
    return facts


def conclude(study: Study, mask: Mask, examiner: Examiner, question: dict[str, Any]) -> Result:
    """The result. Of several certified regions, the one with the most estimated total gain leads."""
    shares = mask.shares(study.weights)
    tests, found, certified, claims = [], [], [], examiner.all_claims()
    for claim, bound in claims:
        verdict, share = claim.verdict, float(shares[claim.step])
        assert verdict is not None
        row = (verdict.n, verdict.alpha, verdict.estimate, verdict.critical_value, bool(verdict.rejected))
        tests.append((*row, share))
        if verdict.rejected:
            region = region_of(study, claim.cuts, examiner.record.arm_score)
            finding = Finding(region, float(verdict.estimate), share, verdict.n, bound)
            certified.append(claim)
            found.append((examiner.loss(claim), finding))
    test, cautions = examiner.test, examiner.doubts(certified)
    facts = question | {
        "test": test.name,
        "exact": test.exact,
        "ratio": getattr(test, "ratio", False),
        "trial": study.treatment is not None,
        "outcome": study.outcome_name,
        "n_rows": len(study),
        "doubts": [*study.doubts, *cautions],
        "dropped_outcomes": study._dropped,
        "alpha_spent": examiner.record.ledger.spent,
        **_design(study, examiner.tested.completion),
    }
    if not certified:
        facts["standard_error"] = examiner.standard_error()
    revealed = np.r_[0, np.bincount(mask.step[mask.step >= 0], minlength=len(mask.cuts)).cumsum()]
    path = {
        "revealed": (revealed / len(mask.step)).tolist(),
        "share": shares.tolist(),
        "tests": [(claim.step, bool(claim.verdict and claim.verdict.rejected)) for claim, _ in claims],
    }
    return Result(
        findings=distinct([finding for _, finding in sorted(found, key=lambda pair: pair[0])], question),
        nowhere=region_of(study, None),
        tests=tests,
        estimates=[row | {"share": float(shares[row["step"]])} for row in examiner.record.intervals],
        reveal_step=mask.per_row(mask.step).copy(),
        settings=facts,
        notes=[*study.notes, *cautions],
        study=study,
        path=path,
    )


def distinct(findings: list[Finding], question: dict[str, Any]) -> list[Finding]:
    """Nested regions with the same share are one: no row fell between them. The simplest stands for it."""
    sign, groups = 1 if question["direction"] == "above" else -1, dict[float, list[Finding]]()
    for each in findings:
        groups.setdefault(each.share, []).append(each)
    return [
        min(group, key=lambda each: (len(each.region.cuts or ()), -sign * each.bound))
        for group in groups.values()
    ]
