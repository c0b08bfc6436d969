"""The studies and settings of the saved runs. The data are in a file, as generators change with NumPy."""

from functools import cache
from pathlib import Path

import numpy as np
import own_code
import pandas as pd
from scipy import sparse
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch import simulation as simulations
from chisel_torch.strategies import CrossScreening, DataSplitting, Paper, Slices


@cache
def studies():
    data = np.load(Path(__file__).parent / "data.npz")
    x, arm, noise = data["x"].astype(float), data["arm"], data["noise"].astype(float)
    mixed = pd.DataFrame(
        {
            "age": (50 + 10 * x[:, 0]).round(),
            "site": np.array(["north", "south", "west"])[np.digitize(x[:, 1], [-0.5, 0.5])],
            "cost": np.where(x[:, 3] > 1.2, np.nan, (100 * x[:, 2]).round()),
            "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta((30 * x[:, 3]).round(), "D"),
        }
    )
    rule = np.where((mixed["age"] > 47) & (mixed["site"] != "west"), 1.0, -1.0)
    bent = 2.4 * np.exp(-((x[:, 0] + x[:, 1] + x[:, 2]) ** 2) / 2) - 1.4
    wide, good = data["wide"].astype(float), x[:200, 0] > 0.2
    images = (data["pixels"] + 190 * good[:, None, None] * (np.arange(12) % 4 < 2)).astype(np.uint8)
    texts = [f"{'wonderful' if each else 'dreadful'} film {i % 20}" for i, each in enumerate(good)]
    marks = np.where(good, 1.0, -1.0) + 0.3 * noise[:200]
    return {
        "array": ct.Study(x, arm * (x[:, 0] - 0.2) + 0.5 * noise, arm, 0.5),
        "faint": ct.Study(x, arm * 0.25 * (x[:, 0] - 0.5) + noise, arm, 0.5),
        "bent": ct.Study(x, arm * bent + 0.3 * noise, arm, 0.5),
        "mixed": ct.Study(mixed, arm * rule + 0.5 * noise, arm, 0.5),
        "binary": ct.Study(mixed, 2 * arm * rule + noise > 0, arm, 0.5),
        "wide": ct.Study(wide, wide.sum(axis=1) / 16 - 0.3 + 0.2 * noise[: len(wide)]),
        "images": ct.Study(images, marks),
        "texts": ct.Study(texts, marks),
        "sparse": ct.Study(sparse.csr_array(np.where(x > 0.2, x, 0)), np.sign(x[:, 0] - 0.2) + noise),
        **designs(x, arm, noise, mixed, rule),
        **questions(x, arm, noise, mixed, rule),
    }


def designs(x, arm, noise, mixed, rule):
    """Studies of the designs that came with format 2."""
    # A checkpoint knows its data to the last bit, and exp and the order of ties differ between processors.
    stored = np.load(Path(__file__).parent / "designs.npz")
    row, effect = np.arange(len(x)), 1.5 * (x[:, 0] - 0.2)
    y = arm * effect + 0.5 * noise
    ends, leaves = stored["ends"], 0.2 + 3 * (row * 0.618 % 1)
    follow_up = {"event": ends <= leaves, "horizon": 1.0}
    three = arm * (1 + row % 2)
    y_of_three = np.c_[0 * effect, effect, 1.5 * (x[:, 1] - 0.8)][row, three] + 0.5 * noise
    choice = {"propensity": {0: 0.5, 1: 0.25, 2: 0.25}, "choose_arm": True}
    weights = 1.0 + row % 3
    cured = pd.Series(1.0 * (2 * arm * rule + noise > 0)).mask(row % 41 == 0)
    table = mixed.assign(arm=arm, cured=cured)
    return {
        "survival": ct.Study(x, np.minimum(ends, leaves), arm, 0.5, **follow_up),
        "arms": ct.Study(x, y_of_three, three, **choice),
        "weights": ct.Study(x, y, arm, 0.5, weights=weights),
        "clusters": ct.Study(x, y, arm, 0.5, cluster=stored["cluster"]),
        "blocks": ct.Study(x, y, arm, 0.5, strata=stored["block"]),
        "worst": ct.Study.from_frame(
            table, "cured", "arm", propensity=0.5, missing_outcome="worst", where="age >= 35"
        ),
        "everything": ct.Study(
            x, np.minimum(ends, leaves), three, **choice, **follow_up, weights=weights, strata=row // 300
        ),
    }


def questions(x, arm, noise, mixed, rule):
    """Studies of the questions that came with format 3."""
    row, effect = np.arange(len(x)), 1.5 * (x[:, 0] - 0.2)
    y = arm * effect + 0.5 * noise
    chosen = 1.0 * (row * 0.618 % 1 < 0.5 + 0.15 * np.sign(x[:, 1]))
    harm = 0.3 * np.roll(noise, 1) + arm * (x[:, 1] > 0.5)
    table = mixed.assign(arm=arm, y=arm * rule + 0.5 * noise, wave=row % 3)
    return {
        "relative": ct.Study(x, (3 + y).clip(0), arm, 0.5, scale="relative", cap=6),
        "guardrails": ct.Study(x, y, arm, 0.5, guardrails={"harm < 0.3": harm}),
        "adjusted": ct.Study(x[:, :3], y + x[:, 3], arm, 0.5, adjust=x[:, 3]),
        "within": ct.Study(x, y, arm, 0.5, cluster=row // 6, within_clusters=True),
        "observational": ct.Study(x, chosen * effect + x[:, 1] + 0.5 * noise, chosen, "estimate"),
        "two places": ct.Study(x, np.where(np.abs(x[:, 0]) > 0.9, 1.0, -1.5) + 0.5 * noise),
        "where": ct.Study.from_frame(
            table, "y", "arm", propensity=0.5, covariates=list(mixed), where=["wave > 0", "age >= 35"]
        ),
    }


def by_lower_bound(chiseler, scorer):
    chiseler.reveal_random(300)
    chiseler.shrink(own_code.LowerBound(scorer.fit(chiseler)), cap=0.0)
    chiseler.test(chiseler.alpha)


def split(scorer=None):
    return {"scorer": scorer, "strategy": DataSplitting()}


def backbone():
    return nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.SiLU())


def cnn():
    return scorers.NeuralScorer(scorers.Direct(scorers.small_cnn(4)), image_size=12)


#: For each run, its study and its arguments of ``chisel``.
RUNS = {
    "default-mixed": ("mixed", dict),
    "default-binary": ("binary", dict),
    "default-bent": ("bent", dict),
    "default-wide": ("wide", split),
    "default-texts": ("texts", split),
    "default-images": ("images", split),
    "box-mixed": ("mixed", lambda: {"shape": "box"}),
    "neural": ("mixed", lambda: {"scorer": scorers.RLearner(backbone(), lr=0.03)}),
    "neural-bare": ("array", lambda: split(nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)))),
    "cnn": ("images", lambda: split(cnn())),
    "estimator": ("mixed", lambda: split(Ridge())),
    "cross-screening": ("array", lambda: {"strategy": CrossScreening(1, 0.0, Paper(refit=0.2))}),
    "own-module": ("array", lambda: split(own_code.Uplift())),
    "own-head": ("array", lambda: split(own_code.OwnHead(backbone(), lr=0.03))),
    "own-model": ("array", lambda: split(own_code.LeastSquares())),
    "own-score": ("array", lambda: {"strategy": by_lower_bound}),
}

#: The same, for the runs that are saved from format 2 on.
LATER_RUNS = {
    "survival": ("survival", dict),
    "arms": ("arms", dict),
    "arms-box": ("arms", lambda: {"shape": "box"}),
    "arms-neural": ("arms", lambda: split(scorers.RLearner(backbone(), lr=0.03))),
    "arms-estimator": ("arms", lambda: split(Ridge())),
    "arms-own-model": ("arms", lambda: split(own_code.LeastSquares())),
    "weights": ("weights", dict),
    "clusters": ("clusters", split),
    "blocks": ("blocks", split),
    "worst": ("worst", lambda: {"shape": "box"}),
    "own-rows": ("array", lambda: split(own_code.NearestRows())),
    "own-rows-everything": ("everything", lambda: split(own_code.NearestRows())),
}


#: The same, from format 3 on.
LATEST_RUNS = {
    "relative": ("relative", dict),
    "guardrails": ("guardrails", dict),
    "adjusted": ("adjusted", dict),
    "within": ("within", lambda: {"shape": "box"}),
    "observational": ("observational", dict),
    "slices": ("two places", lambda: {"strategy": Slices(2), "shape": "box"}),
    "where": ("where", lambda: {"shape": "box"}),
    "sparse": ("sparse", dict),
    "wide-searches": ("wide", dict),
    "outcome-box": ("mixed", lambda: {"scorer": scorers.BoxScorer(None)}),
    "quick": ("array", lambda: {"scorer": scorers.QuickScorer()}),
    "words": ("texts", lambda: {"shape": "box"}),
    "topics": ("texts", lambda: split(scorers.Topics(2))),
    "concepts": ("texts", lambda: split(scorers.Concepts(["praise", "scorn"]))),
}


def runs_of(version):
    return RUNS | (LATER_RUNS if version > 1 else {}) | (LATEST_RUNS if version > 2 else {})


def is_testing(chiseler):
    return 0 < chiseler.alpha_left < 0.4 * chiseler.alpha and not chiseler.done


def is_cutting(chiseler):
    return chiseler.share < 0.9 and not chiseler.needs_arms


#: For each checkpoint: its study, its arguments of ``chisel``, and when the run was stopped.
CHECKPOINTS = {
    "checkpoint-cutting": ("faint", dict, is_cutting),
    "checkpoint-testing": ("faint", lambda: {"alpha": 1e-4}, is_testing),
    "checkpoint-box": ("faint", lambda: {"alpha": 1e-4, "shape": "box"}, is_testing),
    "checkpoint-neural": (
        "faint",
        lambda: {"alpha": 1e-4, "scorer": scorers.RLearner(backbone(), lr=0.03)},
        is_testing,
    ),
}
#: The same, from format 2 on. Their fingerprints cover every part of a design.
LATER_CHECKPOINTS = {
    f"checkpoint-{name}": (name, dict, is_cutting)
    for name in ("survival", "arms", "clusters", "worst", "everything")
}


#: Those of format 3, whose default has several searches, each with a folder of its own.
LATEST_CHECKPOINTS = {
    **{
        f"checkpoint-{name}": (name, dict, is_cutting)
        for name in ("faint", "mixed", "everything", "worst", "guardrails", "within", "observational")
    },
    "checkpoint-slices": ("two places", lambda: {"strategy": Slices(2)}, is_cutting),
    "checkpoint-box": ("faint", lambda: {"alpha": 1e-4, "shape": "box"}, is_cutting),
    "checkpoint-own-model": ("array", lambda: {"scorer": own_code.LeastSquares()}, is_cutting),
    "checkpoint-neural": CHECKPOINTS["checkpoint-neural"],
}


def checkpoints_of(version):
    return [CHECKPOINTS, CHECKPOINTS | LATER_CHECKPOINTS, LATEST_CHECKPOINTS][version - 1]


def simulation(log):
    method = {"quick": split(scorers.QuickScorer())}
    return simulations.simulate({"a": simulations.scenario("dense", d=3)}, method, 3, log=log, progress=False)
