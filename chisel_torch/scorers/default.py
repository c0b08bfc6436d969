"""The default scorer: a preset of the pipeline (docs/default.md)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data.covariates import Schema
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Derivation, check_usable, require_table
from chisel_torch.errors import InputError
from chisel_torch.scorers.binned.refining import refined
from chisel_torch.scorers.derived import EmbeddingColumns, WordColumns
from chisel_torch.scorers.encoders.columns import Several, encode_columns
from chisel_torch.scorers.last_layer.fitted import Activations
from chisel_torch.scorers.last_layer.layer import LastLayer, NetworkFit
from chisel_torch.scorers.last_layer.screening import Screening
from chisel_torch.scorers.last_layer.sparse import SparseRidge
from chisel_torch.scorers.last_layer.table import Table, layer_positions, tensor_like
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.needs import Needs, for_size
from chisel_torch.scorers.neural.ensemble import OnlineEnsemble
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.scorers.neural.network import Ensemble
from chisel_torch.scorers.neural.pipeline import Pipeline
from chisel_torch.scorers.tuning import NETWORK

PARTS = (
    "curves",
    "pairs",
    "rules",
    "boxes",
    "network",
    "kernel",
    "factors",
    "ties",
    "thumbnails",
    "topics",
    "graph",
)


@dataclass(eq=False)
class DefaultScorer(Pipeline):
    """The pipeline with a backbone to suit the covariates: a small ensemble, after a pretrained encoder.

    Args:
        text_encoder: the pretrained model for texts, by name or folder; or a module of your own, from a list
            of texts to their features. It is not trained. A list may hold several, and any ``View``.
        image_encoder: the same for images, which also get the views ``Gradients`` and ``Appearance``.
        hardware: where it trains and scores.
        without: parts to switch off, for ablations: any of ``PARTS``. Those views are the "thumbnails".
        loggers: Lightning loggers. They get the network's held-out loss, of revealed rows only.
    """

    text_encoder: Several = None
    image_encoder: Several = None
    hardware: Hardware = field(default_factory=Hardware)
    without: tuple[str, ...] = ()
    loggers: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if unknown := set(self.without) - set(PARTS):
            raise InputError(f"The default scorer has no part {unknown.pop()!r}. Its parts are {PARTS}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        with_views = "thumbnails" not in self.without
        study = encode_columns(
            study, self.text_encoder, self.image_encoder, self.hardware, progress, with_views
        )
        check_usable(study.x, study.schema)
        return study

    def _unchanging_parts(self) -> Iterable[Any]:
        return [self.text_encoder, self.image_encoder]

    def start(self, chiseler: Chiseler) -> None:
        if not (chiseler.schema.is_sparse or (self.from_words and chiseler.schema.media)):
            require_table(chiseler.schema)
        hardware = self.hardware.to_fit(small=True)
        fabric = (
            None if hardware.is_plain and not self.loggers else hardware.join(chiseler, loggers=self.loggers)
        )
        self._device = fabric.device if fabric else torch.device("cpu")
        loggers = fabric.loggers if fabric and fabric.is_global_zero else []
        self._layer = LastLayer(self.without)
        self._network = OnlineEnsemble(self._device, loggers, chiseler.rng("weights"))

    def needs(self, schema: Schema, rows: int) -> Needs:
        return for_size(super().needs(schema, rows), rows)

    def update(self, chiseler: Chiseler) -> Model:
        return refined(super().update(chiseler), chiseler, layer_positions(chiseler))

    def _derivation(self, rows: Rows, schema: Schema) -> Derivation | None:
        if schema.media:
            return WordColumns.fit(rows, schema)
        return EmbeddingColumns.fit(rows, schema, self.without) or super()._derivation(rows, schema)

    def _learn(
        self, chiseler: Chiseler, positions: np.ndarray, table: Table, screening: Screening
    ) -> tuple[Ensemble | SparseRidge, NetworkFit] | None:
        if "network" in self.without or len(positions) < NETWORK.fewest_rows or not table.names:
            return None
        if chiseler.schema.is_sparse:
            ridge, held_out = chiseler.agree(SparseRidge.fit(chiseler.revealed()[positions]))
            return ridge, NetworkFit(Activations(tensor_like(table.z, held_out)))
        inputs, effort = chiseler.agree(
            (screening.inputs, 1.0 if self._layer.is_bent() else NETWORK.low_effort)
        )
        rows = chiseler.revealed()[positions]
        found = self._network.update(
            table, rows, inputs, screening.remainder, chiseler.rng("network"), effort
        )
        return found and (chiseler.agree(found[0]), found[1])

    def _network_state(self) -> Any:
        return self._network.state()

    def _load_network(self, state: Any) -> None:
        self._network.load_state(state)
