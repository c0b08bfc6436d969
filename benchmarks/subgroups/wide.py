"""Wide data: correlated columns, a sparse matrix, and the time to build a Study."""

import resource
import time

import numpy as np
import pandas as pd
from scipy import sparse

import chisel_torch as ct
from benchmarks.common import chosen_parts, run, utility

ROWS = 500


def factor_trial(seed):
    """Ten to twenty factors each load on a tenth of the columns. One is the effect, and one the baseline."""
    rng = np.random.default_rng(seed)
    width = rng.integers(12_000, 20_001)
    factors = rng.standard_normal((ROWS + 1000, rng.integers(10, 21)), dtype=np.float32)
    shape = (factors.shape[1], width)
    loadings = rng.standard_normal(shape, dtype=np.float32) * (rng.random(shape) < 0.1)
    x = factors @ loadings + rng.standard_normal((len(factors), width), dtype=np.float32)
    effect = 0.8 * factors[:, 0] - 0.1
    arm = rng.integers(2, size=ROWS)
    return x, effect, arm, factors[:ROWS, 1] + arm * effect[:ROWS] + rng.standard_normal(ROWS)


def factors(seeds):
    """The default on the columns, beside the default on the leading principal components of all rows."""
    rows = []
    for seed in seeds:
        x, effect, arm, y = factor_trial(seed)
        centred = x[:ROWS] - x[:ROWS].mean(axis=0)
        axes = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, -20:]
        row = {}
        for name, columns in (("columns", x), ("components", x @ axes)):
            start = time.process_time()
            result = run(ct.Study(columns[:ROWS], y, arm, 0.5), 0, seed)
            row[f"seconds on {name}"] = time.process_time() - start
            row[name] = utility(effect[ROWS:], result.region.contains(columns[ROWS:]))
        rows.append(row | {"lead": row["columns"] - row["components"]})
    print(f"{len(rows)} runs", pd.DataFrame(rows).agg(["mean", "sem"]).T.round(3), sep="\n")


def sparse_matrix(_):
    """100,000 rows of 50,000 columns with 100 entries a row, of which 20 columns carry the effect."""
    rng = np.random.default_rng(0)
    n = 100_000
    entries = (50_000 * rng.random(100 * n, dtype=np.float32) ** 2).astype(np.int32)
    x = sparse.csr_array(
        (np.ones(100 * n, np.float32), entries, np.arange(n + 1, dtype=np.int32) * 100), (n, 50_000)
    )
    effect = 0.5 * (x[:, 100:120].sum(axis=1) > 0) - 0.25
    arm = rng.integers(2, size=n)
    start = time.process_time()
    result = run(ct.Study(x, arm * effect + rng.standard_normal(n), arm, 0.5), 0, 0)
    seconds = time.process_time() - start
    found = utility(effect, result.region.contains(x))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Sparse: utility {found:.2f} in {seconds:.0f} s, with a peak of {peak:.2f} GB")


def building(_):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, 20_000))
    y = rng.standard_normal(ROWS)
    arm = rng.integers(2, size=ROWS)
    frame = pd.DataFrame(x).add_prefix("gene ").assign(y=y, arm=arm)
    ct.Study(x[:, :2], y)  # The first one imports what it needs.
    work = {
        "One SVD": lambda: np.linalg.svd(x, full_matrices=False),
        "A Study of an array": lambda: ct.Study(x, y, arm, 0.5),
        "A Study of a frame": lambda: ct.Study.from_frame(frame, "y", "arm", propensity=0.5),
    }
    for name, each in work.items():
        start = time.process_time()
        each()
        print(f"{name}: {time.process_time() - start:.2f} s")


# The sparse matrix is first, as its figure is the peak memory of the process.
RUNS = {sparse_matrix: 1, building: 1, factors: 6}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
