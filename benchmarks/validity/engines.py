"""False certificates and bounds where the table stays in DuckDB (docs/error-rates.md)."""

import ibis
import numpy as np
import pandas as pd

import chisel_torch as ct
from benchmarks.common import chosen_parts, each_seed, run, with_error
from benchmarks.validity.judging import coin, is_false

ROWS = 3000


def by_hash(rng, frame):
    """The arms are a hash of the key, and the effect is 0.5 for all. So each bound is at stake."""
    return (
        frame.assign(y=frame["x0"] + rng.standard_normal(ROWS)),
        {"treatment": "arm", "propensity": 0.5},
        0.5,
    )


def rare_events(rng, frame):
    arm = coin(rng, ROWS, 0.85)
    return frame.assign(arm=arm, y=coin(rng, ROWS, 0.02)), {"treatment": "arm", "propensity": 0.85}, 0.0


def long_tail(rng, frame):
    return frame.assign(y=np.exp(0.5) - rng.lognormal(size=ROWS)), {}, 0.0


def clustered_ratio(rng, frame):
    home = np.arange(ROWS) // 6
    arm, level = coin(rng, ROWS)[home], rng.gamma(4, 0.25, ROWS)[home]
    orders = rng.poisson(1 + arm)
    frame = frame.assign(home=home, arm=arm, orders=orders, y=rng.gamma(2.0 * orders, level))
    return frame, {"treatment": "arm", "propensity": 0.5, "cluster": "home", "denominator": "orders"}, 0.0


def errs(null, seed, rng):
    covariates = pd.DataFrame(rng.standard_normal((ROWS, 4))).add_prefix("x")
    frame, options, truth = null(rng, covariates.assign(user=rng.integers(2**40) + np.arange(ROWS)))
    engine = ibis.duckdb.connect(threads=1)
    engine.con.register("people", frame)
    table = engine.table("people")
    if null is by_hash:
        table = table.mutate(arm=table["user"].hash() & 1)
        table = table.mutate(y=table["y"] + truth * table["arm"])
    try:
        study = ct.Study.from_frame(table, "y", key="user", **options)
        return is_false(run(study, 0.0, seed, shape="box" if seed % 2 else "free"), truth)
    except ct.DesignError:
        return np.nan


def nulls(seeds):
    """With the default scorer. Half of the runs look for a box, and half for a free region."""
    for null in (by_hash, rare_events, long_tail, clustered_ratio):
        found = [errs(null, seed, rng) for seed, rng in each_seed(seeds)]
        print(f"{null.__name__}: {with_error(found)}, and {np.isnan(found).sum()} refused", flush=True)


RUNS = {nulls: 500}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
