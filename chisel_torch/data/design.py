"""Check the outcome, the arms and the propensity of a study."""

from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import as_array, labels
from chisel_torch.errors import InputError
from chisel_torch.files.values import TRUTH, label, listed


def as_column(values: Any, role: str, n: int, index: pd.Index | None) -> pd.Series:
    """One value a row, as a Series whose name says what it is, for messages."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        array = as_array(values)
        if array.ndim == 0 or array.size != len(array):
            raise InputError(f"The {role} needs one value a row, but its shape is {array.shape}.")
        values = pd.Series(array.reshape(-1), index=index if len(array) == n else None)
    name = role if values.name is None else f"{role} {values.name!r}"
    if len(values) != n:
        raise InputError(f"The {name} has length {len(values)}, but the covariates have {n} rows.")
    if index is not None and not values.index.equals(index):
        raise InputError(
            f"The index of the {name} differs from that of the other columns, so rows may be mismatched. "
            "Align them, or pass .to_numpy() to match by position."
        )
    return values.rename(name)


def _refuse(column: pd.Series, bad: Any, fault: str, remedy: str) -> None:
    if bad.any():
        rows = column.index[np.asarray(bad)]
        raise InputError(f"The {column.name} {fault} in {len(rows)} row(s): {listed(rows, 5)}. {remedy}")


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    spelt = column.astype(object).map(lambda value: TRUTH.get(str(value).strip().lower(), value))
    values = pd.to_numeric(spelt, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    bad = np.isnan(values) & column.notna().to_numpy()
    fault = f"is not a number, or yes or no ({listed(column[bad].unique(), 3)}),"
    _refuse(column, bad, fault, "Recode those values, or declare them missing.")
    return values


def outcomes(column: pd.Series) -> np.ndarray:
    """The outcome as finite float64."""
    y = _as_numbers(column)
    remedy = (
        "Fill them in, or drop those rows with missing_outcome='drop' (--missing-outcome drop). With a "
        "binary outcome, 'worst' counts each against the claim."
    )
    _refuse(column, np.isnan(y), "is missing", remedy)
    _refuse(column, np.isinf(y), "is infinite", "Correct those values.")
    return y


def binary_with_gaps_filled(column: pd.Series) -> pd.Series:
    """A 0/1 outcome with 0 in each gap, until it is known which value counts against the claim."""
    y = np.nan_to_num(_as_numbers(column), posinf=2, neginf=2)
    if not np.isin(y, (0, 1)).all():
        raise InputError(
            f"missing_outcome='worst' needs an outcome of 0 and 1, and {column.name!r} has other values. "
            "Fill each gap with the worst value that it could have, or use 'drop'."
        )
    return pd.Series(y, column.index, name=column.name)


def groups(column: pd.Series) -> np.ndarray:
    """Codes from 0 for strata or clusters."""
    codes, _ = pd.factorize(column)
    _refuse(column, codes < 0, "is missing", "Every row needs one.")
    return codes


def _arm_key(value: Any) -> str:
    key = label(value).strip().casefold()
    return label(TRUTH[key]) if key in TRUTH else key


def arms(column: pd.Series, treated: Any = None, control: Any = None) -> np.ndarray:
    """1 for treated rows, 0 for control rows, and NaN for rows of any other arm."""
    codes, names = labels(column)
    _refuse(column, codes < 0, "is missing", "Every row needs an arm: fill it in, or drop those rows.")
    keys = [_arm_key(name) for name in names]

    def named(chosen: Any) -> set[str]:
        chosen = (
            [] if chosen is None else list(chosen) if isinstance(chosen, list | tuple | set) else [chosen]
        )
        if unknown := [arm for arm in chosen if _arm_key(arm) not in keys]:
            raise InputError(f"The {column.name} has no arm {listed(unknown)}. Its arms are {listed(names)}.")
        return {_arm_key(arm) for arm in chosen}

    ones, zeros = named(treated), named(control)
    if not ones and not zeros and set(keys) <= {"0", "1"}:
        ones = set(keys) & {"1"}
    elif ones & zeros:
        raise InputError(f"The arm {listed(ones & zeros)} is given as both treated and control.")
    rest = set(keys) - ones - zeros
    if not (ones and zeros):
        if len(set(keys)) < 2 or not rest:
            raise InputError(f"The {column.name} leaves no arm to compare with: it has {listed(names)}.")
        if len(rest) > 1:
            missing = "control (--control)" if ones else "treated (--treated), and control if there are three"
            raise InputError(f"The {column.name} has the arms {listed(names)}. Say which is {missing}.")
        ones, zeros = ones or rest, zeros or rest
    return np.array([1.0 if key in ones else 0.0 if key in zeros else np.nan for key in keys])[codes]


def propensities(
    given: Any, treatment: np.ndarray, strata: np.ndarray | None, weight: np.ndarray
) -> np.ndarray:
    """Each row's chance of treatment. ``weight`` is one over the size of the row's cluster."""
    if given is None:
        raise InputError(
            "A treatment needs a propensity: its probability by design, as a number, a value per row, or "
            "'constant' for the observed share. Observational data are not covered."
        )
    if isinstance(given, str):
        if given != "constant":
            raise InputError(f"The propensity {given!r} is neither a number, a column nor 'constant'.")
        block = np.zeros(len(treatment), dtype=int) if strata is None else strata
        sizes = np.bincount(block, weight)
        shares = np.bincount(block, weight * treatment) / sizes
        if lone := int(((shares < 1e-9) | (shares > 1 - 1e-9)).sum()):
            raise InputError(
                f"In {lone} of the strata all rows are in one arm, so the propensity there is 0 or 1. Merge "
                "those strata, or drop their rows."
            )
        return shares[block]
    if isinstance(given, pd.Series):
        values = _as_numbers(given)
        _refuse(
            given,
            ~((values > 0) & (values < 1)),
            "is missing, 0, 1 or beyond",
            "It must lie between 0 and 1.",
        )
    elif 0 < given < 1:
        values = np.full(len(treatment), float(given))
    else:
        raise InputError(f"The propensity is {given}, but it must lie strictly between 0 and 1.")
    return values
