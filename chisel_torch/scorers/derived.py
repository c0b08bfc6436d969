"""Columns that a scorer derives from revealed rows before it fits a table: words, graphs and topics."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.columns.values import CATEGORY, NUMBER, TEXT
from chisel_torch.core.rows import Rows
from chisel_torch.data import words
from chisel_torch.data.covariates import Schema, texts_of
from chisel_torch.scorers.clusters import GRAPH_MARK, Embeddings, embedding_columns, nearest, unit_centres
from chisel_torch.scorers.graphs import Graph
from chisel_torch.scorers.tuning import LAYER
from chisel_torch.storage.records import stored


@stored("word columns")
@dataclass(frozen=True)
class WordColumns:
    """In the place of each column of texts, a 0/1 column for each of its ``terms``."""

    terms: dict[Hashable, tuple[str, ...]]

    @classmethod
    def fit(cls, rows: Rows, schema: Schema) -> "WordColumns | None":
        """None unless the covariates are texts, with or without a table."""
        if set(schema.media.values()) != {TEXT}:
            return None
        return cls(
            {
                name: words.common_terms(texts_of(rows.x, name), rows.unit, LAYER.words)
                for name in schema.media
            }
        )

    @property
    def kinds(self) -> dict[Hashable, str]:
        return {name: NUMBER for column in self.terms for name in self._names(column)}

    def _names(self, column: Hashable) -> list[str]:
        return [f'{column} has "{term}"' for term in self.terms[column]]

    def __call__(self, x: Any) -> pd.DataFrame:
        blocks = (
            [x.drop(columns=list(self.terms)).reset_index(drop=True)] if isinstance(x, pd.DataFrame) else []
        )
        for column, terms in self.terms.items():
            met = words.mentions(texts_of(x, column), terms).astype(np.float32).toarray()
            blocks.append(pd.DataFrame(met, columns=self._names(column), copy=False))
        return pd.concat(blocks, axis=1)


@stored("topic columns")
@dataclass(frozen=True)
class TopicColumns:
    """Beside each embedding, the nearest of some centres as a category.

    Attributes:
        topics: by the name of the new column, the columns of the embedding and the centres.
    """

    topics: dict[Hashable, tuple[tuple[Hashable, ...], np.ndarray]]

    @classmethod
    def fit(cls, x: pd.DataFrame, unit: np.ndarray, embeddings: Embeddings) -> "TopicColumns":
        """With no topics if there are too few rows."""
        count = min(LAYER.topics, len(x) // LAYER.rows_a_topic)
        topics: dict[Hashable, tuple[tuple[Hashable, ...], np.ndarray]] = {}
        for name, columns in embeddings.items() if count > 1 else ():
            vectors = x[list(columns)].to_numpy(np.float32)
            # The clusters differ from fit to fit, so their name must, or old weights would be reused.
            topics[f"{name}::topic among {len(x)}"] = columns, unit_centres(vectors, unit, count)
        return cls(topics)

    @property
    def kinds(self) -> dict[Hashable, str]:
        return dict.fromkeys(self.topics, CATEGORY)

    def __call__(self, x: pd.DataFrame) -> pd.DataFrame:
        added = {
            name: nearest(x[list(columns)].to_numpy(np.float32), centres)
            for name, (columns, centres) in self.topics.items()
        }
        return pd.concat([x, pd.DataFrame(added, index=x.index)], axis=1)


@stored("embedding columns")
@dataclass(frozen=True)
class EmbeddingColumns:
    """Beside each embedding, the coordinates of its graph of neighbours, and its topic by those.

    Attributes:
        graphs: by the start of the names of their coordinates, the columns of the embedding and its graph.
    """

    graphs: dict[str, tuple[tuple[Hashable, ...], Graph]]
    topics: TopicColumns

    @classmethod
    def fit(cls, rows: Rows, schema: Schema, without: tuple[str, ...]) -> "EmbeddingColumns | None":
        """None if there is no embedding."""
        if not (embeddings := embedding_columns(schema)):
            return None
        graphs = {}
        for name, columns in [] if "graph" in without else list(embeddings.items()):
            if graph := Graph.fit(rows.x[list(columns)].to_numpy(np.float32), rows.unit):
                # As for topics, the name must differ from fit to fit.
                own_name = f"{name}{GRAPH_MARK}{len(rows)}"
                graphs[own_name] = columns, graph
                embeddings[name] = _names(own_name, graph)
        plain = cls(graphs, TopicColumns({}))
        if "topics" in without:
            return plain
        return cls(graphs, TopicColumns.fit(plain(rows.x), rows.unit, embeddings))

    @property
    def kinds(self) -> dict[Hashable, str]:
        names = (each for name, (_, graph) in self.graphs.items() for each in _names(name, graph))
        return dict.fromkeys(names, NUMBER) | self.topics.kinds

    def __call__(self, x: pd.DataFrame) -> pd.DataFrame:
        coordinates = []
        for name, (columns, graph) in self.graphs.items():
            # In float64, so that rounding moves no row.
            vectors = torch.from_numpy(x[list(columns)].to_numpy(float, copy=True))
            coordinates.append(pd.DataFrame(graph(vectors).numpy(), x.index, _names(name, graph)))
        return self.topics(pd.concat([x, *coordinates], axis=1))


def _names(name: str, graph: Graph) -> tuple[Hashable, ...]:
    return tuple(f"{name}::{j}" for j in range(graph.weights.shape[1]))
