"""The conditions that a study's rows were chosen by are part of its region."""

import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
from helpers import frame_study, members_by_json, run, trial_frame

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.strategies import GlobalTest

FRAME = trial_frame(900)
CONDITIONS = {
    "age >= 30": FRAME["age"] >= 30,
    "age > 30": FRAME["age"] > 30,
    "age <= 70": FRAME["age"] <= 70,
    "age != 40": FRAME["age"] != 40,
    "cost < 2500.5": FRAME["cost"] < 2500.5,
    "cost != 7": FRAME["cost"] != 7,
    "cost is not missing": FRAME["cost"].notna(),
    "site != WEST": FRAME["site"] != "west",
    "site == north": FRAME["site"] == "north",
    "smoker == no": ~FRAME["smoker"],
    "seen > 2024-02-01": FRAME["seen"] > "2024-02-01",
}


@pytest.mark.parametrize("condition", CONDITIONS)
def test_contains_the_json_and_the_sql_all_keep_the_condition(condition, tmp_path):
    run(frame_study(FRAME, where=condition), -0.3, strategy=GlobalTest()).save(tmp_path / "run")
    region, expected = ct.load(tmp_path / "run").region, CONDITIONS[condition].tolist()
    assert region.contains(FRAME).tolist() == expected == members_by_json(region.rule, FRAME)
    query = f"SELECT coalesce({region.rule.to_sql()}, false) FROM people"
    assert [row[0] for row in duckdb.query_df(FRAME, "people", query).fetchall()] == expected
    with sqlite3.connect(":memory:") as database:
        FRAME.assign(seen=FRAME["seen"].dt.strftime("%Y-%m-%d")).to_sql("people", database)
        assert [bool(row[0]) for row in database.execute(query)] == expected
    assert condition.split()[0] in str(region.rule)


def test_rows_without_the_column_get_its_name_and_the_way_on(tmp_path):
    result = run(frame_study(FRAME, where="smoker == no", covariates=["age", "site"]))
    new = FRAME[["age", "site"]]
    with pytest.raises(ct.InputError, match=r"'smoker'.*without_where"):
        result.region.contains(new)
    inside = result.region.without_where().contains(new)
    assert 0.2 < inside.mean() < 0.6 and np.array_equal(
        result.region.contains(FRAME), inside & ~FRAME["smoker"]
    )
    result.report(tmp_path / "report.html")
    assert len(result.describe(FRAME).differences)


def test_a_row_that_fails_the_condition_gets_the_control_arm():
    frame = FRAME.assign(arm=np.arange(900) % 3).assign(y=lambda t: t["arm"] + t["age"] / 100)
    study = ct.Study.from_frame(
        frame, "y", "arm", propensity="constant", choose_arm=True, where="age >= 30", covariates=["cost"]
    )
    assert np.array_equal(run(study).region.best_arm(frame), 2 * (frame["age"] >= 30))


def test_apply_flags_no_row_that_the_study_left_out(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(smoker=np.where(FRAME["smoker"], "Yes", "No")).to_csv("t.csv", index=False)
    FRAME[["age", "site"]].to_csv("new.csv", index=False)
    design = (
        "--outcome cured --treatment arm --treated drug --propensity 0.5 --covariates age,site --shape box"
    )
    assert main(["run", "t.csv", *design.split(), "--where", "smoker == no", "--out", "run"]) == 0
    assert main(["apply", "run", "t.csv", "--out", "out.csv"]) == 0
    flagged = pd.read_csv("out.csv")["in_subgroup"]
    assert flagged.any() and not flagged[FRAME["smoker"]].any()
    assert members_by_json(ct.load("run").region.rule, pd.read_csv("t.csv")) == flagged.tolist()
    assert main(["apply", "run", "new.csv", "--out", "all.csv"]) == 2
    assert "'smoker'" in capsys.readouterr().err and not (tmp_path / "all.csv").exists()
    assert main(["apply", "run", "new.csv", "--out", "all.csv", "--ignore-where"]) == 0
    assert "only for rows where smoker == no" in capsys.readouterr().out
    assert pd.read_csv("all.csv")["in_subgroup"][FRAME["smoker"]].any()
