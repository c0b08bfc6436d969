"""What several benchmarks share."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

ROOT = Path(__file__).resolve().parent.parent
#: The public data sets that docs/results.md lists.
DATA = Path(os.environ.get("CHISEL_SHARED", "../shared")) / "data"


def with_error(values):
    """The mean of the values that are not missing, with its standard error in brackets."""
    values = np.asarray(values, dtype=float)
    values = values[~np.isnan(values)]
    return f"{values.mean():.3f} ({stats.sem(values):.3f})" if len(values) > 1 else "none"


def resumed(part, seeds, log):
    """What ``part`` gives for each seed. Each is appended to the ``log``, and taken from there next time."""
    log.parent.mkdir(parents=True, exist_ok=True)
    log.touch()
    lines = map(json.loads, log.read_text().splitlines())
    done = {seed: found for name, seed, found in lines if name == part.__name__}
    for seed in seeds:
        if seed not in done:
            found = part(seed)
            done[seed] = list(found) if isinstance(found, Iterator) else found
            with log.open("a") as file:
                print(json.dumps([part.__name__, seed, done[seed]], default=float), file=file)
    return [done[seed] for seed in seeds]
