"""Rows that are dropped for a missing outcome."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import rng, run

import chisel_torch as ct

pytestmark = pytest.mark.filterwarnings("ignore::chisel_torch.ChiselWarning")


def dropped(arm, missing, propensity=0.5, **columns):
    n = len(arm)
    table = pd.DataFrame({"x": rng().random(n), "arm": arm, "y": np.where(missing, np.nan, rng(1).random(n))})
    named = {role: role for role in columns if role != "choose_arm"}
    return ct.Study.from_frame(
        table.assign(**{role: columns[role] for role in named}),
        "y",
        "arm",
        propensity=propensity,
        covariates=["x"],
        missing_outcome="drop",
        **columns | named,
    )


def is_refused(build):
    try:
        build()
    except ct.DesignError as error:
        return "treatment changes which outcomes are missing" in str(error)
    return False


def test_unequal_loss_is_refused_and_the_worst_case_is_named(shared):
    table = ct.read_table(shared / "inputs/unequal_loss.csv")
    options = {"treated": "drug", "propensity": 0.5}
    with pytest.raises(ct.DesignError, match=r"15\.2% of the treated.*'worst'"):
        ct.Study.from_frame(table, "y", "arm", **options, missing_outcome="drop")
    worst = ct.Study.from_frame(table, "y", "arm", **options, missing_outcome="worst")
    assert not run(worst, strategy=ct.strategies.GlobalTest()).certified


def test_one_of_several_arms_that_loses_more_is_seen():
    arm = np.arange(3000) % 3
    missing = rng(2).random(3000) < np.array([0.1, 0.03, 0.17])[arm]
    assert is_refused(lambda: dropped(arm, missing, "constant", choose_arm=True))


def sound(kind, generator, n=1200):
    group = np.arange(n) // 20
    late = group >= 30
    if kind == "whole clusters are lost":
        return dropped(
            generator.integers(2, size=60)[group], (generator.random(60) < 0.2)[group], cluster=group
        )
    if kind == "few are lost from unequal arms":
        return dropped(generator.random(n) < 0.9, generator.random(n) < 0.008, 0.9)
    chance = np.where(late, 0.8, 0.3)
    arm, missing = generator.random(n) < chance, generator.random(n) < np.where(late, 0.3, 0.05)
    return (
        dropped(arm, missing, chance)
        if kind == "by propensity"
        else dropped(arm, missing, "constant", strata=late)
    )


@pytest.mark.parametrize(
    "kind", ["whole clusters are lost", "few are lost from unequal arms", "by propensity", "by stratum"]
)
@pytest.mark.long
def test_loss_that_treatment_does_not_change_is_not_refused(kind):
    assert sum(is_refused(partial(sound, kind, rng(seed + 10))) for seed in range(60)) <= 3
