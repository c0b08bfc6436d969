"""A frozen fit of the pipeline. It lives on the host, and only the one in use has a copy on the device."""

import weakref
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from chisel_torch.data.batches import count_rows
from chisel_torch.results.precision import evaluating
from chisel_torch.results.scores import Frozen
from chisel_torch.results.traceable import with_tensors
from chisel_torch.scorers.last_layer.calibration import Calibration
from chisel_torch.scorers.last_layer.contrasts import Contrasts, with_contrasts
from chisel_torch.scorers.last_layer.fitted import Activations, Layer
from chisel_torch.scorers.last_layer.sparse import SparseRidge
from chisel_torch.scorers.models import Model, Prediction, TensorPrediction
from chisel_torch.scorers.neural.network import Ensemble, Network
from chisel_torch.storage.modules import frozen_copy
from chisel_torch.storage.records import stored

#: The one model that has a copy on a device, with that copy. It goes when the model does.
_RESIDENT: "weakref.WeakKeyDictionary[PipelineModel, Any]" = weakref.WeakKeyDictionary()


@stored("pipeline model")
@dataclass(frozen=True, eq=False)
class PipelineModel(Model, Frozen):
    """A network with a last layer on top. With a ``calibration``, the network's own ranking stands."""

    network: Network | Ensemble | SparseRidge | None
    layer: Layer | None
    calibration: Calibration | None = None
    rows_wanted: int = 0
    device: torch.device = field(default=torch.device("cpu"))
    contrasts: Contrasts | None = None

    @property
    def foreign(self) -> bool:
        return isinstance(self.network, Network)

    def on_device(self, device: Any) -> "PipelineModel":
        return replace(self, device=torch.device(device))

    def resident(self) -> tuple[Any, Layer | None, Contrasts | None]:
        """The network, the layer and the contrasts, on the device."""
        if self.device.type == "cpu":
            return self.network, self.layer, self.contrasts
        parts = _RESIDENT.get(self)
        if parts is None:
            _RESIDENT.clear()
            parts = _RESIDENT[self] = moved((self.network, self.layer, self.contrasts), self.device)
        return parts

    def features(self, x: Any) -> np.ndarray | None:
        """What the backbone of a user's network makes of the rows, if it has one."""
        network = self.resident()[0]
        if not isinstance(network, Network):
            return None
        with evaluating():
            features = network(x, torch.zeros(count_rows(x), 0, device=self.device)).features
        return None if features is None else features.cpu().numpy()

    def _inputs(self, x: Any) -> tuple[torch.Tensor, Activations | None]:
        """What the layer reads of some rows, on the device."""
        network, layer, _ = self.resident()
        table = layer.tabulator(x) if layer and layer.tabulator else np.zeros((count_rows(x), 0), np.float32)
        z = torch.from_numpy(table).to(self.device)
        return z, network and network(x, z)

    def _inputs_on_tensors(self, x: torch.Tensor) -> tuple[torch.Tensor, Activations | None]:
        tabulator = self.layer and self.layer.tabulator
        z = tabulator.on_tensors(x) if tabulator else x.new_zeros(x.shape[0], 0, dtype=torch.float32)
        if isinstance(self.network, Network):
            return z, self.network.activations(self.network.inputs.on_tensors(x), x.shape[0])
        return z, self.network(x, z) if self.network else None

    def predict(self, x: Any) -> Prediction:
        with evaluating():
            return self._prediction(*self._inputs(x))

    def _prediction(self, z: torch.Tensor, activations: Activations | None) -> Prediction:
        _, layer, contrasts = self.resident()
        pooled = pooled_prediction(layer, self.calibration, z, activations)
        if contrasts is not None:
            return contrasts(z, activations, pooled)
        if activations is not None and activations.arms is not None:
            return with_contrasts(pooled, activations.arms.cpu().numpy(), 0.0)
        return pooled

    def on_tensors(self, x: torch.Tensor) -> TensorPrediction:
        return _pooled(self.layer, self.calibration, *self._inputs_on_tensors(x))

    def predict_with_draws(self, x: Any) -> tuple[Prediction, np.ndarray | None]:
        layer = self.resident()[1]
        if layer is None or self.calibration is not None:
            return self.predict(x), None
        with evaluating():
            inputs = self._inputs(x)
            return self._prediction(*inputs), layer.deviations(*inputs).cpu().numpy()

    def deviations_on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        assert self.layer is not None
        return self.layer.deviations(*self._inputs_on_tensors(x))


def pooled_prediction(
    layer: Layer | None, calibration: Calibration | None, z: torch.Tensor, activations: Activations | None
) -> Prediction:
    """The effect of treatment, whichever the treated arm."""
    return _pooled(layer, calibration, z, activations, "cpu").on_host()


def _pooled(
    layer: Layer | None,
    calibration: Calibration | None,
    z: torch.Tensor,
    activations: Activations | None,
    calibrate_on: str | None = None,
) -> TensorPrediction:
    if layer is not None and calibration is None:
        return layer.on_tensors(z, activations)
    assert activations is not None
    effect = activations.outputs[:, 0]
    outcomes = activations.outcomes
    if layer is None or calibration is None:
        return TensorPrediction(effect, None, outcomes)
    if outcomes is None:
        outcomes = layer.on_tensors(z, activations).outcomes
    effect = calibration(effect.to(calibrate_on or effect.device))
    return TensorPrediction(effect, torch.full_like(effect, calibration.spread), outcomes)


def moved(value: Any, device: Any) -> Any:
    """``value``, with each tensor and module that its fields hold on ``device``."""
    return with_tensors(
        value, lambda part: frozen_copy(part, device) if isinstance(part, nn.Module) else part.to(device)
    )
