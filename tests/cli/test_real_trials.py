"""Real designs and files on the command line, and what may leave them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import frame_study, run, trial_frame

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.simulation.designs import censored, several_arms

DESIGN = ["--treatment", "arm", "--treated", "drug", "--propensity", "0.5"]
TRIAL = ["--outcome", "cured", *DESIGN]


def saved_text(folder):
    return "".join(path.read_text(errors="replace") for path in Path(folder).rglob("*") if path.is_file())


@pytest.mark.parametrize(
    ("name", "flags", "asks_for"),
    [
        ("yes_no_unknown.sav", [], None),
        ("alive_dead.csv", ["--outcome-level", "Alive"], "--outcome-level"),
        ("tick_or_blank.csv", ["--outcome-level", "Y"], "--outcome-level"),
        ("contacts.csv", [], None),
        ("survey_export.csv", [], None),
        ("aligned.dat", [], None),
        ("windows.csv", ["--encoding", "cp1252"], "--encoding"),
        ("no_header.csv", ["--no-header", "--outcome", "V5", "--treatment", "V4"], "--no-header"),
        ("screen_failures.csv", ["--where", "arm is not missing"], '--where "arm is not missing"'),
    ],
)
def test_each_shared_input_gives_the_clean_result(command, shared, name, flags, asks_for):
    question = ["--outcome", "y", *DESIGN, "--json", "--searches", "1"]
    if asks_for:
        assert asks_for in command("run", shared / "inputs" / name, *question, status=2)
    clean = command("run", shared / "inputs/clean.csv", *question)
    found = command("run", shared / "inputs" / name, *question, *flags)
    assert clean["certified"] and (found["bound"], found["n_rows"]) == (pytest.approx(clean["bound"]), 300)


@pytest.mark.long
def test_a_time_to_an_event_from_flags_and_from_a_config(command):
    draw = censored(np.random.default_rng(0), 1500, slope=1.0)
    table = pd.DataFrame(draw.x).add_prefix("x").assign(arm=draw.treatment, AVAL=draw.y, CNSR=1 - draw.event)
    table.assign(w=1 + table.index % 3).to_csv("t.csv", index=False)
    flags = [
        "t.csv",
        "--outcome",
        "AVAL",
        "--treatment",
        "arm",
        "--propensity",
        "0.5",
        "--event",
        "CNSR",
        "--horizon",
        "1",
        "--weights",
        "w",
    ]
    assert "--event-level" in command("check", *flags, status=2)
    flags += ["--event-level", "0", "--measure", "rmst"]
    shown = command("check", *flags)
    assert f"{(draw.event & (draw.y <= 1)).sum()} events" in shown and "worth 1,286 equal" in shown
    facts = command("run", *flags, "--shape", "box", "--json", "--out", "run")
    assert "x1" in [each["column"] for each in facts["rule"]["conditions"]] and facts["measure"] == "rmst"
    settings = "data: t.csv\noutcome: AVAL\ntreatment: arm\npropensity: 0.5\nevent: CNSR\nevent_level: 0\n"
    Path("c.yaml").write_text(settings + "horizon: 1\nmeasure: rmst\nweights: w\nshape: box")
    assert command("run", "--config", "c.yaml", "--json") == facts
    page = Path("run/report.html").read_text()
    assert "Kaplan-Meier" in page and "Outside it" in page and "given the arm and the covariates" in page


@pytest.mark.parametrize("shape", ["free", "box"])
@pytest.mark.long("box")
def test_arms_are_chosen_and_applied(command, shape):
    draw = several_arms(np.random.default_rng(0), 1500, 2, strength=1.0)
    names = np.array(["none", "mail, short", "call"])
    pd.DataFrame(draw.x).add_prefix("x").assign(arm=names[draw.treatment], y=draw.y).to_csv(
        "t.csv", index=False
    )
    flags = ["t.csv", "--outcome", "y", "--treatment", "arm", "--control", "none", "--choose-arm"]
    flags += ["--propensity", "none=0.333,mail, short=0.333,call=0.333"]
    assert "the best of 'call'" in command("check", *flags)
    assert command("run", *flags, "--shape", shape, "--out", "run", "--json")["arms"] == [
        "call",
        "mail, short",
    ]
    command("apply", "run", "t.csv", "--out", "flagged.parquet")
    flagged = pd.read_parquet("flagged.parquet")
    assert ((flagged["best_arm"] != "none") == flagged["in_subgroup"]).all()
    assert (flagged["best_arm"] == names[1 + draw.effect.argmax(axis=1)])[
        flagged["in_subgroup"]
    ].mean() > 0.85
    assert "Who gets which arm" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("site != West", lambda frame: frame["site"] != "west"),
        ("`age`>=40", lambda frame: frame["age"] >= 40),
        ("cost < 1500.5", lambda frame: frame["cost"] < 1500.5),
        ("cost is not missing", lambda frame: frame["cost"].notna()),
        ("cost != ''", lambda frame: frame["cost"].notna()),
        ("smoker = no", lambda frame: ~frame["smoker"]),
        ("seen > 2024-03-01", lambda frame: frame["seen"] > "2024-03-01"),
    ],
)
def test_where_keeps_the_rows_that_meet_it(command, condition, kept):
    frame = trial_frame(900)
    assert (
        command("check", "trial.csv", *TRIAL, "--where", condition, "--json")["n_rows"] == kept(frame).sum()
    )
    assert frame_study(frame, where=condition).fingerprint == frame_study(frame[kept(frame)]).fingerprint


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("Cured == 1", "may not name the outcome"),
        ("site != wset", "does not have. It has"),
        ("age > 3 and age < 9", "needs a number"),
        ("site > north", "holds labels"),
        ("age > 200", "No row is left"),
        ("__import__('os').getcwd()", "COLUMN OP VALUE"),
        ("agee > 3", "Did you mean 'age'"),
    ],
)
def test_a_bad_condition_is_an_error(command, condition, message):
    assert message in command("run", "trial.csv", *TRIAL, "--where", condition, status=2)


@pytest.mark.long
def test_where_is_the_way_on_from_a_site_with_one_arm_and_the_report_counts_its_rows(command):
    extra = trial_frame(20, 1).assign(site="south", arm="drug", age="screened out")
    pd.concat([trial_frame(900), extra]).to_csv("t.csv", index=False)
    flags = ["t.csv", *TRIAL, "--strata", "site", "--propensity", "constant"]
    refusal = command("run", *flags, "--exclude", "age", status=2)
    assert "'south'" in refusal and "--where" in refusal
    assert "population where site != south" in command(
        "run", *flags, "--where", "site != south", "--out", "run"
    )
    assert "site != south are used, which left out 20" in Path("run/report.html").read_text()


@pytest.mark.parametrize("shape", ["free", "box"])
def test_no_personal_value_leaves_the_file(command, capsys, shape):
    frame = trial_frame(900)
    row = frame.index.to_numpy()
    frame = frame.assign(
        contact=[f"secret{k % 9}@example.com" for k in row],
        carer=[f"Secret {'ABCDEF'[k % 6]}oe" for k in row],
        mrn=[770000 + k % 200 if k else "secret-17" for k in row],
        site=frame["site"].mask(row == 5, "Secretville"),
    )
    frame.to_csv("t.csv", index=False)
    flags = ["t.csv", *TRIAL, "--where", "contact != secret3@example.com"]
    assert main(["run", *flags, "--shape", shape, "--out", "run", "--checkpoint", "state"]) == 0
    main(["apply", "run", "t.csv", "--out", "flagged.csv"])
    for mistake in (
        ["--treatment", "carer"],
        ["--outcome", "mrn"],
        ["--strata", "mrn", "--propensity", "constant"],
    ):
        assert main(["check", *flags, *mistake]) == 2
    said = "".join(capsys.readouterr())
    assert all(f"'{name}' looks like an identifier" in said for name in ("contact", "carer", "mrn"))
    everything = said + saved_text("run") + saved_text("state")
    assert "secret" not in everything.lower() and "770001" not in everything


def test_a_named_identifier_is_used_but_never_described(tmp_path):
    frame = trial_frame(900)
    frame["email"] = [f"secret{k}@example.com" for k in frame["age"] // 10]
    with pytest.warns(ct.ChiselWarning, match="go into a saved run"):
        result = run(frame_study(frame, covariates=["email", "site"]))
    result.report(tmp_path / "report.html")
    assert result.certified and "secret" not in saved_text(tmp_path) + repr(result.describe())
    with pytest.raises(ct.InputError, match=r"at the positions 0\.") as caught:
        frame_study(frame.assign(cured=frame["cured"].mask(frame.index == 0)).set_index("email"))
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    "flag", ["--outcome", "--treatment", "--strata", "--weights", "--categorical", "--where"]
)
def test_a_column_of_lists_in_any_role_is_a_clear_error(command, flag):
    trial_frame(100).assign(c=[[1, 2]] * 100, record=[{"a": 1}, {"a": 2}] * 50).to_parquet("t.parquet")
    given = "c > 1" if flag == "--where" else "c"
    assert "holds lists" in command("check", "t.parquet", *TRIAL, flag, given, status=2)
