"""Two ranks agree under `fabric run`, and where a script starts its own. The tests try torchrun."""

import os
import subprocess
import sys
import tempfile

from benchmarks.common import ROOT

LAUNCHERS = {"fabric": ["-m", "lightning_fabric.cli", "--devices=2", "--accelerator=cpu"], "itself": []}

for name, start in LAUNCHERS.items():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *start, ROOT / "tests/scorers/neural/ranks_script.py", folder, name]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")}, check=True)
