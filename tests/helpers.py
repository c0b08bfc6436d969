"""Data and small functions that several test files use."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import chisel_torch as ct
from chisel_torch.statistics import outcomes
from chisel_torch.strategies import GlobalTest

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("CHISEL_SHARED", "../shared")).resolve()


def rng(seed=0):
    return np.random.default_rng(seed)


def error_rate(draw_study, runs, **options):
    """The share of runs that certify. A study that is refused, as about one in 500 is by chance, does not."""

    def certifies(seed):
        try:
            study = draw_study(rng(seed))
        except ct.DesignError:
            return False
        return run(study, seed=seed, **options).certified

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.ChiselWarning)
        return np.mean([certifies(seed) for seed in range(runs)])


def z_score(study, **options):
    row = run(study, strategy=GlobalTest(), **options).history.iloc[0]
    return 1.645 * row["estimate"] / row["critical_value"]


def first(x):
    return x[:, 0]


def trial(n=600, seed=0, d=4):
    """The effect is the first covariate, less 0.2."""
    rng = np.random.default_rng(seed)
    x, arm = rng.standard_normal((n, d)), rng.integers(2, size=n)
    return ct.Study(x, arm * (x[:, 0] - 0.2) + 0.5 * rng.standard_normal(n), arm, 0.5)


def trial_frame(n=600, seed=0):
    """The drug helps those over 50, outside the west."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n),
            "site": rng.choice(["north", "Z\u00fcrich", "west"], n),
            "cost": np.where(rng.random(n) < 0.1, np.nan, rng.uniform(0, 3000, n).round(2)),
            "smoker": rng.random(n) < 0.3,
            "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, n), "D"),
            "arm": rng.choice(["drug", "placebo"], n),
        }
    )
    effect = np.where((frame["age"] > 50) & (frame["site"] != "west"), 0.55, -0.35)
    return frame.assign(cured=(rng.random(n) < 0.4 + (frame["arm"] == "drug") * effect).astype(int))


def survey(n, seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((n, 6)), columns=list("abcdef"))
    return x.assign(
        income=np.where(rng.random(n) < 0.2, np.nan, rng.lognormal(0, 1.5, n)),
        children=rng.poisson(1.5, n),
        job=rng.choice(list("pqrstuvwx"), n),
        area=rng.choice(["north", "east", "south", "west"], n),
    )


def fitted(x, effect, baseline=0.0, scorer=None, seed=0):
    rng = np.random.default_rng(seed)
    arm = rng.integers(2, size=len(x))
    y = np.asarray(baseline + arm * effect + rng.standard_normal(len(x)))
    chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5))
    chiseler.reveal_random(len(x))
    return (scorer or ct.scorers.DefaultScorer()).fit(chiseler)


def shifted(study, by):
    return ct.Study(study.x, study.y + by, study.treatment, study.propensity)


def frame_study(frame, **options):
    return ct.Study.from_frame(frame, "cured", "arm", treated="drug", propensity=0.5, **options)


def run(study, *arguments, **options):
    return ct.chisel(study, *arguments, progress=False, **options)


def members_by_json(rule, table):
    """As docs/formats.md reads a rule."""
    keep = pd.Series(True, table.index)
    for condition in json.loads(rule.to_json())["conditions"]:
        column = table[condition["column"]]
        is_missing = column.isna() | column.isin(condition.get("missing_codes", []))
        listed = pd.Series(condition.get("in", condition.get("not_in", [])), dtype=object)
        if condition["type"] == "category":
            column = column.astype(str).str.removesuffix(".0")
            is_missing |= column.str.strip() == ""
            if not condition.get("exact"):
                column, listed = (each.str.strip().str.lower() for each in (column, listed))
        elif condition["type"] == "duration":
            column = column / pd.Timedelta(days=1)
        passes = column.isin(listed) == ("in" in condition)
        passes &= column >= condition["at_least"] if "at_least" in condition else True
        passes &= column < condition["below"] if "below" in condition else True
        keep &= passes.where(~is_missing, condition["missing"])
    return keep.tolist()


def margin(runs, rate=0.05):
    """Three Monte Carlo standard errors."""
    return 3 * (rate * (1 - rate) / runs) ** 0.5


def stratum_centre(y, treatment, propensity, stratum, most_shrinkage):
    levels = outcomes.stratum_levels(y, treatment.astype(int), 2, stratum, most_shrinkage)
    return outcomes.aipw_offset(*levels.T, propensity)


def python(*arguments, cwd=None):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        timeout=400,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
