"""Runs that the command line saved in format 3. To save them, in a checkout of 728697b:

PYTHONPATH=. python THIS_FILE FOLDER
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from chisel_torch.cli.main import main

#: By each run's name, its own flags. The first was certified "with no guarantee".
RUNS = {
    "in-doubt": "--propensity 0.4",
    "adults": "--propensity 0.5 --where age>=30",
    "nothing": "--propensity 0.5 --cutoff 5",
}


def write_table(folder):
    """The drug helps in the north."""
    row = np.arange(600)
    table = pd.DataFrame({"age": 18 + row * 7 % 47, "site": np.where(row // 2 % 3, "north", "south")})
    table["arm"] = row % 2
    table["y"] = (table["arm"] * np.where(table["site"] == "north", 1, -2) + row * 0.618 % 1).round(3)
    table.to_csv(folder / "t.csv", index=False)
    return table


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_table(Path())
    for name, flags in RUNS.items():
        main(f"run t.csv --outcome y --treatment arm --shape box {flags} --out file-{name}".split())
        Path(f"file-{name}/report.html").unlink()
    Path("t.csv").unlink()
