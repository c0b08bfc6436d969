"""Check the package on a CUDA GPU, or, if there is none, small on the stand-in device.

It needs no network and no data. The exit status is 1 if a check fails. A slow time is shown as missed.
"""

import argparse
import json
import os
import time
import traceback
from dataclasses import asdict
from pathlib import Path

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Deterministic products need it.

import pandas as pd
import torch

from benchmarks.devices.checks import CHECKS, Figure
from benchmarks.devices.machine import Machine, at_hand

MOST_SECONDS = 480


def verdict(figure: Figure, machine: Machine) -> str:
    if figure.is_timing and not machine.is_real:
        return "does not count"
    if figure.value <= figure.most:
        return "passed"
    return "missed" if figure.is_timing else "FAILED"


def measured(names: list[str], machine: Machine) -> list[Figure]:
    start = time.perf_counter()
    figures = []
    for name in names:
        print(f"{time.perf_counter() - start:4.0f} s  {name}", flush=True)
        try:
            figures.extend(CHECKS[name](machine))
        except Exception as error:  # The other checks still say something.
            traceback.print_exc()
            figures.append(Figure(f"{name}: errors ({type(error).__name__})", 1, 0))
    return [*figures, Figure("All checks: seconds", time.perf_counter() - start, MOST_SECONDS, True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=list(CHECKS), help=f"any of: {', '.join(CHECKS)}")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu-check.json"))
    options = parser.parse_args()
    if unknown := set(options.checks) - set(CHECKS):
        parser.error(f"There is no check {min(unknown)!r}.")
    with at_hand() as machine:
        figures = measured(options.checks, machine)
    rows = [
        asdict(each) | {"value": float(each.value), "verdict": verdict(each, machine)} for each in figures
    ]
    about = {"device": machine.name, "torch": torch.__version__, "timings_count": machine.is_real}
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(json.dumps(about | {"figures": rows}, indent=2))
    table = pd.DataFrame(rows).drop(columns="is_timing").set_index("what").rename_axis(None)
    print(table.to_string(float_format="{:.3g}".format))
    print(f"Run on {machine.name} with torch {torch.__version__}, and saved in {options.out}.")
    if not machine.is_real:
        print("No GPU was found. The stand-in computes on the CPU, so no timing counts.")
    raise SystemExit(any(row["verdict"] == "FAILED" for row in rows))


main()
