"""A loss that needs no outcomes: two views of one row should get features more alike than any others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from chisel_torch.core.rows import Batch
from chisel_torch.data.images import channels_first
from chisel_torch.scorers.neural.backbones import flat_features, step_with_features

#: The width of the projection, which is also that of the features that a kernel keeps.
_WIDTH = 64
#: Mild enough to leave like rows together.
_TEMPERATURE = 0.4
#: The most that a view is turned (in radians), scaled, sheared, and shifted (as a share of half the side).
#: Each is slight, so that an image keeps its meaning.
_TURN = 0.25
_SCALE = 0.12
_SHEAR = 0.18
_SHIFT = 0.12


class Contrastive(nn.Module):
    """Adds the loss of SimCLR (Chen, Kornblith, Norouzi and Hinton 2020) to a head's own."""

    def __init__(self, features: int, view: Callable[[Any], Any], lr: float) -> None:
        super().__init__()
        self.projector = nn.Linear(features, _WIDTH)
        self._view = view
        self._lr = lr

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self._lr)

    def loss(self, head: Any, step: Callable[[Batch], Any], batch: Batch) -> Any:
        """The head's ``step`` runs on the first view, so that the loss costs only one more pass."""
        own, features = step_with_features(head, step, replace(batch, x=self._view(_spare(batch.x))))
        if own is None:
            return None
        pair = features, head.backbone(self._view(batch.x))
        points = functional.normalize(
            self.projector(torch.cat([flat_features(each) for each in pair])).float()
        )
        likeness = (points @ points.T / _TEMPERATURE).fill_diagonal_(-1e4)
        partners = torch.arange(len(points), device=points.device).roll(len(points) // 2)
        return own + functional.cross_entropy(likeness, partners)


def _spare(x: Any) -> Any:
    """A copy, as a user's view may work in place."""
    return x.clone() if isinstance(x, torch.Tensor) else x


def affine_view(images: torch.Tensor) -> torch.Tensor:
    """Each image slightly turned, scaled, sheared and shifted, at random. It is never mirrored."""
    batch = channels_first(images).float()
    turn, scale, shear, *shift = 2 * torch.rand(5, len(batch), device=batch.device) - 1
    cos, sin = ((1 + _SCALE * scale) * wave(_TURN * turn) for wave in (torch.cos, torch.sin))
    maps = torch.stack([cos, _SHEAR * shear - sin, _SHIFT * shift[0], sin, cos, _SHIFT * shift[1]], dim=1)
    grid = functional.affine_grid(maps.reshape(-1, 2, 3), list(batch.shape), align_corners=False)
    view = functional.grid_sample(batch, grid, padding_mode="reflection", align_corners=False)
    return (
        view.reshape(images.shape)
        if images.ndim == 3 or batch.shape == images.shape
        else view.permute(0, 2, 3, 1)
    )


def is_from_scratch(head: Any) -> bool:
    """Whether a head has a convolutional backbone with no sign of earlier training."""
    parts = list(head.backbone.modules())
    return (
        any(isinstance(part, nn.Conv2d) for part in parts)
        and head.backbone_lr == head.lr
        and all(weight.requires_grad for weight in head.backbone.parameters())
        and not any(
            means.any() for name, means in head.backbone.named_buffers() if name.endswith("running_mean")
        )
    )
