"""Which frozen encoder suits film reviews, where the effect follows whether the review is good."""

import time

import numpy as np

import chisel_torch as ct
from benchmarks.common import SEED, chosen_parts, each_seed, utility, with_error
from chisel_torch.data.batches import take
from chisel_torch.simulation.real import load_reviews

ENCODERS = [
    "sentence-transformers/all-MiniLM-L6-v2",
    "intfloat/e5-small-v2",
    "intfloat/e5-base-v2",
    "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
]
LEARNED_FROM = 2000
FRESH = 1000


def fitted(x, effect, rng):
    """The utility of one fit, with no test to pass."""
    rows, fresh = np.split(rng.permutation(len(effect)), [LEARNED_FROM])
    arm = rng.integers(2, size=len(rows))
    y = arm * effect[rows] + rng.standard_normal(len(rows))
    chiseler = ct.Chiseler(ct.Study(take(x, rows), y, arm, 0.5, cluster=False))
    chiseler.reveal_random(len(rows))
    model = ct.scorers.DefaultScorer().fit(chiseler)
    return utility(effect[fresh], model.predict(take(x, fresh)).effect > 0)


def encoders(seeds):
    texts, is_good = load_reviews()
    chosen = np.random.default_rng(SEED).permutation(len(texts))[: LEARNED_FROM + FRESH]
    effect = np.where(is_good[chosen], 0.5, -0.75)
    study = ct.Study([texts[row] for row in chosen], effect, cluster=False)
    for name in ENCODERS:
        start = time.process_time()
        x = ct.scorers.encode(study, ct.scorers.Encoder(name, cache=False)).x
        seconds = time.process_time() - start
        found = [fitted(x, effect, rng) for _, rng in each_seed(seeds)]
        print(f"{name}: {with_error(found)}, and {seconds:.0f} s to encode", flush=True)


RUNS = {encoders: 20}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
