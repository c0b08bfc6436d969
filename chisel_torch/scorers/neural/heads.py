"""The usual CATE heads. Each is a LightningModule on any backbone that maps a batch to (rows, features)."""

from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import nn
from torch.nn.functional import mse_loss

from chisel_torch.core.rows import Batch
from chisel_torch.errors import InputError
from chisel_torch.scorers.neural.backbones import as_backbone, flat_features, mlp
from chisel_torch.statistics.outcomes import ipw
from chisel_torch.storage.copying import copy_module
from chisel_torch.storage.records import stored


class Head(LightningModule):
    """A new head defines ``training_step``, and ``forward``, which gives the effect.

    ``outcomes``, if it is defined, gives the control and treated outcome, (rows, 2), and lowers the
    variance of the test. With one arm, each of the library's heads regresses the outcome. A head's
    ``batch.y`` is standardized, unless the class sets ``standardize_outcome = False``, as a cross-entropy
    loss needs. For a time to an event, it is the estimated outcome at the horizon.

    Args:
        backbone: any module, or a model of ``transformers``. By default, a small multilayer perceptron.
        lr: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
        backbone_lr: the backbone's learning rate, if it differs, as in fine-tuning.
    """

    n_outputs = 2
    standardize_outcome = True

    def __init__(
        self,
        backbone: nn.Module | None = None,
        lr: float = 3e-3,
        weight_decay: float = 0.1,
        backbone_lr: float | None = None,
    ) -> None:
        super().__init__()
        self.backbone = mlp() if backbone is None else as_backbone(backbone)
        self.last = nn.LazyLinear(self.n_outputs)
        self.lr = lr
        self.weight_decay = weight_decay
        self.backbone_lr = backbone_lr or lr

    def outputs(self, x: Any) -> torch.Tensor:
        """The last linear layer's outputs for the batch ``x``, (rows, n_outputs)."""
        return self.last(flat_features(self.backbone(x)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        last = [weight for name, weight in self.named_parameters() if name.startswith("last")]
        rest = [
            weight
            for name, weight in self.named_parameters()
            if weight.requires_grad and not name.startswith("last")
        ]
        groups: list[dict[str, Any]] = [{"params": last}, {"params": rest, "lr": self.backbone_lr}]
        fused = all(
            weight.device.type in ("cpu", "cuda") and weight.is_floating_point() for weight in last + rest
        )
        return torch.optim.AdamW(groups, lr=self.lr, weight_decay=self.weight_decay, fused=fused)

    def to_record(self) -> dict[str, Any]:
        """All that a saved region needs of a head."""
        return {"layers": dict(self._modules), "buffers": dict(self._buffers)}

    @classmethod
    def from_record(cls, layers: dict[str, nn.Module], buffers: dict[str, torch.Tensor]) -> Self:
        head = cls(nn.Identity())
        head._modules.update(layers)
        head._buffers.update(buffers)
        return head.eval()

    def extra_repr(self) -> str:
        return f"lr={self.lr}, weight_decay={self.weight_decay}, backbone_lr={self.backbone_lr}"


@stored("direct")
class Direct(Head):
    """Regress the IPW pseudo-outcome, or with one arm the outcome, on the covariates.

    Args:
        whole: the backbone already gives the one number, so add no layer.
        options: as for ``Head``.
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
        return weighted_mse(self(batch.x), target, batch)


@stored("tarnet")
class TARNet(Head):
    """One output for each arm, on a shared backbone."""

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        """The control and the treated outcome for the batch ``x``, (rows, 2)."""
        return self.outputs(x)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.outcomes(x).diff(dim=1)[:, 0]

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        if batch.treatment is None:
            return weighted_mse(self(batch.x), batch.y, batch)
        return weighted_mse(_observed(self.outcomes(batch.x), batch), batch.y, batch)


@stored("t-learner")
class TLearner(TARNet):
    """A separate copy of the backbone for each arm.

    Args:
        backbone: as for ``Head``.
        options: as for ``Head``.
    """

    n_outputs = 1

    def __init__(self, backbone: nn.Module | None = None, **options: float) -> None:
        super().__init__(backbone, **options)
        self.treated_backbone = copy_module(self.backbone)
        self.last_treated = nn.LazyLinear(1)

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cat([self.outputs(x), self.last_treated(flat_features(self.treated_backbone(x)))], dim=1)


@stored("r-learner")
class RLearner(Head):
    """Fit the outcome as ``baseline + (treatment - propensity) * effect``.

    Args:
        backbone: as for ``Head``.
        options: as for ``Head``.
    """

    def __init__(self, backbone: nn.Module | None = None, **options: float) -> None:
        super().__init__(backbone, **options)
        self.register_buffer("propensity", torch.tensor(0.5, device="cpu"))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.outputs(x)[:, 1]

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        """The control and the treated outcome for the batch ``x``, (rows, 2)."""
        baseline, effect = self.outputs(x).unbind(1)
        control = baseline - self.get_buffer("propensity") * effect
        return torch.stack([control, control + effect], dim=1)

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        treatment = batch.treatment
        propensity = batch.propensity
        if treatment is None or propensity is None:
            return weighted_mse(self(batch.x), batch.y, batch)
        if self.training:
            self.get_buffer("propensity").lerp_(propensity.mean(), 0.1)
        baseline, effect = self.outputs(batch.x).unbind(1)
        return weighted_mse(baseline + (treatment - propensity) * effect, batch.y, batch)


@stored("dr-learner")
class DRLearner(Head):
    """Fit each arm's outcome, and regress the doubly robust pseudo-outcome that those fits give."""

    n_outputs = 3

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.outputs(x)[:, 2]

    def outcomes(self, x: torch.Tensor) -> torch.Tensor:
        """The control and the treated outcome for the batch ``x``, (rows, 2)."""
        return self.outputs(x)[:, :2]

    def training_step(self, batch: Batch, index: int) -> torch.Tensor:
        if batch.treatment is None:
            return weighted_mse(self(batch.x), batch.y, batch)
        outputs = self.outputs(batch.x)
        residual = batch.y - _observed(outputs, batch)
        pseudo = (outputs[:, 1] - outputs[:, 0] + ipw(residual, batch.treatment, batch.propensity)).detach()
        fit = weighted_mse(_observed(outputs, batch), batch.y, batch)
        return fit + weighted_mse(outputs[:, 2], pseudo, batch) / 4


def _observed(outcomes: torch.Tensor, batch: Batch) -> torch.Tensor:
    return torch.where(
        torch.as_tensor(batch.treatment, device=outcomes.device) > 0, outcomes[:, 1], outcomes[:, 0]
    )


def weighted_mse(fitted: torch.Tensor, target: torch.Tensor, batch: Batch) -> torch.Tensor:
    """The mean squared error, under the batch's weights if it has any."""
    if batch.weight is None:
        return mse_loss(fitted, target)
    return (batch.weight * (fitted - target).square()).mean()
