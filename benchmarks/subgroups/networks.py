"""Users' own backbones in the pipeline, with nothing tuned.

The rows are those that the default gets in configs/benchmarks, as the seed is the same.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from benchmarks.common import chosen_parts, show_simulation
from chisel_torch.scorers import NeuralScorer, RLearner, small_cnn
from chisel_torch.simulation import scenario, trial
from chisel_torch.simulation.real import load_digits

MEASURES = ["utility", "seconds"]


class MotifFinder(nn.Module):
    """Looks for short words anywhere in a one-hot sequence of four letters."""

    def __init__(self):
        super().__init__()
        self.words = nn.Conv1d(4, 32, 5, padding=2)

    def forward(self, x):
        return self.words(x.reshape(len(x), -1, 4).transpose(1, 2)).relu().amax(2)


def plain(seeds):
    backbone = nn.Sequential(nn.LazyLinear(64), nn.SiLU(), nn.Linear(64, 32), nn.SiLU())
    names = ("linear-50", "linear-10", "binary-10", "kang-schafer-50", "ring")
    scenarios = {name: scenario(name) for name in names}
    show_simulation(scenarios, {"plain": {"scorer": RLearner(backbone)}}, seeds, MEASURES)


def motif(seeds):
    methods = {"default": {}, "own": {"scorer": RLearner(MotifFinder())}}
    show_simulation({"motif": scenario("motif")}, methods, seeds, MEASURES)


def with_a_baseline(rng, n):
    """The scenario digits, where the untreated outcome also rises by 0.3 from each digit to the next."""
    images, digit = load_digits()
    order = rng.permutation(len(digit))
    effect = np.where(np.isin(digit[order], (3, 8)), 0.75, -0.5)
    return trial(rng, images[order], effect, 0.3 * digit[order] + rng.standard_normal(len(digit)))


def cnn(seeds):
    scorer = NeuralScorer(RLearner(small_cnn()), image_size=28)
    digits = scenario("digits", raw=True)
    scenarios = {"digits": digits, "by digit": replace(digits, draw=with_a_baseline)}
    show_simulation(scenarios, {"cnn": {"scorer": scorer}}, seeds, MEASURES)


RUNS = {plain: 20, motif: 10, cnn: 3}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        torch.manual_seed(0)
        part(seeds)
