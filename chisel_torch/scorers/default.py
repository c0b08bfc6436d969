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
from chisel_torch.scorers.experts import HeldOut, fit_kernel
from chisel_torch.scorers.features import Terms
from chisel_torch.scorers.hardware import Hardware
from chisel_torch.scorers.last_layer import LastLayer, design
from chisel_torch.scorers.screening import LINES, screen
from chisel_torch.scorers.target import Target

PARTS = ("curves", "pairs", "network", "kernel", "ties")
_MOST_CELLS, _MOST_ROWS, _KERNEL_ROWS = 20_000_000, 100_000, 20_000
_NETWORK_ROWS = 200
#: A signal spread over many numeric columns is underrated if learned from cut rows, so it wants random ones.
_RANDOM_ROWS_PER_COLUMN = 4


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
    rows_wanted: int = 0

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
        self._layer = LastLayer(ties="ties" not in self.without)

    def update(self, chiseler: Chiseler) -> Model:
        from chisel_torch.scorers.ensemble import MEMBERS, SLOTS

        rows, rng = _fitting_rows(chiseler), chiseler.rng("default scorer")
        tabulator = Tabulator.fit(rows.x, chiseler.schema)
        z, names, target = tabulator(rows.x), tabulator.names, Target.of(rows, chiseler.binary)
        layer = self._layer
        if not layer.keys:
            layer.fit(z, screen(z, names, target, [], self.without), {}, target, rng)
        screening = screen(z, names, target, layer.known(), self.without)

        experts: dict[str, Any] = {}
        held_out: dict[str, HeldOut] = {}
        wide = "kernel" not in self.without and z.shape[1] > LINES and len(z) >= 50
        if wide and (fitted := fit_kernel(z[-_KERNEL_ROWS:], target.contrasts()[-_KERNEL_ROWS:])):
            experts["kernel"], (outputs, error) = fitted
            held_out["kernel"] = HeldOut(np.concatenate([fitted[0](z[:-_KERNEL_ROWS]), outputs]), error)
        fold = rows.folds(MEMBERS)
        if "network" not in self.without and len(z) >= _NETWORK_ROWS and np.ptp(fold):
            # The network trains in earnest only once something is seen that a line cannot fit.
            wanted, effort = chiseler.agree((screening.inputs[:SLOTS], 1.0 if layer.is_bent() else 0.15))
            experts["network"], held_out["network"] = self._network.update(
                z, names, wanted, screening.remainder, fold, rng, effort
            )
        weights = layer.fit(z, screening, held_out, target, rng)
        thin = tabulator.n_numeric > LINES and layer.is_thin()
        rows_wanted = _RANDOM_ROWS_PER_COLUMN * tabulator.n_numeric if thin else 0
        return DefaultModel(
            tabulator, screening.terms, tuple(experts.values()), weights, chiseler.binary, rows_wanted
        )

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
