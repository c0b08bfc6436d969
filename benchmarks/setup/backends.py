"""A simulation gives the same figures on a local cluster as in one process.

    python -m benchmarks.setup.backends dask ray

Each backend needs the extra of its name.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd


def figures(*flags):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config.yaml").write_text("scenarios: [{name: dense, d: 3, n: 400}]\nruns: 20\n")
        command = [sys.executable, "-m", "chisel_torch", "simulate", "--config", "config.yaml"]
        subprocess.run([*command, "--out", "out", *flags], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "out/results.csv")).drop(columns=["seconds", "seconds_se"])


alone = figures()
for backend in sys.argv[1:] or ["dask", "ray"]:
    pd.testing.assert_frame_equal(alone, figures("--backend", backend, "--jobs", "2"))
    print(f"{backend} gives the same figures.")
