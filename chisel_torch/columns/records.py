"""The records of a study's columns, and new values in the terms of those records."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from chisel_torch.columns import labels
from chisel_torch.columns.dates import zone_of
from chisel_torch.columns.frames import kind_of, numbers
from chisel_torch.columns.numbers import DAY
from chisel_torch.columns.spec import PERCENT_FORMS, ColumnSpec
from chisel_torch.columns.values import CATEGORY, DATE, NUMBER, shifted
from chisel_torch.errors import InputError, warn

_PLAIN = ColumnSpec(NUMBER)
_FRACTIONS = ColumnSpec(NUMBER, fractions=PERCENT_FORMS)
#: Enough rows to see whether a column's numbers all lie between -1 and 1.
_HEAD_ROWS = 1000
#: So many distinct percentages, none of them above 1, are no coincidence.
_FEWEST_FRACTIONS = 10


def describe(
    frame: pd.DataFrame, read: Mapping[Hashable, ColumnSpec], media: Mapping[Hashable, str]
) -> dict[Hashable, ColumnSpec]:
    """The record of each column of a study.

    Args:
        read: the records of those that were read from a file.
        media: the kind of each column of texts or images.
    """
    is_plain = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], dtype=bool)
    head = frame.iloc[:_HEAD_ROWS, is_plain]
    small = set(head.columns[~(np.abs(head.to_numpy(float, na_value=np.nan)) > 1).any(axis=0)])
    specs = {}
    for name, plain in zip(frame.columns, is_plain, strict=True):
        if name in media:
            specs[name] = ColumnSpec(media[name])
        elif plain and name not in read:
            specs[name] = _FRACTIONS if name in small else _PLAIN
        else:
            specs[name] = _described(frame[name], read.get(name), name in small)
    return specs


def _described(column: pd.Series, read: ColumnSpec | None, is_small: bool) -> ColumnSpec:
    kind = kind_of(column)
    if kind == CATEGORY:
        return labels.described(column, read or ColumnSpec(kind))
    spec = read if read and read.kind == kind else ColumnSpec(kind)
    if kind == DATE:
        return replace(spec, zone=zone_of(_as_moments(column)), levels=())
    is_duration = column.dtype.kind == "m"
    # The user may have changed the column since it was read, so that a missing code is now a true value.
    has_codes = spec.missing_numbers and np.isin(numbers(column), spec.missing_numbers).any()
    is_boolean = pd.api.types.infer_dtype(column) == "boolean"
    return replace(
        spec,
        missing=() if has_codes else spec.missing,
        unit=DAY if is_duration else spec.unit,
        fractions=PERCENT_FORMS if is_small else (),
        is_duration=is_duration,
        is_boolean=is_boolean or (spec.is_boolean and bool(column.dropna().isin([0, 1]).all())),
    )


def _as_moments(column: pd.Series) -> pd.Series:
    """Python's dates and times as those of pandas. Several zones become UTC."""
    if column.dtype.kind == "M":
        return column
    zones = {cell.tzinfo for cell in map(pd.Timestamp, column.dropna().iloc[:_HEAD_ROWS])}
    return pd.to_datetime(column, format="ISO8601", utc=len(zones) > 1)


def dates_as_recorded(column: pd.Series, spec: ColumnSpec) -> pd.Series:
    """New dates in the time zone of a study's record."""
    column = _as_moments(column)
    zone = zone_of(column)
    if zone == spec.zone or column.isna().all():
        return column
    if spec.zone is None:
        warn(f"This run has no time zone for column {column.name!r}, so its times are compared in UTC.")
        return column
    if zone is not None:
        return column.dt.tz_convert(spec.zone)
    warn(f"The times in column {column.name!r} have no zone, and are taken in the study's, {spec.zone}.")
    return column.dt.tz_localize(spec.zone, np.ones(len(column), dtype=bool), nonexistent="shift_forward")


def numbers_as_recorded(column: pd.Series, spec: ColumnSpec, read: ColumnSpec) -> pd.Series:
    """New numbers, which were ``read`` with their own record, on the scale of a study's."""
    name = column.name
    unit = DAY if column.dtype.kind == "m" else read.unit
    if unit and spec.unit and unit != spec.unit:
        raise InputError(
            f"Column {name!r} is in {unit!r} here, and in {spec.unit!r} in the study. Convert it."
        )
    if column.dtype.kind == "m":
        return column
    if column.dtype.kind not in "biuf":
        column = pd.to_numeric(column.astype(object)).astype("Float64").astype(float)
    if spec.is_duration:
        if unit is None and column.notna().any():
            raise InputError(
                f"Column {name!r} held durations in the study, and here it has numbers with no unit. Give "
                'durations, or write them as in "3 days" or "0 days 04:30:00".'
            )
        return pd.to_timedelta(column, unit="D")
    if spec.missing_numbers and not spec.is_yes_or_no:
        column = column.mask(column.isin(spec.missing_numbers))
    if spec.is_yes_or_no and not column.dropna().isin([0, 1]).all():
        raise InputError(
            f"Column {name!r} was a yes or a no in the study, but here it has codes other than 1 and 0. Read "
            "the file with read_table, which goes by its labels."
        )
    if read.percent in spec.fractions and not spec.percent:
        return as_fractions(column)
    is_in_points = spec.percent and not spec.fractions
    if (
        is_in_points
        and not read.percent
        and column.abs().max() <= 1
        and column.nunique() >= _FEWEST_FRACTIONS
    ):
        raise InputError(
            f"Column {name!r} was in percent in the study, where 12% is 12, and here no value is above 1. "
            "Multiply it by 100, or read the file with read_table."
        )
    return column


def as_fractions(percents: pd.Series) -> pd.Series:
    """12 as 0.12."""
    return percents.map(lambda value: shifted(value, -2), na_action="ignore").astype(float)
