"""Test a family of regions on the totals of buckets, which are independent draws (docs/proofs.md)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.family import Candidate
from chisel_torch.core.question import Question
from chisel_torch.data.study import Study, unchecked_study
from chisel_torch.designs.assignments.randomized import Randomized
from chisel_torch.designs.assignments.single_arm import SingleArm
from chisel_torch.designs.design import Design
from chisel_torch.designs.estimands.difference import Difference
from chisel_torch.designs.outcomes.ratio import Ratio
from chisel_torch.designs.sampling.population import Population
from chisel_torch.designs.sampling.strata import Unstratified
from chisel_torch.designs.sampling.weights import SurveyWeights
from chisel_torch.designs.sampling.within_clusters import RowsWithinClusters
from chisel_torch.engines.totals import members_of, region_of
from chisel_torch.errors import InputError
from chisel_torch.results.result import Finding, Result
from chisel_torch.results.rule import ByColumn

#: The test of a ratio needs so many units.
_FEWEST_UNITS = 30


def require_enough(units: int) -> None:
    """Refuse a table whose revealed or masked part has only so many ``units``."""
    if units < _FEWEST_UNITS:
        raise InputError(
            "The table has too few rows or clusters to divide in an engine. Read it into memory, with no "
            "key= (--key)."
        )


def tested(
    totals: pd.DataFrame,
    family: Sequence[Candidate],
    sample: Study,
    question: Question,
    test: Any,
    max_share: float,
) -> Result:
    """The result of the ``totals``, with regions and counts of the table's own rows."""
    totals = totals[totals["weight"] > 0] if len(totals) else totals
    require_enough(len(totals))
    members = members_of(totals, len(family))
    # The floors of one score are nested regions, so how many of them a row passes is a score too.
    scores = list(dict.fromkeys(id(each.score) for each in family))
    column = np.array([scores.index(id(each.score)) for each in family])
    floors = np.array([each.floor for each in family])
    passed = np.column_stack([members[:, column == j].sum(axis=1) for j in range(len(scores))])
    levels = [(floors[column == j] <= floor).sum() - 0.5 for j, floor in zip(column, floors, strict=True)]
    by_column = [ByColumn(j) for j in range(len(scores))]
    on_totals = [
        Candidate(by_column[j], level if each.floor > -math.inf else -math.inf, each.handicap)
        for each, j, level in zip(family, column, levels, strict=True)
    ]

    study = unchecked_study(passed.astype(float), _design(totals, sample), sample.outcome_name)
    chiseler = Chiseler(
        study, question.cutoff, question.alpha, test, question.seed, direction=question.direction
    )
    chiseler.test_together(on_totals, question.alpha, most=1, max_share=max_share)
    result = chiseler.finish(_gains(totals, question, chiseler.trial))

    def of_rows(finding: Finding) -> Finding:
        inside = finding.region.contains(study.x)
        same = (k for k in range(len(family)) if np.array_equal(members[:, k], inside))
        place = min(same, key=lambda k: (floors[k] > -math.inf, not _is_cut_by(finding, on_totals[k])))
        return replace(finding, region=region_of(sample, family[place]), n=int(totals["rows"][inside].sum()))

    rows = totals["rows"].sum()
    return replace(
        result,
        findings=list(map(of_rows, result.findings)),
        nested=list(map(of_rows, result.nested)),
        tests=[(round(rows * each[-1]), *each[1:]) for each in result.tests],
    )


def _is_cut_by(finding: Finding, candidate: Candidate) -> bool:
    """Whether it is this candidate's own region, and not another that has the same masked rows."""
    return any(
        cut.scores[0] == candidate.score and round(cut.bands[0][1], 1) == candidate.floor
        for cut in finding.region.cuts or ()
    )


def _design(totals: pd.DataFrame, sample: Study) -> Design:
    """Each total is a row that stands for its weight, and each arm's mean is a ratio of their sums."""
    n = len(totals)
    weight = totals["weight"].to_numpy(float)
    numerator, denominator = (totals[name].to_numpy(float) / weight for name in ("numerator", "denominator"))
    assignment: Randomized | SingleArm = SingleArm()
    if sample.propensity is not None:
        assignment = Randomized(totals["arm"].to_numpy(float), np.full(n, sample.propensity.mean()))
    return Design(
        outcome=Ratio(numerator, denominator, ""),
        assignment=assignment,
        estimand=Difference(),
        strata=Unstratified(),
        units=RowsWithinClusters(n, pd.factorize(totals["bucket"])[0]),
        weights=SurveyWeights(n, weight / weight.mean()),
        population=Population(),
        comparison=sample.design.comparison,
    )


def _gains(totals: pd.DataFrame, question: Question, trial: bool) -> np.ndarray:
    """Each total's gain over the cutoff, for a unit of its weight. It only ranks the certified regions."""
    numerator, denominator = totals["numerator"], totals["denominator"]
    if trial:
        centred = numerator - denominator * numerator.sum() / denominator.sum()
        numerator, denominator = (2 * totals["arm"] - 1) * centred, denominator / 2
    return (question.sign * (numerator - question.cutoff * denominator) / totals["weight"]).to_numpy(float)
