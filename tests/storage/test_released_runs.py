"""What a release saved opens in every later one. saved/write.py made the files."""

import json
import shutil
import sys

import numpy as np
import own_code
import pandas as pd
import pytest
from helpers import ROOT, run
from saved import from_command, from_files
from saved.cases import backbone, checkpoints_of, runs_of, simulation, studies

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.simulation.catalogue import SCENARIOS
from chisel_torch.storage.migrations.logs import earlier_key
from chisel_torch.strategies import Adaptive, Checkpoint

FORMATS = sorted((ROOT / "tests/saved").glob("format-*"))
each_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


def each_of(cases_of, versions=(1, 2, 3)):
    """Parametrize over these formats, and the cases that were saved in each."""
    cases = [
        pytest.param(folder, name, case, id=f"{folder.name}-{name}")
        for version, folder in enumerate(FORMATS, start=1)
        if version in versions
        for name, case in cases_of(version).items()
    ]
    return pytest.mark.parametrize(("folder", "name", "case"), cases)


def expected(folder, name):
    return np.load(folder / "members.npz")[name], json.loads((folder / "facts.json").read_text()).get(name)


@pytest.mark.filterwarnings("ignore:The run in")
@each_of(runs_of)
def test_a_run_has_the_same_members_also_when_saved_again(folder, name, case, tmp_path):
    members, facts = expected(folder, name)
    arrays, all_facts = np.load(folder / "members.npz"), json.loads((folder / "facts.json").read_text())
    verdict = all_facts.get(f"{name} verdict")
    options = {"allow_pickle": "own" in name or "estimator" in name}
    study = studies()[case[0]]
    result = ct.load(folder / name, **options)
    result.save(tmp_path / "again")
    for each in (result, ct.load(tmp_path / "again", **options)):
        assert np.array_equal(each.region.contains(study.x, study.cluster), members)
        assert {"estimate": each.estimate, "share": each.share, "tests": len(each.history)} == facts
        assert each.summary().startswith("Certified")
        assert verdict in (None, {"bound": each.bound, "settings": each.settings})
        if study.choice:
            assert np.array_equal(each.region.best_arm(study.x), expected(folder, f"{name} arms")[0])
        if f"{name} predicted" in arrays:
            assert each.predict(study.x) == pytest.approx(arrays[f"{name} predicted"], abs=1e-3)
        if f"{name} second" in arrays:
            second = each.findings[1].region.contains(study.x, study.cluster)
            assert np.array_equal(second, arrays[f"{name} second"])
        if rule := all_facts.get(f"{name} rule"):
            assert {"text": str(each.region.rule), "json": each.region.rule.to_dict()} == rule


@each_format
@pytest.mark.parametrize("name", ["own-module", "own-head"])
def test_a_users_module_opens_without_its_pickle(folder, name):
    module = own_code.Uplift() if name == "own-module" else own_code.OwnHead(backbone())
    region = ct.load(folder / name, module=module).region
    assert np.array_equal(region.contains(studies()["array"].x), expected(folder, name)[0])


@pytest.mark.parametrize("name", ["default", "box", "network"])
def test_a_run_has_the_same_members_among_rows_from_a_file(name):
    folder = FORMATS[0]
    rows = pd.read_csv(folder / "rows.csv")
    assert 0 < rows[name].mean() < 1
    assert ct.load(folder / name).region.contains(rows).tolist() == rows[name].tolist()


@each_of(checkpoints_of, (1, 2))
def test_a_checkpoint_resumes_with_its_mask_cuts_and_ledger(folder, name, case, tmp_path, monkeypatch):
    study, options, step, seen = studies()[case[0]], case[1], Adaptive.step, []
    members, facts = expected(folder, name)

    def watched(self, chiseler, *arguments):
        seen.append((chiseler.revealed().index, chiseler.region, chiseler.alpha_spent))
        return step(self, chiseler, *arguments)

    monkeypatch.setattr(Adaptive, "step", watched)
    state = shutil.copytree(folder / name, tmp_path / "state")
    for change in ({"seed": 1}, {"strategy": Adaptive(whole=False)}):
        with pytest.raises(ct.InputError, match="different"):
            run(study, checkpoint=state, **options(), **change)
    result = run(study, checkpoint=state, **options())
    revealed, region, spent = seen[0]
    assert np.array_equal(revealed, expected(folder, f"{name} revealed")[0])
    assert np.array_equal(region.contains(study.x, study.cluster), members) and spent == facts["alpha_spent"]
    assert spent < result.settings["alpha_spent"] <= result.settings["alpha"] * (1 + 1e-9)
    assert 1 - np.prod(1 - result.history["alpha"]) == pytest.approx(result.settings["alpha_spent"], rel=0.02)
    assert run(study, checkpoint=state, **options()).history.equals(result.history)


@each_of(checkpoints_of, (3,))
def test_a_checkpoint_of_several_searches_resumes_each_where_it_was(
    folder, name, case, tmp_path, monkeypatch
):
    study, restore, restored = studies()[case[0]], Checkpoint.restore, []
    members, facts = expected(folder, name)

    def watched(self, chiseler, *arguments):
        if extra := restore(self, chiseler, *arguments):
            restored.append((chiseler.revealed().index.tolist(), chiseler.alpha_spent, chiseler.region))
        return extra

    monkeypatch.setattr(Checkpoint, "restore", watched)
    state = Checkpoint(shutil.copytree(folder / name, tmp_path / "state"), allow_pickle="own" in name)
    with pytest.raises(ct.InputError, match="different"):
        run(study, checkpoint=state, seed=1, **case[1]())
    result = run(study, checkpoint=state, **case[1]())
    stopped = expected(folder, f"{name} revealed")[0].tolist(), facts["alpha_spent"]
    (region,) = [region for *where, region in restored if tuple(where) == stopped]
    assert np.array_equal(region.contains(study.x, study.cluster), members)
    assert 0 < result.settings["alpha_spent"] <= result.settings["alpha"] * (1 + 1e-9)
    assert run(study, checkpoint=state, **case[1]()).history.equals(result.history)


@pytest.mark.parametrize("name", from_command.RUNS)
def test_a_run_of_the_command_line_keeps_its_members_and_its_rule(name, tmp_path):
    table, folder = from_command.write_table(tmp_path), FORMATS[2] / f"file-{name}"
    assert main(["apply", str(folder), str(tmp_path / "t.csv"), "--out", str(tmp_path / "out.csv")]) == 0
    flagged = pd.read_csv(tmp_path / "out.csv")["in_subgroup"]
    assert flagged.tolist() == ((table["site"] == "north") & (name != "nothing")).tolist()
    if name != "nothing":
        assert ct.load(folder).region.rule.to_dict() == json.loads((folder / "rule.json").read_text())


def test_a_run_that_was_certified_in_doubt_says_that_it_has_no_guarantee(tmp_path, capsys):
    from_command.write_table(tmp_path)
    result = ct.load(FORMATS[2] / "file-in-doubt")
    assert result.certified and not result.guaranteed and "stated propensity is 0.400" in result.doubts[0]
    assert result.summary().startswith("This run of an earlier release has no guarantee")
    main(
        [
            "apply",
            str(FORMATS[2] / "file-in-doubt"),
            str(tmp_path / "t.csv"),
            "--out",
            str(tmp_path / "o.csv"),
        ]
    )
    assert "has no guarantee" in capsys.readouterr().out


@each_format
def test_a_simulation_log_is_not_run_again(folder, tmp_path):
    log = shutil.copy(folder / "runs.jsonl", tmp_path / "runs.jsonl")
    assert simulation(log)["utility"][0] == json.loads((folder / "facts.json").read_text())["log"]["utility"]
    assert log.read_text() == (folder / "runs.jsonl").read_text()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="The keys hold bytecode, and were made on 3.11.")
@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
def test_the_log_of_any_released_scenario_is_still_found(folder):
    released = json.loads((folder / "scenario-keys.json").read_text())
    assert {name: earlier_key(SCENARIOS[name], {}, 0) for name in released} == released


@pytest.mark.filterwarnings("ignore::chisel_torch.ChiselWarning")
@pytest.mark.parametrize("name", from_files.RUNS)
def test_a_run_keeps_its_members_where_its_file_is_now_read_differently(name, tmp_path):
    members = from_files.write_tables(tmp_path).tolist()
    ct.load(ROOT / f"tests/saved/format-2/file-{name}").save(tmp_path / "again")
    for folder in (ROOT / f"tests/saved/format-2/file-{name}", tmp_path / "again"):
        table = ct.read_table(tmp_path / from_files.RUNS[name][0])
        assert ct.load(folder).region.contains(table).tolist() == members
        for file in ("t.csv", "t.xlsx"):
            out = tmp_path / "out.csv"
            assert main(["apply", str(folder), str(tmp_path / file), "--out", str(out), "--overwrite"]) == 0
            assert pd.read_csv(out)["in_subgroup"].tolist() == members
