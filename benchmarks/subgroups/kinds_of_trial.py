"""Time to an event, a choice of arm, and weights. Name the parts to run, or none for all."""

import sys
import time
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import chisel_torch as ct
from benchmarks.common import DATA
from benchmarks.validity.designs import RUNS, generators, share
from chisel_torch.simulation.designs import censored, several_arms, surveyed


def find(study, seed=0, **options):
    return ct.chisel(study, seed=seed, progress=False, **options)


def each_arm_alone(draw, fresh, seed):
    """Each arm against control at its share of alpha. Where regions overlap, the best estimate wins."""
    count, chances, results = fresh.effect.shape[1], draw.propensity, {}
    for arm in range(1, count + 1):
        rows, chance = np.isin(draw.treatment, (0, arm)), chances[arm] / (chances[0] + chances[arm])
        study = ct.Study(draw.x[rows], draw.y[rows], draw.treatment[rows] == arm, chance)
        results[arm] = find(study, seed, alpha=0.05 / count)
    given = np.zeros(len(fresh.y), dtype=int)
    for arm in sorted((arm for arm in results if results[arm].certified), key=lambda k: results[k].estimate):
        given[results[arm].region.contains(fresh.x)] = arm
    return given


def arms():
    """The policy's utility, beside running each arm by itself."""
    cases = [(3, helped, 0.3) for helped in ("different", "doses", "index", "same")]
    for count, helped, strength in cases:
        utilities = []
        for run, rng in generators(RUNS // 5):
            draw, fresh = (several_arms(rng, n, count, helped, strength) for n in (3000, 5000))
            gains = np.c_[np.zeros(5000), fresh.effect]
            given = find(draw.study(), run).region.best_arm(fresh.x), each_arm_alone(draw, fresh, run)
            utilities.append([gains[np.arange(5000), each].sum() / gains.max(axis=1).sum() for each in given])
        ours, alone = np.transpose(utilities)
        print(
            f"{count} arms, {helped}: {share(ours)}, alone {share(alone)}, by {share(ours - alone)}",
            flush=True,
        )


def uncensored():
    """Beside the binary outcome of the same rows: with no censoring, with one row censored, and with 40%."""
    utilities = []
    for run, rng in generators(RUNS // 10):
        seed = rng.integers(2**32)
        full, partial, fresh = (
            censored(np.random.default_rng([seed, n]), n, kind, level=-0.1, slope=0.4)
            for n, kind in ((2000, "none"), (2000, "random"), (5000, "none"))
        )
        one = replace(full, event=np.arange(2000) != np.argmax(full.y < 1))
        studies = [
            ct.Study(full.x, full.y > 1, full.treatment, 0.5),
            full.study(),
            one.study(),
            partial.study(),
        ]
        found = [find(study, run).region.contains(fresh.x) for study in studies]
        utilities.append([fresh.effect @ inside / fresh.effect.clip(0).sum() for inside in found])
    for name, values in zip(("binary", "none", "one row", "40%"), np.transpose(utilities), strict=True):
        print(f"censored: {name} {share(values)}", flush=True)


def ignoring_weights():
    errors = [
        find(
            replace(surveyed(rng, 2000), weights=None).study(), run, scorer=ct.scorers.QuickScorer()
        ).certified
        for run, rng in generators(RUNS // 5)
    ]
    print(f"error with the weights left out: {share(errors)}")


def real():
    """Seed 0 is the analysis. The other seeds only show how much it depends on the split."""
    hillstrom, colon = (ct.read_table(DATA / f"{name}.csv.gz") for name in ("hillstrom", "colon"))
    design = {"propensity": "constant", "choose_arm": True}
    studies = {
        "hillstrom": ct.Study.from_frame(
            hillstrom.drop(columns=["conversion", "spend"]), "visit", "segment", control="No E-Mail", **design
        ),
        "colon": ct.Study.from_frame(
            colon.drop(columns="id"), "time", "rx", control="Obs", event="status", horizon=1825, **design
        ),
    }
    for name, study in studies.items():
        results = [find(study, seed) for seed in range(20 if name == "colon" else 5)]
        print(name, results[0], pd.Series(results[0].region.best_arm(study.x)).value_counts(True), sep="\n")
        for result in (result for result in results if result.certified):
            given = pd.Series(result.region.best_arm(study.x)).value_counts(normalize=True).round(2)
            print(f"  seed {result.settings['seed']}: bound {result.bound:.3f}, {given.to_dict()}")
        print(f"  {sum(result.certified for result in results)} of {len(results)} seeds certify", flush=True)


def cost():
    """The time of each kind over that of a plain run on the same rows, and the memory of censoring."""
    kinds = {
        "time to an event": lambda rng, n: censored(rng, n, "covariate", level=-0.1, slope=0.4),
        "3 arms": lambda rng, n: several_arms(rng, n, 3, strength=0.3),
        "8 arms": lambda rng, n: several_arms(rng, n, 8, strength=0.4),
        "weights": lambda rng, n: surveyed(rng, n, level=-0.1, slope=0.35),
    }
    find(surveyed(np.random.default_rng(0), 2000).study())  # The first run imports Lightning.
    for name, draw_from in kinds.items():
        for n, runs in ((2000, 10), (100_000, 2)):
            seconds = np.zeros(2)
            for run, rng in generators(runs):
                draw = draw_from(rng, n)
                arm = draw.treatment > 0
                y = draw.y if draw.event is None else draw.y.clip(max=1)
                for k, study in enumerate((draw.study(), ct.Study(draw.x, y, arm, "constant"))):
                    start = time.process_time()
                    find(study, run)
                    seconds[k] += time.process_time() - start
            print(f"{name}, {n:,} rows: {seconds[0] / seconds[1]:.2f} times a plain run", flush=True)
    for n in (100_000, 400_000):
        study = censored(np.random.default_rng(0), n, "covariate").study()
        tracemalloc.start()
        find(study, strategy=ct.strategies.GlobalTest())
        print(f"{n:,} distinct times: {tracemalloc.get_traced_memory()[1] / n:.0f} bytes a row")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", ct.ChiselWarning)
    for part in (arms, uncensored, ignoring_weights, real, cost):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
