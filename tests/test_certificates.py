"""Each ordinary fault of a table keeps the error, and the twin without its check does not.

The studies are those of benchmarks/validity/certificates.py, which measures them with more runs.
"""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import frame_study, margin, rng, run, trial_frame
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

import chisel_torch as ct
from benchmarks.validity import certificates
from benchmarks.validity.certificates import NULLS, one_run
from chisel_torch.cli.main import main
from chisel_torch.results.wording import about
from chisel_torch.scorers import QuickScorer
from chisel_torch.strategies import Bonferroni, DataSplitting, GlobalTest, Paper, Searches, Slices

pytestmark = pytest.mark.filterwarnings("ignore::chisel_torch.ChiselWarning")

EVERYONE = {"strategy": GlobalTest()}
#: For each null: the runs, cheap options of chisel, and its twin's options of Study or stand-ins for a check.
TWINS = {
    "undeclared schools": (
        60,
        EVERYONE,
        {"cluster": False, "designs.assignments.randomized.Randomized.doubts": ()},
    ),
    "five samples of each text": (30, {"strategy": DataSplitting()}, {"cluster": False}),
    "samples under a numeric key": (100, EVERYONE, {"cluster": False}),
    "a switchback": (40, EVERYONE, {"cluster": False}),
    "start and stop rows": (10, EVERYONE, {"designs.outcomes.survival.split_follow_up": ()}),
    "one row for each order": (
        10,
        EVERYONE | {"outcome": "ipw"},
        {"designs.sampling.within_clusters.difference_p_value": 1.0},
    ),
    "the outcome in each item": (10, {"strategy": DataSplitting()}, {"data.repairs.copies_within_items": {}}),
    "-999 in the outcome": (10, EVERYONE, {"real": -999}),
    "a censored time": (10, EVERYONE, {"event": False}),
}


def error(case, runs, **of_study):
    return np.mean([one_run(case, seed, **of_study)[1] for seed in range(runs)])


@pytest.mark.parametrize("name", TWINS)
@pytest.mark.long("schools", "samples under a numeric key", "a switchback", "five samples of each text")
def test_the_error_is_kept_only_with_the_check(name, monkeypatch):
    runs, options, twin = TWINS[name]
    case = replace(NULLS[name], options=options)
    assert error(case, runs) <= 0.05 + margin(runs)
    for target, value in twin.items():
        if "." in target:
            monkeypatch.setattr(f"chisel_torch.{target}", lambda *_, value=value: value)
    assert error(case, runs, **{key: twin[key] for key in twin if "." not in key}) > 0.05 + margin(runs)


@pytest.mark.parametrize(
    "strategy", [Searches(3), Bonferroni(base=Paper(refit=0.5))], ids=["searches", "bonferroni"]
)
@pytest.mark.long("bonferroni")
def test_an_estimator_with_a_global_model_keeps_the_error_unless_it_is_trusted(strategy, monkeypatch):
    case = replace(NULLS["an estimator with a global model"], options={"strategy": strategy})
    assert error(case, 10) <= 0.05 + margin(10)
    monkeypatch.setattr("chisel_torch.scorers.base.is_trusted", lambda part: True)
    assert error(case, 10) > 0.5


@pytest.mark.parametrize(
    "strategy",
    [Searches(), Searches(1), Searches(base=Paper(refit=0.5)), Slices(2)],
    ids=["default", "one", "a base", "slices"],
)
def test_a_global_model_learns_no_outcome_of_a_row_that_is_tested(strategy):
    scorer = certificates.on_a_global_model()
    generator = rng()
    x = generator.standard_normal((600, 3))
    y = generator.standard_normal(600)
    result = ct.chisel(ct.Study(x, y), 0.0, scorer=scorer, strategy=strategy, progress=False)
    recalled = clone(scorer.estimator).fit(x[:0], y[:0]).predict(x) == y
    assert recalled.any()
    assert (result.reveal_step[recalled] >= 0).all()


@pytest.mark.parametrize(
    "ward",
    [{}, {"name": "code", "label": "W-{:04}".format}, {"label": int}],
    ids=["labels", "an identifier", "numbers"],
)
def test_a_confounder_with_many_values_is_adjusted_for(ward, monkeypatch):
    def z_score():
        study = certificates.wards(rng(), **ward)
        study = study.with_design(
            replace(study.design, assignment=replace(study.design.assignment, estimator=LogisticRegression()))
        )
        (row,) = run(study, outcome=LinearRegression(), **EVERYONE).history.itertuples()
        return 1.645 * row.estimate / row.critical_value

    assert abs(z_score()) < 2.5
    monkeypatch.setattr("chisel_torch.data.repairs.likeness", lambda *_: 0.0)
    assert z_score() > 4


def with_another_form(generator, is_added, n=1600):
    """A fifth of the last wave are controls with a gap and a low outcome: added rows, or harmed ones."""
    frame = certificates.table(generator, n, wave=np.arange(n) // 200, arm=certificates.coins(generator, n))
    frame["y"] = generator.standard_normal(n)
    if is_added:
        frame.loc[n - 80 :, ["arm", "a", "y"]] = [0, np.nan, -3]
    else:  # Treatment has no effect, but hides a covariate of its worst rows.
        frame.loc[(frame["arm"] == 1) & (frame["y"] < -1.3), "a"] = np.nan
    return certificates.trial(frame, propensity="constant")


@pytest.mark.parametrize("is_added", [True, False])
def test_rows_that_were_never_randomized_are_left_out_and_gaps_that_treatment_made_are_not(
    is_added, monkeypatch
):
    case = certificates.Case(
        partial(with_another_form, is_added=is_added), options=EVERYONE | {"outcome": "intercept"}
    )
    refused, certified = np.mean([one_run(case, seed) for seed in range(20)], axis=0)
    assert refused == pytest.approx(1.0 - is_added, abs=0.1) and certified <= 0.05 + margin(20)
    if is_added:
        monkeypatch.setattr("chisel_torch.data.repairs.gaps_of_added_rows", lambda *_: None)
        monkeypatch.setattr("chisel_torch.designs.assignments.randomized.Randomized.doubts", lambda *_: [])
    else:
        monkeypatch.setattr("chisel_torch.designs.assignments.unrandomized._WERE_ADDED", -np.inf)
        monkeypatch.setattr("chisel_torch.designs.assignments.unrandomized._log_ratios", lambda *_: [0.0])
    assert error(case, 20) > 0.5


def test_a_whole_cluster_like_the_worst_lowers_the_bound(monkeypatch):
    site = np.arange(40).repeat(50)
    y = np.where(site < 2, -3.0, 1.0) + rng().standard_normal(2000)
    study = ct.Study(rng(1).random((2000, 1)), y, cluster=site, within_clusters=True)
    bound = run(study, -1, **EVERYONE).bound
    monkeypatch.setattr("chisel_torch.core.approximation.Approximation.stress", lambda *_: None)
    # One more row would move the mean by 4 / 2,000.
    assert bound < run(study, -1, **EVERYONE).bound - 10 * 4 / 2000


def test_a_forgotten_cutoff_is_refused_where_the_outcome_cannot_be_negative():
    study = ct.Study(rng().random((200, 2)), rng(1).random(200) < 0.2)
    with pytest.raises(ct.InputError, match="cutoff="):
        run(study, scorer=QuickScorer())
    assert run(study, 0.0, scorer=QuickScorer()).certified


def test_the_json_says_guaranteed_only_of_a_certificate_and_each_level_counts(tmp_path, capsys):
    change = rng().choice(["worse", "same", "better", "much better"], 400)
    pd.DataFrame({"age": rng(1).random(400), "change": change}).to_csv(tmp_path / "t.csv", index=False)
    flags = ["run", str(tmp_path / "t.csv"), "--outcome", "change", "--json", "--outcome-level", "better"]
    assert main(flags) == 2 and "--cutoff" in capsys.readouterr().err
    for more, certified in (([], False), (["--outcome-level", "much better"], True)):
        assert main([*flags, *more, "--cutoff", "0.38"]) == 0
        facts = json.loads(capsys.readouterr().out)
        assert facts["certified"] is facts["guaranteed"] is certified


def test_a_flag_that_is_repeated_adds_to_its_list_or_is_refused(tmp_path, capsys):
    trial_frame().to_csv(tmp_path / "t.csv", index=False)
    flags = ["check", str(tmp_path / "t.csv"), "--outcome", "cured", "--json"]
    assert main([*flags, "--exclude", "arm,seen", "--exclude", "cost"]) == 0
    assert [each["name"] for each in json.loads(capsys.readouterr().out)["columns"]] == [
        "age",
        "site",
        "smoker",
    ]
    with pytest.raises(SystemExit):
        main([*flags, "--strata", "site", "--strata", "smoker"])
    assert "--strata is given twice" in capsys.readouterr().err


def test_the_verdict_asks_for_no_impossible_effect_and_calls_no_subgroup_everyone(tmp_path):
    arm = np.arange(200) % 2
    study = ct.Study(rng().random((200, 1)), np.arange(200) < 12, arm, 0.5, scale="relative")
    result = run(study, -0.1, direction="below", **EVERYONE)
    assert "no possible relative effect" in result.summary()
    result.report(tmp_path / "report.html")
    assert "none possible" in (tmp_path / "report.html").read_text()
    assert [about(share) for share in (0.38, 0.996, 1.0)] == ["about 38%", "nearly all", "nearly all"]
    assert "would have needed" in run(frame_study(trial_frame(200)), 0.5, **EVERYONE).summary()
