import numpy as np
import own_code
import pandas as pd
import pytest
import torch
from helpers import frame_study, run, trial, trial_frame
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch.cli.main import main


@pytest.mark.parametrize(("cutoff", "direction"), [(0.5, "above"), (-0.5, "below"), (9.0, "above")])
def test_predictions_are_on_the_outcomes_scale_whatever_the_question(cutoff, direction, tmp_path):
    result = run(trial(1500), cutoff, direction=direction)
    result.save(tmp_path / "run")
    x = trial(seed=1).x
    assert np.abs(result.predict(x) - (x[:, 0] - 0.2)).mean() < 0.1 and result.module is None
    assert np.array_equal(ct.load(tmp_path / "run").predict(x), result.predict(x))
    assert result.predict(x[:0]).shape == (0,)


def test_the_module_is_a_trained_copy_of_the_users_and_is_saved(tmp_path):
    given = own_code.Uplift()
    before = [weight.clone() for weight in given.parameters()]
    result = run(trial(1000), scorer=given, strategy=ct.strategies.Searches(2))
    result.save(tmp_path / "run")
    x = torch.tensor(trial(seed=1).x, dtype=torch.float32)
    assert all(map(torch.equal, before, given.parameters())) and isinstance(result.module, own_code.Uplift)
    assert np.corrcoef(result.module(x).reshape(-1), x[:, 0])[0, 1] > 0.9
    loaded = ct.load(tmp_path / "run", module=own_code.Uplift())
    assert isinstance(loaded.module, nn.Module) and torch.equal(loaded.module(x), result.module(x))


def test_a_box_opens_with_no_pickle_though_its_model_of_all_rows_needs_one(tmp_path):
    study = trial()
    result = run(study, scorer=Ridge(), shape="box")
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run")
    assert np.array_equal(loaded.region.contains(study.x), result.region.contains(study.x))
    with pytest.raises(ct.InputError, match="allow_pickle"):
        loaded.predict(study.x)
    with pytest.warns(ct.ChiselWarning, match="will not predict"):
        loaded.save(tmp_path / "again")
    trusted = ct.load(tmp_path / "run", allow_pickle=True)
    assert np.array_equal(trusted.predict(study.x), result.predict(study.x))


def test_one_search_has_no_model_and_says_what_does():
    result = run(trial(), scorer=ct.scorers.QuickScorer(), strategy=ct.strategies.Adaptive())
    with pytest.raises(ct.InputError, match="Searches"):
        result.predict(trial().x)


@pytest.mark.long
def test_apply_adds_the_predictions_of_a_box_run(tmp_path, capsys):
    frame = trial_frame(900)
    data, folder, out = (str(tmp_path / name) for name in ("trial.csv", "run", "out.csv"))
    frame.to_csv(data, index=False)
    study = ["--outcome", "cured", "--treatment", "arm", "--treated", "drug", "--propensity", "0.5"]
    assert (
        main(["run", data, *study, "--shape", "box", "--searches", "2", "--jobs", "1", "--out", folder]) == 0
    )
    assert main(["apply", folder, data, "--predict", "--out", out]) == 0
    direct = run(frame_study(ct.read_table(data)), shape="box", strategy=ct.strategies.Searches(2))
    assert pd.read_csv(out)["predicted"].tolist() == pytest.approx(
        direct.predict(ct.read_table(data)).tolist()
    )
    assert "not certified" in capsys.readouterr().out and ct.load(folder).settings["searches"] == 2
