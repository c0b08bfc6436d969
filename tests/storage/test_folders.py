import json
import os

import numpy as np
import pandas as pd
import pytest
from helpers import frame_study, run, trial, trial_frame
from own_code import Uplift as Own
from sklearn.linear_model import Ridge

import chisel_torch as ct
from chisel_torch import limits, scorers
from chisel_torch.strategies import Adaptive, Bonferroni, Checkpoint, Paper


@pytest.fixture(scope="module")
def result():
    return run(frame_study(trial_frame()))


def test_a_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "a")
    loaded = ct.load(tmp_path / "a")
    pd.testing.assert_frame_equal(loaded.history, result.history)
    assert loaded.summary() == result.summary() and np.array_equal(loaded.reveal_step, result.reveal_step)
    assert np.array_equal(
        loaded.region.contains(trial_frame(seed=1)), result.region.contains(trial_frame(seed=1))
    )
    loaded.save(tmp_path / "b")
    assert ct.load(tmp_path / "b").settings["fingerprint"] == result.study.fingerprint


def test_saving_overwrites_only_a_run_and_only_when_asked(result, tmp_path):
    result.save(tmp_path / "a")
    (tmp_path / "a/notes.txt").write_text("mine")
    with pytest.raises(ct.InputError, match="already holds a run"):
        result.save(tmp_path / "a")
    with pytest.raises(ct.InputError, match="holds other files"):
        result.save(tmp_path, overwrite=True)
    run(trial(), 9.0).save(tmp_path / "a", overwrite=True)
    assert not ct.load(tmp_path / "a").certified and len(os.listdir(tmp_path / "a")) == 3


@pytest.mark.parametrize("scorer", [Ridge(), Own(), lambda x: x[:, 0]])
def test_pickled_code_runs_only_on_request(scorer, tmp_path):
    study = trial()
    result = run(study, scorer=scorer)
    result.save(tmp_path / "a")
    with pytest.raises(ct.InputError, match="allow_pickle"):
        ct.load(tmp_path / "a")
    for options in [{"allow_pickle": True}] + [{"module": Own()}] * isinstance(scorer, Own):
        assert np.array_equal(
            ct.load(tmp_path / "a", **options).region.contains(study.x), result.region.contains(study.x)
        )


def test_damaged_newer_and_oversized_runs_get_clear_errors(result, tmp_path, monkeypatch):
    result.save(tmp_path / "a")
    manifest, (weights,) = tmp_path / "a/result.json", (tmp_path / "a").glob("*.safetensors")
    text = manifest.read_text()
    cases = [(text[:99], "damaged"), ("[" * 10**5, "damaged"), (text.replace("0.05", "0.06"), "checksum")]
    for content, message in [*cases, (json.dumps(json.loads(text) | {"format": 99}), "newer")]:
        manifest.write_text(content)
        with pytest.raises(ct.InputError, match=message):
            ct.load(tmp_path / "a")
    manifest.write_text(text)
    weights.write_bytes(weights.read_bytes()[:-1])
    with pytest.raises(ct.InputError, match="damaged"):
        ct.load(tmp_path / "a")
    monkeypatch.setattr(limits, "MANIFEST_BYTES", 100)
    with pytest.raises(ct.InputError, match="over the limit"):
        ct.load(tmp_path / "a")


METHODS = {
    "default": {},
    "box": {"shape": "box"},
    "own module": {
        "scorer": scorers.NeuralScorer(Own(), epochs=2),
        "strategy": Paper(refit=0.1, stride=0.05),
    },
    "head": {
        "scorer": scorers.NeuralScorer(epochs=2),
        "strategy": Bonferroni((0.2, 0.5), Paper(refit=0.2, stride=0.1)),
    },
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.long("head", "box")
def test_a_run_killed_at_every_step_resumes_to_the_same_result(name, tmp_path, monkeypatch):
    study, save, kills = trial(900), Checkpoint.save, 0
    cutoff = 1.8 if name == "box" else 1.2  # A box's search has few steps, so all of its searches must run.
    unbroken, pending = run(study, cutoff, **METHODS[name]), [False]

    def save_one_step_then_die_in_the_next(self, *arguments):
        pending[0] = not pending[0]
        if not pending[0]:
            raise KeyboardInterrupt
        save(self, *arguments)

    monkeypatch.setattr(Checkpoint, "save", save_one_step_then_die_in_the_next)
    while True:
        try:
            resumed = run(study, cutoff, checkpoint=tmp_path / "state", **METHODS[name])
            break
        except KeyboardInterrupt:
            kills += 1
    assert kills >= 4 and len(unbroken.history) and np.array_equal(resumed.reveal_step, unbroken.reveal_step)
    pd.testing.assert_frame_equal(resumed.history, unbroken.history)
    assert resumed.settings["alpha_spent"] == unbroken.settings["alpha_spent"]


def test_a_checkpoint_refuses_other_data_or_settings(tmp_path):
    finished = run(trial(), checkpoint=tmp_path / "state")
    assert run(trial(), checkpoint=tmp_path / "state").estimate == finished.estimate
    changes = {
        "data": {"study": trial(seed=1)},
        "cutoff": {"cutoff": 0.1},
        "seed": {"seed": 1},
        "settings": {"strategy": Adaptive(False)},
    }
    for message, change in changes.items():
        with pytest.raises(ct.InputError, match=f"different {message}"):
            run(**({"study": trial()} | change), checkpoint=tmp_path / "state")


def test_saving_in_the_working_folder_keeps_that_folder(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = tmp_path.stat().st_ino
    result.save(".")
    assert tmp_path.stat().st_ino == before and ct.load(".").estimate == result.estimate
