"""Covariates as a network's input."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from chisel_torch.core.rows import Rows
from chisel_torch.data.covariates import Schema, as_tensor, is_array
from chisel_torch.data.images import image_batch, image_tensor
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.files.values import IMAGE, NUMBER, TEXT
from chisel_torch.storage.records import stored

#: The side that image files are resized to, unless another is asked for.
_IMAGE_SIZE = 64


@stored("inputs")
@dataclass(frozen=True)
class Inputs:
    """A fixed recipe. With no field set, numbers become float32 and anything else is passed on."""

    tabulator: Tabulator | None = None
    image_size: int | None = None
    #: The one text or image column of a frame that has no other.
    column: Any = None
    #: Whole numbers stay as they are, for ``nn.Embedding``.
    tokens: bool = False

    @classmethod
    def fit(
        cls, rows: Rows, schema: Schema, standardize: bool, image_size: int | None, as_given: bool
    ) -> "Inputs":
        kinds = set(schema.kinds.values())
        if schema.is_table:
            return cls(
                Tabulator.fit(rows.x, schema, as_given=as_given) if standardize or kinds - {NUMBER} else None
            )
        column = next(iter(schema.kinds)) if len(schema.kinds) == 1 and kinds <= {TEXT, IMAGE} else None
        if (schema.content == IMAGE and not schema.shape) or (column is not None and kinds == {IMAGE}):
            image_size = image_size or _IMAGE_SIZE
        return cls(None, image_size, column)

    def __call__(self, x: Any) -> Any:
        if self.tokens:
            return torch.tensor(np.asarray(x)).long()
        if self.tabulator is not None:
            return torch.from_numpy(self.tabulator(x))
        if self.column is not None:
            x = x[self.column].fillna("").tolist()
        if self.image_size:
            return image_tensor(x, self.image_size).contiguous()
        if isinstance(x, np.ndarray | torch.Tensor) and x.ndim > 2 and x.dtype in (np.uint8, torch.uint8):
            return as_tensor(x) / 255
        return as_tensor(x)

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        """The same of an array's rows, by operations that ``torch.export`` can trace."""
        if self.tokens:
            return x.long()
        if self.tabulator is not None:
            return self.tabulator.on_tensors(x)
        if self.image_size:
            return image_batch(x, self.image_size).contiguous()
        return x.float() / (255 if x.ndim > 2 and x.dtype == torch.uint8 else 1)


def are_tokens(x: Any) -> bool:
    """Whether covariates are whole numbers that could index an embedding."""
    if isinstance(x, torch.Tensor) and x.is_floating_point():
        return False
    return is_array(x) and np.asarray(x).dtype.kind in "iu"
