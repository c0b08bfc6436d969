"""What a release saved opens in every later one. saved/write.py made the files."""

import json
import shutil

import numpy as np
import own_code
import pandas as pd
import pytest
from helpers import ROOT, run
from saved.cases import CHECKPOINTS, RUNS, backbone, simulation, studies

import chisel_torch as ct
from chisel_torch.strategies import Adaptive

FORMATS = sorted((ROOT / "tests/saved").glob("format-*"))
PICKLED = ("estimator", "own-module", "own-head", "own-model", "own-score")
pytestmark = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


def expected(folder, name):
    return np.load(folder / "members.npz")[name], json.loads((folder / "facts.json").read_text()).get(name)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_has_the_same_members_also_when_saved_again(folder, name, tmp_path):
    (members, facts), options = expected(folder, name), {"allow_pickle": name in PICKLED}
    result = ct.load(folder / name, **options)
    result.save(tmp_path / "again")
    for each in (result, ct.load(tmp_path / "again", **options)):
        assert np.array_equal(each.region.contains(studies()[RUNS[name][0]].x), members)
        assert {"estimate": each.estimate, "share": each.share, "tests": len(each.history)} == facts
        assert each.summary().startswith("Certified")


@pytest.mark.parametrize("name", ["own-module", "own-head"])
def test_a_users_module_opens_without_its_pickle(folder, name):
    module = own_code.Uplift() if name == "own-module" else own_code.OwnHead(backbone())
    region = ct.load(folder / name, module=module).region
    assert np.array_equal(region.contains(studies()["array"].x), expected(folder, name)[0])


@pytest.mark.parametrize("name", ["default", "box", "network"])
def test_a_run_has_the_same_members_among_rows_from_a_file(folder, name):
    rows = pd.read_csv(folder / "rows.csv")
    assert 0 < rows[name].mean() < 1
    assert ct.load(folder / name).region.contains(rows).tolist() == rows[name].tolist()


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_with_its_mask_cuts_and_ledger(folder, name, tmp_path, monkeypatch):
    study, options, step, seen = studies()["faint"], CHECKPOINTS[name][0], Adaptive.step, []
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
    assert np.array_equal(region.contains(study.x), members) and spent == facts["alpha_spent"]
    assert spent < result.settings["alpha_spent"] <= result.settings["alpha"] * (1 + 1e-9)
    assert 1 - np.prod(1 - result.history["alpha"]) == pytest.approx(result.settings["alpha_spent"], rel=0.02)
    assert run(study, checkpoint=state, **options()).history.equals(result.history)


def test_a_simulation_log_is_not_run_again(folder, tmp_path):
    log = shutil.copy(folder / "runs.jsonl", tmp_path / "runs.jsonl")
    assert simulation(log)["utility"][0] == json.loads((folder / "facts.json").read_text())["log"]["utility"]
    assert log.read_text() == (folder / "runs.jsonl").read_text()
