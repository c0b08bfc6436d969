"""The search for a box, and the rounding of its thresholds."""

import itertools

import numpy as np
import pandas as pd
import pytest

from chisel_torch.results.rule import Steps
from chisel_torch.scorers.rules.search import BoxSearch
from chisel_torch.scorers.rules.unimodal import grid, rounded


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_box_that_trying_all_of_them_does(seed):
    rng = np.random.default_rng(seed)
    positions = rng.integers(4, size=(4, 500))
    # Neither condition gains anything by itself.
    gain = np.where((positions[1] >= 2) & (positions[3] == 1), 1, -1) + 0.5 * rng.standard_normal(500)
    runs = list(itertools.combinations(range(5), 2))
    most = max(
        gain[(a <= positions[j]) & (positions[j] < b) & (c <= positions[k]) & (positions[k] < d)].sum()
        for (j, k), (a, b), (c, d) in itertools.product(itertools.combinations(range(4), 2), runs, runs)
    )
    grids = [Steps(j, "number", (1.0, 2.0, 3.0), (), 0.0) for j in range(4)]
    box = BoxSearch(grids, positions).best(gain, [], 2)
    assert set(box.conditions) == {1, 3} and box.gain == pytest.approx(most)


@pytest.mark.parametrize(("shape", "edge"), [(lambda gap: gap, 50), (np.sign, 48)], ids=["free", "costly"])
def test_a_threshold_is_rounded_only_if_that_costs_nothing(shape, edge):
    x = pd.DataFrame({"age": np.arange(30, 70).repeat(10)})
    steps, gain = (
        grid(x, "age", "number"),
        shape(x["age"].to_numpy() - 48 + 0.01 if edge == 48 else x["age"] - 49.0),
    )
    steps, positions = rounded(steps, steps.positions(x), np.asarray(gain))
    assert np.array_equal(positions, steps.positions(x))
    assert edge in steps.edges and (49 in steps.edges) == (edge == 48)


def test_thresholds_are_rounded_where_the_best_run_gains_less_than_rounding():
    steps = Steps("age", "number", (10.0, 20.0, 30.0), (), 0.0)
    fewer, position = rounded(steps, np.arange(4), np.array([-1.0, -1e-20, -1.0, -1.0]))
    assert set(fewer.edges) <= set(steps.edges) and position.max() == len(fewer.edges)
