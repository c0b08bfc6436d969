import numpy as np
import pandas as pd
import pytest
from helpers import first

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation import Scenario, runner, scenario, simulate, trial
from chisel_torch.strategies import DataSplitting, GlobalTest

QUICK = {"quick": {"scorer": QuickScorer(), "strategy": DataSplitting()}}


def own(rng, n):
    x = rng.standard_normal((n, 2))
    return trial(rng, x, x[:, 0], rng.standard_normal(n))


def measures(table):
    return table.drop(columns=["seconds", "seconds_se"])


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("linear-50", 0.5),
        ("linear-10", 0.1),
        ("linear-01", 0.01),
        ("binary-10", 0.1),
        ("binary-01", 0.01),
        ("kang-schafer-75", 0.75),
    ],
)
def test_the_best_region_has_the_share_in_its_name(name, share):
    found = scenario(name)
    assert np.mean(found.draw(np.random.default_rng(0), 40_000).effect > found.cutoff) == pytest.approx(
        share, rel=0.2
    )


def test_the_true_score_has_full_utility_and_a_false_claim_is_an_error():
    methods = {"true": {"scorer": first, "strategy": DataSplitting()}}
    row = simulate({"own": Scenario(own, 2000)}, methods, 5, progress=False).iloc[0]
    assert (
        (row["power"], row["error"]) == (1, 0) and row["utility"] > 0.999 and abs(row["share"] - 0.5) < 0.02
    )

    def misleading(rng, n):
        return ct.simulation.Draw(rng.random((n, 1)), rng.random(n) + 1, np.zeros(n))

    assert (
        simulate({"bad": Scenario(misleading, 99)}, {"all": {"strategy": GlobalTest()}}, 2, progress=False)[
            "error"
        ][0]
        == 1
    )


def test_runs_resume_from_a_log_that_was_cut_short(tmp_path, monkeypatch):
    scenarios, log = {"own": Scenario(own, 200)}, tmp_path / "runs.jsonl"
    simulate(scenarios, QUICK, 6, log=log, progress=False)
    log.write_bytes(log.read_bytes()[:-20])
    whole, calls = simulate(scenarios, QUICK, 10, progress=False), []
    monkeypatch.setattr(
        runner, "chisel", lambda *args, **options: calls.append(1) or ct.chisel(*args, **options)
    )
    pd.testing.assert_frame_equal(
        measures(simulate(scenarios, QUICK, 10, log=log, progress=False)), measures(whole)
    )
    assert len(calls) == 5
    simulate(scenarios, QUICK, 10, seed=1, log=log, progress=False)
    assert len(calls) == 15


@pytest.mark.long
def test_the_result_is_the_same_on_any_workers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.yaml").write_text(
        "scenarios: [{name: dense, d: 3, n: 300}]\nruns: 8\n"
        "methods: {split: {scorer: quick, strategy: data-splitting, splits: [0.2, 0.5]}}"
    )
    tables = []
    for name, jobs in {"one": "1", "two": "2"}.items():
        assert main(["simulate", "--config", "config.yaml", "--out", name, "--jobs", jobs]) == 0
        tables.append(measures(pd.read_csv(tmp_path / name / "results.csv")))
    assert tables[0]["utility"].all() and tables[0].equals(tables[1])
    assert (tmp_path / "one/splits.png").exists()


def test_a_misspelt_scenario_or_option_is_an_error():
    for name, options in (("linear-5", {}), ("ring", {"thta": 1}), ("gss", {})):
        with pytest.raises(ct.InputError, match=name):
            scenario(name, **options)
