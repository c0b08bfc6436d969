"""A simulation gives the same figures on a local Ray cluster as in one process. It needs the extra `ray`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "config.yaml").write_text("scenarios: [{name: dense, d: 3, n: 400}]\nruns: 20\n")
    tables = []
    for name, flags in {"alone": [], "ray": ["--backend", "ray", "--jobs", "2"]}.items():
        command = [sys.executable, "-m", "chisel_torch", "simulate", "--config", "config.yaml", "--out", name]
        subprocess.run([*command, *flags], cwd=folder, check=True)
        tables.append(pd.read_csv(Path(folder, name, "results.csv")).drop(columns=["seconds", "seconds_se"]))
pd.testing.assert_frame_equal(*tables)
print("Ray gives the same figures.")
