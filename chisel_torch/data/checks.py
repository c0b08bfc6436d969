"""What a new study's covariates are checked for. No check looks at how outcomes differ by arm."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.columns.frames import numbers
from chisel_torch.columns.identifiers import is_personal
from chisel_torch.columns.values import CATEGORY, IMAGE, NUMBER, listed
from chisel_torch.data import suspects
from chisel_torch.data.batches import as_array
from chisel_torch.data.containers import SparseRows
from chisel_torch.data.covariates import Schema
from chisel_torch.data.entries import Path, entries_equal_to
from chisel_torch.data.images import check_images
from chisel_torch.designs.design import Design
from chisel_torch.errors import DesignError, refuse_all

#: With fewer rows, a covariate can equal the outcome by chance.
_FEWEST_TO_COMPARE = 30
#: The share of the highest possible rank correlation at which one column is in the order of another.
_FOLLOWS = 0.95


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


def copies_within_items(x: Any, schema: Schema, design: Design) -> dict[Path, str]:
    """The entries in which each item carries its label, as a graph does, and the role of each."""
    if not schema.is_of_objects:
        return {}
    measured = design.outcome.recorded() | design.guardrails.recorded()
    roles = _comparable(measured | {"treatment": design.assignment.treatment})
    return {path: role for role, values in roles for path in entries_equal_to(x, values)}


def refuse_missing_codes(outcomes: Mapping[Hashable, np.ndarray], real: Sequence[float]) -> None:
    """Refuse a code such as -999 in any of the ``outcomes``, unless the user has said that it is ``real``."""
    refuse_all(
        (
            f"{fault} If it is a true value, say so with real= (--real)."
            for name, values in outcomes.items()
            for fault in suspects.missing_codes(name, values, real)
        ),
        DesignError,
    )


def refuse_numbered_by_outcome(x: Any, schema: Schema, design: Design) -> None:
    """Refuse an identifier that follows the outcome within an arm, as where sorted rows were numbered."""
    arm = design.contrast(np.arange(len(x))).arm if not design.assignment.is_observational else 0
    for name in suspects.identifiers_among(x, _of_kind(schema, NUMBER)) if schema.kinds else ():
        table = pd.DataFrame({"id": numbers(x[name]), "y": design.outcome.y, "arm": arm})
        ranks = table.groupby("arm").rank(pct=True)
        if (
            ranks["y"].std()
            and abs(ranks["id"].corr(ranks["y"])) > _FOLLOWS * ranks["y"].std() / ranks["id"].std()
        ):
            raise DesignError(
                f"The covariate {name!r} looks like an identifier, and puts the outcomes in order. So the "
                "rows were numbered after the outcome was known. Leave it out. If it is a true covariate, "
                "name it in the covariates= of Study.from_frame."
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


def remarks(x: Any, schema: Schema, real: Sequence[float]) -> Iterator[str]:
    """Warnings about covariates that are identifiers, or hold codes for gaps that are not ``real``."""
    if schema.kinds and (named := suspects.identifiers_among(x, _of_kind(schema, NUMBER))):
        yield (
            f"The covariate {listed(named)} looks like an identifier. Like any covariate, it must have been "
            "given before treatment. Leave it out (--exclude) unless it says something of new rows."
        )
    if named := [name for name in _of_kind(schema, CATEGORY) if is_personal(x[name])]:
        yield (
            f"The covariate {listed(named)} looks like a personal identifier. Values of it that the model "
            "uses go into a saved run and its rule. Leave it out (--exclude) unless that is meant."
        )
    without_codes = set()
    for names, table in suspects.plain_numbers(x) if schema.kinds else ():
        without_codes.update(names.delete(suspects.ending_in_codes(table)))
    for name in _of_kind(schema, NUMBER):
        if name not in without_codes:
            yield from suspects.missing_codes(name, numbers(x[name]), real)
    if _is_matrix(x):
        table = as_array(x)
        for j in suspects.ending_in_codes(table):
            yield from suspects.missing_codes(j, table[:, j], real)


def _of_kind(schema: Schema, kind: str) -> list[Hashable]:
    return [name for name in schema.kinds if schema.kinds[name] == kind]


def _is_matrix(x: Any) -> bool:
    return isinstance(x, np.ndarray | torch.Tensor) and x.ndim == 2
