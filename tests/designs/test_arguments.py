"""How follow-up times, several arms and weights are read, and refused."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import chisel_torch as ct

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.integers(20, 80, 300),
        "arm": np.tile(["placebo", "low", "high"], 100),
        "days": RNG.exponential(300, 300).round(),
        "died": RNG.integers(2, size=300),
        "w": RNG.uniform(1, 3, 300),
    }
)
TIMED = {"event": "died", "horizon": 200}
CHOSEN = {"choose_arm": True, "treated": None, "propensity": "constant"}


def study(table=TABLE, **options):
    design = {
        "treated": "high",
        "control": "placebo",
        "propensity": 0.5,
        "covariates": ["age"],
        "event": False,
    }
    return ct.Study.from_frame(table, "days", "arm", **(design | options))


def with_value(name, value):
    return TABLE.assign(**{name: TABLE[name].astype(float).mask(TABLE.index == 0, value)})


BAD = {
    "needs horizon": (TABLE, {"event": "died"}),
    "Give event=": (TABLE, {"horizon": 200}),
    "positive number": (TABLE, TIMED | {"horizon": -1}),
    "'survival' or 'rmst'": (TABLE, TIMED | {"measure": "median"}),
    "is negative in 1 row": (with_value("days", -3), TIMED),
    "Competing risks": (with_value("died", 2), TIMED | {"event_level": 1}),
    "'died' is missing": (with_value("died", np.nan), TIMED),
    "has '1', '2', and which": (TABLE.assign(died=TABLE["died"] + 1), TIMED),
    "CDISC": (TABLE.rename(columns={"died": "CNSR"}), TIMED | {"event": "CNSR"}),
    "no row has the event 'dead'": (TABLE, TIMED | {"event_level": "dead"}),
    "event 'died' is among the covariates": (TABLE, TIMED | {"covariates": ["died"]}),
    "censoring flag is among": (TABLE.assign(age=1 - TABLE["died"]), TIMED),
    "Censor a row": (with_value("days", np.nan), TIMED | {"missing_outcome": "worst"}),
    "'w' is negative": (with_value("w", -1), {"weights": "w"}),
    "'w' is missing.*--where": (with_value("w", np.nan), {"weights": "w"}),
    "0 in every row": (TABLE.assign(w=0), {"weights": "w"}),
    "name of its column": (TABLE, {"weights": TABLE["w"]}),
    "two or more treated arms": (TABLE, CHOSEN | {"treated": "low"}),
    "each arm needs its own chance": (TABLE, CHOSEN | {"propensity": 0.5}),
    "no chance for the arm 'low'": (TABLE, CHOSEN | {"propensity": {"placebo": 0.5, "high": 0.5}}),
    "sum must not pass 1": (TABLE, CHOSEN | {"propensity": dict.fromkeys(TABLE["arm"], 0.5)}),
    "which is control": (TABLE, CHOSEN | {"control": None}),
    "True or False": (TABLE, CHOSEN | {"choose_arm": {"low": 0.3}}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(ct.InputError, match=message):
        study(BAD[message][0], **BAD[message][1])


@pytest.mark.parametrize(
    ("name", "codes", "level"),
    [
        ("s", (1, 2), 2),
        ("s", (1, 2), "2"),
        ("CNSR", (1, 0), 0),
        ("s", ("Alive", "Dead"), "dead"),
        ("s", ("no", "yes"), None),
    ],
)
def test_each_coding_of_the_event_gives_the_same_study(name, codes, level):
    table = TABLE.assign(**{name: np.array(codes)[TABLE["died"]]})
    assert study(table, event=name, event_level=level, horizon=200).fingerprint == study(**TIMED).fingerprint
    assert study(**TIMED).fingerprint != study(**TIMED | {"horizon": 201}).fingerprint


def test_a_horizon_that_nobody_reaches_is_refused_with_one_that_will_do():
    with pytest.raises(ct.InputError, match="still followed") as caught:
        study(**TIMED | {"horizon": 1500})
    advised = float(re.search(r"at most ([\d.]+) would", str(caught.value))[1])
    assert study(**TIMED | {"horizon": advised}).follow_up.horizon == advised
    with pytest.raises(ct.InputError, match="still followed"):
        study(**TIMED | {"horizon": advised * 1.02})


def test_chances_by_arm_are_taken_among_the_arms_that_are_compared():
    chances = {"placebo": 0.4, "low": 0.3, "high": 0.3}
    assert study(propensity=chances).propensity[0] == pytest.approx(3 / 7)
    choice = study(**CHOSEN | {"propensity": chances}).choice
    assert choice.labels == ("placebo", "high", "low") and choice.chances[0] == pytest.approx([0.4, 0.3, 0.3])
    with pytest.raises(ct.DesignError, match="the arm 'high'"):
        study(**CHOSEN | {"propensity": {"placebo": 0.33, "low": 0.6, "high": 0.07}})


def test_only_weights_that_dominate_get_a_warning():
    with pytest.warns(ct.ChiselWarning, match="dominate"):
        study(with_value("w", 150), weights="w")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(20):
            study(TABLE.assign(w=np.random.default_rng(seed).lognormal(0, 0.7, 300)), weights="w", **TIMED)


def test_a_table_sorted_by_arm_is_not_taken_for_clusters():
    table = TABLE.assign(site=np.arange(300) // 3 % 5).sort_values("arm")
    assert study(table).cluster is None
