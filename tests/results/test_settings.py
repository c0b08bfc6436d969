"""The settings of a result: a dict for users, with a typed record behind it."""

import json
from dataclasses import replace

import pytest
from helpers import run, trial

import chisel_torch as ct
from chisel_torch.results.settings import Settings
from chisel_torch.scorers import QuickScorer


def test_the_dict_and_the_record_hold_the_same_and_a_user_may_add_to_it(tmp_path):
    result = run(trial(), scorer=QuickScorer())
    result.settings["analyst"] = "me"
    assert (
        Settings.of(result.settings).as_dict() == result.settings == json.loads(json.dumps(result.settings))
    )
    assert "horizon" not in result.settings and result.facts.horizon is None
    result.save(tmp_path / "run")
    assert ct.load(tmp_path / "run").facts.other["analyst"] == "me"


@pytest.mark.parametrize(
    ("cutoff", "doubts", "guaranteed"), [(0, [], True), (0, ["?"], False), (9, [], False)]
)
def test_guaranteed_needs_a_certificate_and_no_doubt(cutoff, doubts, guaranteed):
    result = run(trial(), cutoff, scorer=QuickScorer())
    result = replace(result, settings=result.settings | {"doubts": doubts})
    assert result.guaranteed is guaranteed and ("is at most 0.05" in result.summary()) == guaranteed
