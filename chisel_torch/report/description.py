"""How rows inside a region differ from rows outside. Nothing here is certified."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import Selection, numbers, take
from chisel_torch.files.values import CATEGORY, DATE, IMAGE, TEXT, label
from chisel_torch.report.approximation import Approximation, approximate
from chisel_torch.report.members import Members
from chisel_torch.results.result import Result
from chisel_torch.results.rule import Steps, column_of
from chisel_torch.scorers.rules.unimodal import grid

CAVEAT = "Not certified: this only describes who is in the region, and does not say why the outcome differs."
_DIFFERENCES = ["covariate", "inside", "outside", "standardized_difference"]
_EXAMPLES, _LEVELS = 12, 30
#: The most covariates that are pictured, their most bars or bins, and the overlap that leaves one out.
_PROFILES, _BARS, _BINS, _ALIKE = 4, 6, 14, 0.88
#: A rule is sought among so many of the covariates that differ most.
_RULE_COLUMNS = 30


@dataclass(frozen=True)
class Examples:
    """Texts or images of one column, taken evenly from the rows inside and outside."""

    name: Hashable
    kind: str
    inside: list[Any]
    outside: list[Any]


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


@dataclass(frozen=True)
class Assigned:
    """The share of the population that gets one arm, and who they roughly are."""

    arm: Any
    share: float
    approximation: Approximation | None


@dataclass(frozen=True, repr=False)
class Description:
    """A description of a region, which is not certified.

    Attributes:
        differences: means or shares inside and outside, from the largest standardized difference down.
        examples: for each column of texts or images, some from inside and outside.
        ranking: for a box, the share of rows that each condition admits by itself.
        profiles: how the covariates that differ most are distributed.
        approximation: for a free-form region, a ``rule`` that comes close to it, and their ``agreement``.
        arms: where arms were chosen, who gets each treated one.
    """

    differences: pd.DataFrame
    examples: list[Examples]
    ranking: pd.DataFrame | None
    profiles: list[Profile] = field(default_factory=list)
    approximation: Approximation | None = None
    arms: list[Assigned] = field(default_factory=list)

    def __repr__(self) -> str:
        lines = [CAVEAT]
        if near := self.approximation:
            lines.append(
                f"Roughly: {near.rule}. That agrees with the region on {near.agreement:.0%} of rows."
            )
        lines += [f"{each.share:.0%} of the population get {each.arm!r}." for each in self.arms]
        if len(self.differences):
            lines.append(self.differences.head(10).to_string(index=False))
        for each in (each for each in self.examples if each.kind == TEXT):
            lines += [f"Inside: {text[:100]!r}" for text in each.inside[:3]]
            lines += [f"Outside: {text[:100]!r}" for text in each.outside[:3]]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from chisel_torch.report.page import render  # It builds on this module.

        return render("notebook", description=self, examples=True)


def describe(result: Result, x: Any = None) -> Description:
    """Describe the region on ``x``, or on the study's own rows."""
    return description_of(Members.of(result, x))


def description_of(members: Members) -> Description:
    region, inside, weight = members.result.region, members.inside, members.weight
    table = sorted(_differences(members), key=lambda row: -abs(row[3]))
    profiles, arms = _leading(members, inside), []
    for arm in region.arms[1:] if members.arm is not None else ():
        given = members.arm == arm
        near = _approximation(members, given, _leading(members, given))
        arms.append(Assigned(arm, float(weight @ given / weight.sum()), near))
    return Description(
        pd.DataFrame(table, columns=_DIFFERENCES),
        list(_examples(members)),
        region.rule and region.rule.ranking(members.x, weight),
        [each for k, each in enumerate(profiles[:_PROFILES]) if not k or each.overlap < _ALIKE],
        None if region.rule else _approximation(members, inside, profiles),
        arms,
    )


def title(name: Hashable) -> str:
    return name if isinstance(name, str) else f"column {name}"


def _differences(members: Members) -> Iterator[tuple[str, str, str, float]]:
    for name, kind, values in _measures(members):
        known = np.isfinite(values) & (members.weight > 0)
        sides = [side & known for side in (members.inside, ~members.inside)]
        if all(side.any() for side in sides) and (spread := values[known].std()):
            inside, outside = (np.average(values[side], weights=members.weight[side]) for side in sides)
            yield name, _worded(inside, kind), _worded(outside, kind), (inside - outside) / spread


def _measures(members: Members) -> Iterator[tuple[str, str, np.ndarray]]:
    for name, kind in members.columns.items():
        column = column_of(members.x, name)
        if kind == CATEGORY:
            for text, rows in list(members.labels(name).items())[:_LEVELS]:
                yield f"{title(name)} is {text}", CATEGORY, rows * 1.0
        else:
            yield title(name), kind, numbers(column)
        yield f"{title(name)} is missing", CATEGORY, column.isna().to_numpy() * 1.0


def _worded(mean: float, kind: str) -> str:
    if kind == DATE:
        return str(np.datetime64(round(mean), "D"))
    return f"{mean:.0%}" if kind == CATEGORY else f"{mean:.0f}" if 1000 <= abs(mean) < 1e9 else f"{mean:.3g}"


def _leading(members: Members, chosen: np.ndarray) -> list[Profile]:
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
            written = members.written.get(name, [])
            spelt = {each.value: each.spellings[0].strip() for each in written if each.spellings}
            groups = {spelt.get(value) or label(value): values == value for value in distinct.tolist()}
        groups |= {"(missing)": column.isna().to_numpy()} if column.isna().any() else {}
        if groups:
            found, names = sides @ np.array(list(groups.values())).T, list(groups)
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


def _approximation(members: Members, chosen: np.ndarray, leading: list[Profile]) -> Approximation | None:
    grids = [
        Steps(each.name, CATEGORY, tuple(members.labels(each.name)), (), 0.0)
        if each.kind == CATEGORY
        else grid(members.x, each.name, each.kind)
        for each in leading[:_RULE_COLUMNS]
    ]
    found = approximate(members.x, grids, chosen, members.weight)
    return found and replace(found, rule=found.rule.as_written(members.written))


def _examples(members: Members) -> Iterator[Examples]:
    schema, x = members.result.region.schema, members.x
    media = {name: kind for name, kind in schema.kinds.items() if kind in (TEXT, IMAGE)}
    for name, kind in (
        {schema.content: schema.content} if schema.content in (TEXT, IMAGE) else media
    ).items():
        items = x if isinstance(x, Selection) else x[name].fillna("").tolist()
        sides = (np.flatnonzero(side) for side in (members.inside, ~members.inside))
        inside, outside = (
            list(take(items, rows[:: max(len(rows) // _EXAMPLES, 1)][:_EXAMPLES])) for rows in sides
        )
        yield Examples(name, kind, inside, outside)
