"""The entries of a Dataset's items, such as the keys of a dict or the attributes of a graph."""

import math
from collections.abc import Hashable, Iterator, Mapping
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from chisel_torch.data.batches import is_array, items_of

#: The rows that are compared at either end of a role's values. Items can be slow to read, so a first look is
#: at a few. Only an entry that passes it is compared on enough rows to rule out a merely good predictor.
_ROWS_AT_AN_END = (4, 500)


@runtime_checkable
class _HasDict(Protocol):
    """An object that lists its contents, as a graph does."""

    def to_dict(self) -> Any: ...


def entries_of(item: Any) -> Mapping[Any, Any] | None:
    """The parts of a dict or of an object of the user's own class, by name; or None for anything else."""
    if isinstance(item, _HasDict):
        item = item.to_dict()
    if isinstance(item, Mapping):
        return item
    return vars(item) if "__dict__" in dir(item) else None


def entries_equal_to(x: Any, values: np.ndarray) -> list[Hashable]:
    """The entries that hold each row's own value of ``values``."""
    order = np.argsort(values, kind="stable")
    equal: list[Hashable] = []
    for count in _ROWS_AT_AN_END:
        rows = np.union1d(order[:count], order[-count:])
        found = [dict(_single_numbers(item)) for item in items_of(x, rows)]
        columns = {name: [each.get(name, math.nan) for each in found] for name in found[0]}
        equal = [name for name in columns if np.allclose(columns[name], values[rows], rtol=1e-6, atol=0)]
        if not equal:
            break
    return equal


def _single_numbers(item: Any) -> Iterator[tuple[Hashable, float]]:
    if is_array(item):
        return
    parts = dict(enumerate(item)) if isinstance(item, list) else entries_of(item) or {}
    for name, part in parts.items():
        if isinstance(part, np.ndarray | np.generic | torch.Tensor) and math.prod(part.shape) == 1:
            part = part.item()
        if isinstance(part, Real):
            yield name, float(part)
