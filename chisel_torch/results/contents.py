"""The labels that a region's models use."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import pandas as pd

from chisel_torch.columns.identifiers import is_personal
from chisel_torch.columns.values import CATEGORY
from chisel_torch.data.covariates import Schema
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.results.rule import Steps
from chisel_torch.results.scores import Evaluable


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """``value`` and all that its fields hold, each once."""
    if id(value) not in seen and not isinstance(value, str | int | float | type):
        seen.add(id(value))
        yield value
        for part in _children(value):
            yield from _parts(part, seen)


def _children(value: Any) -> Sequence[Any]:
    if is_dataclass(value):
        return [getattr(value, each.name) for each in fields(value)]
    return value if isinstance(value, list | tuple) else ()


def categories(regions: Any) -> dict[Hashable, set[str]] | None:
    """By column, the labels that the regions' models use. None if they are all a user's own code."""
    found: dict[Hashable, set[str]] | None = None
    for part in _parts(regions, set()):
        if isinstance(part, Tabulator | Steps):
            found = found or {}
            for name, labels in _labels(part).items():
                found.setdefault(name, set()).update(each for each in labels if each is not None)
    return found


def _labels(part: Tabulator | Steps) -> dict[Hashable, tuple[Any, ...]]:
    if isinstance(part, Tabulator):
        return part.levels
    return {part.column: part.edges} if part.kind == CATEGORY else {}


def as_stored(schema: Schema, models: Sequence[Any]) -> Schema:
    """The schema with only the labels that these models use. A user's own code may use any common one."""
    if not any(each.levels for each in schema.specs.values()):
        return schema
    used = categories(models)
    if used is None and any(not isinstance(each, Evaluable) or each.foreign for each in models):
        common = {name: [each.value for each in spec.present] for name, spec in schema.specs.items()}
        used = {
            name: set(each) for name, each in common.items() if not is_personal(pd.Series(each, name=name))
        }
    return schema.naming_only(used or {})
