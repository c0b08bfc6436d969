"""Run the tutorial notebook, and write it with its outputs to runs/tutorial.ipynb."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

from benchmarks.common import ROOT

Path("runs").mkdir(exist_ok=True)
notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
NotebookClient(notebook, timeout=900, resources={"metadata": {"path": "runs"}}).execute()
nbformat.write(notebook, "runs/tutorial.ipynb")
