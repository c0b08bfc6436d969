"""Networks in plain torch, and made-up studies for them, so that nothing is downloaded."""

import zlib
from itertools import pairwise

import numpy as np
import torch
from torch import nn

import chisel_torch as ct
from benchmarks.devices.machine import Sizes

VOCABULARY = 1000
WORDS_IN_A_TEXT = 24


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.path = nn.Sequential(
            nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
            nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False),
            nn.BatchNorm2d(outputs),
        )
        self.shortcut = nn.Identity() if stride == 1 else nn.Conv2d(inputs, outputs, 1, stride)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.path(x) + self.shortcut(x)).relu()


class ResNet(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        widths = [sizes.channels * 2**stage for stage in range(sizes.stages) for _ in range(2)]
        self.width = widths[-1]
        self.stem = nn.Conv2d(3, sizes.channels, 3, padding=1)
        self.blocks = nn.Sequential(*(Residual(*pair) for pair in pairwise([sizes.channels, *widths])))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.blocks(self.stem(x).relu()).mean((2, 3))


class Transformer(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.width = sizes.hidden
        self.words = nn.Embedding(VOCABULARY, sizes.hidden)
        layer = nn.TransformerEncoderLayer(sizes.hidden, 2, 4 * sizes.hidden, batch_first=True)
        self.layers = nn.TransformerEncoder(layer, sizes.layers)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.layers(self.words(tokens)).mean(1)


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Linear(4, 256), nn.ReLU(), nn.Dropout(0.1), nn.Linear(256, 37))


def tokenized(texts: list[str]) -> torch.Tensor:
    return torch.tensor([[zlib.crc32(word.encode()) % VOCABULARY for word in text.split()] for text in texts])


def _study(x: object, gains: np.ndarray, rng: np.random.Generator) -> ct.Study:
    """The rows that gain have a mean of 1, and the mean of all rows is below 0."""
    return ct.Study(x, np.where(gains, 1.0, -1.0) + rng.standard_normal(len(gains)), cluster=False)


def table(sizes: Sizes) -> ct.Study:
    """Its columns have few values, so that many rows lie on the very edge of a cut."""
    rng = np.random.default_rng(0)
    x = rng.integers(5, size=(sizes.rows, 4)).astype(np.float32) / 3
    return _study(x, x[:, 0] > 0.8, rng)


def images(sizes: Sizes) -> ct.Study:
    """The images that gain have stripes."""
    rng = np.random.default_rng(0)
    gains = rng.random(sizes.images) < 0.4
    x = rng.integers(160, size=(sizes.images, 3, sizes.side, sizes.side), dtype=np.uint8)
    x[gains, :, ::2] += 90
    return _study(x, gains, rng)


def texts(sizes: Sizes) -> ct.Study:
    """Half the words of each text say whether it gains."""
    rng = np.random.default_rng(0)
    gains = rng.random(sizes.texts) < 0.4
    others = rng.integers(VOCABULARY, size=(sizes.texts, WORDS_IN_A_TEXT // 2))
    x = [
        " ".join(f"{'fine' if gain else 'poor'} word{k}" for k in row)
        for gain, row in zip(gains, others, strict=True)
    ]
    return _study(x, gains, rng)
