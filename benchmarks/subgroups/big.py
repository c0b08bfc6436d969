"""Faint effects in millions of rows, in memory and in an engine (docs/results.md)."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import chisel_torch as ct
from benchmarks.common import SEED, chosen_parts, each_seed, run, utility, with_error
from chisel_torch.engines.sources import opened

ROWS = 2_000_000
COLUMNS = 10
#: Each best region would have the same z-statistic, on a rate of 0.1.
EFFECTS = {
    "a step": lambda x: np.where(x[:, 0] > 0.6, 0.004, -0.004),
    "smooth": lambda x: 0.0124 * (x[:, 0] + x[:, 1] - 1.1),
    "a pair": lambda x: np.where((x[:, 0] > 0.4) & (x[:, 1] < 0.667), 0.004, -0.004),
}


def in_memory(seeds):
    for name, effect in EFFECTS.items():
        rows = []
        for seed, rng in each_seed(seeds):
            x, fresh = rng.random((ROWS, COLUMNS)), rng.random((50_000, COLUMNS))
            arm = rng.integers(2, size=ROWS)
            study = ct.Study(x, rng.random(ROWS) < 0.1 + arm * effect(x), arm, 0.5)
            start = time.process_time()
            result = run(study, 0.0, seed)
            seconds = time.process_time() - start
            rows.append([utility(effect(fresh), result.region.contains(fresh)), seconds])
        captured, seconds = np.array(rows).T
        print(f"{name}: {with_error(captured)}, in {seconds.mean():.0f} s; {captured.round(2)}", flush=True)


def write_experiment(folder, rows, seed):
    """The step, in Parquet files of five million rows."""
    rng = np.random.default_rng([SEED, seed])
    for start in range(0, rows, 5_000_000):
        n = min(rows - start, 5_000_000)
        x, arm = rng.random((n, COLUMNS), dtype=np.float32), rng.integers(2, size=n, dtype=np.int8)
        outcome = rng.random(n) < 0.1 + arm * EFFECTS["a step"](x)
        frame = (
            pd.DataFrame(x)
            .add_prefix("x")
            .assign(user=start + np.arange(n), arm=arm, y=outcome.astype(np.int8))
        )
        frame.to_parquet(f"{folder}/{start}.parquet")


def beside_memory(seeds):
    """A box on ten million rows, through DuckDB and in memory."""
    fresh = pd.DataFrame(np.random.default_rng(0).random((100_000, COLUMNS))).add_prefix("x")
    effect = EFFECTS["a step"](fresh.to_numpy())
    rows = []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            write_experiment(folder, 10_000_000, seed)
            with opened(folder, None) as table:
                study = ct.Study.from_frame(table, "y", "arm", propensity=0.5, key="user")
                regions = [run(study, 0.0, seed, shape="box").region]
            frame = pd.read_parquet(folder)
        study = ct.Study(frame[list(fresh)], frame["y"], frame["arm"], 0.5, cluster=False)
        regions.append(run(study, 0.0, seed, shape="box").region)
        rows.append([utility(effect, each.contains(fresh)) for each in regions])
        print(seed, rows[-1], flush=True)
    engine, memory = np.array(rows).T
    print(f"in the engine: {with_error(engine)}; in memory: {with_error(memory)}")


def timed(*arguments):
    """A Python command's output, its seconds on the clock and of the processor, and its peak in GB."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
    printed = process.stdout.read()
    usage = os.wait4(process.pid, 0)[2]
    return printed, time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def hundred_million(seeds):
    """Run it on an idle machine. The files take 5 GB."""
    with tempfile.TemporaryDirectory() as folder:
        write_experiment(folder, 100_000_000, seeds[0])
        query = f"import duckdb; duckdb.sql(\"SELECT sum(COLUMNS(*)) FROM '{folder}/*.parquet'\").fetchall()"
        flags = [
            "--key",
            "user",
            "--outcome",
            "y",
            "--treatment",
            "arm",
            "--propensity",
            "0.5",
            "--shape",
            "box",
        ]
        for name, command in {
            "one query": ["-c", query],
            "a box": ["-m", "chisel_torch", "run", folder, *flags],
        }.items():
            printed, clock, processor, peak = timed(*command)
            print(
                f"{printed}{name}: {clock:.0f} s, {processor:.0f} s of the processor, {peak:.2f} GB",
                flush=True,
            )


RUNS = {in_memory: 10, beside_memory: 3, hundred_million: 1}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
