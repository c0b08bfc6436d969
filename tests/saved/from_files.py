"""Runs on files whose cells are read differently since format 3. To save them, in a checkout of a903e02:

PYTHONPATH=. python THIS_FILE FOLDER
"""

import os
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from chisel_torch.cli.main import main

#: By each run's name, its file and its one covariate.
RUNS = {
    "percent": ("t.xlsx", "share"),
    "percent-text": ("t.csv", "share"),
    "top-coded": ("t.csv", "children"),
    "units": ("t.csv", "stay"),
    "dump": ("t.csv", "site"),
}


def write_tables(folder):
    """One table as text and as a workbook. The outcome is 1 where each of the columns says so."""
    high = np.arange(400) % 2 == 1
    step = np.arange(400) // 2 % 4
    table = pd.DataFrame(
        {
            "share": [f"{each}%" for each in 10 * step + 50 * high],
            "children": np.where(high, "4+", step),
            "stay": [f"{each} days" for each in step + 4 * high],
            "site": np.where(high, "\\N", np.array(["a", "b", "c", "d"])[step]),
            "y": 1 * high,
        }
    )
    table.to_csv(folder / "t.csv", index=False)
    table.assign(share=(10 * step + 50 * high) / 100).to_excel(folder / "t.xlsx", index=False)
    book = openpyxl.load_workbook(folder / "t.xlsx")
    for cell in book.active["A"][1:]:
        cell.number_format = "0%"
    book.save(folder / "t.xlsx")
    return high


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_tables(Path())
    for name, (file, column) in RUNS.items():
        main(
            f"run {file} --outcome y --covariates {column} --cutoff 0.9 --shape box --out file-{name}".split()
        )
        Path(f"file-{name}/report.html").unlink()
    for file in ("t.csv", "t.xlsx"):
        Path(file).unlink()
