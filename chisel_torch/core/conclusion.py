"""Turn a finished run into its result."""

from typing import Any

from chisel_torch.core.examiner import Examiner
from chisel_torch.core.mask import Mask
from chisel_torch.data.study import Study
from chisel_torch.results.region import Cut, Region
from chisel_torch.results.result import Finding, Result


def region_of(study: Study, cuts: tuple[Cut, ...] | None) -> Region:
    return Region(study.source.schema, cuts, study.encoder, study.cluster is not None, study.cluster_name)


def conclude(study: Study, mask: Mask, examiner: Examiner, question: dict[str, Any]) -> Result:
    """The result. Of several certified regions, the one with the most estimated total gain leads."""
    shares = mask.shares()
    tests, found, certified = [], [], []
    for claim, bound in examiner.all_claims():
        verdict, share = claim.verdict, float(shares[claim.step])
        assert verdict is not None
        row = (verdict.n, verdict.alpha, verdict.estimate, verdict.critical_value, bool(verdict.rejected))
        tests.append((*row, share))
        if verdict.rejected:
            finding = Finding(region_of(study, claim.cuts), float(verdict.estimate), share, verdict.n, bound)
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
    }
    return Result(
        findings=[finding for _, finding in sorted(found, key=lambda pair: pair[0])],
        nowhere=region_of(study, None),
        tests=tests,
        estimates=[row | {"share": float(shares[row["step"]])} for row in examiner.record.intervals],
        reveal_step=mask.per_row(mask.step).copy(),
        settings=facts,
        notes=[*study.notes, *cautions],
        study=study,
    )
