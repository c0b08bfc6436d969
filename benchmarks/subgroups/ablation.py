"""What each part of the default earns in one search, on a scenario that calls for it."""

from benchmarks.common import LOGS, SEED
from chisel_torch.scorers import DefaultScorer
from chisel_torch.simulation import scenario, simulate
from chisel_torch.strategies import Adaptive, Paper


def without(*parts):
    return {"scorer": DefaultScorer(without=parts)}


ONE_SEARCH = {"strategy": Adaptive()}
CASES = [
    ("ties", "linear-50", 200, without("ties")),
    ("rules", "threshold", 30, without("rules")),
    ("curves", "ring", 30, without("curves")),
    ("pairs", "interaction", 30, without("pairs")),
    ("network", "diagonal", 30, without("network")),
    ("kernel", "reviews", 10, without("kernel")),
    ("thumbnails", "digits", 10, without("thumbnails")),
    ("outcome model", "strong-baseline", 30, {"outcome": "intercept"}),
    ("whole population", "constant", 200, {"strategy": Adaptive(whole=False)}),
    ("adaptive split", "binary-50", 40, {"strategy": Paper(0.2)}),
    ("adaptive split", "threshold", 30, {"strategy": Paper(0.2)}),
]
for part, name, runs, method in CASES:
    table = simulate(
        {name: scenario(name, raw=True) if part == "thumbnails" else scenario(name)},
        {"with": ONE_SEARCH, "without": ONE_SEARCH | method},
        runs,
        SEED,
        log=LOGS / "ablation.jsonl",
        progress=False,
    )
    figures = (f"{row.method} {row.utility:.2f} ({row.utility_se:.2f})" for row in table.itertuples())
    print(f"{part}: {name}, {runs} runs:", *figures, flush=True)
