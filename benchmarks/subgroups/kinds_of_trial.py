"""Time to an event, a choice of arm, and weights."""

import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd

import chisel_torch as ct
from benchmarks.common import DATA, chosen_parts, each_seed, run, utility, with_error
from chisel_torch.simulation.designs import censored, several_arms, surveyed


def each_arm_alone(draw, fresh, seed):
    """Each arm against control at its share of alpha. Where regions overlap, the best estimate wins."""
    count, chances, results = fresh.effect.shape[1], draw.propensity, {}
    for arm in range(1, count + 1):
        rows, chance = np.isin(draw.treatment, (0, arm)), chances[arm] / (chances[0] + chances[arm])
        study = ct.Study(draw.x[rows], draw.y[rows], draw.treatment[rows] == arm, chance)
        results[arm] = run(study, 0, seed, alpha=0.05 / count)
    given = np.zeros(len(fresh.y), dtype=int)
    for arm in sorted((arm for arm in results if results[arm].certified), key=lambda k: results[k].estimate):
        given[results[arm].region.contains(fresh.x)] = arm
    return given


def arms(seeds):
    """The policy's utility, beside running each arm by itself."""
    cases = [(3, helped, 0.3) for helped in ("different", "doses", "index", "same")]
    for count, helped, strength in cases:
        utilities = []
        for seed, rng in each_seed(seeds):
            draw, fresh = (several_arms(rng, n, count, helped, strength) for n in (3000, 5000))
            gains = np.c_[np.zeros(5000), fresh.effect]
            given = run(draw.study(), 0, seed).region.best_arm(fresh.x), each_arm_alone(draw, fresh, seed)
            utilities.append([gains[np.arange(5000), each].sum() / gains.max(axis=1).sum() for each in given])
        ours, alone = np.transpose(utilities)
        print(f"{count} arms, {helped}: {with_error(ours)}, alone {with_error(alone)}", end=", ")
        print(f"a lead of {with_error(ours - alone)}", flush=True)


def uncensored(seeds):
    """The same rows with no censoring, which is a binary outcome, with one row censored, and with 40%."""
    utilities = []
    for seed in seeds:
        # The first two start from one seed, so they have the same rows.
        full, partial, fresh = (
            censored(np.random.default_rng([seed, n]), n, kind, level=-0.1, slope=0.4)
            for n, kind in ((2000, "none"), (2000, "random"), (5000, "none"))
        )
        one = replace(full, event=np.arange(2000) != np.argmax(full.y < 1))
        found = [run(each.study(), 0, seed).region.contains(fresh.x) for each in (full, one, partial)]
        utilities.append([utility(fresh.effect, inside) for inside in found])
    for name, values in zip(("none", "one row", "40%"), np.transpose(utilities), strict=True):
        print(f"censored: {name} {with_error(values)}", flush=True)


def ignoring_weights(seeds):
    studies = ((seed, replace(surveyed(rng, 2000), weights=None).study()) for seed, rng in each_seed(seeds))
    errors = [run(study, 0, seed, scorer=ct.scorers.QuickScorer()).certified for seed, study in studies]
    print(f"error with the weights left out: {with_error(errors)}")


def real(seeds):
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
        results = [run(study, 0, seed) for seed in (0, *seeds[: None if name == "colon" else 4])]
        print(name, results[0], pd.Series(results[0].region.best_arm(study.x)).value_counts(True), sep="\n")
        for result in (result for result in results if result.certified):
            given = pd.Series(result.region.best_arm(study.x)).value_counts(normalize=True).round(2)
            print(f"  seed {result.settings['seed']}: bound {result.bound:.3f}, {given.to_dict()}")
        print(f"  {sum(result.certified for result in results)} of {len(results)} seeds certify", flush=True)


def cost(seeds):
    """The time of each kind over that of a plain run on the same rows, and the memory of censoring."""
    kinds = {
        "time to an event": lambda rng, n: censored(rng, n, "covariate", level=-0.1, slope=0.4),
        "3 arms": lambda rng, n: several_arms(rng, n, 3, strength=0.3),
        "8 arms": lambda rng, n: several_arms(rng, n, 8, strength=0.4),
        "weights": lambda rng, n: surveyed(rng, n, level=-0.1, slope=0.35),
    }
    run(surveyed(np.random.default_rng(0), 2000).study(), 0, 0)  # The first run imports Lightning.
    for name, draw_from in kinds.items():
        for n, runs in ((2000, 10), (100_000, 2)):
            seconds = np.zeros(2)
            for seed, rng in each_seed(seeds[:runs]):
                draw = draw_from(rng, n)
                arm = draw.treatment > 0
                y = draw.y if draw.event is None else draw.y.clip(max=1)
                for k, study in enumerate((draw.study(), ct.Study(draw.x, y, arm, "constant"))):
                    start = time.process_time()
                    run(study, 0, seed)
                    seconds[k] += time.process_time() - start
            print(f"{name}, {n:,} rows: {seconds[0] / seconds[1]:.2f} times a plain run", flush=True)
    for n in (100_000, 400_000):
        study = censored(np.random.default_rng(0), n, "covariate").study()
        tracemalloc.start()
        run(study, 0, 0, strategy=ct.strategies.GlobalTest())
        print(f"{n:,} distinct times: {tracemalloc.get_traced_memory()[1] / n:.0f} bytes a row")
        tracemalloc.stop()


RUNS = {arms: 40, uncensored: 40, ignoring_weights: 200, real: 19, cost: 10}

if __name__ == "__main__":
    for part, seeds in chosen_parts(RUNS, __doc__):
        part(seeds)
