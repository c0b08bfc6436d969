"""An analysis by hand: train on what falls out, cut, and test."""

import numpy as np
import torch
from torch import nn

import chisel_torch as ct

rng = np.random.default_rng(0)
torch.manual_seed(0)
x = rng.standard_normal((2000, 5))
study = ct.Study(x, x[:, 0] - 0.5 + rng.standard_normal(2000))

chiseler = ct.Chiseler(study, cutoff=0.0, alpha=0.05)
chiseler.reveal_random(200)
loader = chiseler.dataloader(batch_size=64)  # It grows as rows are revealed.
network = nn.Linear(5, 1)
optimizer = torch.optim.SGD(network.parameters(), lr=0.1)

while True:
    for _ in range(5):
        for batch in loader:
            optimizer.zero_grad()
            nn.functional.mse_loss(network(batch.x)[:, 0], batch.y).backward()
            optimizer.step()
    if chiseler.shrink(network, rows=200, cap=0.0) < 200:  # Only rows predicted below the cutoff leave.
        break

if not chiseler.test(0.03):
    chiseler.shrink(network, rows=chiseler.n_masked // 2)
    chiseler.test(chiseler.alpha_left)
result = chiseler.finish()
print(result.summary())
print(result.history)
