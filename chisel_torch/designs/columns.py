"""Read the columns that a design is made of, and name the rows that cannot be used."""

from collections.abc import Hashable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from chisel_torch.columns.identifiers import is_personal, rows_named, shown
from chisel_torch.columns.values import TRUTH, label
from chisel_torch.errors import InputError

#: The way on from a refusal of some rows.
LEAVE_OUT = "leave those rows out with where= (--where)"
FOR_LABELS = (
    "If those are labels, name the one that counts as 1 with outcome_level= (--outcome-level). Otherwise "
    "mend them, or declare them missing (--missing)."
)


@runtime_checkable
class _Named(Protocol):
    """A column of any library that has a name."""

    name: Any


def name_of(argument: Any) -> Hashable | None:
    """The name of the column that an argument is, or that it names."""
    if isinstance(argument, str):
        return argument
    return argument.name if isinstance(argument, _Named) and isinstance(argument.name, Hashable) else None


def refuse(column: pd.Series, bad: Any, fault: str, remedy: str) -> None:
    """Raise an error that names the rows where ``bad`` is true, if there are any."""
    if bad.any():
        rows = rows_named(column.index, bad)
        raise InputError(f"The {column.name} {fault} in {bad.sum()} row(s): {rows}. {remedy}")


def without_gaps(column: pd.Series) -> str:
    """The way on from a refusal of the rows where a column is missing."""
    name = str(column.name).partition(" ")[2].strip("'") or "COLUMN"
    return f'Fill it in, or leave those rows out with where= (--where "{name} is not missing").'


def stratum_named(strata: pd.Series, rows: np.ndarray) -> str:
    """The strata of these rows for a message; or the rows, if their labels point to people."""
    if is_personal(strata):
        return f"the {strata.name} of the rows {rows_named(strata.index, rows)}"
    return f"the {strata.name} ({shown(strata, strata[rows].unique(), 5)})"


def as_numbers(
    column: pd.Series, remedy: str = "Recode those values, or declare them missing."
) -> np.ndarray:
    """The column as float64, with yes and no as 1 and 0, and NaN where it is missing."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    spelt = column.astype(str if column.dtype.kind in "M" else object).map(
        lambda value: TRUTH.get(str(value).strip().lower(), value)
    )
    if column.dtype.kind == "m":
        raise InputError(f"The {column.name} holds durations. Give them as numbers, such as days.")
    values = pd.to_numeric(spelt, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    bad = np.isnan(values) & column.notna().to_numpy()
    if bad.any():
        found = shown(column, column[bad].astype(str).unique(), 3)
        refuse(column, bad, f"is not a number, or yes or no ({found}),", remedy)
    return values


def outcomes(column: pd.Series, may_have_gaps: bool = False) -> np.ndarray:
    """The outcome as float64, which is finite but for any gaps that it may have."""
    y = as_numbers(column, FOR_LABELS)
    remedy = (
        "Fill them in, or leave those rows out with missing_outcome='drop' (--missing-outcome drop). With a "
        "binary outcome, 'worst' counts each against the claim. If another column marks them, there is "
        "where= (--where)."
    )
    refuse(column, np.isnan(y) & (not may_have_gaps), "is missing", remedy)
    refuse(column, np.isinf(y), "is infinite", "Correct those values.")
    return y


def binary_with_gaps_filled(column: pd.Series) -> pd.Series:
    """A 0/1 outcome with 0 in each gap, until it is known which value counts against the claim."""
    y = np.nan_to_num(as_numbers(column, FOR_LABELS), posinf=2, neginf=2)
    if not np.isin(y, (0, 1)).all():
        raise InputError(
            f"missing_outcome='worst' needs an outcome of 0 and 1, and {column.name!r} has other values. "
            "Fill each gap with the worst value that it could have, or use 'drop'."
        )
    return pd.Series(y, column.index, name=column.name)


def groups(column: pd.Series) -> np.ndarray:
    """Codes from 0 for strata or clusters."""
    codes, _ = pd.factorize(column)
    refuse(column, codes < 0, "is missing", without_gaps(column))
    return codes


def one_row_of_each(codes: np.ndarray) -> np.ndarray:
    """A row for each code, at random. The first would not do, as a file may be sorted by arm."""
    shuffled = np.random.default_rng(0).permutation(len(codes))
    return shuffled[np.unique(codes[shuffled], return_index=True)[1]]


def codes_of(column: Any) -> np.ndarray:
    """A code from 0 for each distinct value, and -1 where it is missing."""
    try:
        return pd.factorize(column)[0]
    except TypeError:  # Cells that cannot be compared, such as lists, name no group.
        return np.full(len(column), -1)


def key(value: Any) -> str:
    """A label or a code as it is compared: without case or stray spaces, and with yes and no as 1 and 0."""
    text = label(value).strip().casefold()
    return label(TRUTH[text]) if text in TRUTH else text
