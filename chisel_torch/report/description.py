"""How rows inside a region differ from rows outside. Nothing here is certified."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import numbers
from chisel_torch.columns.values import CATEGORY, DATE, EMAIL, FEWEST_SHOWN, TEXT
from chisel_torch.data.batches import take
from chisel_torch.data.covariates import column_names, normalize
from chisel_torch.report.approximation import Approximation, approximate
from chisel_torch.report.examples import Examples, Term, depths, examples_of, telling_words, terms_of
from chisel_torch.report.members import Members, aligned
from chisel_torch.report.profiles import Profile, profiles_of, title
from chisel_torch.report.templates import CAVEAT, render
from chisel_torch.results.conditions import column_of
from chisel_torch.results.findings import Findings
from chisel_torch.results.points import PointsRule
from chisel_torch.results.rule import Steps
from chisel_torch.results.wording import has_slices
from chisel_torch.scorers.rules.unimodal import grid

_DIFFERENCES = ["covariate", "inside", "outside", "standardized_difference"]
#: The rows of a table of differences that are printed.
_PRINTED_DIFFERENCES = 10
#: The commonest labels of a column that are compared.
_LEVELS = 30
#: The most covariates that are pictured.
_PROFILES = 4
#: One whose distributions inside and outside overlap by more than this is not worth a picture.
_ALIKE = 0.88
#: A rule is sought among so many of the covariates that differ most.
_RULE_COLUMNS = 30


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
        ranking: for a rule, the share of rows that each condition admits by itself.
        profiles: how the covariates that differ most are distributed.
        approximation: for a free-form region, a ``rule`` that comes close to it, and their ``agreement``.
        arms: where arms were chosen, who gets each treated one.
        words: for texts, the words that set the inside and the outside apart, with the share that has each.
        terms: for a rule on words, topics or concepts, what each of those takes in.
        typical: the positions of some rows that lie deep in the region.
        edge: the positions of those that are only just inside.
        by: ``differences``, for the columns that were given as ``by``.
        by_profiles: ``profiles``, for the same.
        slices: where there are several, the description of each. The other attributes are the first one's.
        remark: why there is nothing to describe, if there is not.
        has_points: whether the conditions of ``ranking`` earn points, and need not all hold.
    """

    differences: pd.DataFrame
    examples: list[Examples]
    ranking: pd.DataFrame | None
    profiles: list[Profile] = field(default_factory=list)
    approximation: Approximation | None = None
    arms: list[Assigned] = field(default_factory=list)
    words: pd.DataFrame | None = None
    terms: list[Term] = field(default_factory=list)
    typical: list[int] = field(default_factory=list)
    edge: list[int] = field(default_factory=list)
    by: pd.DataFrame | None = None
    by_profiles: list[Profile] = field(default_factory=list)
    slices: list["Description"] = field(default_factory=list)
    remark: str = ""
    has_points: bool = False

    def __repr__(self) -> str:
        if self.remark:
            return self.remark
        if not self.slices:
            return "\n".join([*self._lines(), CAVEAT])
        parts = [
            "\n".join([f"Slice {k}", *Description._lines(each)]) for k, each in enumerate(self.slices, 1)
        ]
        return "\n\n".join([*parts, CAVEAT])

    def _lines(self) -> Iterator[str]:
        if near := self.approximation:
            yield f"Roughly: {near.rule}. That agrees with the region on {near.agreement:.0%} of rows."
        yield from (f"{each.share:.0%} of the population get {each.arm!r}." for each in self.arms)
        for side, name in (("inside", "More common inside"), ("outside", "More common outside")):
            if found := self.words_of(side):
                yield f"{name}: {', '.join(found)}."
        for table in (self.by, self.differences):
            if table is not None and len(table):
                yield table.head(_PRINTED_DIFFERENCES).round(2).to_string(index=False)
        for term in self.terms:
            yield f'"{term.name}" takes in {term.share:.0%} of the region.'
            if term.kind == TEXT:
                yield from (f"  {_shortened(text)}" for text in term.items[:2])
            elif term.rows:
                yield f"  Such as the rows at {', '.join(map(str, term.rows))}."
        texts = [each for each in self.examples if each.kind == TEXT]
        for each in texts:
            shown = {"Typical": [] if self.terms else each.inside, "Near the edge": each.edge}
            for name, items in (shown | {"Outside": each.outside}).items():
                yield from (f"{name}: {_shortened(text)}" for text in items[:3])
        for name, rows in (("Typical rows", self.typical), ("Rows near the edge", self.edge)):
            if rows and not (texts or self.terms):
                yield f"{name}, by position: {', '.join(map(str, rows[:6]))}."

    def words_of(self, side: str) -> list[str]:
        """The words that are more common on one ``side``, which is "inside" or "outside"."""
        if self.words is None:
            return []
        return self.words["word"][(self.words["z_score"] > 0) == (side == "inside")].tolist()

    def _repr_html_(self) -> str:
        return render("notebook", description=self)


def _shortened(text: str) -> str:
    return repr(EMAIL.sub("(an address)", text)[:100])


def describe(result: Findings, x: Any = None, by: Any = None, examples: bool = True) -> Description:
    """Describe the region, and any other slices, on ``x`` or on the study's own rows."""
    if x is not None and result.region.where and result.certified:
        x, by = _eligible(result, x, by)
    if by is not None:
        assert x is not None or result.study is not None
        by = aligned(by, normalize(x) if result.study is None or x is not None else result.study.source.x)
    if not result.certified:
        return _of_no_subgroup("No subgroup was certified, so there is nothing to describe.")
    if not (result.region.cuts or result.region.arms):
        return _of_no_subgroup("The whole population was certified, so nothing sets a subgroup apart.")
    findings = result.findings if has_slices(result) else result.findings[:1]
    each = [_description(Members.of(replace(result, findings=[one]), x), by, examples) for one in findings]
    return replace(each[0], slices=each) if has_slices(result) else each[0]


def _eligible(result: Findings, x: Any, by: Any) -> tuple[Any, Any]:
    """The rows that meet the study's ``where=``, as far as they have its columns."""
    x = normalize(x)
    meets = np.ones(len(x), dtype=bool)
    for each in (each for each in result.region.where if each.column in column_names(x)):
        meets &= each.holds(x[each.column])
    return take(x, np.flatnonzero(meets)), None if by is None else aligned(by, x)[meets]


def _of_no_subgroup(remark: str) -> Description:
    return Description(pd.DataFrame(columns=_DIFFERENCES), [], None, remark=remark)


def _description(members: Members, by: pd.DataFrame | None, examples: bool) -> Description:
    region = members.result.region
    inside = members.inside
    weight = members.weight
    profiles = profiles_of(members, inside)
    arms = []
    for arm in region.arms[1:] if members.arm is not None else ():
        given = members.arm == arm
        near = _approximation(members, given, profiles_of(members, given))
        arms.append(Assigned(arm, float(weight @ given / weight.sum()), near))
    description = Description(
        differences=_table_of_differences(members),
        examples=[],
        ranking=region.rule and region.rule.ranking(members.scored, weight),
        profiles=[each for k, each in enumerate(profiles[:_PROFILES]) if not k or each.overlap < _ALIKE],
        approximation=None if region.rule else _approximation(members, inside, profiles),
        arms=arms,
        words=telling_words(members),
        terms=list(terms_of(members, examples)),
        has_points=isinstance(region.rule, PointsRule),
    )
    if by is not None:
        others = members.seen_by(by)
        description = replace(
            description, by=_table_of_differences(others), by_profiles=profiles_of(others, inside)
        )
    if not examples:
        return description
    found = depths(members)
    return replace(
        description,
        examples=list(examples_of(members, found)),
        typical=members.rows[found.typical].tolist(),
        edge=members.rows[found.edge].tolist(),
    )


def _table_of_differences(members: Members) -> pd.DataFrame:
    return pd.DataFrame(sorted(_differences(members), key=lambda row: -abs(row[3])), columns=_DIFFERENCES)


def _differences(members: Members) -> Iterator[tuple[str, str, str, float]]:
    for name, kind, values in _measures(members):
        known = np.isfinite(values) & (members.weight > 0)
        sides = [side & known for side in (members.inside, ~members.inside)]
        if all(side.sum() >= FEWEST_SHOWN for side in sides) and (spread := values[known].std()):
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
    return found and replace(found, rule=found.rule.in_terms_of(members.specs))
