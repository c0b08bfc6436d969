"""What a second, self-supervised loss earns: the utility of one fit on random rows, with no test to pass."""

import random

import numpy as np
import torch

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, utility, with_error
from chisel_torch.scorers import Encoder, FineTuned, NeuralScorer, RLearner, small_cnn
from chisel_torch.simulation import scenario

#: Few, as a fine-tuned encoder must embed them again after each fit.
FRESH_ROWS = 600


def compare(source, rows, seeds, new_head, views=None, **settings):
    """Print the utility of a head that learns from outcomes alone, and of one that also matches two views."""
    utilities = {False: [], True: []}
    for seed, rng in each_seed(seeds):
        draw, draw_fresh = source.sample(rng, rows)
        fresh = draw_fresh().rows(np.arange(FRESH_ROWS))
        for second_loss, found in utilities.items():
            torch.manual_seed(seed)
            random.seed(seed)
            chiseler = ct.Chiseler(draw.study(), seed=seed)
            chiseler.reveal_random(rows)
            augment = views if second_loss else None
            scorer = NeuralScorer(new_head(), self_supervised=second_loss, augment=augment, **settings)
            effect = scorer.fit(chiseler).predict(chiseler.schema.conform(fresh.x)).effect
            found.append(utility(fresh.effect, effect > 0))
    print(f"outcomes alone {with_error(utilities[False])}, with two views {with_error(utilities[True])}")


def without_some_words(texts):
    return [" ".join(word for word in text.split() if random.random() > 0.2) for text in texts]


def with_some_cells_swapped(x):
    return torch.where(torch.rand_like(x) < 0.3, x[torch.randperm(len(x))], x)


def tuned(encoder):
    return RLearner(FineTuned(encoder), backbone_lr=5e-5)


def cnn(seeds):
    compare(scenario("digits", raw=True), 1500, seeds, lambda: RLearner(small_cnn()))


def tuned_images(seeds):
    encoder = Encoder("facebook/dinov2-small", size=42)
    compare(scenario("digits", raw=True), 1000, seeds, lambda: tuned(encoder), epochs=2)


def tuned_texts(seeds):
    encoder = "sentence-transformers/all-MiniLM-L6-v2"
    compare(scenario("reviews", raw=True), 1000, seeds, lambda: tuned(encoder), without_some_words, epochs=2)


def wide(seeds):
    compare(scenario("wide"), 400, seeds, RLearner, with_some_cells_swapped)


def dense(seeds):
    compare(scenario("dense"), 1200, seeds, RLearner, with_some_cells_swapped)


RUNS = {cnn: 5, tuned_images: 3, tuned_texts: 3, wide: 10, dense: 10}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        print(f"{part.__name__}, {len(seeds)} runs", end=": ", flush=True)
        part(seeds)
