"""Wide data: correlated columns, a sparse matrix, and the time to build a Study. Name the parts to run."""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import chisel_torch as ct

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
            result = ct.chisel(ct.Study(columns[:ROWS], y, arm, 0.5), seed=seed, progress=False)
            row[f"seconds on {name}"] = time.process_time() - start
            row[name] = effect[ROWS:] @ result.region.contains(columns[ROWS:]) / effect[ROWS:].clip(0).sum()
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
    result = ct.chisel(ct.Study(x, arm * effect + rng.standard_normal(n), arm, 0.5), progress=False)
    seconds = time.process_time() - start
    utility = effect @ result.region.contains(x) / effect.clip(0).sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Sparse: utility {utility:.2f} in {seconds:.0f} s, with a peak of {peak:.2f} GB")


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sparse_matrix, building, factors)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", nargs=2, type=int, default=[1, 30], help="the first and the last")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ct.ChiselWarning)
    for name in given.parts:
        parts[name](range(given.seeds[0], given.seeds[1] + 1))
