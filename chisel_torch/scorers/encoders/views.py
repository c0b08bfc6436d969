"""Further views of a text or an image, which show what an encoder is trained to ignore."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from chisel_torch.core.ranks import Ranks
from chisel_torch.data.batches import take
from chisel_torch.data.images import image_tensor
from chisel_torch.display import progress_bar
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Frozen
from chisel_torch.storage.records import stored

#: Images are decoded so many at a time, which bounds the memory.
_BATCH = 128
#: Under the root, it keeps the rounding error of a flat image from counting as an edge.
_FAINTEST = 1e-4


class View(Frozen, ABC):
    """A fixed function from one text or image to some numbers. It must learn nothing from the study."""

    @abstractmethod
    def features(self, items: Any) -> Any:
        """The numbers of a batch of ``items``, (rows, width). They come as the study has them."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={each!r}' for name, each in vars(self).items())})"

    def __call__(
        self, items: Any, device: Any = "cpu", ranks: Ranks | None = None, progress: bool = False
    ) -> np.ndarray:
        """As an encoder is called. A view is cheap, and so stays on the host."""
        ranks = ranks or Ranks()

        def work(rows: np.ndarray) -> np.ndarray:
            parts = []
            quiet = not progress or ranks.rank > 0
            with progress_bar(
                total=len(rows), desc=type(self).__name__, unit="row", disable=quiet, leave=False
            ) as bar:
                for start in range(0, len(rows), _BATCH):
                    parts.append(self._checked(take(items, rows[start : start + _BATCH])))
                    bar.update(len(parts[-1]))
            return np.concatenate(parts) if parts else np.zeros((0, 0), dtype=np.float32)

        return ranks.gather(work, np.arange(len(items)))

    def _checked(self, batch: Any) -> np.ndarray:
        values = np.asarray(self.features(batch), dtype=np.float32)
        if values.ndim != 2 or len(values) != len(batch):
            raise InputError(
                f"The view {self!r} must give (rows, features), and gives {values.shape} for "
                f"{len(batch)} rows."
            )
        return values


@stored("gradients")
@dataclass(frozen=True)
class Gradients(View):
    """Histograms of oriented gradients (Dalal and Triggs 2005): which way the edges run in each part.

    Args:
        side: the side in pixels that images are resized to.
        cell: that of each part. Four neighbouring parts are pooled.
        bins: how many directions are told apart, around the whole circle.
    """

    side: int = 28
    cell: int = 4
    bins: int = 12

    def features(self, items: Any) -> torch.Tensor:
        across, down = _slopes(image_tensor(items, self.side).mean(1, keepdim=True))
        direction = torch.atan2(down, across) * self.bins / (2 * math.pi)
        turn = (direction - torch.arange(self.bins, device="cpu")[:, None, None]) % self.bins
        votes = (1 - torch.minimum(turn, self.bins - turn)).clamp(0) * torch.hypot(across, down)
        pooled = functional.avg_pool2d(functional.avg_pool2d(votes, self.cell), 2, stride=1)
        return functional.normalize((pooled + _FAINTEST).sqrt().flatten(1))


@stored("appearance")
@dataclass(frozen=True)
class Appearance(View):
    """An image's brightness, contrast, colour and sharpness, in eight numbers.

    Args:
        side: the side in pixels that images are resized to.
    """

    side: int = 56

    def features(self, items: Any) -> torch.Tensor:
        images = image_tensor(items, self.side)
        grey = images.mean(1, keepdim=True)
        red, green, blue = images.mean((2, 3)).T
        brightness = grey.mean((1, 2, 3))
        # A blur takes more from the finer of two scales.
        fine, middle, coarse = (_edges(functional.avg_pool2d(grey, step)) for step in (1, 2, 4))
        parts = [
            brightness,
            grey.flatten(1).quantile(0.95, dim=1),
            grey.std((1, 2, 3)),
            (red - green) / (brightness + 0.05),
            (green - blue) / (brightness + 0.05),
            fine,
            fine - middle,
            middle - coarse,
        ]
        return torch.stack(parts, dim=1)


def _slopes(grey: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The differences of neighbouring pixels, across and down, each (rows, 1, side, side)."""
    padded = functional.pad(grey, (1, 1, 1, 1), "replicate")
    return padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]


def _edges(grey: torch.Tensor) -> torch.Tensor:
    """The log of the root mean square of each image's second differences."""
    bends = [grey.diff(2, dim=axis).square().mean((1, 2, 3)) for axis in (2, 3)]
    return (bends[0] + bends[1] + _FAINTEST**2).log() / 2
