"""Read the arguments of ``Study.from_frame``: pick a table's rows, and the column of each role."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import holds_vectors
from chisel_torch.columns.records import as_fractions
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import CATEGORY, IMAGE, NUMBER, TEXT
from chisel_torch.data.arguments import as_column, as_one_key, is_by_row, roles_given
from chisel_torch.data.counts import repeated_rows
from chisel_torch.data.covariates import picture_columns, table_of
from chisel_torch.data.levels import read_outcome
from chisel_torch.data.selection import default_covariates, existing, kept_rows, without_near_copies
from chisel_torch.data.where import Where, restrict
from chisel_torch.designs.assignments.arms import Arms
from chisel_torch.designs.columns import binary_with_gaps_filled
from chisel_torch.designs.guardrails import Limit
from chisel_torch.designs.reading import MAY_BE_CONSTANT, NAMED_PROPENSITIES, ROLES
from chisel_torch.designs.sampling.population import Population, unequal_loss
from chisel_torch.errors import InputError, refuse_all, warn

#: The arguments whose columns were measured at or after treatment, and so can never be covariates.
_NEVER_COVARIATES = ("outcome", "treatment", "event", "proxy", "counts")
#: For each argument that lists columns, what a message calls one of them.
_LISTS = {
    "exclude": "excluded column",
    "categorical": "categorical column",
    "adjust": "adjusting column",
    "after_treatment": "column of after_treatment=",
    "text_columns": "text column",
    "image_columns": "image column",
}
_UNREAD = ColumnSpec(NUMBER)


@dataclass(frozen=True)
class Selected:
    """A table, taken apart into the arguments of ``Study``.

    Attributes:
        unused: the columns that have no role.
        level: the label of the outcome that counts as 1, if it has labels.
        specs: the records of the columns that were read from a file.
        notes: what was left out on the way.
    """

    x: pd.DataFrame
    options: dict[str, Any]
    unused: pd.DataFrame
    level: str | None
    specs: Mapping[Hashable, ColumnSpec]
    notes: list[str]


def select(frame: Any, options: Mapping[str, Any]) -> Selected:
    """Apply the options that name columns and rows of the table."""
    table = table_of(frame)
    if table is None:
        raise InputError("from_frame takes a table with named columns. For arrays, use Study(x, y).")
    if not len(table):
        raise InputError("The table has column names but no rows. It needs a row for each subject.")
    options = _with_names_as_in(table.frame, options)
    guardrails = _guardrail_columns(table.frame, options["guardrails"])
    measured = (
        options["outcome"],
        None if options["event"] is False else options["event"],
        options["proxy"],
        *guardrails.values(),
    )
    _refuse_two_roles(options, list(guardrails.values()), measured)

    # Rows are left out before the other columns are read, as what they hold is then no matter.
    texts = [options["where"]] if isinstance(options["where"], str) else options["where"]
    restriction = restrict(table, [Where.parse(text, table.frame, measured) for text in texts])
    propensity = options["propensity"]
    if is_by_row(propensity):
        propensity = as_column(propensity, "propensity", len(table), table.frame.index)[restriction.rows]
    table = table.rows(restriction.rows) if texts else table
    roles = _role_names(options)
    used = [name for role, name in roles.items() if role != "strata" and not isinstance(name, list)]
    used += [*guardrails.values(), *options["adjust"], *options["after_treatment"]]
    candidates = options["covariates"]
    if candidates is None:
        candidates = [name for name in table.frame if name not in used]
    candidates = [name for name in candidates if name not in options["exclude"]]
    table = _read(table, options, roles, [*candidates, *guardrails.values()])
    frame = table.frame
    specs = table.specs
    options = _in_the_tables_terms(options, specs)

    notes = [*restriction.notes, *table.notes]
    columns = _role_columns(frame, roles)
    if is_by_row(propensity):
        columns["propensity"] = propensity.rename(None)
    elif "propensity" in columns and specs.get(roles["propensity"], _UNREAD).percent:
        columns["propensity"] = as_fractions(columns["propensity"])
    for name in measured:
        if specs.get(name, _UNREAD).percent == "format":
            notes.append(
                f"Column {name!r} is in percent, and 12% is read as 12. Give any cutoff on that scale."
            )
            warn(notes[-1])
    covariates, left_out = _covariate_names(frame, candidates, options)
    if "event" in columns and options["outcome_level"] is not None:
        raise InputError("With event=, the outcome is a time. The event's label goes in event_level=.")
    outcome = read_outcome(
        columns["outcome"], specs.get(options["outcome"], _UNREAD), options["outcome_level"]
    )
    columns["outcome"] = outcome.column
    for note in outcome.notes:
        warn(note)

    if options["covariates"] is None and "treatment" not in columns:
        covariates, copies = without_near_copies(frame, covariates, columns)
        left_out += copies

    arms = None
    if "treatment" in columns:
        arms = Arms.of(columns["treatment"].rename(f"treatment {options['treatment']!r}"), options)
    kept = kept_rows(columns, arms, options["missing_outcome"])
    if options["missing_outcome"] == "worst" and kept.missing.any():
        columns["outcome"] = binary_with_gaps_filled(columns["outcome"].where(kept.rows))
        options["imputed_rows"] = np.flatnonzero(kept.missing[kept.rows])
    dropped = kept.missing & ~kept.rows
    doubt = None
    if arms is not None and dropped.any():
        compared = np.flatnonzero(arms.code >= 0)
        if "counts" in columns:
            compared = compared[repeated_rows(columns["counts"].iloc[compared], len(columns))]
        of_compared = {name: column.iloc[compared] for name, column in columns.items()}
        doubt = unequal_loss(dropped[compared], arms.code[compared], of_compared)
    options["population"] = Population(
        tuple(restriction.conditions), bool(dropped.any()), doubt, tuple(restriction.filters)
    )
    options["guardrails"] = {text: frame.loc[kept.rows, name] for text, name in guardrails.items()}
    options["adjust"] = frame.loc[kept.rows, options["adjust"]] if options["adjust"] else ()
    by_row = {name: column[kept.rows] for name, column in columns.items()}
    if isinstance(options["cluster"], list):
        by_row["cluster"] = frame.loc[kept.rows, options["cluster"]]
    return Selected(
        x=frame.loc[kept.rows, covariates],
        options=options | by_row,
        unused=frame.loc[kept.rows, ~frame.columns.isin([*used, *covariates])],
        level=outcome.level,
        specs=specs,
        notes=[*notes, *left_out, *outcome.notes, *kept.notes],
    )


def _guardrail_columns(frame: pd.DataFrame, given: Any) -> dict[str, Hashable]:
    """By each guardrail's text, the name of its column."""
    texts = [given] if isinstance(given, str) else list(given or ())
    names = [Limit.parse(text).name for text in texts]
    return dict(zip(texts, existing(frame, names, "guardrail"), strict=True))


def _role_names(options: Mapping[str, Any]) -> dict[str, Any]:
    """By role, the name of its column; or for clusters, perhaps a list of several."""
    roles = {name: options[name] for name in roles_given(options)}
    roles = {
        role: name
        for role, name in roles.items()
        if not (role in MAY_BE_CONSTANT and isinstance(name, float))
    }
    propensity = options["propensity"]
    is_a_column = isinstance(propensity, str) and propensity not in NAMED_PROPENSITIES
    return roles | ({"propensity": propensity} if is_a_column else {})


def _with_names_as_in(frame: pd.DataFrame, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with each column's name as the table spells it. One that it lacks is refused."""
    named = dict(options)
    if isinstance(named["cluster"], list) and len(named["cluster"]) <= 1:
        named["cluster"] = next(iter(named["cluster"]), None)
    for role in MAY_BE_CONSTANT:
        if named[role] is not None and isinstance(named[role], Hashable) and named[role] not in frame:
            with suppress(TypeError, ValueError):
                named[role] = float(named[role])
    for role, name in _role_names(named).items():
        are_several = role == "cluster" and isinstance(name, list)
        found = existing(frame, name if are_several else [name], ROLES.get(role, role))
        named[role] = found if are_several else found[0]
    if options["covariates"] is not None:
        named["covariates"] = existing(frame, options["covariates"], "covariate")
    return named | {
        key: existing(frame, () if options[key] is None else options[key], role)
        for key, role in _LISTS.items()
    }


def _refuse_two_roles(
    options: Mapping[str, Any], guardrails: list[Hashable], measured: Sequence[Hashable]
) -> None:
    """Refuse a column that has two roles which cannot go together."""
    treatment = options["treatment"]
    named = [name for name in options["covariates"] or () if name not in options["exclude"]]
    named += [*options["text_columns"], *options["image_columns"]]
    if treatment in guardrails:
        raise InputError(f"Column {treatment!r} is the treatment. A guardrail names another outcome.")
    if late := [name for name in options["adjust"] if name in (*measured, treatment)]:
        raise InputError(
            f"Column {late[0]!r} was not measured before treatment, so it cannot adjust. Leave it out."
        )
    if both := [name for name in named if name in (*guardrails, *options["adjust"])]:
        raise InputError(
            f"Column {both[0]!r} is a guardrail or only adjusts, so it is no covariate. Leave it out of them."
        )
    if both := [name for name in (*named, *options["adjust"]) if name in options["after_treatment"]]:
        raise InputError(
            f"Column {both[0]!r} was measured after treatment, so it is no covariate. Leave it out."
        )
    for role in _NEVER_COVARIATES:
        if role in roles_given(options) and options[role] in named:
            raise InputError(f"The {role} {options[role]!r} is among the covariates. Leave it out of them.")


def _read(
    table: Table, options: Mapping[str, Any], roles: Mapping[str, Any], others: list[Hashable]
) -> Table:
    """The table, with the columns that have a role and these ``others`` read, and categories declared so.

    A column with no role keeps its cells. It can still show undeclared clusters or an event flag.
    """
    by_role = {role: name if isinstance(name, list) else [name] for role, name in roles.items()}
    groupings = [
        name for name in (*by_role.get("cluster", ()), *by_role.get("strata", ())) if name not in others
    ]
    kinds = dict.fromkeys([*options["categorical"], *(groupings if table.source else ())], CATEGORY)
    media = dict.fromkeys(options["text_columns"], TEXT) | dict.fromkeys(options["image_columns"], IMAGE)
    if table.source and roles["outcome"] in table.source.value_labels and options["outcome_level"] is None:
        kinds[roles["outcome"]] = NUMBER  # Codes may share a label, so a scale is read by its codes.
    names = [*(name for each in by_role.values() for name in each), *others, *options["adjust"], *media]
    table = table.read(dict.fromkeys(names), kinds | media, strays="refuse")
    categories = [name for name, kind in (kinds | media).items() if kind == CATEGORY and name in names]
    refuse_all(
        f"Column {name!r} holds lists, so it is no column of categories."
        for name in categories
        if holds_vectors(table.frame[name])
    )
    return (
        replace(table, frame=table.frame.astype(dict.fromkeys(categories, "category")))
        if categories
        else table
    )


def _in_the_tables_terms(options: Mapping[str, Any], specs: Mapping[Hashable, ColumnSpec]) -> dict[str, Any]:
    """The options, with arms and the event named as the table has them. In a file, each has a code too."""
    arms = specs.get(options["treatment"], _UNREAD)
    treated = arms.meant_by(options["treated"])
    control = arms.meant_by(options["control"])
    codes = {code for each in arms.present for code in each.codes}
    zero_is_control = 0 in codes and (options["choose_arm"] or codes == {0, 1})
    if treated is None and control is None and zero_is_control and arms.kind == CATEGORY:
        control = arms.meant_by(0)
    propensity = options["propensity"]
    if isinstance(propensity, Mapping):
        propensity = {arms.meant_by(arm): chance for arm, chance in propensity.items()}
    level = specs.get(options["event"], _UNREAD).meant_by(options["event_level"])
    return {**options, "treated": treated, "control": control, "propensity": propensity, "event_level": level}


def _role_columns(frame: pd.DataFrame, roles: Mapping[str, Any]) -> dict[str, pd.Series]:
    columns = {role: as_one_key(frame[name]) for role, name in roles.items()}
    for role, column in columns.items():
        as_column(column, ROLES.get(role, role), len(frame), None)  # It refuses what is not one value a row.
    return columns


def _covariate_names(
    frame: pd.DataFrame, candidates: list[Hashable], options: Mapping[str, Any]
) -> tuple[list[Hashable], list[str]]:
    """The covariates, and a note on each column that was left out of them unasked."""
    media = [*options["text_columns"], *options["image_columns"]]
    notes: list[str] = []
    if options["covariates"] is None:
        candidates, notes = default_covariates(
            frame[candidates], options["strata"], media + picture_columns(frame)
        )
    return list(dict.fromkeys(candidates + media)), notes
