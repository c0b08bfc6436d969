"""What each part of the default earns in one search, on a scenario that calls for it."""

import numpy as np

from benchmarks.common import chosen_parts, run, show_simulation, utility, with_error
from benchmarks.subgroups.slices import three_boxes
from chisel_torch import Study
from chisel_torch.scorers import DefaultScorer
from chisel_torch.simulation import scenario
from chisel_torch.strategies import Adaptive, Paper


def compare(name, seeds, raw=False, **changes):
    """Print the utility of one search on a scenario, as it is and with these ``changes`` to ``chisel``."""
    search = {"strategy": Adaptive()}
    drawn = scenario(name, raw=True) if raw else scenario(name)
    show_simulation({name: drawn}, {"with": search, "without": search | changes}, seeds, ["utility"])


def ties(seeds):
    compare("linear-50", seeds, scorer=DefaultScorer(without=("ties",)))


def rules(seeds):
    compare("threshold", seeds, scorer=DefaultScorer(without=("rules",)))


def curves(seeds):
    compare("ring", seeds, scorer=DefaultScorer(without=("curves",)))


def pairs(seeds):
    compare("interaction", seeds, scorer=DefaultScorer(without=("pairs",)))


def network(seeds):
    compare("diagonal", seeds, scorer=DefaultScorer(without=("network",)))


def kernel(seeds):
    compare("reviews", seeds, scorer=DefaultScorer(without=("kernel",)))


def graph(seeds):
    compare("reviews", seeds, scorer=DefaultScorer(without=("graph",)))


def thumbnails(seeds):
    compare("digits", seeds, raw=True, scorer=DefaultScorer(without=("thumbnails",)))


def topics(seeds):
    for name in ("reviews", "digits"):
        compare(name, seeds, scorer=DefaultScorer(without=("topics",)))


def compare_on(part, draw, cutoff, seeds):
    """The same for a function from a seed to a study, new rows and their gains."""
    utilities = []
    for seed in seeds:
        study, fresh, gain = draw(seed)
        scorers = DefaultScorer(), DefaultScorer(without=(part,))
        results = (run(study, cutoff, seed, scorer=each, strategy=Adaptive()) for each in scorers)
        utilities.append([utility(gain, each.region.contains(fresh)) for each in results])
    with_it, without = np.transpose(utilities)
    print(f"with {with_error(with_it)}, without {with_error(without)}, lead {with_error(with_it - without)}")


def boxes(seeds):
    def draw(seed):
        rng = np.random.default_rng(seed)
        x, _, rate = three_boxes(rng, 24_000, (0.6, 0.6, 0.6))
        return Study(x[:4000], rng.random(4000) < rate[:4000]), x[4000:], rate[4000:] - 0.3

    compare_on("boxes", draw, 0.3, seeds)


def factors(seeds, n=500):
    """Ten to twenty factors each load on a tenth of the columns. One is the effect, and one the baseline."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        width = rng.integers(12_000, 20_001)
        hidden = rng.standard_normal((n + 1000, rng.integers(10, 21)), dtype=np.float32)
        shape = (hidden.shape[1], width)
        loadings = rng.standard_normal(shape, dtype=np.float32) * (rng.random(shape) < 0.1)
        x = hidden @ loadings + rng.standard_normal((len(hidden), width), dtype=np.float32)
        effect = 0.8 * hidden[:, 0] - 0.1
        arm = rng.integers(2, size=n)
        y = hidden[:n, 1] + arm * effect[:n] + rng.standard_normal(n)
        return Study(x[:n], y, arm, 0.5), x[n:], effect[n:]

    compare_on("factors", draw, 0, seeds)


def outcome_model(seeds):
    compare("strong-baseline", seeds, outcome="intercept")


def whole_population(seeds):
    compare("constant", seeds, strategy=Adaptive(whole=False))


def adaptive_split(seeds):
    for name in ("threshold", "binary-50"):
        compare(name, seeds, strategy=Paper(0.2))


RUNS = {
    ties: 100,
    rules: 30,
    curves: 30,
    pairs: 30,
    network: 30,
    kernel: 10,
    graph: 10,
    thumbnails: 10,
    topics: 10,
    boxes: 30,
    factors: 10,
    outcome_model: 30,
    whole_population: 200,
    adaptive_split: 30,
}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        print(part.__name__)
        part(seeds)
