"""What is done to a study whose data contradict it, where the right analysis is plain.

Each repair returns what it changed, and the sentences that tell the verdict's reader of it.
"""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from chisel_torch.columns.values import listed
from chisel_torch.data.checks import copies_within_items
from chisel_torch.data.covariates import Schema
from chisel_torch.data.entries import Withheld
from chisel_torch.data.suspects import MOST_CATEGORIES, is_identifier
from chisel_torch.data.units import UnitFinder
from chisel_torch.data.view import CovariateView
from chisel_torch.data.where import Filter
from chisel_torch.designs.assignments.unrandomized import gaps_of_added_rows, log_ratio
from chisel_torch.designs.context import Arguments
from chisel_torch.designs.design import Design
from chisel_torch.designs.reading import read_design
from chisel_torch.designs.sampling.within_clusters import FEWEST_IN_A_STUDY, RepeatedRows
from chisel_torch.errors import DesignError
from chisel_torch.statistics.groups import likeness, mean_size, numbered

#: A search learns from the rows that it cuts if this share of rows is in clusters that no cut can split.
_SHARE_OF_TWINS = 0.5
#: It also needs so many clusters' worth, as a test takes 15.
_FEWEST_TO_CUT = 40
#: The share of observational studies in which a column of labels, or one of numbers, is adjusted for in vain.
_NEEDLESS_FOR_LABELS = 0.025
_NEEDLESS_FOR_NUMBERS = 0.002


def withhold_labels(x: Any, schema: Schema, design: Design) -> tuple[Any, Schema, list[str]]:
    """Blank each entry of the items that is the outcome or the arm, so that no score can read it."""
    copies = copies_within_items(x, schema, design)
    if not copies:
        return x, schema, []
    notes = [
        f"Each item holds the {role}, as its entry {listed(path)}. Scorers get 0 in its place."
        for path, role in copies.items()
    ]
    return Withheld(x, tuple(copies)), replace(schema, withheld=tuple(copies)), notes


def leave_out_added_rows(
    x: Any, schema: Schema, design: Design, given: Arguments
) -> tuple[Arguments, list[str]]:
    """Leave rows that were never randomized out of the population, as ``where=`` would."""
    assignment = design.assignment
    if not isinstance(x, pd.DataFrame) or assignment.treatment is None or assignment.is_observational:
        return given, []
    is_observed = isinstance(given.options["propensity"], str) and "propensity" not in given.columns
    stated = None if is_observed else assignment.propensity
    table = x[[name for name in schema.kinds if name not in schema.media]] if schema.media else x
    name = gaps_of_added_rows(table, assignment.treatment, stated, design.strata.codes)
    if name is None:
        return given, []
    counted = x[name].notna().to_numpy()
    population = replace(
        design.population,
        conditions=(*design.population.conditions, f"{name} is not missing"),
        filters=(*design.population.filters, Filter(name, schema.specs[name].naming_only(()), "!=")),
    )
    note = (
        f"The {(~counted).sum():,} rows that lack {name!r} are nearly all in one arm, and the treated share "
        "is as elsewhere only without them. They seem never to have been randomized, and count for nothing."
    )
    options = {**given.options, "population": population}
    is_one_number = stated is not None and isinstance(given.options["propensity"], Real)
    if is_one_number and log_ratio(~counted, assignment.treatment, assignment.stated_propensity(len(x))) < 0:
        options["propensity"] = "constant"
        note += " The stated propensity counts them, so the share among the others is used."
    return replace(given, options=options, counted=counted), [note]


def link_dependent_rows(
    design: Design, given: Arguments, view: CovariateView, order: np.ndarray
) -> tuple[Design, list[str]]:
    """Take the rows that depend on one another as clusters, unless the user has said what the unit is."""
    if given.options["cluster"] is not None:
        return design, []
    finder = UnitFinder(view, design, order)
    cluster = finder.clusters(repeats_are_meant=given.options["counts"] is not None)
    if cluster is None:
        return design, finder.notes
    count = int(cluster.max()) + 1
    shared = f"Rows that share {', or '.join(each.shared for each in finder.found)}"
    if count < FEWEST_IN_A_STUDY:
        raise DesignError(
            f"{shared} seem to be one cluster or one person. There are only {count} such clusters, too few "
            "to test. If the rows are independent all the same, say so with cluster=False (--no-cluster)."
        )
    columns = {**given.columns, "cluster": pd.Series(cluster, name="cluster")}
    design = read_design(replace(given, columns=columns, options={**given.options, "within_clusters": True}))
    if finder.share_of_twins() >= _SHARE_OF_TWINS and len(cluster) / mean_size(cluster) >= _FEWEST_TO_CUT:
        design = replace(design, units=RepeatedRows(len(cluster), cluster))
    note = (
        f"{shared} may depend on one another, so the {len(cluster):,} rows count as {count:,} clusters."
        f"{_in_both_arms(cluster, design)} To choose otherwise, give cluster= (--cluster or --no-cluster)."
    )
    return design, [*finder.notes, note]


def _in_both_arms(cluster: np.ndarray, design: Design) -> str:
    if design.assignment.treatment is None:
        return ""
    treated = np.bincount(cluster, design.assignment.treatment)
    both = int(((treated > 0) & (treated < np.bincount(cluster))).sum())
    return f" Of those, {both:,} have rows in both arms." if both else ""


def adjust_for_groups(design: Design, view: CovariateView) -> tuple[Design, list[str]]:
    """In observational data, adjust for each column of many values, such as wards, that the arm follows.

    A model has no room for each such value, and one that is left out as an identifier has no place at all.
    """
    assignment: Any = design.assignment
    if not assignment.is_observational:
        return design, []
    names = [*view.kinds, *(name for name, column in view.unused.items() if is_identifier(column))]
    groups: dict[Hashable, np.ndarray] = {}
    for name in names:
        codes = numbered(view.column(name), ordered=True)
        if (
            codes.max() < MOST_CATEGORIES
            or mean_size(codes) < 2
            or _is_arm_constant(codes, design, view, name)
        ):
            continue
        is_of_numbers = name in view.kinds and not view.is_of_labels(name)
        needless = _NEEDLESS_FOR_NUMBERS / len(names) if is_of_numbers else _NEEDLESS_FOR_LABELS
        if likeness(codes, assignment.treatment) > -ndtri(needless):
            groups[name] = codes
    notes = [
        f"The treatment follows {name!r}, which has many values. The models adjust for each one's treated "
        "share."
        for name in groups
    ]
    return replace(design, assignment=replace(assignment, groups=groups)), notes


def _is_arm_constant(codes: np.ndarray, design: Design, view: CovariateView, name: Hashable) -> bool:
    """Whether the column only names the subjects or clusters that each got one arm."""
    share = np.bincount(codes, design.assignment.treatment) / np.bincount(codes)
    return name not in view.kinds and bool(np.isin(share, (0, 1)).mean() > 0.9)
