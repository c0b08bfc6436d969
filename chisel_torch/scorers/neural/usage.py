"""How much of the score a user's network accounts for."""

from typing import Any, NamedTuple

import numpy as np
import torch

from chisel_torch.scorers.last_layer.fitted import Activations, Layer, design
from chisel_torch.scorers.last_layer.table import to_numpy
from chisel_torch.scorers.tuning import ROWS

#: A network adds nothing if it has under this share of the score, and does not follow the score either.
_LEAST_SHARE = 0.05
_LEAST_CORRELATION = 0.5


class Usage(NamedTuple):
    """Of the last fit.

    Attributes:
        share: of the score's variance, that which comes from the network and from no term of a table.
        correlation: between the score and the network's own output.
    """

    share: float
    correlation: float

    @classmethod
    def of(cls, layer: Layer, z: torch.Tensor, activations: Activations) -> "Usage":
        z = z[: ROWS.network_share]
        parts: list[Any] = [None if part is None else part[: ROWS.network_share] for part in activations]
        flat: list[Any] = [None if part is None else part.mean(0).expand_as(part) for part in parts]
        score, without = (layer(z, Activations(*each)).effect.astype(float) for each in (parts, flat))
        own = to_numpy(activations.outputs[: ROWS.network_share, 0])
        if not np.ptp(score):
            return cls(0.0, 0.0)
        terms = to_numpy(design(z, layer.terms, []))
        added = score - without
        added -= terms @ np.linalg.lstsq(terms, added, rcond=1e-6)[0]
        correlation = np.corrcoef(own, score)[0, 1] if np.ptp(own) else 0.0
        return cls(min(float(added.var() / score.var()), 1.0), float(correlation))

    def is_idle(self, has_learned: bool) -> bool:
        """Whether the network added nothing. One that has learned what the columns say too is sound."""
        return self.share < _LEAST_SHARE and not (has_learned and self.correlation >= _LEAST_CORRELATION)
