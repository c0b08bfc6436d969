"""Read the arguments of ``Study``: the covariates, and the columns that its design is made of."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import as_pandas, holds_vectors, with_vectors_spread
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import IMAGE, TEXT
from chisel_torch.data.batches import as_array
from chisel_torch.data.containers import as_table, is_plain_table
from chisel_torch.data.covariates import Schema, column_names, normalize, picture_columns
from chisel_torch.data.paths import opened, refuse_paths
from chisel_torch.data.selection import existing
from chisel_torch.designs.columns import outcomes
from chisel_torch.designs.context import Arguments
from chisel_torch.designs.guardrails import Limit
from chisel_torch.designs.reading import MAY_BE_CONSTANT, ROLES
from chisel_torch.errors import InputError
from chisel_torch.statistics.estimators import Estimator

#: A frame of up to this many cells takes little memory.
_CELLS_TO_COPY = 2_000_000


def read_arguments(x: Any, options: Mapping[str, Any]) -> tuple[Any, Arguments]:
    """The covariates in a usual form; and the options, with each that holds one value a row as a column."""
    indexed = (x, options["outcome"], options["treatment"])
    index = next((each.index for each in indexed if isinstance(each, pd.Series | pd.DataFrame)), None)
    names_columns = any(options[name] for name in ("text_columns", "image_columns"))
    x = opened(normalize(as_table(x) if names_columns or is_plain_table(x) else x))

    if isinstance(x, pd.DataFrame) and names_several(options["cluster"], x):
        options = {**options, "cluster": x[existing(x, options["cluster"], "cluster")]}
    roles = roles_given(options)
    propensity = options["propensity"]
    if is_by_row(propensity) or (isinstance(propensity, str) and propensity in column_names(x)):
        roles["propensity"] = "propensity"
    columns = {}
    for name, role in roles.items():
        values = options[name]
        if isinstance(values, str) and isinstance(x, pd.DataFrame):
            values = x[existing(x, [values], role)[0]]
        if name in MAY_BE_CONSTANT and isinstance(values, Real):
            values = np.full(len(x), float(values))
        columns[name] = as_column(as_one_key(values) if name == "cluster" else values, role, len(x), index)
    guardrails = [
        (limit, as_column(_by_name(x, values, "guardrail"), "guardrail", len(x), index))
        for limit, values in guardrails_of(options["guardrails"])
    ]
    adjusting = _adjusting(x, options, index)
    other_roles = [*adjusting, *(limit.name for limit, _ in guardrails)]
    if other_roles and isinstance(x, pd.DataFrame):
        x = x.loc[:, ~x.columns.isin(other_roles)]
    y = outcomes(columns["outcome"], may_have_gaps="proxy" in columns)
    return x, Arguments(y, columns, options, guardrails, adjusting)


def roles_given(options: Mapping[str, Any]) -> dict[str, str]:
    """Those of ``ROLES`` that have a column. False says that the study has none."""
    return {
        name: role
        for name, role in ROLES.items()
        if name == "outcome" or not (options[name] is None or options[name] is False)
    }


def names_several(cluster: Any, frame: pd.DataFrame) -> bool:
    """Whether it is a list of the names of columns, and not one of a value for each row."""
    return isinstance(cluster, list) and 0 < len(cluster) != len(frame)


def as_one_key(columns: Any) -> Any:
    """For a frame, one code for each distinct row, missing where any column is. Anything else stays."""
    if not isinstance(columns, pd.DataFrame) or columns.shape[1] == 1:
        return columns
    key = columns.groupby(list(columns), sort=False, observed=True).ngroup()
    return key.rename(" and ".join(map(str, columns)))


def is_by_row(propensity: Any) -> bool:
    """Whether it is a value a row. A pipeline of estimators has a length too."""
    return not isinstance(propensity, Estimator) and np.ndim(propensity) > 0


def guardrails_of(given: Any) -> list[tuple[Limit, Any]]:
    """Each guardrail's limit, with its values or else the name of its column."""
    if isinstance(given, Mapping):
        limits = [(Limit.parse(text), values) for text, values in given.items()]
        return [(limit, _named(values, limit.name)) for limit, values in limits]
    texts = [given] if isinstance(given, str) else given or ()
    return [(limit, limit.name) for limit in map(Limit.parse, texts)]


def _named(values: Any, name: Hashable) -> Any:
    return values.rename(name) if isinstance(values, pd.Series) else values


def _by_name(x: Any, values: Any, role: str) -> Any:
    if not isinstance(values, str):
        return values
    if not isinstance(x, pd.DataFrame):
        raise InputError(
            f"The {role} {values!r} is named, but the covariates have no named columns. Pass a dict that "
            "maps it to its values."
        )
    return x[existing(x, [values], role)[0]]


def _adjusting(x: Any, options: Mapping[str, Any], index: pd.Index | None) -> pd.DataFrame:
    """The covariates that only adjust: columns of ``x`` by name, or a table or an array of their own."""
    given = as_pandas(options["adjust"])
    if given is None or not len(given):
        return pd.DataFrame()
    if isinstance(given, str) or (isinstance(given, list | tuple) and isinstance(given[0], str)):
        given = {
            name: _by_name(x, name, "adjusting column")
            for name in ([given] if isinstance(given, str) else given)
        }
    elif isinstance(given, pd.Series):
        given = {"adjust" if given.name is None else given.name: given}
    elif not isinstance(given, Mapping | pd.DataFrame):
        table = as_array(given)
        given = {f"adjust {j}": values for j, values in enumerate(table.reshape(len(table), -1).T)}
    media = [
        *existing(x, options["text_columns"], "text column"),
        *existing(x, options["image_columns"], "image column"),
    ]
    if both := [name for name in given if name in media]:
        raise InputError(
            f"adjust= takes numbers, dates and categories, and {both[0]!r} holds texts or images. "
            "Make it a covariate."
        )
    columns = {name: as_column(values, "adjusting column", len(x), index) for name, values in given.items()}
    frame = pd.DataFrame({name: column.reset_index(drop=True) for name, column in columns.items()})
    return Schema.of(frame, {}).conform(frame)


def read_covariates(
    x: Any, options: Mapping[str, Any], read: Mapping[Hashable, ColumnSpec]
) -> tuple[Any, Schema]:
    """The covariates as scorers get them, and their types. Some columns were ``read`` from a file."""
    media: dict[Hashable, str] = dict.fromkeys(existing(x, options["text_columns"], "text column"), TEXT)
    media |= dict.fromkeys(existing(x, options["image_columns"], "image column") + picture_columns(x), IMAGE)
    for name, kind in media.items():
        if kind == TEXT:
            refuse_paths(x[name].tolist(), f"The values of column {name!r}")
    if not isinstance(x, pd.DataFrame):
        return x, Schema.of(x, media)
    x = with_vectors_spread(x, media)
    schema = Schema.of(x, media, read)
    x = schema.conform(Table(Table.of(x).frame))
    # A copy joins the columns into few blocks, from which rows are taken faster.
    return x.copy() if x.size <= _CELLS_TO_COPY else x, schema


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
    if holds_vectors(values):
        raise InputError(f"The {name} holds lists. It needs one value a row.")
    if len(values) != n:
        raise InputError(f"The {name} has length {len(values)}, but the covariates have {n} rows.")
    if index is not None and not values.index.equals(index):
        raise InputError(
            f"The index of the {name} differs from that of the other columns, so rows may be mismatched. "
            "Align them, or pass .to_numpy() to match by position."
        )
    return values.rename(name)
