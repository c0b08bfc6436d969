"""The usual CATE heads. Each is a LightningModule on any backbone that maps a batch to (rows, features)."""

import copy
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import nn
from torch.nn.functional import mse_loss

from chisel_torch.core.rows import Batch
from chisel_torch.errors import InputError
from chisel_torch.statistics.outcomes import ipw


class Head(LightningModule):
    """A new head defines ``training_step``, and ``forward``, which gives the effect.

    ``outcomes``, if it is defined, gives the control and treated outcome, (rows, 2), and lowers the
    variance of the test.

    Args:
        backbone: by default, a small multilayer perceptron.
        backbone_lr: the backbone's learning rate, if it differs, as in fine-tuning.
    """

    n_outputs = 2

    def __init__(
        self,
        backbone: nn.Module | None = None,
        lr: float = 3e-3,
        weight_decay: float = 0.1,
        backbone_lr: float | None = None,
    ) -> None:
        super().__init__()
        self.backbone = mlp() if backbone is None else backbone
        self.last = nn.LazyLinear(self.n_outputs)
        self.lr, self.weight_decay, self.backbone_lr = lr, weight_decay, backbone_lr or lr

    def outputs(self, x: torch.Tensor) -> torch.Tensor:
        return self.last(self.backbone(x).reshape(len(x), -1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        last = [weight for name, weight in self.named_parameters() if name.startswith("last")]
        rest = [
            weight
            for name, weight in self.named_parameters()
            if weight.requires_grad and not name.startswith("last")
        ]
        groups: list[dict[str, Any]] = [{"params": last}, {"params": rest, "lr": self.backbone_lr}]
        return torch.optim.AdamW(groups, lr=self.lr, weight_decay=self.weight_decay)

    def extra_repr(self) -> str:
        return f"lr={self.lr}, weight_decay={self.weight_decay}, backbone_lr={self.backbone_lr}"


class Direct(Head):
    """Regress the IPW pseudo-outcome, or with one arm the outcome, on the covariates.

    Args:
        whole: the backbone already gives the one number, so add no layer.
    """

    n_outputs = 1

    def __init__(self, backbone: nn.Module | None = None, *, whole: bool = False, **options: float) -> None:
        super().__init__(backbone, **options)
        if whole:
            self.last = nn.Identity()  # type: ignore[assignment]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        outputs = self.outputs(x)
        if outputs.shape[1] != 1:
            raise InputError(
                f"The module gives {outputs.shape[1]} numbers a row. Make it give one, or put a head on it, "
                "as in scorers.RLearner(module)."
            )
        return outputs[:, 0]

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        target = batch.y if batch.treatment is None else ipw(batch.y, batch.treatment, batch.propensity)
        return mse_loss(self(batch.x), target)


class TARNet(Head):
    """One output for each arm, on a shared backbone."""

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        return self.outputs(x)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.outcomes(x).diff(dim=1)[:, 0]

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        return mse_loss(_observed(self.outcomes(batch.x), batch), batch.y)


class TLearner(TARNet):
    """A separate copy of the backbone for each arm."""

    n_outputs = 1

    def __init__(self, backbone: nn.Module | None = None, **options: float) -> None:
        super().__init__(backbone, **options)
        self.treated_backbone, self.last_treated = copy.deepcopy(self.backbone), nn.LazyLinear(1)

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat(
            [self.outputs(x), self.last_treated(self.treated_backbone(x).reshape(len(x), -1))], dim=1
        )


class RLearner(Head):
    """Fit the outcome as ``baseline + (treatment - propensity) * effect``."""

    def __init__(self, backbone: nn.Module | None = None, **options: float) -> None:
        super().__init__(backbone, **options)
        self.register_buffer("propensity", torch.tensor(0.5))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.outputs(x)[:, 1]

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        baseline, effect = self.outputs(x).unbind(1)
        control = baseline - self.get_buffer("propensity") * effect
        return torch.stack([control, control + effect], dim=1)

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        treatment, propensity = _arms(batch)
        if self.training:
            self.get_buffer("propensity").lerp_(propensity.mean(), 0.1)
        baseline, effect = self.outputs(batch.x).unbind(1)
        return mse_loss(baseline + (treatment - propensity) * effect, batch.y)


class DRLearner(Head):
    """Fit each arm's outcome, and regress the doubly robust pseudo-outcome that those fits give."""

    n_outputs = 3

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.outputs(x)[:, 2]

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        return self.outputs(x)[:, :2]

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        outputs = self.outputs(batch.x)
        residual = batch.y - _observed(outputs, batch)
        pseudo = (outputs[:, 1] - outputs[:, 0] + ipw(residual, *_arms(batch))).detach()
        return residual.square().mean() + mse_loss(outputs[:, 2], pseudo) / 4


def _arms(batch: Batch) -> tuple[torch.Tensor, torch.Tensor]:
    if batch.treatment is None or batch.propensity is None:
        raise InputError("This head needs a treatment. With one arm, use scorers.Direct.")
    return batch.treatment, batch.propensity


def _observed(outcomes: torch.Tensor, batch: Batch) -> torch.Tensor:
    return torch.where(_arms(batch)[0] > 0, outcomes[:, 1], outcomes[:, 0])


def mlp(width: int = 64) -> nn.Sequential:
    """A backbone for tables of any width."""
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(width), nn.SiLU(), nn.LazyLinear(width), nn.SiLU())


def small_cnn(width: int = 16) -> nn.Sequential:
    """A backbone for small images, (rows, channels, height, width)."""
    layers: list[nn.Module] = []
    for channels in (width, 2 * width):
        layers += [nn.LazyConv2d(channels, 5, stride=2, padding=2), nn.GroupNorm(4, channels), nn.SiLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(4), nn.Flatten())
