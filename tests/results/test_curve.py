"""Nested regions whose bounds hold together with the certificate."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import margin, rng, run, trial

import chisel_torch as ct
from benchmarks.validity.families import all_of_alpha
from chisel_torch.cli.main import main
from chisel_torch.scorers import QuickScorer
from chisel_torch.strategies import DataSplitting, Together


@pytest.mark.parametrize("shape", ["free", "box"])
@pytest.mark.parametrize("direction", ["above", "below"])
def test_its_regions_are_nested_have_true_bounds_and_survive_a_save(shape, direction, tmp_path):
    sign = 1 if direction == "above" else -1
    result = run(trial(3000), direction=direction, shape=shape)
    fresh = rng(1).standard_normal((5000, 4))
    members = np.array([each.contains(fresh) for each in result.curve["region"]])
    assert len(members) >= 4 and result.curve["share"].iloc[0] < 0.1 and (members[:-1] <= members[1:]).all()
    assert result.curve["share"].tolist() == pytest.approx(members.mean(axis=1), abs=0.03)
    means = members @ (fresh[:, 0] - 0.2) / members.sum(axis=1)
    assert (sign * result.curve["bound"] > 0).all() and (sign * (means - result.curve["bound"]) > 0).all()
    result.save(tmp_path / "run")
    saved = ct.load(tmp_path / "run").curve
    pd.testing.assert_frame_equal(saved[["share", "bound"]], result.curve[["share", "bound"]])
    assert np.array_equal([each.contains(fresh) for each in saved["region"]], members)


def test_it_is_the_one_region_of_a_run_with_no_family_and_empty_with_no_certificate():
    split = run(trial(), scorer=QuickScorer(), strategy=DataSplitting())
    assert split.curve.to_numpy().tolist() == [[split.share, split.bound, split.region]]
    nothing = run(trial(), 5.0, scorer=QuickScorer())
    assert list(nothing.curve) == ["share", "bound", "region"] and nothing.curve.empty


@pytest.mark.long
def test_all_its_bounds_hold_at_once_and_would_not_if_each_had_all_of_alpha(monkeypatch):
    def any_false_bound(seed):
        x = rng(seed).standard_normal((1000, 1))
        study = ct.Study(x, 2 + rng(seed + 1000).standard_normal(1000))
        result = run(study, 0, 0.2, scorer=lambda x: x[:, 0] + 9, strategy=Together(), seed=seed)
        assert len(result.curve) > 4
        return result.curve["bound"].max() > 2

    assert np.mean(list(map(any_false_bound, range(100)))) < 0.2 + margin(100, 0.2)
    monkeypatch.setattr("chisel_torch.core.family.joint_bar", all_of_alpha)
    monkeypatch.setattr("chisel_torch.scorers.families._handicaps", lambda totals, _: np.zeros(len(totals)))
    assert np.mean(list(map(any_false_bound, range(100)))) > 0.2 + margin(100, 0.2)


@pytest.mark.long
def test_the_commands_draw_it_and_apply_one_of_its_regions(tmp_path, capsys):
    study = trial(2000)
    table = (
        pd.DataFrame(study.x, columns=list("abcd"))
        .round(3)
        .assign(y=study.y, arm=study.treatment.astype(int))
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    data, folder, out = (str(tmp_path / name) for name in ("t.csv", "run", "out.csv"))
    roles = ["--outcome", "y", "--treatment", "arm", "--propensity", "0.5"]
    assert main(["run", data, *roles, "--max-share", "0.3", "--json", "--out", folder]) == 0
    curve = json.loads(capsys.readouterr().out)["curve"]
    assert len(curve) > 2 and curve[-1]["share"] < 0.32
    assert "Choosing a budget" in (tmp_path / "run/report.html").read_text()

    assert main(["apply", folder, data, "--out", out, "--share", str(curve[1]["share"] + 0.001)]) == 0
    result = ct.load(folder)
    assert pd.read_csv(out)["in_subgroup"].tolist() == result.curve["region"][1].contains(table).tolist()
    assert replace(result, findings=result.nested[1:2]).summary().splitlines()[1] in " ".join(
        capsys.readouterr().out.split()
    )
    for share, why in (("0.001", "smallest region holds"), ("10", "such as 0.1")):
        assert main(["apply", folder, data, "--out", out, "--overwrite", "--share", share]) != 0
        assert why in " ".join(capsys.readouterr().err.split())
