"""Monte Carlo runs: parallel, resumable, and the same on any number of workers."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Mapping
from functools import partial
from itertools import product
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselWarning, DesignError, InputError
from chisel_torch.results.result import Result
from chisel_torch.simulation.base import Draw, Scenario
from chisel_torch.storage.migrations.logs import earlier_runs
from chisel_torch.strategies.inheriting import Parent
from chisel_torch.strategies.naming import identified, signature
from chisel_torch.strategies.run import chisel
from chisel_torch.strategies.threads import limited_threads

LOG_FORMAT = 1
MEASURES = ("error", "power", "share", "utility", "bound_error", "refused", "seconds")


def simulate(
    scenarios: Mapping[str, Scenario],
    methods: Mapping[str, Mapping[str, Any]] | None = None,
    runs: int = 200,
    seed: int = 0,
    *,
    jobs: int = 1,
    log: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run each method on each scenario, and give each measure's mean and standard error.

    ``error`` is how often a false claim is made, ``power`` how often anything is certified, ``share`` the
    region's true share, and ``utility`` its total gain over that of the best possible region. ``bound_error``
    is how often a bound is wrong. ``refused`` is how often a check of the design turns the study away.

    Args:
        scenarios: each by its name in the table.
        methods: for each name, arguments of ``chisel``. ``oracle=True`` gives a method twice the rows.
        runs: of each method on each scenario.
        seed: the source of all data and splits.
        jobs: the number of joblib workers. Wrap the call in ``joblib.parallel_config`` for a cluster.
        log: a file to which finished runs are appended. Runs that are already in it are not repeated.
        progress: show a progress bar.
    """
    if runs < 1:
        raise InputError(f"runs must be at least 1, not {runs}.")
    methods = methods or {"default": {}}
    cells: dict[tuple[str, str], str] = {}
    for a, b in product(scenarios, methods):
        key = _key(scenarios[a], methods[b], seed)
        # Two may still differ in what no key covers, such as a network's weights.
        cells[a, b] = f"{key} {a} {b}" if key in cells.values() else key
    done = _read_log(log)
    for (a, b), key in cells.items() if done else ():
        if not signature((scenarios[a], methods[b])):  # Otherwise an earlier key may be another's too.
            done |= {
                (key, run): each for run, each in earlier_runs(done, scenarios[a], methods[b], seed).items()
            }
    size = min(max(runs // 20, 1), 100)
    tasks = []
    for (a, b), key in cells.items():
        todo = [run for run in range(runs) if (key, run) not in done]
        tasks += [
            (scenarios[a], methods[b], seed, key, todo[i : i + size]) for i in range(0, len(todo), size)
        ]
    parent = Parent.here()
    finished = Parallel(n_jobs=jobs, return_as="generator_unordered")(
        delayed(parent.call)(turn, _run_many, *task) for turn, task in enumerate(tasks)
    )
    for records in progress_bar(
        finished, total=len(tasks), desc="Simulating", disable=not progress, leave=False
    ):
        done |= {(record["key"], record["run"]): record for record in records}
        if log is not None:
            with Path(log).open("a") as file:
                file.write("\n" + json.dumps({"format": LOG_FORMAT, "runs": records}))
    table = []
    for (a, b), key in cells.items():
        values = pd.DataFrame([done[key, run] for run in range(runs)], columns=MEASURES, dtype=float)
        row: dict[str, Any] = {"scenario": a, "method": b, "runs": runs}
        for name in MEASURES:
            row |= {name: values[name].mean(), f"{name}_se": values[name].sem()}
        table.append(row)
    return pd.DataFrame(table)


def _key(scenario: Scenario, method: Mapping[str, Any], seed: int) -> str:
    """Runs are reused only for the same settings, and the same code of any function of the user's."""
    draw: Any = scenario.draw
    function = draw.func if isinstance(draw, partial) else draw
    is_own = isinstance(function, FunctionType | MethodType) and not function.__module__.startswith(
        "chisel_torch."
    )
    text = identified(
        (
            scenario,
            (function.__code__.co_code, function.__code__.co_consts) if is_own else None,
            sorted(method.items()),
            seed,
        )
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _read_log(log: str | os.PathLike[str] | None) -> dict[tuple[str, int], dict[str, Any]]:
    """The runs that a log holds, by their key and number."""
    if log is None:
        return {}
    Path(log).parent.mkdir(parents=True, exist_ok=True)
    done: dict[tuple[str, int], dict[str, Any]] = {}
    for line in Path(log).read_text(errors="replace").splitlines() if Path(log).exists() else ():
        if not '{"format"'.startswith(line[:9]):
            raise InputError(f"{log} is not a log of simulations. Choose another file.")
        try:
            entry = json.loads(line)
        except ValueError:
            continue  # A line cut short by a crash; its runs are done again.
        if entry["format"] > LOG_FORMAT:
            raise InputError(
                f"{log} is in a newer format than this chisel_torch reads. Upgrade chisel_torch."
            )
        done |= {(record["key"], record["run"]): record for record in entry["runs"]}
    return done


def _run_many(
    scenario: Scenario, method: Mapping[str, Any], seed: int, key: str, runs: list[int]
) -> list[dict[str, Any]]:
    """The measures of these runs of one method on one scenario."""
    options = {"cutoff": scenario.cutoff, **scenario.settings, **method}
    n = scenario.n * (2 if options.pop("oracle", False) else 1)
    records = []
    with limited_threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ChiselWarning)
        for run in runs:
            # Every method sees the same data in a run, which sharpens comparisons.
            rng = stream(seed, "simulation", run)
            run_seed = draw_seed(rng)
            draw, fresh = scenario.sample(rng, n)
            start = time.perf_counter()
            try:
                study = draw.study()
            except DesignError:
                records.append({"key": key, "run": run, "strategy": None} | _of_a_refusal(scenario))
                continue
            result = chisel(study, seed=run_seed, progress=False, **options)
            record = {
                "key": key,
                "run": run,
                "refused": 0.0,
                "strategy": result.facts.strategy,
                "seconds": time.perf_counter() - start,
                "power": float(result.certified),
            }
            if scenario.null or not result.certified:
                error = None if scenario.noisy else record["power"]
                record |= {"error": error, "bound_error": error, "share": result.share, "utility": 0.0}
            else:
                record |= _judge(result, fresh(), scenario.noisy)
            records.append(record)
    return records


def _of_a_refusal(scenario: Scenario) -> dict[str, Any]:
    """A study that is turned away claims nothing, and gains nothing."""
    error = None if scenario.noisy else 0.0
    return {"refused": 1.0, "error": error, "bound_error": error, "power": 0.0, "share": 0.0, "utility": 0.0}


def _judge(result: Result, fresh: Draw, noisy: bool) -> dict[str, Any]:
    """The errors, share and utility of a result, by the true effects of fresh rows."""
    sign = 1 if result.facts.direction == "above" else -1
    cutoff = result.facts.cutoff
    weight = np.ones(len(fresh.y)) if fresh.weights is None else fresh.weights
    gains = sign * (fresh.effect.reshape(len(weight), -1) - cutoff)
    # For each finding, the weight of its members, and their total gain under the arms that it gives them.
    sizes = []
    totals = []
    claims = [*result.findings, *result.nested]
    for finding in claims:
        region = finding.region
        arm = (region.best_arm if region.arms else region.contains)(fresh.x, fresh.cluster).astype(int)
        inside = weight * (arm > 0)
        sizes.append(float(inside.sum()))
        totals.append(float(inside @ gains[np.arange(len(arm)), arm - 1]))
    scale = weight.sum() if noisy else float(weight @ gains.max(axis=1).clip(0))
    bounds = np.array([sign * (finding.bound - cutoff) for finding in claims])
    return {
        "bound_error": None if noisy else float((totals - bounds * sizes <= 1e-9).any()),
        "error": None if noisy else float(min(totals) <= 1e-9),
        "share": sizes[0] / weight.sum(),
        "utility": totals[0] / scale if scale else 0.0,
    }
