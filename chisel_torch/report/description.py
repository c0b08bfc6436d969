"""How rows inside a region differ from rows outside. Nothing here is certified."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data.covariates import OTHER, labels, numbers, take
from chisel_torch.files.values import CATEGORY, DATE, IMAGE, NUMBER, TEXT
from chisel_torch.results.result import Result
from chisel_torch.results.rule import column_of

CAVEAT = "Not certified: this only describes who is in the region, and does not say why the outcome differs."
_DIFFERENCES = ["covariate", "inside", "outside", "standardized_difference"]
_MOST_ROWS, _MOST_MEDIA_ROWS, _EXAMPLES, _LEVELS = 20_000, 400, 8, 30


@dataclass(frozen=True)
class Examples:
    """Texts or images of one column, taken evenly from the rows inside and outside."""

    name: Hashable
    kind: str
    inside: list[Any]
    outside: list[Any]


@dataclass(frozen=True, repr=False)
class Description:
    """A description of a region, which is not certified.

    Attributes:
        differences: means or shares inside and outside, from the largest standardized difference down.
        ranking: for a box, the share of rows that each condition admits by itself.
    """

    differences: pd.DataFrame
    examples: list[Examples]
    ranking: pd.DataFrame | None

    def __repr__(self) -> str:
        lines = [CAVEAT]
        if len(self.differences):
            lines.append(self.differences.head(10).to_string(index=False))
        for each in (each for each in self.examples if each.kind == TEXT):
            lines += [f"Inside: {text[:100]!r}" for text in each.inside[:3]]
            lines += [f"Outside: {text[:100]!r}" for text in each.outside[:3]]
        return "\n".join(lines)


def describe(result: Result, x: Any = None) -> Description:
    """Describe the region on ``x``, or on the study's own rows."""
    region, study, cluster = result.region, result.study, None
    schema = region.schema
    if x is None:
        assert study is not None
        x, cluster = study.source.x, study.cluster
    most = len(x) if region.clustered else _MOST_ROWS if schema.is_table else _MOST_MEDIA_ROWS
    rows = np.linspace(0, len(x) - 1, min(len(x), most)).astype(int)
    if region.clustered and cluster is None and region.cluster_name in getattr(x, "columns", ()):
        cluster = x[region.cluster_name].to_numpy()
    x = schema.conform(x)
    if schema.content == OTHER:  # Nothing can be said of such rows.
        return Description(pd.DataFrame(columns=_DIFFERENCES), [], None)
    x = take(x, rows)
    inside = region.contains(x, cluster)
    kinds = schema.columns
    table: list[tuple[Any, ...]] = []
    if 0 < inside.sum() < len(inside):
        for name, kind, values in _measures(x, kinds):
            parts = [values[side & np.isfinite(values)] for side in (inside, ~inside)]
            if all(map(len, parts)) and (spread := np.concatenate(parts).std()):
                means = [part.mean() for part in parts]
                table.append((name, *(_worded(mean, kind) for mean in means), (means[0] - means[1]) / spread))
    table.sort(key=lambda row: -abs(row[3]))
    media = {
        name: (kind, x[name].fillna("").tolist()) for name, kind in kinds.items() if kind in (TEXT, IMAGE)
    }
    if schema.content in (TEXT, IMAGE):
        media = {schema.content: (schema.content, x)}
    examples = [
        Examples(name, kind, _some(items, inside), _some(items, ~inside))
        for name, (kind, items) in media.items()
    ]
    differences = pd.DataFrame(table, columns=_DIFFERENCES)
    return Description(differences, examples, region.rule and region.rule.ranking(x))


def _measures(x: Any, kinds: dict[Hashable, str]) -> Iterator[tuple[str, str, np.ndarray]]:
    for name, kind in kinds.items():
        column, title = column_of(x, name), name if isinstance(name, str) else f"column {name}"
        if kind == CATEGORY:
            codes, names = labels(column)
            for code in np.argsort(-np.bincount(codes + 1)[1:])[:_LEVELS]:
                yield f"{title} is {names[code]}", CATEGORY, (codes == code) * 1.0
        elif kind in (NUMBER, DATE):
            yield title, kind, numbers(column)
        yield f"{title} is missing", CATEGORY, column.isna().to_numpy() * 1.0


def _worded(mean: float, kind: str) -> str:
    if kind == DATE:
        return str(np.datetime64(round(mean), "D"))
    return f"{mean:.0%}" if kind == CATEGORY else f"{mean:.0f}" if 1000 <= abs(mean) < 1e9 else f"{mean:.3g}"


def _some(items: Any, chosen: np.ndarray) -> list[Any]:
    rows = np.flatnonzero(chosen)
    return [items[row] for row in rows[:: max(len(rows) // _EXAMPLES, 1)][:_EXAMPLES]]
