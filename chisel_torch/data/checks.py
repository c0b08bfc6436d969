"""What a new study's covariates are checked for. No check looks at how outcomes differ by arm."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.data import suspects
from chisel_torch.data.batches import as_array
from chisel_torch.data.containers import SparseRows
from chisel_torch.data.covariates import Schema, numbers
from chisel_torch.data.entries import entries_equal_to
from chisel_torch.data.images import check_images
from chisel_torch.designs.design import Design
from chisel_torch.errors import refuse_all
from chisel_torch.files.identifiers import is_personal
from chisel_torch.files.values import CATEGORY, IMAGE, NUMBER, listed

#: With fewer rows, a covariate can equal the outcome by chance.
_FEWEST_TO_COMPARE = 30


def check_covariates(x: Any, schema: Schema, design: Design) -> None:
    """Refuse images that cannot be read, and a covariate that is the outcome."""
    if schema.content == IMAGE and isinstance(x, list) and isinstance(x[0], str | os.PathLike):
        check_images(enumerate(x), "")
    for name in _of_kind(schema, IMAGE):
        check_images(x[name].items(), f" of column {name!r}")

    refuse_copies(x, schema, design.outcome.recorded() | design.guardrails.recorded())


def refuse_copies(x: Any, schema: Schema, by_role: Mapping[str, np.ndarray | None]) -> None:
    """Refuse every covariate that equals the values of one of these roles."""
    refuse_all(
        f"The {role} is among the covariates, as column {name!r}. Leave it out."
        for role, values in _comparable(by_role)
        for name, column in _may_equal(x, schema, values)
        if np.allclose(numbers(column), values, rtol=1e-6, atol=0)
    )


def copies_within_items(x: Any, schema: Schema, design: Design) -> Iterator[str]:
    """Warnings about a label that each item carries, as graphs and tokenized data sets do.

    They are no errors, as the network need not read that entry.
    """
    if not schema.is_of_objects:
        return
    measured = design.outcome.recorded() | design.guardrails.recorded()
    for role, values in _comparable(measured | {"treatment": design.assignment.treatment}):
        if names := entries_equal_to(x, values):
            yield (
                f"Each item of the covariates holds the {role}, as its entry {listed(names)}. A network that "
                "reads it sees that of masked rows, which voids the guarantee. Remove it from the items."
            )


def _comparable(by_role: Mapping[str, np.ndarray | None]) -> Iterator[tuple[str, np.ndarray]]:
    """The roles whose values a covariate would not equal by chance."""
    for role, values in by_role.items():
        if values is not None and len(values) >= _FEWEST_TO_COMPARE and np.ptp(values) > 0:
            yield role, values


def _may_equal(x: Any, schema: Schema, values: np.ndarray) -> Iterator[tuple[Hashable, pd.Series]]:
    """The numeric columns that a quick look does not tell from ``values``."""
    first = values[:_FEWEST_TO_COMPARE, None]
    if isinstance(x, SparseRows):
        for j in np.flatnonzero(np.isclose(x.T @ values, values @ values, rtol=1e-5)).tolist():
            yield j, pd.Series(x[:, [j]].toarray()[:, 0])
    elif _is_matrix(x):
        table = as_array(x)
        for j in np.flatnonzero(np.isclose(table[: len(first)], first).all(axis=0)).tolist():
            yield j, pd.Series(table[:, j])
    elif schema.kinds:
        unlike = set()
        for names, table in suspects.plain_numbers(x.iloc[: len(first)]):
            unlike.update(names[~np.isclose(table, first).all(axis=0)])
        yield from ((name, x[name]) for name in _of_kind(schema, NUMBER) if name not in unlike)


def remarks(x: Any, schema: Schema, outcome_name: str, y: np.ndarray) -> Iterator[str]:
    """Warnings about identifiers and codes for missing values. They may well be meant."""
    if schema.kinds and (named := suspects.identifiers_among(x, _of_kind(schema, NUMBER))):
        yield (
            f"The covariate {listed(named)} looks like an identifier. If rows were sorted or numbered after "
            "treatment, it leaks their outcomes and voids the guarantee. Leave it out (--exclude)."
        )
    if named := [name for name in _of_kind(schema, CATEGORY) if is_personal(x[name])]:
        yield (
            f"The covariate {listed(named)} looks like a personal identifier. Values of it that the model "
            "uses go into a saved run and its rule. Leave it out (--exclude) unless that is meant."
        )
    yield from suspects.missing_codes(outcome_name, y)
    without_codes = set()
    for names, table in suspects.plain_numbers(x) if schema.kinds else ():
        without_codes.update(names.delete(suspects.ending_in_codes(table)))
    for name in _of_kind(schema, NUMBER):
        if name not in without_codes:
            yield from suspects.missing_codes(name, numbers(x[name]))
    if _is_matrix(x):
        table = as_array(x)
        for j in suspects.ending_in_codes(table):
            yield from suspects.missing_codes(j, table[:, j])


def _of_kind(schema: Schema, kind: str) -> list[Hashable]:
    return [name for name in schema.kinds if schema.kinds[name] == kind]


def _is_matrix(x: Any) -> bool:
    return isinstance(x, np.ndarray | torch.Tensor) and x.ndim == 2
