"""What several benchmarks share."""

import argparse
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import chisel_torch as ct
from chisel_torch.simulation import simulate

ROOT = Path(__file__).resolve().parent.parent
#: The public data sets that docs/results.md lists.
DATA = Path(os.environ.get("CHISEL_SHARED", "../shared")) / "data"
#: That of the configs too, so that a scenario has the same rows in both.
SEED = 2026
LOGS = Path("runs")


def with_error(values):
    """The mean of the values that are not missing, with its standard error in brackets."""
    values = np.asarray(values, dtype=float)
    values = values[~np.isnan(values)]
    return f"{values.mean():.3f} ({stats.sem(values):.3f})" if len(values) > 1 else "none"


def utility(gain, inside):
    """The total gain of the rows inside, over that of the best region."""
    return float(gain @ inside / gain.clip(0).sum())


def run(study, cutoff, seed, **options):
    return ct.chisel(study, cutoff, seed=seed, progress=False, **options)


def each_seed(seeds):
    """Each seed for a run, and a generator for its data."""
    return ((seed, np.random.default_rng([SEED, seed])) for seed in seeds)


def each_study(seeds, draw):
    """Each seed with what ``draw`` makes of its generator, or with None if a check refuses that by chance."""
    for seed, rng in each_seed(seeds):
        try:
            study = draw(rng)
        except ct.DesignError:
            study = None
        yield seed, study


def show_simulation(scenarios, methods, seeds, measures):
    """Print these measures of ``simulate``, which draws its own seeds from the first of ours."""
    log = LOGS / "simulations.jsonl"
    table = simulate(scenarios, methods, len(seeds), SEED + seeds[0] - 1, log=log, progress=False)
    columns = [name + suffix for name in measures for suffix in ("", "_se")]
    print(table[["scenario", "method", "runs", *columns]].round(3).to_string(index=False), flush=True)


def resumed(part, seeds):
    """What ``part`` gives for each seed. Each is appended to a log, and taken from there next time."""
    LOGS.mkdir(exist_ok=True)
    log = LOGS / f"{part.__name__}.jsonl"
    log.touch()
    done = dict(map(json.loads, log.read_text().splitlines()))
    for seed in seeds:
        if seed not in done:
            found = part(seed)
            done[seed] = list(found) if isinstance(found, Iterator) else found
            with log.open("a") as file:
                print(json.dumps([seed, done[seed]], default=float), file=file)
    return [done[seed] for seed in seeds]


def chosen_parts(runs, description):
    """The parts that the command names, or else all, each with its seeds.

    Args:
        runs: for each part, which is a function, its usual number of seeds.
    """
    by_name = {part.__name__: part for part in runs}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; by default, all")
    parser.add_argument("--seeds", nargs=2, type=int, help="the first and the last")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(by_name):
        parser.error(f"There is no part {unknown.pop()}. Choose from {', '.join(by_name)}.")
    warnings.simplefilter("ignore", ct.ChiselWarning)
    for part in map(by_name.get, given.parts or by_name):
        first, last = given.seeds or (1, runs[part])
        yield part, range(first, last + 1)
