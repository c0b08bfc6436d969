"""A table's rows as the last layer sees them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data.covariates import Schema
from chisel_torch.data.tabulate import Derivation, Tabulator
from chisel_torch.scorers.targets import row_weights
from chisel_torch.scorers.tuning import ROWS
from chisel_torch.storage.records import stored


@stored("other columns")
@dataclass(frozen=True)
class OtherColumns:
    """The ``columns`` of a frame that are no texts or images."""

    columns: tuple[Hashable, ...]

    @property
    def kinds(self) -> dict[Hashable, str]:
        return {}

    def __call__(self, x: pd.DataFrame) -> pd.DataFrame:
        return x[list(self.columns)]


@dataclass(frozen=True)
class Table:
    """Standardized inputs on the device, (rows, names). Covariates that are no table have none.

    Attributes:
        unit: each row's cluster, or its own place.
        chosen_from: where the outcome chose the inputs, among how many.
    """

    tabulator: Tabulator | None
    z: torch.Tensor
    names: list[str]
    unit: np.ndarray
    chosen_from: int = 0

    @property
    def n_filled(self) -> int:
        return self.tabulator.n_filled if self.tabulator else 0

    @classmethod
    def of(cls, rows: Rows, schema: Schema, device: Any, derive: Derivation | None = None) -> "Table":
        if derive is None and schema.media and set(schema.kinds) - set(schema.media):
            derive = OtherColumns(tuple(name for name in schema.kinds if name not in schema.media))
        if not schema.is_table and derive is None:
            return cls(None, torch.zeros(len(rows), 0, device=device), [], rows.unit)
        tabulator = Tabulator.fit(rows.x, schema, derive=derive)
        z = torch.from_numpy(tabulator(rows.x)).to(device)
        return cls(tabulator, z, tabulator.names, rows.unit, schema.shape[0] if schema.is_sparse else 0)


def tensor_like(tensor: torch.Tensor, values: Any) -> torch.Tensor:
    """``values`` in float32, on the device of ``tensor``. Some devices have no float64."""
    array = np.ascontiguousarray(values, dtype=np.float32)
    if not array.size:  # An exported program with an empty constant cannot be saved.
        return tensor.new_zeros(array.shape, dtype=torch.float32)
    return torch.from_numpy(array).to(tensor.device)


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    """The tensor on the host, in float64."""
    return tensor.cpu().numpy().astype(float)


def columns(z: torch.Tensor, which: np.ndarray) -> torch.Tensor:
    """The columns ``which`` of ``z``, on its device."""
    if not len(which):  # An exported program with an empty constant cannot be saved.
        return z[:, :0]
    index = torch.tensor(np.ascontiguousarray(which), device=z.device)  # An export would keep its strides.
    return z.gather(1, index.expand(z.shape[0], -1))


def layer_positions(chiseler: Chiseler) -> np.ndarray:
    """All revealed rows or, past a size, the first (a random pilot) and the last (nearest the boundary)."""
    rows = chiseler.revealed()
    # A row with no weight teaches nothing, as where its denominator is 0.
    positions = np.flatnonzero(row_weights(rows))
    most = ROWS.layer if chiseler.schema.is_sparse else ROWS.layer_items
    if chiseler.schema.is_table:
        most = min(ROWS.layer, max(ROWS.layer_cells // int(np.prod(chiseler.schema.shape)), 2000))
    return positions if len(positions) <= most else np.r_[positions[: most // 2], positions[-(most // 2) :]]
