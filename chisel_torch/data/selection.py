"""Which of a table's columns and rows a study uses."""

from collections.abc import Hashable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.columns.values import listed, spelt_as
from chisel_torch.data import suspects
from chisel_torch.data.covariates import column_names
from chisel_torch.designs.assignments.arms import Arms
from chisel_torch.designs.columns import FOR_LABELS, as_numbers
from chisel_torch.designs.sampling.blocks import SMALL
from chisel_torch.errors import InputError, refuse_all, warn


class Kept(NamedTuple):
    """Per row, whether it is kept and whether its outcome is missing; and notes on both."""

    rows: np.ndarray
    missing: np.ndarray
    notes: list[str]


def kept_rows(given: Mapping[str, pd.Series], arms: Arms | None, missing_outcome: str) -> Kept:
    """The rows of the arms that are compared, less those that are dropped for a missing outcome."""
    if missing_outcome not in ("refuse", "drop", "worst"):
        raise InputError(f"missing_outcome is 'refuse', 'drop' or 'worst', not {missing_outcome!r}.")
    if "proxy" in given and missing_outcome != "refuse":
        raise InputError("With a proxy, a row needs no true outcome. Leave missing_outcome out.")
    keep = np.ones(len(given["outcome"]), dtype=bool) if arms is None else arms.code >= 0
    notes = [f"{(~keep).sum():,} rows of other arms were left out."] if not keep.all() else []
    missing = keep & np.any([given[role].isna() for role in ("outcome", "event") if role in given], axis=0)
    if missing_outcome == "refuse" or not missing.any():
        return Kept(keep, missing, notes)
    count = f"{missing.sum():,} rows with a missing outcome"
    by_arm = ""
    if arms is not None:
        by_arm = f" ({(arms.code[missing] > 0).sum()} treated, {(arms.code[missing] == 0).sum()} control)"
    if missing_outcome == "worst":
        if "event" in given:
            raise InputError(
                "missing_outcome='worst' is for an outcome of 0 and 1. Censor a row at the last time that it "
                "was seen, or use 'drop'."
            )
        return Kept(keep, missing, [*notes, f"{count}{by_arm} each count against the claim."])
    notes.append(
        f"{count} were dropped{by_arm}. The guarantee now assumes that treatment does not change which "
        "outcomes are missing."
    )
    warn(notes[-1])
    return Kept(keep & ~missing, missing, notes)


def default_covariates(
    columns: pd.DataFrame, strata: Hashable | None, media: Sequence[Hashable]
) -> tuple[list[Hashable], list[str]]:
    """The columns that describe their rows, and a note on those that only name them."""
    named = suspects.identifiers_among(columns, [name for name in columns if name not in media])
    remedy = (
        "Declare free text with text_columns= (--text-column), or name a true covariate in covariates= "
        "(--covariates)."
    )
    notes = [f"Column {name!r} looks like an identifier, and is left out. {remedy}" for name in named]
    ragged = [
        name for name in columns if name not in media and suspects.has_lists_of_many_lengths(columns[name])
    ]
    notes += [f"Column {name!r} holds lists of several lengths, and is left out." for name in ragged]
    named += ragged
    if named and len(named) == columns.shape[1]:
        raise InputError(f"No covariate is left. {notes[0]}")
    for note in notes:
        warn(note)
    # A small block is too small to learn anything of.
    if (
        strata in columns
        and columns[strata].value_counts().max() <= SMALL
        and len(named) + 1 < columns.shape[1]
    ):
        named.append(strata)
    return [name for name in columns if name not in named], notes


def without_near_copies(
    frame: pd.DataFrame, covariates: list[Hashable], given: Mapping[str, pd.Series]
) -> tuple[list[Hashable], list[str]]:
    """The covariates but for any second measurement of the outcome, and a note on each of those."""
    grades = list(filter(suspects.names_a_grade, covariates))
    if not grades:
        return covariates, []
    outcome = as_numbers(given["outcome"].rename("outcome"), FOR_LABELS)
    if "denominator" in given:
        denominator = as_numbers(given["denominator"].rename("denominator"))
        outcome = outcome / np.where(denominator > 0, denominator, np.nan)
    copies = suspects.near_copies(frame[grades], outcome)
    notes = list(copies.values())
    if copies and len(copies) == len(covariates):
        raise InputError(f"No covariate is left. {notes[0]}")
    for note in notes:
        warn(note)
    return [name for name in covariates if name not in copies], notes


def existing(frame: Any, names: Sequence[Hashable], role: str) -> list[Hashable]:
    """The names as the table spells them. One that is no column is refused, with the nearest that is."""
    columns = column_names(frame)
    wanted = spelt_as([names] if isinstance(names, str) else names, columns)
    faults = []
    for name in wanted:
        if not isinstance(name, Hashable):
            raise InputError(f"The {role} is given by the name of its column, not by its values.")
        if name not in columns:
            close = get_close_matches(str(name), [str(column) for column in columns], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(columns, 20)}."
            faults.append(f"The {role} {name!r} is not a column of the table. {hint}")
    refuse_all(faults)
    return wanted
