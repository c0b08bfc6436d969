"""How rows inside a region differ from rows outside. Nothing here is certified."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import Selection, numbers, take
from chisel_torch.files.values import CATEGORY, DATE, IMAGE, TEXT
from chisel_torch.report.approximation import Approximation, approximate
from chisel_torch.report.members import Members
from chisel_torch.report.profiles import Profile, profiles_of, title
from chisel_torch.report.templates import CAVEAT, render
from chisel_torch.results.findings import Findings
from chisel_torch.results.rule import Steps, column_of
from chisel_torch.scorers.rules.unimodal import grid

_DIFFERENCES = ["covariate", "inside", "outside", "standardized_difference"]
#: The sample texts or images on each side, which fill a few lines of the page.
_EXAMPLES = 12
#: The commonest labels of a column that are compared.
_LEVELS = 30
#: The most covariates that are pictured.
_PROFILES = 4
#: One whose distributions inside and outside overlap by more than this is not worth a picture.
_ALIKE = 0.88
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
        for each in self.examples:
            if each.kind == TEXT:
                lines += [f"Inside: {text[:100]!r}" for text in each.inside[:3]]
                lines += [f"Outside: {text[:100]!r}" for text in each.outside[:3]]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return render("notebook", description=self, examples=True)


def describe(result: Findings, x: Any = None) -> Description:
    """Describe the region on ``x``, or on the study's own rows."""
    return description_of(Members.of(result, x))


def description_of(members: Members) -> Description:
    """The description of a region, from the rows that it is described on."""
    region = members.result.region
    inside = members.inside
    weight = members.weight
    table = sorted(_differences(members), key=lambda row: -abs(row[3]))
    profiles = profiles_of(members, inside)
    arms = []
    for arm in region.arms[1:] if members.arm is not None else ():
        given = members.arm == arm
        near = _approximation(members, given, profiles_of(members, given))
        arms.append(Assigned(arm, float(weight @ given / weight.sum()), near))
    return Description(
        pd.DataFrame(table, columns=_DIFFERENCES),
        list(_examples(members)),
        region.rule and region.rule.ranking(members.x, weight),
        [each for k, each in enumerate(profiles[:_PROFILES]) if not k or each.overlap < _ALIKE],
        None if region.rule else _approximation(members, inside, profiles),
        arms,
    )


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
    if kind == CATEGORY:
        return f"{mean:.0%}"
    return f"{mean:.0f}" if 1000 <= abs(mean) < 1e9 else f"{mean:.3g}"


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
    schema = members.result.region.schema
    x = members.x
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
