"""Read the arguments of ``Study.from_frame``: pick a table's rows, and the column of each role."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.arguments import as_column, as_one_key, is_by_row, roles_given
from chisel_torch.data.containers import as_table
from chisel_torch.data.covariates import normalize, picture_columns
from chisel_torch.data.levels import read_outcome
from chisel_torch.data.selection import default_covariates, existing, kept_rows, spelt_as
from chisel_torch.data.where import Where, restrict
from chisel_torch.designs.assignments.arms import Arms
from chisel_torch.designs.columns import binary_with_gaps_filled
from chisel_torch.designs.guardrails import Limit
from chisel_torch.designs.reading import NAMED_PROPENSITIES
from chisel_torch.designs.sampling.population import Population, unequal_loss
from chisel_torch.errors import InputError, warn
from chisel_torch.files.earlier import as_fractions
from chisel_torch.files.written import Written, recall, resolve

#: The arguments whose columns were measured at or after treatment, and so can never be covariates.
_NEVER_COVARIATES = ("outcome", "treatment", "event")


@dataclass(frozen=True)
class Selected:
    """A table, taken apart into the arguments of ``Study``.

    Attributes:
        unused: the columns that have no role.
        level: the label of the outcome that counts as 1, if it has labels.
        written: how the file has each column's values.
        notes: what was left out on the way.
    """

    x: pd.DataFrame
    options: dict[str, Any]
    unused: pd.DataFrame
    level: str | None
    written: dict[Hashable, list[Written]]
    notes: list[str]


def select(frame: Any, options: Mapping[str, Any]) -> Selected:
    """Apply the options that name columns and rows of the table."""
    frame = normalize(as_table(frame))
    if not isinstance(frame, pd.DataFrame):
        raise InputError("from_frame takes a table with named columns. For arrays, use Study(x, y).")
    if not len(frame):
        raise InputError("The table has column names but no rows. It needs a row for each subject.")
    written = recall(frame)
    options = _in_the_tables_terms(options, written)

    texts = [options["where"]] if isinstance(options["where"], str) else options["where"]
    guardrails = _guardrail_columns(frame, options["guardrails"])
    if _hashable(options["treatment"]) in guardrails.values():
        raise InputError(
            f"Column {options['treatment']!r} is the treatment. A guardrail names another outcome."
        )
    adjusting = existing(frame, options["adjust"] or (), "adjusting column")
    event = None if options["event"] is False else options["event"]
    measured = (options["outcome"], event, *guardrails.values())
    if late := [name for name in adjusting if name in (*measured, options["treatment"])]:
        raise InputError(
            f"Column {late[0]!r} was not measured before treatment, so it cannot adjust. Leave it out."
        )
    restriction = restrict(frame, [Where.parse(text, frame, measured) for text in texts])
    notes = [*restriction.notes, *frame.attrs.get("notes", ())]
    columns = {name: column[restriction.rows] for name, column in _role_columns(frame, options).items()}
    percent = frame.attrs.get("percent", {})
    if "propensity" in columns and columns["propensity"].name in percent:
        columns["propensity"] = as_fractions(columns["propensity"])
    for name in measured:
        if percent.get(name) == "format":
            notes.append(
                f"Column {name!r} is in percent, and 12% is read as 12. Give any cutoff on that scale."
            )
            warn(notes[-1])
    frame = frame[restriction.rows] if texts else frame.copy(deep=False)
    frame.attrs = {}

    used = [column.name for name, column in columns.items() if name != "strata"]
    later = existing(frame, options["after_treatment"], "column of after_treatment=")
    used += [*guardrails.values(), *adjusting, *later]
    covariates, left_out = _covariate_names(frame, used, options)
    if both := [name for name in covariates if name in (*guardrails.values(), *adjusting)]:
        raise InputError(
            f"Column {both[0]!r} is a guardrail or only adjusts, so it is no covariate. Leave it out of them."
        )
    if both := [name for name in (*covariates, *adjusting) if name in later]:
        raise InputError(
            f"Column {both[0]!r} was measured after treatment, so it is no covariate. Leave it out."
        )
    if "event" in columns and options["outcome_level"] is not None:
        raise InputError("With event=, the outcome is a time. The event's label goes in event_level=.")
    outcome = read_outcome(columns["outcome"], written.get(options["outcome"], ()), options["outcome_level"])
    columns["outcome"] = outcome.column
    for note in outcome.notes:
        warn(note)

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
        compared = arms.code >= 0
        of_compared = {name: column[compared] for name, column in columns.items()}
        doubt = unequal_loss(dropped[compared], arms.code[compared], of_compared)
    options["population"] = Population(
        tuple(restriction.conditions), bool(dropped.any()), doubt, tuple(restriction.filters)
    )
    options["guardrails"] = {text: frame.loc[kept.rows, name] for text, name in guardrails.items()}
    options["adjust"] = frame.loc[kept.rows, adjusting] if adjusting else ()
    by_row = {name: column[kept.rows] for name, column in columns.items()}
    if isinstance(options["cluster"], list):
        by_row["cluster"] = frame.loc[kept.rows, options["cluster"]]
    return Selected(
        x=frame.loc[kept.rows, covariates],
        options=options | by_row,
        unused=frame.loc[kept.rows, ~frame.columns.isin([*used, *covariates])],
        level=outcome.level,
        written=written,
        notes=[*notes, *left_out, *outcome.notes, *kept.notes],
    )


def _guardrail_columns(frame: pd.DataFrame, given: Any) -> dict[str, Hashable]:
    """By each guardrail's text, the name of its column."""
    texts = [given] if isinstance(given, str) else list(given or ())
    names = spelt_as([Limit.parse(text).name for text in texts], frame.columns)
    return dict(zip(texts, existing(frame, names, "guardrail"), strict=True))


def _in_the_tables_terms(
    options: Mapping[str, Any], written: Mapping[Hashable, Sequence[Written]]
) -> dict[str, Any]:
    """The options, with arms and the event named as the table has them. In a file, each has a code too."""
    arms = written.get(_hashable(options["treatment"]), ())
    treated = resolve(options["treated"], arms)
    control = resolve(options["control"], arms)
    codes = {code for each in arms if each.value is not None for code in each.codes}
    zero_is_control = 0 in codes and (options["choose_arm"] or codes == {0, 1})
    if (
        treated is None
        and control is None
        and zero_is_control
        and any(type(each.value) is str for each in arms)
    ):
        control = resolve(0, arms)
    propensity = options["propensity"]
    if isinstance(propensity, Mapping):
        propensity = {resolve(arm, arms): chance for arm, chance in propensity.items()}
    level = resolve(options["event_level"], written.get(_hashable(options["event"]), ()))
    cluster = options["cluster"]
    if isinstance(cluster, list) and len(cluster) <= 1:
        cluster = cluster[0] if cluster else None
    arms_named = {"treated": treated, "control": control, "propensity": propensity}
    return {**options, **arms_named, "event_level": level, "cluster": cluster}


def _hashable(name: Any) -> Hashable:
    """Values in the place of a column's name are refused later, with a clearer message."""
    return name if isinstance(name, Hashable) else None


def _role_columns(frame: pd.DataFrame, options: Mapping[str, Any]) -> dict[str, pd.Series]:
    """The column of each role that is named, and of a propensity that is a column or a value a row."""
    roles = roles_given(options)
    propensity = options["propensity"]
    if isinstance(propensity, str) and propensity not in NAMED_PROPENSITIES:
        roles["propensity"] = "propensity"
    columns = {
        name: as_one_key(frame[existing(frame, options[name], role)])
        if name == "cluster" and isinstance(options[name], list)
        else frame[existing(frame, [options[name]], role)[0]]
        for name, role in roles.items()
    }
    for name, column in columns.items():
        as_column(column, roles[name], len(frame), None)  # It refuses what is not one value a row.
        column.attrs = {}
    if is_by_row(propensity):
        columns["propensity"] = as_column(propensity, "propensity", len(frame), frame.index).rename(None)
    return columns


def _covariate_names(
    frame: pd.DataFrame, used: list[Hashable], options: Mapping[str, Any]
) -> tuple[list[Hashable], list[str]]:
    """The covariates, and a note on each column that was left out of them unasked."""
    media = existing(frame, options["text_columns"], "text column")
    media += existing(frame, options["image_columns"], "image column")
    covariates = options["covariates"]
    notes: list[str] = []
    if covariates is None:
        candidates = frame[[name for name in frame if name not in used]]
        covariates, notes = default_covariates(candidates, options["strata"], media + picture_columns(frame))
    names = list(dict.fromkeys(existing(frame, covariates, "covariate") + media))
    for role in _NEVER_COVARIATES:
        if role in roles_given(options) and options[role] in names:
            raise InputError(f"The {role} {options[role]!r} is among the covariates. Leave it out of them.")
    return names, notes
