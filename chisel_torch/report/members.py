"""The rows that a region is described on, and which of their columns and labels may be shown."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import Subset

from chisel_torch.data.covariates import Selection, column_names, labels, take
from chisel_torch.data.suspects import is_identifier
from chisel_torch.files.values import CATEGORY, DATE, NUMBER
from chisel_torch.files.written import Written, recall
from chisel_torch.results.contents import categories
from chisel_torch.results.findings import Findings
from chisel_torch.results.rule import column_of

#: Enough rows of a table for any share or mean in a description.
_MOST_ROWS = 20_000
#: Texts and images may have to be encoded again, so fewer are taken.
_MOST_MEDIA_ROWS = 400
#: A label that fewer rows have could point to one of them.
_FEWEST_OF_A_LABEL = 5


@dataclass(frozen=True)
class Members:
    """Some ``rows``, taken evenly, with their covariates and weights.

    Attributes:
        arm: where arms were chosen, the label of each row's.
    """

    result: Findings
    rows: np.ndarray
    x: Any
    inside: np.ndarray
    weight: np.ndarray
    arm: np.ndarray | None
    written: dict[Hashable, list[Written]]

    @classmethod
    def of(cls, result: Findings, x: Any = None) -> "Members":
        """Of the covariates ``x``, or else of the study's own."""
        region = result.region
        study = result.study
        weights = None
        written = recall(x)
        cluster = x[region.cluster_name].to_numpy() if region.cluster_name in column_names(x) else None
        if x is None:
            assert study is not None
            x = study.source.x
            scored = study.source.x
            cluster = study.cluster
            weights = study.weights
            written = study.written
            if region.joined is None:  # The study's texts and images need not be embedded again.
                region = replace(region, encoder=None, schema=study.schema)
                scored = study.x
            whole = region.clustered or study.follow_up is not None
        else:
            x = scored = region.schema.conform(x)
            whole = region.clustered
        most = _MOST_ROWS if region.schema.is_table else _MOST_MEDIA_ROWS
        rows = np.linspace(0, len(x) - 1, len(x) if whole else min(len(x), most)).astype(int)
        if len(rows) < len(x):  # A Dataset stays one, as its items may not stack into rows.
            is_dataset = region.schema.form == "items" and not isinstance(scored, list)
            scored = Subset(scored, rows.tolist()) if is_dataset else take(scored, rows)
        arm = region.best_arm(scored, cluster) if region.arms else None
        inside = region.contains(scored, cluster) if arm is None else arm != region.arms[0]
        is_table = isinstance(x, pd.DataFrame) or result.region.schema.is_table
        weight = np.ones(len(x)) if weights is None else weights
        x = take(x, rows) if is_table else Selection(x, rows)
        return cls(result, rows, x, inside, weight[rows], arm, written)

    @cached_property
    def columns(self) -> dict[Hashable, str]:
        """The numbers, dates and categories, without identifiers."""
        return {
            name: kind
            for name, kind in self.result.region.schema.columns.items()
            if kind in (NUMBER, DATE, CATEGORY) and not is_identifier(column_of(self.x, name))
        }

    @cached_property
    def _used(self) -> dict[Hashable, set[str]] | None:
        return categories(self.result.region)

    def labels(self, name: Hashable) -> dict[str, np.ndarray]:
        """The rows of each label that the model uses and that is not rare, from the most common down."""
        codes, names = labels(column_of(self.x, name))
        counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
        return {
            names[code]: codes == code
            for code in np.argsort(-counts, kind="stable")[:100]
            if counts[code] >= _FEWEST_OF_A_LABEL
            and (self._used is None or names[code] in self._used.get(name, ()))
        }
