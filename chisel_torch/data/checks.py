"""What a new study is checked for. No check looks at how outcomes differ by arm."""

import os
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.data import suspects
from chisel_torch.data.assignment import Assignment
from chisel_torch.data.covariates import as_array, numbers
from chisel_torch.data.images import check_images
from chisel_torch.errors import InputError
from chisel_torch.files.identifiers import is_personal
from chisel_torch.files.values import CATEGORY, IMAGE, NUMBER, listed
from chisel_torch.statistics.weighting import effective_rows

if TYPE_CHECKING:
    from chisel_torch.data.study import Study

#: Weights dominate if they leave under the first share of effective rows; or under the second, while the
#: largest hundredth of them makes half of the variance.
_FEW_EFFECTIVE, _SOME_EFFECTIVE = 0.1, 0.25


def check_covariates(study: "Study") -> None:
    x, kinds = study.x, study.schema.kinds
    if study.schema.content == IMAGE and isinstance(x, list) and isinstance(x[0], str | os.PathLike):
        check_images(enumerate(x), "")
    for name in (name for name, kind in kinds.items() if kind == IMAGE):
        check_images(x[name].items(), f" of column {name!r}")
    candidates: dict[Hashable, Any] = {name: x[name] for name in kinds if kinds[name] == NUMBER}
    if isinstance(x, np.ndarray | torch.Tensor) and x.ndim == 2:
        table = x if isinstance(x, np.ndarray) else as_array(x)
        candidates = {
            int(j): pd.Series(table[:, j]) for j in np.flatnonzero(np.isclose(table[0], study.y[0]))
        }
    roles = {"outcome": study.y, "treatment": study.treatment}
    if study.follow_up is not None:
        roles |= {"event": study.follow_up.event * 1.0, "censoring flag": 1.0 - study.follow_up.event}
    for role, values in roles.items():
        # With few rows, or one value, a covariate can equal the outcome by chance.
        if values is not None and len(values) >= 30 and np.ptp(values) > 0:
            for name, other in candidates.items():
                if np.allclose(numbers(other), values, rtol=1e-6, atol=0):
                    raise InputError(f"The {role} is among the covariates, as column {name!r}. Leave it out.")


def doubts(study: "Study", strata: pd.Series | None, others: pd.DataFrame | None) -> list[str]:
    """Reasons why the guarantee may fail. ``others`` are the table's columns that have no role."""
    found: list[str] = []
    if study.treatment is not None and study.propensity is not None:
        assignment = Assignment.of(study.treatment, study.propensity, study.cluster)
        by_arm = {"": assignment}
        if (choice := study.choice) is not None:
            by_arm = {
                f"Take the arm {name!r} as the treatment. ": Assignment.of(
                    1.0 * (choice.code == k), choice.chances[:, k], study.cluster
                )
                for k, name in enumerate(choice.labels)
            }
        found += [start + message for start, each in by_arm.items() for message in each.overall()][:1]
        for each in by_arm.values():
            if strata is not None and study.strata is not None:
                each.check_strata(study.strata, strata)
        if found:  # Columns are then judged against the share that there is.
            share = assignment.arm.mean().clip(1e-6, 1 - 1e-6)
            assignment = replace(assignment, chance=np.full(len(assignment.arm), share))
        found += assignment.covariates(study.x, study.schema, others)
    for table in _tables(study, others):
        if study.cluster is None and not found:
            found += suspects.repeated_people(table)
    return found


def remarks(study: "Study", others: pd.DataFrame | None) -> Iterator[str]:
    """What looks wrong, but may well be meant."""
    for table in _tables(study, others) if study.follow_up is None else ():
        yield from suspects.event_flags(study.outcome_name, study.y, table)
    kinds = study.schema.kinds
    if named := [name for name in kinds if kinds[name] == NUMBER and suspects.is_identifier(study.x[name])]:
        yield (
            f"The covariate {listed(named)} looks like an identifier. If rows were sorted or numbered after "
            "treatment, it leaks their outcomes and voids the guarantee. Leave it out (--exclude)."
        )
    if named := [name for name in kinds if kinds[name] == CATEGORY and is_personal(study.x[name])]:
        yield (
            f"The covariate {listed(named)} looks like a personal identifier. Values of it that the model "
            "uses go into a saved run and its rule. Leave it out (--exclude) unless that is meant."
        )
    yield from suspects.missing_codes(study.outcome_name, study.y)
    for name in (name for name in kinds if kinds[name] == NUMBER):
        yield from suspects.missing_codes(name, numbers(study.x[name]))
    if isinstance(study.x, np.ndarray | torch.Tensor) and study.x.ndim == 2:
        table = as_array(study.x)
        for j in suspects.ending_in_codes(table):
            yield from suspects.missing_codes(j, table[:, j])
    if study.weights is not None:
        weights = np.sort(study.weights[study.weights > 0])
        largest, effective = weights[-max(len(weights) // 100, 3) :], effective_rows(weights)
        few = _SOME_EFFECTIVE if largest @ largest > weights @ weights / 2 else _FEW_EFFECTIVE
        if effective < few * len(weights):
            yield (
                f"A few weights dominate: the {len(weights):,} rows are worth {effective:,.0f} equal ones. "
                "Little can be certified from so few. Check the weights, or trim them."
            )


def _tables(study: "Study", others: pd.DataFrame | None) -> list[pd.DataFrame]:
    return [each for each in (study.x, others) if isinstance(each, pd.DataFrame)]
