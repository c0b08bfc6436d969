"""The rows that a region is described on, and which of their columns and labels may be shown."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import as_pandas, kind_of, labels
from chisel_torch.columns.spec import ColumnSpec
from chisel_torch.columns.table import Table
from chisel_torch.columns.values import CATEGORY, DATE, FEWEST_SHOWN, NUMBER, listed
from chisel_torch.data.arguments import as_one_key
from chisel_torch.data.batches import Selection, as_array, take
from chisel_torch.data.suspects import is_identifier
from chisel_torch.designs.columns import groups
from chisel_torch.errors import InputError
from chisel_torch.results.conditions import column_of
from chisel_torch.results.contents import categories
from chisel_torch.results.findings import Findings
from chisel_torch.results.region import members_among

#: Enough rows of a table for any share or mean in a description.
_MOST_ROWS = 20_000
#: Texts and images may have to go through a network again, so fewer are taken.
_MOST_MEDIA_ROWS = 1000
#: The columns of a sparse matrix that are described.
_SPARSE_COLUMNS = 30


@dataclass(frozen=True)
class Members:
    """Some ``rows``, taken evenly, with their covariates and weights.

    Attributes:
        scored: the same covariates as the region's cuts read them, with any texts and images embedded.
        unit: each row's cluster, or its position where there are none.
        arm: where arms were chosen, the label of each row's.
        kinds: that of each column of ``x``.
        used: by column, the only labels that may be shown; or None for all.
    """

    result: Findings
    rows: np.ndarray
    x: Any
    scored: Any
    inside: np.ndarray
    weight: np.ndarray
    unit: np.ndarray
    arm: np.ndarray | None
    specs: Mapping[Hashable, ColumnSpec]
    kinds: dict[Hashable, str]
    used: dict[Hashable, set[str]] | None

    @classmethod
    def of(cls, result: Findings, x: Any = None) -> "Members":
        """Of the covariates ``x``, or else of the study's own."""
        region = result.region.without_where()
        study = result.study
        weights = None
        specs = region.schema.specs
        named = None if x is None else region.clusters_in(x)
        cluster = None if named is None else np.asarray(as_one_key(named)).ravel()
        is_encoded = x is None and region.joined is None
        if x is None:
            assert study is not None
            x = study.source.x
            scored = study.source.x
            cluster = study.cluster
            weights = study.weights
            specs = study.source.schema.specs
            if is_encoded:  # The study's texts and images need not be embedded again.
                region = replace(region, encoder=None, schema=study.schema)
                scored = study.x
            whole = region.clustered or study.follow_up is not None
        else:
            x = scored = region.schema.conform(x)
            whole = region.clustered
        is_cheap = (
            region.schema.is_table
            or region.schema.is_sparse
            or (region.encoder is None and bool(region.rule))
        )
        most = _MOST_ROWS if is_cheap else _MOST_MEDIA_ROWS
        rows = np.linspace(0, len(x) - 1, len(x) if whole else min(len(x), most)).astype(int)
        if len(rows) < len(x):  # A Dataset stays one, as its items may not stack into rows.
            is_dataset = region.schema.form == "items" and not isinstance(scored, list)
            scored = Selection(scored, rows) if is_dataset else take(scored, rows)
        unit = rows if cluster is None else groups(pd.Series(cluster, name="cluster"))[rows]
        arm = region.best_arm(scored, cluster) if region.arms else None
        if arm is not None:
            inside = arm != region.arms[0]
        elif is_encoded and region.cuts:
            inside = members_among(region, scored, unit if region.clustered else rows)
        else:
            inside = region.contains(scored, cluster)
        is_table = isinstance(x, pd.DataFrame) or result.region.schema.is_table
        shown = take(x, rows) if is_table else Selection(x, rows)
        kinds = result.region.schema.columns
        if region.schema.is_sparse:
            shown = _most_different(take(x, rows), inside)
            kinds = dict.fromkeys(shown.columns, NUMBER)
        return cls(
            result=result,
            rows=rows,
            x=shown,
            scored=scored if region.encoder is None or not region.cuts else region.encoder(scored),
            inside=inside,
            weight=np.ones(len(rows)) if weights is None else weights[rows],
            unit=unit,
            arm=arm,
            specs=specs,
            kinds=kinds,
            used=categories(result.region),
        )

    def seen_by(self, table: pd.DataFrame) -> "Members":
        """The same members, with the columns of a ``table`` of all rows in the place of their covariates."""
        kinds = {name: kind_of(column) for name, column in table.items()}
        others = replace(self, x=table.take(self.rows), kinds=kinds, used=None, specs=Table.of(table).specs)
        if unusable := [name for name in kinds if name not in others.columns]:
            raise InputError(f"Column {listed(unusable)} looks like an identifier, so it describes no group.")
        return others

    @cached_property
    def columns(self) -> dict[Hashable, str]:
        """The numbers, dates and categories, without identifiers and those that only a few rows fill in."""
        return {
            name: kind
            for name, kind in self.kinds.items()
            if kind in (NUMBER, DATE, CATEGORY) and _may_be_shown(column_of(self.x, name))
        }

    def labels(self, name: Hashable) -> dict[str, np.ndarray]:
        """The rows of each label that the model uses and that is not rare, from the most common down."""
        codes, names = labels(column_of(self.x, name))
        counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
        return {
            names[code]: codes == code
            for code in np.argsort(-counts, kind="stable")[:100]
            if counts[code] >= FEWEST_SHOWN and (self.used is None or names[code] in self.used.get(name, ()))
        }


def _may_be_shown(column: pd.Series) -> bool:
    """Whether it is no identifier, and its mean does not tell the values of a few rows."""
    counts = column.value_counts().to_numpy()
    has_a_few = counts.sum() < FEWEST_SHOWN or (
        kind_of(column) != CATEGORY and 0 < counts[1:].sum() < FEWEST_SHOWN
    )
    return not has_a_few and not is_identifier(column)


def _most_different(x: Any, inside: np.ndarray) -> pd.DataFrame:
    """The columns of a sparse matrix whose means inside and outside differ most, for their size."""
    difference = np.abs(x.T @ (inside - inside.mean())) / np.sqrt(x.multiply(x).sum(axis=0) + 1e-12)
    columns = np.argsort(-difference, kind="stable")[:_SPARSE_COLUMNS]
    return pd.DataFrame(x[:, columns].toarray(), columns=columns.tolist())


def aligned(by: Any, x: Any) -> pd.DataFrame:
    """The columns ``by`` as a table with a row for each of ``x``. Pandas objects are matched by index."""
    by = as_pandas(by)
    has_index = isinstance(by, pd.Series | pd.DataFrame)
    if isinstance(by, pd.Series):
        by = by.to_frame("by" if by.name is None else by.name)
    elif isinstance(by, Mapping):
        by = pd.DataFrame({name: as_array(values) for name, values in by.items()})
    elif not has_index:
        values = as_array(by)
        if values.ndim != 1:
            raise InputError("by= takes a table, or one value a row. To name a column, pass frame[[name]].")
        by = pd.DataFrame({"by": values})
    if has_index and isinstance(x, pd.DataFrame) and not by.index.equals(x.index):
        if not (by.index.is_unique and x.index.isin(by.index).all()):
            raise InputError(
                "The index of by= does not have each row of the covariates once, so rows may be mismatched. "
                "Align them, or pass arrays to match by position."
            )
        by = by.loc[x.index]
    if len(by) != len(x):
        raise InputError(f"by= has {len(by):,} rows, but the covariates have {len(x):,}. Give one for each.")
    return by
