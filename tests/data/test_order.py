"""The order of a table's rows changes no result."""

import numpy as np
import pandas as pd
import pytest
from helpers import rng, run

import chisel_torch as ct
from chisel_torch.data.contents import content_order
from chisel_torch.designs.context import Arguments

N = 600


def table():
    draw = rng()
    frame = pd.DataFrame(
        {
            "age": draw.integers(4, size=N),
            "site": draw.choice(["north", "south", "west"], N),
            "arm": draw.integers(2, size=N),
            "school": np.arange(N) // 4,
            "weight": draw.uniform(1, 3, N),
        }
    )
    y = frame["arm"] * (frame["age"] - 1.2) + draw.standard_normal(N)
    return frame.assign(y=y, cured=1 * (y > 0), days=np.exp(y / 2), died=draw.random(N) < 0.8)


DESIGNS = {
    "plain": {},
    "rows that repeat by chance": {"outcome": "cured"},
    "clusters": {"cluster": "school"},
    "rows within clusters": {"cluster": "school", "within_clusters": True},
    "blocks and weights": {"strata": "school", "weights": "weight"},
    "a time to an event": {"outcome": "days", "event": "died", "horizon": 1.2},
    "observational": {"propensity": "estimate"},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.long("observational")
def test_a_shuffled_table_gives_the_same_verdict_and_members(design):
    options = {"outcome": "y", "propensity": 0.5, "covariates": ["age", "site"]} | DESIGNS[design]
    frame = table()
    shuffled = frame.sort_values("y").reset_index(drop=True)
    one, other = (
        run(ct.Study.from_frame(each, treatment="arm", **options), 0.1, strategy=ct.strategies.Searches(2))
        for each in (frame, shuffled)
    )
    assert one.certified and one.bound == pytest.approx(other.bound, rel=1e-4)
    assert one.history["n"].tolist() == other.history["n"].tolist()
    assert np.array_equal(one.region.contains(frame), other.region.contains(frame))


@pytest.mark.long
def test_the_first_rows_of_the_order_are_a_fair_sample_where_most_rows_repeat():
    shares = []
    for seed in range(200):
        x = pd.DataFrame({"a": rng(seed).integers(2, size=400)})
        y = rng(seed + 1000).integers(2, size=400) * 1.0
        order = content_order(x, ct.Study(x, y).schema, Arguments(y, {}, {}), pd.DataFrame())
        shares.append(y[order[:100]].mean() - y.mean())
    spread = np.sqrt(0.25 / 100 * 0.75)  # Of a sample without replacement.
    assert abs(np.mean(shares)) < 3 * spread / 200**0.5 and np.std(shares) == pytest.approx(spread, rel=0.15)
