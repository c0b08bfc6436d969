"""The default scorer for tables (docs/default.md)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.freezing import Frozen
from chisel_torch.core.rows import Rows
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import InputError
from chisel_torch.scorers.base import Model, Prediction, Scorer
from chisel_torch.scorers.encoders import Encoder, encode
from chisel_torch.scorers.experts import fit_kernel
from chisel_torch.scorers.features import Terms
from chisel_torch.scorers.hardware import Hardware
from chisel_torch.scorers.last_layer import LINES, LastLayer, Target, design

PARTS = ("curves", "pairs", "network", "kernel", "ties")
_MOST_CELLS, _MOST_ROWS, _KERNEL_ROWS = 20_000_000, 100_000, 20_000
_NETWORK_ROWS = 200


@dataclass(frozen=True)
class DefaultModel(Model, Frozen):
    """A frozen fit.

    Attributes:
        weights: for each arm, the posterior mean and then draws around it, (features, arms, 1 + draws).
    """

    tabulator: Tabulator
    terms: Terms
    experts: tuple[Callable[[np.ndarray], np.ndarray], ...]
    weights: np.ndarray
    logistic: bool

    def predict(self, x: Any) -> Prediction:
        z = self.tabulator(x)
        features = design(z, self.terms, [expert(z) for expert in self.experts])
        arms, width = self.weights.shape[1:]
        values = (features @ self.weights.reshape(len(self.weights), -1)).reshape(len(z), arms, width)
        if self.logistic:
            values = 0.5 + 0.5 * np.tanh(0.5 * values)
        effects = values[:, 1] - values[:, 0] if arms == 2 else values[:, 0]
        deviations = effects[:, 1:] - effects[:, :1]
        spread = np.sqrt(np.einsum("ij,ij->i", deviations, deviations) / (width - 1))
        return Prediction(effects[:, 0], spread, values[:, :, 0] if arms == 2 else None)


@dataclass(eq=False)
class DefaultScorer(Scorer):
    """A sparse Bayesian last layer over lines, curves, products and a small online-trained network.

    Args:
        text_encoder: the pretrained model for texts, by name or folder.
        image_encoder: the same for images.
        without: parts to switch off, for ablations: any of ``PARTS``.
    """

    text_encoder: Encoder | str | None = None
    image_encoder: Encoder | str | None = None
    hardware: Hardware = field(default_factory=Hardware)
    without: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if unknown := set(self.without) - set(PARTS):
            raise InputError(f"The default scorer has no part {unknown.pop()!r}. Its parts are {PARTS}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        return encode(study, self.text_encoder, self.image_encoder, hardware=self.hardware, progress=progress)

    def start(self, chiseler: Chiseler) -> None:
        from chisel_torch.scorers.ensemble import OnlineEnsemble

        self._network = OnlineEnsemble(self.hardware.join(chiseler), chiseler.rng("weights"))
        self._layer = LastLayer(self.without)

    def update(self, chiseler: Chiseler) -> Model:
        from chisel_torch.scorers.ensemble import MEMBERS, SLOTS

        rows, rng = _fitting_rows(chiseler), chiseler.rng("default scorer")
        tabulator = Tabulator.fit(rows.x, chiseler.schema)
        z, names, target = tabulator(rows.x), tabulator.names, Target.of(rows, chiseler.binary)
        layer = self._layer
        if not layer.keys:
            layer.fit(z, layer.screen(z, names, target), [], target)
        screening = layer.screen(z, names, target)

        experts: dict[str, Any] = {}
        if "kernel" not in self.without and z.shape[1] > LINES and len(z) >= 50:
            if fitted := fit_kernel(z[-_KERNEL_ROWS:], target.contrasts()[-_KERNEL_ROWS:]):
                experts["kernel"] = (fitted[0], np.concatenate([fitted[0](z[:-_KERNEL_ROWS]), fitted[1]]))
        fold = (rows.unit * 2654435761 >> 13) % MEMBERS
        if (
            "network" not in self.without
            and len(z) >= _NETWORK_ROWS
            and len(set(fold[: _NETWORK_ROWS * 10])) > 1
        ):
            wanted = chiseler.agree(screening.inputs[:SLOTS])
            experts["network"] = self._network.update(z, names, wanted, screening.remainder, fold, rng)
        weights = layer.fit(
            z, screening, [(name, held_out) for name, (_, held_out) in experts.items()], target, rng
        )
        models = tuple(expert for expert, _ in experts.values())
        return DefaultModel(tabulator, screening.terms, models, weights, chiseler.binary)

    def state(self) -> Any:
        return {"network": self._network.state(), "layer": vars(self._layer)}

    def load_state(self, state: Any) -> None:
        self._network.load_state(state["network"])
        vars(self._layer).update(state["layer"])


def _fitting_rows(chiseler: Chiseler) -> Rows:
    """All revealed rows or, past a size, the first (a random pilot) and the last (nearest the boundary)."""
    rows = chiseler.revealed()
    most = min(_MOST_ROWS, max(_MOST_CELLS // int(np.prod(chiseler.schema.shape)), 2000))
    return rows if len(rows) <= most else rows[np.r_[: most // 2, -(most // 2) : 0]]
