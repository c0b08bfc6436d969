"""Your own LightningModule, with its own loss and optimizer, warm-started across reveals."""

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import nn

import chisel_torch as ct


class Uplift(LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 2))

    def forward(self, x):
        """The effect of treatment: one number a row."""
        return self.network(x)[:, 1]

    def training_step(self, batch, index):
        baseline, effect = self.network(batch.x).unbind(1)
        return nn.functional.huber_loss(baseline + (batch.treatment - batch.propensity) * effect, batch.y)

    def validation_step(self, batch, index):
        """The loss on held-out revealed rows, for early stopping."""
        return self.training_step(batch, index)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


rng = np.random.default_rng(0)
torch.manual_seed(0)
x, treated = rng.standard_normal((3000, 5)), rng.integers(2, size=3000)
outcome = x[:, 1] + treated * (x[:, 0] - 0.3) + rng.standard_normal(3000)

result = ct.chisel(ct.Study(x, outcome, treatment=treated, propensity=0.5), cutoff=0.0, scorer=Uplift())
print(result.summary())
result.save("runs/own_module", overwrite=True)
print(
    "Share of new rows:",
    ct.load("runs/own_module", module=Uplift()).region.contains(rng.standard_normal((1000, 5))).mean(),
)
