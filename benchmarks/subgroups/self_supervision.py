"""What a second, self-supervised loss earns: the utility of one fit on random rows, with no test to pass.

Name the cases to run, or none for all.
"""

import random
import sys

import numpy as np
import torch

import chisel_torch as ct
from chisel_torch.scorers import Encoder, FineTuned, NeuralScorer, RLearner, small_cnn
from chisel_torch.simulation import scenario

JUDGES = 600


def without_some_words(texts):
    return [" ".join(word for word in text.split() if random.random() > 0.2) for text in texts]


def with_some_cells_swapped(x):
    return torch.where(torch.rand_like(x) < 0.3, x[torch.randperm(len(x))], x)


def tuned(encoder):
    return RLearner(FineTuned(encoder), backbone_lr=5e-5)


#: For each case: its scenario, rows, runs, head, the scorer's settings, and the views.
CASES = {
    "cnn": (lambda: scenario("digits", raw=True), 1500, 5, lambda: RLearner(small_cnn()), {}, None),
    "tuned-images": (
        lambda: scenario("digits", raw=True),
        1000,
        3,
        lambda: tuned(Encoder("facebook/dinov2-small", size=42)),
        {"epochs": 2},
        None,
    ),
    "tuned-texts": (
        lambda: scenario("reviews", raw=True),
        1000,
        3,
        lambda: tuned("sentence-transformers/all-MiniLM-L6-v2"),
        {"epochs": 2},
        without_some_words,
    ),
    "wide": (lambda: scenario("wide"), 400, 10, RLearner, {}, with_some_cells_swapped),
    "dense": (lambda: scenario("dense"), 1200, 10, RLearner, {}, with_some_cells_swapped),
}

for name in sys.argv[1:] or CASES:
    build, rows, runs, head, settings, views = CASES[name]
    found, utilities = build(), np.zeros((runs, 2))
    for run in range(runs):
        draw, fresh = found.sample(np.random.default_rng([2026, run]), rows)
        judges = fresh().rows(np.arange(JUDGES))
        for both in (False, True):
            torch.manual_seed(run)
            chiseler = ct.Chiseler(draw.study(), seed=run)
            chiseler.reveal_random(rows)
            scorer = NeuralScorer(head(), self_supervised=both, augment=views if both else None, **settings)
            inside = scorer.fit(chiseler).predict(chiseler.schema.conform(judges.x)).effect > 0
            utilities[run, int(both)] = judges.effect @ inside / judges.effect.clip(0).sum()
    means, errors = utilities.mean(axis=0), utilities.std(axis=0, ddof=1) / runs**0.5
    print(f"{name}, {rows} rows, {runs} runs: outcomes alone {means[0]:.2f} ({errors[0]:.2f}),", end=" ")
    print(f"with two views {means[1]:.2f} ({errors[1]:.2f})", flush=True)
