"""Users' own backbones in the pipeline, with nothing tuned. Name the parts to run, or none for all.

The rows are those that the default gets in configs/benchmarks, as the seed is the same.
"""

import os
import sys
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from chisel_torch.scorers import NeuralScorer, RLearner, small_cnn
from chisel_torch.simulation import scenario, simulate, trial
from chisel_torch.simulation.real import load_digits

RUNS = int(os.environ.get("RUNS", "200"))


class MotifFinder(nn.Module):
    """Looks for short words anywhere in a one-hot sequence of four letters."""

    def __init__(self):
        super().__init__()
        self.words = nn.Conv1d(4, 32, 5, padding=2)

    def forward(self, x):
        return self.words(x.reshape(len(x), -1, 4).transpose(1, 2)).relu().amax(2)


def show(scenarios, methods, runs):
    table = simulate(scenarios, methods, runs, 2026, log="runs/networks.jsonl", progress=False)
    print(table[["scenario", "method", "runs", "utility", "utility_se", "seconds"]].round(3), flush=True)


def plain():
    backbone = nn.Sequential(nn.LazyLinear(64), nn.SiLU(), nn.Linear(64, 32), nn.SiLU())
    names = ("linear-50", "linear-10", "binary-10", "kang-schafer-50", "ring")
    show({name: scenario(name) for name in names}, {"plain": {"scorer": RLearner(backbone)}}, RUNS)


def motif():
    show({"motif": scenario("motif")}, {"default": {}, "own": {"scorer": RLearner(MotifFinder())}}, 30)


def with_a_baseline(rng, n):
    """The scenario digits, where the untreated outcome also rises by 0.3 from each digit to the next."""
    images, digit = load_digits()
    order = rng.permutation(len(digit))
    effect = np.where(np.isin(digit[order], (3, 8)), 0.75, -0.5)
    return trial(rng, images[order], effect, 0.3 * digit[order] + rng.standard_normal(len(digit)))


def cnn():
    scorer = NeuralScorer(RLearner(small_cnn()), image_size=28)
    digits = scenario("digits", raw=True)
    show(
        {"digits": digits, "by digit": replace(digits, draw=with_a_baseline)},
        {"cnn": {"scorer": scorer}},
        min(RUNS, 20),
    )


for part in (plain, motif, cnn):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        torch.manual_seed(0)
        part()
