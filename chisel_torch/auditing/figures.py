"""An audited metric on all rows: overall, inside and outside what was found, and in each topic."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from chisel_torch.columns.values import FEWEST_SHOWN
from chisel_torch.data.study import Study
from chisel_torch.results.region import members_among
from chisel_torch.results.result import Result
from chisel_torch.results.rule import topics_of
from chisel_torch.results.wording import has_slices
from chisel_torch.statistics.base import Ratios


def figures_of(result: Result) -> list[dict[str, Any]]:
    """For each group with enough rows to be shown, its ``name``, ``share`` and ``value``."""
    study = result.study
    assert study is not None
    weight = study.design.weights.per_row
    ratios = _ratios(study)
    figures = []
    for name, is_topic, rows in _groups(result, study):
        own = Ratios(*(each[:, rows] * weight[rows] for each in ratios))
        if np.count_nonzero(own.denominators, axis=1).min() >= FEWEST_SHOWN:
            share = float(np.average(rows, weights=weight))
            figures.append(
                {"name": name, "topic": is_topic, "share": share, "value": float(own.values().sum())}
            )
    return figures


def _ratios(study: Study) -> Ratios:
    outcome = study.design.outcome
    ratios = None if outcome.known() is not None else outcome.estimated(study.order, study.context()).ratios
    return ratios or Ratios(study.y[None], np.ones((1, len(study))))


def _groups(result: Result, study: Study) -> Iterator[tuple[str, bool, np.ndarray]]:
    everyone = np.arange(len(study))
    yield "overall", False, everyone >= 0
    if not result.region.cuts:
        return
    findings = result.findings if has_slices(result) else result.findings[:1]
    # The study's texts and images need not be embedded again.
    regions = [replace(each.region, encoder=None, schema=study.schema) for each in findings]
    members = [members_among(each, study.x, study.design.units.of_rows(everyone)) for each in regions]
    for number, rows in enumerate(members, 1):
        yield f"in slice {number}" if len(members) > 1 else "in the subgroup", False, rows
    yield "elsewhere", False, ~np.any(members, axis=0)
    if topics := topics_of(result.region.rule):
        named = topics.named(study.x)
        yield from ((name, True, named == name) for name in np.unique(named))
