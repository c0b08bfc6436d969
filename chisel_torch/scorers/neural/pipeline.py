"""The one way to learn: revealed rows, a network trained online, and a Bayesian last layer on top."""

import copy
from abc import abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data.covariates import Schema
from chisel_torch.data.tabulate import Derivation
from chisel_torch.results.precision import evaluating
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.last_layer.calibration import Calibration
from chisel_torch.scorers.last_layer.contrasts import contrasts_if_any
from chisel_torch.scorers.last_layer.fitted import Layer
from chisel_torch.scorers.last_layer.layer import LastLayer, NetworkFit
from chisel_torch.scorers.last_layer.normal_scores import with_normal_scores
from chisel_torch.scorers.last_layer.screening import Screening
from chisel_torch.scorers.last_layer.sparse import LeadingColumns, SparseRidge
from chisel_torch.scorers.last_layer.table import Table, layer_positions, to_numpy
from chisel_torch.scorers.last_layer.target import Target
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.neural.feed import read
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.scorers.neural.model import PipelineModel, moved, pooled_prediction
from chisel_torch.scorers.neural.network import Ensemble, Network
from chisel_torch.scorers.tuning import LAYER

#: Names the layout of ``state``. A checkpoint with another is refitted from the revealed rows.
_LAYOUT = 2


class Pipeline(Scorer):
    """A subclass brings the network, the device and the layer. The rest is the same for every network.

    Attributes:
        normal_scores: whether the layer may learn from the outcome's normal scores. ``Searches`` sets it.
    """

    hardware: Hardware
    loggers: Any
    _device: torch.device
    _layer: LastLayer
    normal_scores = False

    @abstractmethod
    def _learn(
        self, chiseler: Chiseler, positions: np.ndarray, table: Table, screening: Screening
    ) -> tuple[Network | Ensemble | SparseRidge, NetworkFit] | None:
        """Train further. Returns a frozen copy, and what it makes of the rows at ``positions``."""

    @abstractmethod
    def _network_state(self) -> Any:
        """What a checkpoint must hold of the network."""

    @abstractmethod
    def _load_network(self, state: Any) -> None:
        """Take back what ``_network_state`` gave."""

    def set_up_search(self, *, logs: bool, normal_scores: bool) -> None:
        self.normal_scores = normal_scores
        if not logs:
            self.loggers = None

    def _loggers(self) -> Iterable[Any]:
        return [self.loggers]

    def for_a_guardrail(self) -> Scorer | None:
        twin = copy.copy(self)
        twin.loggers = None
        twin.normal_scores = False
        return twin

    def _derivation(self, rows: Rows, schema: Schema) -> Derivation | None:
        """Any columns to derive for the layer, as learned from these rows."""
        return LeadingColumns.fit(rows) if schema.is_sparse else None

    def _judge_network(self, layer: Layer, table: Table, fit: NetworkFit) -> None:
        """Take note of how far the layer uses the network."""

    def _keeps_its_ranking(self) -> bool:
        """Whether rows are ranked by the network's own output, which the layer then only calibrates."""
        return False

    def _rows_wanted(self, chiseler: Chiseler, table: Table) -> int:
        columns = table.tabulator.n_numeric if table.tabulator else 0
        return LAYER.random_rows_a_column * columns if columns > LAYER.lines and self._layer.is_thin() else 0

    def update(self, chiseler: Chiseler) -> Model:
        positions = layer_positions(chiseler)
        device = self._device

        def tabulate(rows: Rows) -> tuple[Table, list[Target]]:
            """The inputs, and the outcome: first as normal scores, if those suit it, and then as it is."""
            raw = Target.of(rows, chiseler.binary)
            table = Table.of(rows, chiseler.schema, device, self._derivation(rows, chiseler.schema))
            is_a_shift = not (chiseler.relative or chiseler.observational or chiseler.against_rest)
            if self.normal_scores and is_a_shift and self._layer.is_noisy():
                return table, [with_normal_scores(raw, rows, chiseler.cutoff, table.z), raw]
            return table, [raw, raw]

        table, (target, raw) = next(read(chiseler, [positions], tabulate))
        with evaluating():
            screening = self._layer.screen(table, target)
            if target is not raw and not self._layer.is_noisy():  # Only a first fit can show that.
                target = raw
                screening = self._layer.screen(table, target)
        network, network_fit = self._learn(chiseler, positions, table, screening) or (None, None)
        with evaluating():
            layer = self._layer.fit(table, screening, network_fit, target, chiseler.rng("layer"))
            calibration = None
            if network_fit is not None and self._keeps_its_ranking():
                calibration = Calibration.fit(
                    to_numpy(network_fit.activations.outputs[:, 0]), layer(table.z, network_fit.activations)
                )
            pooled = partial(
                pooled_prediction,
                layer,
                calibration,
                table.z,
                network_fit.activations if network_fit else None,
            )
            if network_fit is not None:
                self._judge_network(layer, table, network_fit)
            contrasts = contrasts_if_any(chiseler, positions, table, pooled, network_fit)
        fit = moved(layer, "cpu"), calibration, self._rows_wanted(chiseler, table), moved(contrasts, "cpu")
        layer, calibration, rows_wanted, contrasts = chiseler.agree(fit)
        return PipelineModel(network, layer, calibration, rows_wanted, device, contrasts)

    def state(self) -> Any:
        return {"layout": _LAYOUT, "network": self._network_state(), "layer": self._layer.state()}

    def load_state(self, state: Any) -> None:
        if state and state.get("layout") == _LAYOUT:
            self._load_network(state["network"])
            self._layer.load_state(state["layer"])
