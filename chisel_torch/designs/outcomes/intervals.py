"""Recognize follow-up that is split into several (start, stop] rows for each subject."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from chisel_torch.designs.context import Context

#: So many rows must continue an earlier one, which chance does not give.
_FEWEST_CONTINUED = 10
#: The share of starts that must match a stop. It allows for gaps and for rows that were left out.
_MATCHED = 0.8
#: A first look at so many rows rules out most columns.
_FIRST_ROWS = 200
#: The share of sound studies of clusters that may be refused.
_FALSE_ALARMS = 1e-5
_REMEDY = (
    "Each row would be taken for a follow-up from time 0. One row is needed for each patient: keep the last "
    "stop and event, with the covariates of the first row."
)


def split_follow_up(time: np.ndarray, event: np.ndarray, context: Context) -> Iterator[str]:
    """The reason, if rows seem to be intervals: by a column of their starts, or else by their clusters."""
    for frame in context.covariates.frames:
        for name, column in frame.items():
            if _precedes(column.iloc[:_FIRST_ROWS], time) and _continues(_numbers(column), time, event):
                yield f"The rows seem to be (start, stop] intervals, which start at {name!r}. {_REMEDY}"
                return
    if context.cluster is not None and _only_last_rows_end(context.cluster, time, event):
        yield f"Only a cluster's last row ever has the event, so the rows seem to be intervals. {_REMEDY}"


def _numbers(column: pd.Series) -> np.ndarray:
    """A column with no role may still be the text of a file."""
    if column.dtype.kind not in "iuf":
        column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    return column.to_numpy(float, na_value=np.nan)


def _precedes(column: pd.Series, time: np.ndarray) -> bool:
    start = _numbers(column)
    return bool(((start >= 0) & (start <= time[: len(start)])).all())


def _continues(start: np.ndarray, time: np.ndarray, event: np.ndarray) -> bool:
    """Whether each start after 0 is the stop of a censored row of its own."""
    later = pd.Series(start[start > 0]).value_counts()
    stops = pd.Series(time[~event]).value_counts().reindex(later.index, fill_value=0)
    matched = np.minimum(later, stops).sum()
    is_ordered = (start <= time).all() and (start < time).mean() > _MATCHED and (start == 0).any()
    return bool(is_ordered and matched >= max(_MATCHED * later.sum(), _FEWEST_CONTINUED))


def _only_last_rows_end(cluster: np.ndarray, time: np.ndarray, event: np.ndarray) -> bool:
    """Among subjects, an event would as often come before another's censoring as after it."""
    is_last = time == pd.Series(time).groupby(cluster).transform("max").to_numpy()
    sizes = np.bincount(cluster)[cluster]
    by_chance = -np.log(sizes[event]).sum()
    return bool(is_last[event].all() and by_chance < np.log(_FALSE_ALARMS))
