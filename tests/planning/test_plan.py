"""How many rows a trial needs."""

import json
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from helpers import rng
from scipy.special import ndtr

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.planning.planting import Pilot, Question

X = rng().normal(size=(300, 3))
Y = X[:, 0] + rng(1).normal(size=300)


@pytest.mark.parametrize("needed", [900, 6000])
def test_the_size_is_found_on_a_known_curve(needed, monkeypatch):
    def certifies(pilot, n, question, options, seed, run):
        return rng(run).random() < ndtr(0.84 + 3.5 * (np.sqrt(n / needed) - 1))

    monkeypatch.setattr(import_module("chisel_torch.planning.plan"), "_certifies", certifies)
    plan = ct.plan(ct.Study(X, Y), 0.5, 0.25, runs=400, progress=False)
    assert plan.low <= plan.rows <= plan.high
    assert plan.rows == pytest.approx(needed, rel=0.2)
    assert plan.table["runs"].sum() == 400


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("y", [np.exp(Y / 3), 1.0 * (Y > 0.8)], ids=["numeric", "binary"])
def test_a_planted_trial_has_the_effect_and_the_pilots_noise(y, relative):
    pilot = Pilot.of(ct.Study(X, y), relative)
    study = pilot.trial(200_000, Question(0.2, 0.25, 0.02, 1.0, 0.5, relative), rng())
    treated, control = (study.y[study.treatment == arm] for arm in (1, 0))
    assert (treated.mean() - control.mean()) / (control.mean() if relative else 1) == pytest.approx(
        0.07, abs=0.03
    )
    assert control.std() == pytest.approx(y.std(), rel=0.15)
    # Copies of one row must not share their outcome.
    assert pd.Series(control).groupby(study.x[study.treatment == 0, 0]).std().mean() > 0.5 * y.std()


def test_the_command_uses_the_controls_and_draws_a_plot(tmp_path, capsys):
    arm = np.arange(300) % 2
    pd.DataFrame(X, columns=list("abc")).assign(y=Y + 1000 * arm, arm=arm).to_csv(
        tmp_path / "a.csv", index=False
    )
    flags = "--outcome y --treatment arm --effect 2 --share 0.4 --runs 5 --json"
    assert main(["plan", str(tmp_path / "a.csv"), *flags.split(), "--out", str(tmp_path / "power.png")]) == 0
    assert 100 <= json.loads(capsys.readouterr().out)["rows"] <= 600
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("design", "effect", "share", "why"),
    [
        ({}, 0, 0.25, "above 0"),
        ({}, 0.5, 25, "between 0 and 1"),
        ({}, 0.001, 0.25, "roughly"),
        ({"cluster": np.arange(300) // 3}, 0.5, 0.25, "no clusters"),
    ],
)
def test_bad_input_is_refused(design, effect, share, why):
    with pytest.raises(ct.InputError, match=why):
        ct.plan(ct.Study(X, Y, **design), effect, share)
