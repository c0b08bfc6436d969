"""How quickly, and in how much memory, is a big table read and flagged? Each job has a process and one core.

python -m benchmarks.speed.big_tables
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 1_000_000
#: The peak is from Linux's /proc, as getrusage would include that of the parent process.
MEASURED = """
import os, re, time
os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
{imports}
start = time.process_time()
{job}
print(time.process_time() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
READ = "from chisel_torch import read_table"
COMMAND = "from chisel_torch.cli.main import main"


def measured(folder, imports, job):
    """The least processor seconds and gigabytes of three runs. Imports count for the memory alone."""
    command = [sys.executable, "-c", MEASURED.format(imports=imports, job=job)]
    outputs = [subprocess.check_output(command, cwd=folder, text=True) for _ in range(3)]
    return np.min([[float(word) for word in each.split()[-2:]] for each in outputs], axis=0) / [1, 1e6]


def compare(title, ours, theirs):
    ratios = ours / theirs
    print(
        f"{title}: {ours[0]:.2f} s and {ours[1]:.2f} GB, against {theirs[0]:.2f} s and {theirs[1]:.2f} GB: "
        f"{ratios[0]:.2f} times the time, and {ratios[1]:.2f} times the memory",
        flush=True,
    )


def clean_table(rng):
    """Measurements, some with gaps, and counts, labels, dates and an identifier."""
    table = pd.DataFrame({f"x{j}": rng.standard_normal(ROWS).round(2 + j % 5) for j in range(12)})
    table["x3"] = table["x3"].mask(rng.random(ROWS) < 0.1)
    return table.assign(
        exact=rng.standard_normal(ROWS),
        age=rng.integers(18, 90, ROWS),
        site=rng.choice(["north", "south", "east", "west, upper"], ROWS),
        smoker=rng.choice(["yes", "no"], ROWS),
        seen=np.datetime64("2020-01-01") + rng.integers(0, 1500, ROWS),
        user=[f"U{each:08x}" for each in rng.permutation(ROWS)],
        y=(table["x0"] > 0) + rng.standard_normal(ROWS).round(3),
    )


def main(folder):
    rng = np.random.default_rng(0)
    table = clean_table(rng)
    table.to_csv(folder / "t.csv", index=False)
    by_pandas = measured(folder, "import pandas", "pandas.read_csv('t.csv')")
    compare("read_table, against read_csv", measured(folder, READ, "read_table('t.csv')"), by_pandas)

    table[:2000].drop(columns="user").to_csv(folder / "study.csv", index=False)
    table[: ROWS // 4].to_csv(folder / "quarter.csv", index=False)
    run = "run study.csv --outcome y --cutoff 0.7 --shape box --out run"
    subprocess.run(
        [sys.executable, "-m", "chisel_torch", *run.split()], cwd=folder, check=True, capture_output=True
    )
    copied = measured(folder, "import pandas", "pandas.read_csv('t.csv').to_csv('out.csv', index=False)")
    for name in ("t.csv", "quarter.csv"):
        applied = measured(folder, COMMAND, f"main('apply run {name} --out out.csv --overwrite'.split())")
        compare(f"apply to {name}, against pandas reading and writing t.csv", applied, copied)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
