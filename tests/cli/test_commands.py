import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import ROOT, python, trial_frame

import chisel_torch as ct
from chisel_torch.cli.config import settle
from chisel_torch.cli.methods import build_method
from chisel_torch.options import Simulate

TRIAL = ["--outcome", "cured", "--treatment", "arm", "--treated", "drug", "--propensity", "0.5"]


def test_apply_keeps_every_row_and_cell(command, tmp_path):
    assert "measured before treatment" in command("run", "trial.csv", *TRIAL, "--out", "run")
    lines = [
        "id;Site;age;cost;smoker;seen;note",
        "007; NORTH ;70;1.200,50;no;2024-03-01;=1+1",
        ";;;;;;",
        "008;west;30;NA;yes;;",
    ]
    (tmp_path / "new.csv").write_text("\n".join(lines))
    command("apply", "run", "new.csv", "--out", "flagged.csv")
    flags = ["in_subgroup", "True", "", "False"]
    assert (tmp_path / "flagged.csv").read_text().splitlines() == [
        f"{line};{flag}" for line, flag in zip(lines, flags, strict=True)
    ]
    assert "exists" in command("apply", "run", "new.csv", "--out", "flagged.csv", status=2)
    command("apply", "run", "new.csv", "--out", "flagged.xlsx")
    assert openpyxl.load_workbook("flagged.xlsx").active["G2"].data_type == "s"
    assert "already holds a run" in command("run", "trial.csv", *TRIAL, "--out", "run", status=2)


def test_a_labelled_file_gives_the_result_of_the_clean_one(command):
    frame = trial_frame(900)
    coded = frame.assign(arm=frame["arm"].map({"drug": 1, "placebo": 2}), smoker=frame["smoker"].astype(int))
    pyreadstat.write_sav(
        coded,
        "trial.sav",
        variable_value_labels={"arm": {1: "drug", 2: "placebo"}, "cured": {0: "ill", 1: "well"}},
    )
    clean = command("run", "trial.csv", *TRIAL, "--json")
    assert clean["certified"] and clean["n_rows"] == 900
    assert command("run", "trial.sav", *TRIAL, "--json") == clean
    assert command("run", "trial.sav", *[word.replace("drug", "1") for word in TRIAL], "--json") == clean


def test_check_shows_nothing_of_how_the_outcome_relates_to_anything(command):
    frame = trial_frame(900).assign(patient=range(900))
    frame.to_csv("a.csv", index=False)
    frame.assign(cured=frame["age"] > 70).to_csv("b.csv", index=False)
    shown = command("check", "a.csv", *TRIAL)
    assert shown == command("check", "b.csv", *TRIAL)
    assert "hypergeometric (exact)" in shown and "'patient' looks like an identifier" in shown


def test_users_text_cannot_drive_the_terminal(command):
    trial_frame(99).rename(columns={"age": "\x1b[31m[bold]age"}).to_csv("a.csv", index=False)
    assert r"\x1b[31m[bold]age" in command("check", "a.csv", *TRIAL)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("cutof: 1", "'cutof' is unknown. Did you mean 'cutoff'"),
        ("seed: 1\nseed: 2", "given twice"),
        ("alpha: 5", "between 0 and 1"),
        ("strategy: {name: paper, splt: 0.2}", "no setting 'splt'"),
        ("strategy: {name: paper, split: big}", "'split' is wrong"),
        ("scorer: {name: ridge, alpa: 1}", "alpa"),
        ("hardware: {accelerator: abacus}", "cannot be used"),
        ("a: " + "[" * 50, "nested past"),
        ("a: &x [1]\nb: *x", "alias"),
        ("#" * 1_000_001, "over the limit"),
        ("a: [", "not valid YAML"),
    ],
    ids=range(11),
)
def test_a_bad_config_is_an_error(command, tmp_path, config, message):
    (tmp_path / "config.yaml").write_text(config)
    assert message in command("run", "trial.csv", *TRIAL, "--config", "config.yaml", status=2)


@pytest.mark.parametrize(
    "config",
    [
        "strategy: {name: bonferroni, splits: [0.3, 0.6], base: {refit: 0.2}}",
        "strategy: {name: cross-screening, column: site, at: [north], base: {refit: 0.2}}",
        "strategy: closed-testing\ntest: {name: normal, n_min: 50}\ntested_outcome: linear",
        "strategy: {name: paper, prior: age, then_by: [age], tiebreak: true}\nscorer: outcome\nshape: box",
        "scorer: {name: neural, head: dr, epochs: 10}\nstrategy: data-splitting\ncheckpoint: state",
    ],
    ids=range(5),
)
def test_procedures_are_reachable_from_a_config_and_flags_override_it(command, tmp_path, config):
    (tmp_path / "config.yaml").write_text(f"{config}\ncutoff: 0.9")
    assert command(
        "run", "trial.csv", *TRIAL, "--config", "config.yaml", "--cutoff", "-1e-3", "--json", "--out", "run"
    )["certified"]


def test_intervals_are_reachable_from_a_config(command, tmp_path):
    (tmp_path / "config.yaml").write_text("strategy: {name: intervals, shares: [1, 0.4]}")
    whole, part = command("run", "trial.csv", *TRIAL, "--config", "config.yaml", "--json", "--out", "run")[
        "intervals"
    ]
    assert whole["upper"] < part["lower"]


def test_stray_text_among_numbers_is_refused(command, tmp_path):
    frame = trial_frame(200).astype({"age": object})
    frame.loc[5, "age"] = "9O"
    frame.to_csv("a.csv", index=False)
    assert "'9O'" in command("run", "a.csv", *TRIAL, status=2)


def test_a_missing_extra_is_named_with_its_command(command, tmp_path, monkeypatch):
    (tmp_path / "a.sav").touch()
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert 'pip install ".[files]"' in command("run", "a.sav", *TRIAL, status=2)


def test_help_and_import_do_not_load_torch():
    code = "import sys, chisel_torch.cli.main, chisel_torch.cli.flags as m; m.build_parser().format_help();"
    code += "print('torch' in sys.modules)"
    assert python("-c", code).strip() == "False"


@pytest.mark.long
def test_a_run_on_a_table_loads_no_library_that_it_does_not_use(command):
    code = f"import sys, chisel_torch.cli.main as m; m.main(['run', 'trial.csv', '--json', *{TRIAL}]);"
    code += "print({'lightning_fabric', 'torch._dynamo', 'matplotlib', 'sqlglot'} & set(sys.modules))"
    assert python("-c", code).splitlines()[-1] == "set()"


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*/*.yaml")), ids=lambda path: path.stem)
def test_every_shipped_config_is_valid(path):
    assert all(map(build_method, settle(Simulate, {"config": path}).methods.values()))


@pytest.mark.long
def test_hillstrom(command, shared):
    data = shared / "data/hillstrom.csv.gz"
    question = [
        "--outcome",
        "visit",
        "--treatment",
        "segment",
        "--treated",
        "Womens E-Mail",
        "--control",
        "No E-Mail",
    ]
    question += ["--propensity", "0.5", "--cutoff", "0.055", "--exclude", "conversion,spend", "--json"]
    rule = command("run", data, *question, "--shape", "box", "--out", "run")["rule"]
    table = ct.read_table(data)
    assert table["womens"][ct.load("run").region.contains(table)].mean() > 0.8
    columns = [each["column"] for each in rule["conditions"]]
    assert "womens" in columns and len(columns) <= 3


@pytest.mark.long
def test_gss(command, shared):
    data = shared / "data/gss_welfare.csv.gz"
    question = [
        "--outcome",
        "y",
        "--treatment",
        "w",
        "--treated",
        "0",
        "--propensity",
        "constant",
        "--strata",
        "year",
    ]
    question += [
        "--covariates",
        "year,age,educ,income,race,partyid,polviews",
        "--missing",
        "-999",
        "--cutoff",
        "0.38",
    ]
    assert command("run", data, *question, "--out", "run", "--json")["certified"]
    pd.read_csv(data, nrows=500).to_csv("new.csv", index=False)
    command("apply", "run", "new.csv", "--out", "flagged.csv")
    assert 0.1 < pd.read_csv("flagged.csv")["in_subgroup"].mean() < 0.9


def test_apply_says_which_slice_each_row_is_in(command):
    frame = trial_frame(2000)[["age", "site", "cost"]]
    truth = (frame["age"] >= 70) * 1 + ((frame["age"] < 40) & (frame["site"] == "west")) * 2
    frame.assign(wrong=(truth > 0) | (frame.index % 20 == 0)).to_csv("errors.csv", index=False)
    flags = "--outcome wrong --cutoff 0.5 --shape box --slices 3 --out run --json"
    printed = command("run", "errors.csv", *flags.split())
    assert len(printed["slices"]) == 2
    command("apply", "run", "errors.csv", "--out", "flagged.csv")
    flagged = pd.read_csv("flagged.csv")
    assert (flagged["slice"] == truth).mean() > 0.97
    assert flagged["in_subgroup"].equals(flagged["slice"] > 0)
