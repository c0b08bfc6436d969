"""Several disjoint regions that hold together."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import margin, rng, run
from sklearn.tree import DecisionTreeRegressor

import chisel_torch as ct
from benchmarks.validity.families import all_of_alpha
from chisel_torch.simulation.designs import censored, several_arms, surveyed
from chisel_torch.strategies import Slices, together


def corners(n, seed=0):
    """Two corners of the square, each a ninth of it, are where the mean is high."""
    x = pd.DataFrame(rng(seed).random((n, 3)), columns=list("abc"))
    return x, np.c_[(x["a"] < 1 / 3) & (x["b"] < 1 / 3), (x["a"] > 2 / 3) & (x["b"] > 2 / 3)]


def cornered(n=2500, **design):
    x, boxes = corners(n)
    return ct.Study(x, rng(1).random(n) < np.where(boxes.any(axis=1), 0.8, 0.1), **design)


def members(result, x):
    return np.array([each.region.contains(x) for each in result.findings])


@pytest.mark.parametrize(
    "options",
    [
        {"shape": "box"},
        {"shape": "points"},
        {},
        {"scorer": DecisionTreeRegressor(min_samples_leaf=20, random_state=0)},
    ],
    ids=["box", "points", "free", "estimator"],
)
@pytest.mark.long("points")
def test_each_slice_is_found_once_with_its_own_bound(options, tmp_path):
    result = run(cornered(), 0.4, strategy=Slices(3), **options)
    x, boxes = corners(3000, seed=5)
    inside = members(result, x)
    assert inside.sum(axis=0).max() == 1
    overlap = (inside[:, None] & boxes.T).sum(axis=2) / (inside[:, None] | boxes.T).sum(axis=2)
    assert overlap.shape == (2, 2)
    assert overlap.max(axis=0).min() > 0.65
    assert all(0.4 < each.bound < 0.8 for each in result.findings)
    assert "2 disjoint slices" in str(result)
    result.save(tmp_path / "run")
    np.testing.assert_array_equal(members(ct.load(tmp_path / "run", allow_pickle=True), x), inside)


def test_a_run_resumes_with_the_same_slices(tmp_path):
    options = {"strategy": Slices(2), "shape": "box", "checkpoint": tmp_path / "kept"}
    assert str(run(cornered(1200), 0.4, **options)) == str(run(cornered(1200), 0.4, **options))


DESIGNS = {
    "event": lambda: censored(rng(1), 2000, "covariate", slope=2.0),
    "arms": lambda: several_arms(rng(), 1500, strength=1.0, equal=False),
    "weights": lambda: surveyed(rng(), 1500, 0.3, slope=1.0),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_other_designs(design):
    study = DESIGNS[design]().study()
    result = run(study, strategy=Slices(2), shape="box")
    assert result.certified
    assert members(result, study.x).sum(axis=0).max() == 1


def test_slices_of_clusters_are_disjoint():
    x, boxes = corners(900)
    cluster = np.arange(1800) // 2
    y = boxes.any(axis=1)[cluster] + 0.3 * rng(1).standard_normal(1800)
    rows = x.iloc[cluster].reset_index(drop=True)
    result = run(ct.Study(rows, y, cluster=cluster), 0.4, strategy=Slices(2))
    inside = np.array([each.region.contains(rows, cluster) for each in result.findings])
    assert len(inside) == 2
    assert inside.sum(axis=0).max() == 1


@pytest.mark.parametrize("count", [0, 1.5, True, "3"])
def test_a_bad_count(count):
    with pytest.raises(ct.InputError, match="count of slices"):
        Slices(count)


def any_false_slice(runs):
    """With no effect anywhere, and cells that are the four quarters of a column."""
    found = []
    for seed in range(runs):
        study = ct.Study(rng(seed).random((500, 1)), rng(seed + runs).standard_normal(500))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ct.ChiselWarning)
            result = run(study, alpha=0.2, scorer=ct.scorers.QuickScorer(), strategy=Slices(4), seed=seed)
        found.append(result.certified)
    return np.mean(found)


@pytest.mark.long
def test_the_slices_share_alpha_and_a_twin_that_does_not_is_caught(monkeypatch):
    quarters = [lambda x, k=k: np.where(x[:, 0] // 0.25 == k, 1.0, -1.0) for k in range(4)]
    monkeypatch.setattr(together, "fit_cells", lambda *_: quarters)
    limit = 0.2 + margin(50, 0.2)
    assert any_false_slice(50) <= limit
    monkeypatch.setattr("chisel_torch.core.family.joint_bar", all_of_alpha)
    assert any_false_slice(50) > limit


def test_cells_depend_on_no_masked_row():
    study = cornered(1200)

    def cells(study):
        seen = []
        fit = together.fit_cells

        def spy(chiseler, *rest):
            seen.extend([fit(chiseler, *rest), chiseler.revealed().index])
            raise KeyboardInterrupt

        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(together, "fit_cells", spy)
            run(study, 0.4, strategy=Slices(2), shape="box")
        return seen

    found, revealed = cells(study)
    hidden = ~np.isin(np.arange(1200), revealed)
    x = study.x.copy()
    x[hidden] = 1 - x[hidden]
    assert len(found) == 2
    assert cells(ct.Study(x, np.where(hidden, 1 - study.y, study.y)))[0] == found
