"""A study's covariates, as the parts of its design see them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import kind_of, numbers
from chisel_torch.columns.values import CATEGORY, DATE, NUMBER
from chisel_torch.data.batches import as_array, is_array, take
from chisel_torch.data.covariates import OTHER, TABLE, Schema
from chisel_torch.data.suspects import plain_numbers
from chisel_torch.data.tabulate import Tabulator, rows_at_once
from chisel_torch.designs.columns import codes_of

#: Text with more distinct values is put in order, as it may be dates or numbers that were not parsed.
_FEW_LABELS = 30


@dataclass(frozen=True, eq=False)
class CovariateView:
    """Implements ``designs.context.Covariates``, which says what each member is."""

    x: Any
    schema: Schema
    unused: pd.DataFrame
    #: The covariates and their types without those that only adjust.
    given: Any
    given_schema: Schema

    @classmethod
    def of(cls, x: Any, schema: Schema, adjusting: pd.DataFrame, unused: pd.DataFrame) -> "CovariateView":
        """Of the covariates, together with any that only adjust."""
        if not adjusting.shape[1]:
            return cls(x, schema, unused, x, schema)
        frame = pd.DataFrame(index=adjusting.index)
        if isinstance(x, pd.DataFrame):
            frame = x.reset_index(drop=True)
        elif schema.is_table:
            frame = pd.DataFrame(as_array(take(x, np.arange(len(x)))).reshape(len(x), -1))
        kinds = schema.columns | Schema.of(adjusting, {}).kinds
        joined = Schema.of_kinds(kinds, TABLE if schema.is_table or schema.kinds else OTHER)
        return cls(pd.concat([frame, adjusting], axis=1), joined, unused, x, schema)

    @property
    def is_table(self) -> bool:
        return self.schema.is_table

    @cached_property
    def kinds(self) -> dict[Hashable, str]:
        return {name: kind for name, kind in self.schema.columns.items() if kind in (NUMBER, DATE, CATEGORY)}

    @property
    def frames(self) -> list[pd.DataFrame]:
        return [each for each in (self.x, self.unused) if isinstance(each, pd.DataFrame)]

    def only_unused(self) -> "CovariateView":
        return replace(self, x=None, schema=Schema("items", OTHER))

    def is_of_labels(self, name: Hashable) -> bool:
        return self.kinds[name] == CATEGORY

    def series(self, name: Hashable) -> pd.Series:
        """A covariate or an unused column, whole."""
        if name not in self.kinds:
            return self.unused[name]
        return self.x[name] if isinstance(self.x, pd.DataFrame) else pd.Series(self._matrix[:, name])

    @cached_property
    def _matrix(self) -> Any:
        x = self.x if is_array(self.x) else take(self.x, np.arange(len(self.x)))
        return as_array(x).reshape(len(x), -1)

    def column(self, name: Hashable) -> np.ndarray:
        return _ranks(self.series(name))

    def every_column(self, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
        unused = {name: _as_floats(column.iloc[rows], CATEGORY) for name, column in self.unused.items()}
        values = self.values(rows)
        # Numbers come last, as a design is less often made of them.
        return unused | {name: values[name] for name in sorted(values, key=lambda name: self.kinds[name])}

    def values(self, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
        if not self.kinds:
            return {}
        x = take(self.x, rows)
        if not isinstance(x, pd.DataFrame):
            return dict(enumerate(as_array(x).reshape(len(x), -1).T.astype(float, order="C")))
        plain: dict[Hashable, np.ndarray] = {}
        for names, table in plain_numbers(x):
            plain.update(zip(names, table.T, strict=True))
        return {
            name: plain[name] if kind == NUMBER and name in plain else _as_floats(x[name], kind)
            for name, kind in self.kinds.items()
        }

    def unused_values(self, rows: np.ndarray) -> dict[Hashable, tuple[str, np.ndarray]]:
        return {name: _unparsed(column.iloc[rows]) for name, column in self.unused.items()}

    def standardized(self, rows: np.ndarray, fitted_on: np.ndarray | None = None) -> np.ndarray:
        if not self.kinds or not len(rows):
            return np.zeros((len(rows), 0))
        schema = self.schema if self.is_table else Schema.of_kinds(self.kinds)
        size = rows_at_once(schema)
        if fitted_on is None:
            fitted_on = rows[:: math.ceil(len(rows) / size)]
        tabulator = Tabulator.fit(take(self.x, fitted_on), schema)
        z = np.empty((len(rows), len(tabulator.centre)), dtype=np.float32)
        for start in range(0, len(rows), size):
            z[start : start + size] = tabulator(take(self.x, rows[start : start + size]))
        return z


def _as_floats(column: pd.Series, kind: str) -> np.ndarray:
    if kind != CATEGORY:
        return numbers(column)
    codes = codes_of(column)
    return np.where(codes < 0, np.nan, codes)


def _ranks(column: pd.Series) -> np.ndarray:
    """Text that is mostly numbers, as in a column of a file that was not parsed, is ranked as numbers."""
    codes = codes_of(column)
    if codes.max() < 0:
        return np.full(len(codes), np.nan)
    firsts = pd.Series(codes).drop_duplicates()
    values = column.iloc[firsts.index[firsts >= 0]]
    if kind_of(values) == CATEGORY:
        values = values.astype(str)
        as_numbers = pd.to_numeric(values.str.replace(",", "."), errors="coerce")
        values = as_numbers if as_numbers.count() > len(values) / 2 else values
    return np.r_[values.rank(method="first", na_option="bottom").to_numpy(float), np.nan][codes]


def _unparsed(column: pd.Series) -> tuple[str, np.ndarray]:
    """The kind and the values of a column that may still be the text of a file."""
    kind = kind_of(column)
    values = _as_floats(column, kind)
    if kind != CATEGORY or np.nanmax(values, initial=0) < _FEW_LABELS:
        return kind, values
    text = column.astype("string")
    as_numbers = pd.to_numeric(text, errors="coerce")
    if as_numbers.count() > text.count() / 2:
        return NUMBER, numbers(as_numbers)
    codes = pd.factorize(text, sort=True)[0]
    return CATEGORY if text.nunique() < len(text) / _FEW_LABELS else NUMBER, np.where(
        codes < 0, np.nan, codes
    )
