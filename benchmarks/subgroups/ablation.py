"""What each part of the default earns in one search, on a scenario that calls for it."""

from benchmarks.common import chosen_parts, show_simulation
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


def thumbnails(seeds):
    compare("digits", seeds, raw=True, scorer=DefaultScorer(without=("thumbnails",)))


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
    thumbnails: 10,
    outcome_model: 30,
    whole_population: 200,
    adaptive_split: 30,
}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        print(part.__name__)
        part(seeds)
