"""The entries of a Dataset's items, such as the keys of a dict or the attributes of a graph."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import reduce
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from chisel_torch.data.batches import as_array, is_array, items_of, without_label

#: The rows that are compared at either end of a role's values. Items can be slow to read, so a first look is
#: at a few. Only an entry that passes it is compared on enough rows to rule out a merely good predictor.
_ROWS_AT_AN_END = (4, 500)
#: A label is one number, or two where it is one-hot.
_WIDEST_LABEL = 2
#: How far dicts within an item are followed.
_DEEPEST = 3

#: The keys that lead to an entry.
Path = tuple[Any, ...]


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


def entries_equal_to(x: Any, values: np.ndarray) -> list[Path]:
    """The entries that hold each row's own value of ``values``, on any scale."""
    order = np.argsort(values, kind="stable")
    equal: list[Path] = []
    for count in _ROWS_AT_AN_END:
        rows = np.union1d(order[:count], order[-count:])
        found = [dict(_small_entries(item)) for item in items_of(x, rows)]
        equal = [path for path in found[0] if _copies([each.get(path) for each in found], values[rows])]
        if not equal:
            break
    return equal


def _parts(item: Any) -> Mapping[Any, Any]:
    if is_array(item):
        return {}
    return dict(enumerate(item)) if isinstance(item, list) else entries_of(item) or {}


def _small_entries(item: Any, path: Path = ()) -> Iterator[tuple[Path, np.ndarray]]:
    for name, part in _parts(item).items():
        if isinstance(part, np.ndarray | np.generic | torch.Tensor | Real):
            size = 1 if isinstance(part, Real) else math.prod(part.shape)
            if size <= _WIDEST_LABEL and (values := as_array(part)).dtype.kind in "biuf":
                yield (*path, name), values.ravel().astype(float)
        elif len(path) < _DEEPEST and isinstance(part, Mapping):
            yield from _small_entries(part, (*path, name))


def _copies(entries: list[Any], values: np.ndarray) -> bool:
    """Whether the first number of the entries is a straight line in ``values``."""
    if any(each is None or not len(each) for each in entries):
        return False
    firsts = np.array([each[0] for each in entries])
    return bool(np.ptp(firsts) > 0 and abs(np.corrcoef(firsts, values)[0, 1]) > 1 - 1e-6)


@dataclass(frozen=True, eq=False)
class Withheld:
    """A Dataset whose items have zeros in some entries. The keys stay, as a ``collate_fn`` may read them."""

    x: Any
    paths: tuple[Path, ...]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, row: int) -> Any:
        return reduce(_zeroed, self.paths, without_label(self.x[row]))


def _zeroed(item: Any, path: Path) -> Any:
    """A shallow copy of an item, with zero at the end of the ``path`` if it has such an entry."""
    if not path:
        return torch.zeros_like(item) if isinstance(item, torch.Tensor) else _zero_like(item)
    name, parts = path[0], _parts(item)
    if parts.get(name) is None:
        return item
    value = _zeroed(parts[name], path[1:])
    if isinstance(item, Mapping):
        return {**item, name: value}
    if isinstance(item, list):
        return [*item[:name], value, *item[name + 1 :]]
    if is_dataclass(item) and not isinstance(item, type):
        return replace(item, **{name: value})
    item = copy.copy(item)
    setattr(item, name, value)
    return item


def _zero_like(value: Any) -> Any:
    return np.zeros_like(value) if isinstance(value, np.ndarray) else type(value)(0)
