"""How each covariate is distributed inside and outside a set of rows."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from chisel_torch.columns.frames import numbers
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.values import CATEGORY, DATE, FEWEST_SHOWN
from chisel_torch.report.members import Members
from chisel_torch.results.conditions import column_of

#: The most bars, and the most bins, that fit a picture as wide as a telephone's screen.
_BARS = 6
_BINS = 14


@dataclass(frozen=True)
class Profile:
    """One covariate's ``shares`` inside and outside, (2, k): of k ``labels``, or between k + 1 ``edges``."""

    name: Hashable
    kind: str
    shares: np.ndarray
    labels: list[str]
    edges: np.ndarray | None = None

    @property
    def overlap(self) -> float:
        return float(1 - np.abs(self.shares[0] - self.shares[1]).sum() / 2)


def title(name: Hashable) -> str:
    """A column's name, or for a position the words that stand for one."""
    return name if isinstance(name, str) else f"column {name}"


def profiles_of(members: Members, chosen: np.ndarray) -> list[Profile]:
    """The covariates, from that in which the ``chosen`` rows differ most from the rest."""
    if not all(members.weight[side].any() for side in (chosen, ~chosen)):
        return []
    return sorted(_profiles(members, chosen), key=lambda each: each.overlap)


def _profiles(members: Members, chosen: np.ndarray) -> Iterator[Profile]:
    sides = np.array([members.weight * side / (members.weight @ side) for side in (chosen, ~chosen)])
    for name, kind in members.columns.items():
        column = column_of(members.x, name)
        if kind == CATEGORY:
            groups = members.labels(name)
        else:
            values = numbers(column)
            distinct = np.unique(values[np.isfinite(values)])
            if len(distinct) > _BARS or (kind == DATE and len(distinct) > 1):
                edges = _edges(values[np.isfinite(values)], distinct)
                shares = [
                    np.histogram(values.clip(edges[0], edges[-1]), edges, weights=side)[0] for side in sides
                ]
                yield Profile(name, kind, np.array(shares), [], edges)
                continue
            spec = members.specs.get(name, ColumnSpec(kind))
            groups = {spec.level(value).name: values == value for value in distinct.tolist()}
            groups = {text: rows for text, rows in groups.items() if rows.sum() >= FEWEST_SHOWN}
        groups |= {"(missing)": column.isna().to_numpy()} if column.isna().any() else {}
        if groups:
            found = sides @ np.array(list(groups.values())).T
            names = list(groups)
            kept = np.sort(np.argsort(-np.abs(found[0] - found[1]), kind="stable")[:_BARS])
            yield Profile(name, kind, found[:, kept], [names[k] for k in kept])


def _edges(values: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Even bins over all but the extremes. Whole numbers are not split."""
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    low, high = (low, high) if low < high else (distinct[0], distinct[-1])
    if (distinct % 1).any():
        return np.linspace(low, high, _BINS + 1)
    width = np.ceil((high - low + 1) / _BINS)
    return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
