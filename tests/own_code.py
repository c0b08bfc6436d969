"""Classes as a user would write them. The saved runs in saved/ name them, so they keep their place."""

from dataclasses import dataclass

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import nn

from chisel_torch import scorers


class Uplift(LightningModule):
    def __init__(self):
        super().__init__()
        self.both = nn.Linear(4, 2)

    def forward(self, x):
        return self.both(x)[:, 1]

    def training_step(self, batch, index):
        baseline, effect = self.both(batch.x).unbind(1)
        return (baseline + (batch.treatment - batch.propensity) * effect - batch.y).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class OwnHead(scorers.RLearner):
    def training_step(self, batch, index):
        return 2 * super().training_step(batch, index)


@dataclass
class Line(scorers.Model):
    weights: np.ndarray

    def predict(self, x):
        return scorers.Prediction(x @ self.weights)


class LeastSquares(scorers.Scorer):
    def update(self, chiseler):
        rows = chiseler.revealed()
        return Line(np.linalg.lstsq(rows.x, scorers.pseudo_outcomes(rows))[0])


@dataclass
class LowerBound:
    """A score that holds one of the library's models."""

    model: scorers.Model

    def __call__(self, x):
        prediction = self.model.predict(x)
        return prediction.effect - prediction.spread


class MotifFinder(nn.Module):
    """Looks for short words anywhere in a one-hot sequence of four letters."""

    def __init__(self):
        super().__init__()
        self.words = nn.Conv1d(4, 32, 5, padding=2)

    def forward(self, x):
        return self.words(x.reshape(len(x), -1, 4).transpose(1, 2)).relu().amax(2)


@dataclass
class Neighbours(scorers.Model):
    """A model that keeps the revealed rows themselves, so that its pickle names the library's classes."""

    rows: object

    def predict(self, x):
        nearest = np.argsort(np.abs(x[:, :1] - self.rows.x[:, 0]), axis=1, kind="stable")[:, :60]
        return scorers.Prediction(scorers.pseudo_outcomes(self.rows[:])[nearest].mean(axis=1))


class NearestRows(scorers.Scorer):
    def update(self, chiseler):
        return Neighbours(chiseler.revealed())
