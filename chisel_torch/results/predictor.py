"""The full-data model, as a result keeps it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from chisel_torch.data.covariates import Schema
from chisel_torch.errors import InputError
from chisel_torch.results.precision import in_eval_mode
from chisel_torch.results.scores import evaluate, on_device
from chisel_torch.storage.records import stored


@stored("predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """A function from covariates to their effect, or with one arm their mean. It is not certified.

    Attributes:
        encoder: what turns texts and images into the columns that the model reads.
        model: a scorer's model, or None.
        module: the network within it, if there is one.
        reason: why there is no model.
        unopened: whether the model is in the folder that was loaded, as a pickle that was not run.
    """

    schema: Schema
    encoder: Callable[[Any], pd.DataFrame] | None = None
    model: Any = None
    module: nn.Module | None = None
    reason: str = ""
    unopened: bool = False

    def __call__(self, x: Any, device: Any = None) -> np.ndarray:
        if self.model is None:
            raise InputError(f"This result has no model to predict with. {self.reason}")
        rows = self.schema.conform(x)
        if not len(rows):
            return np.zeros(0)
        encoder = self.encoder
        model = self.model
        if device is not None:
            encoder = on_device(encoder, device)
            model = on_device(model, device)
        if encoder is not None:
            rows = encoder(rows)
        with in_eval_mode([] if self.module is None else [self.module]):
            effect = evaluate(lambda batch: model.predict(batch).effect, rows, np.arange(len(rows)))
        return effect.astype(float)
