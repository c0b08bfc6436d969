import numpy as np
import pandas as pd
import pytest
import torch
from helpers import frame_study, run, trial, trial_frame
from torch.utils.data import TensorDataset

import chisel_torch as ct
from chisel_torch import limits
from chisel_torch.strategies import GlobalTest


def spoil(column, value):
    frame = trial_frame().astype({column: object})
    frame.loc[7, column] = value
    return frame


X, Y, W = np.random.default_rng(0).random((40, 2)), np.arange(40.0), np.arange(40) % 2
BAD = {
    "outcome 'cured' is missing in 1 row.*7": lambda: frame_study(spoil("cured", None)),
    "outcome 'cured' is infinite": lambda: frame_study(spoil("cured", np.inf)),
    "outcome 'cured' is not a number.*'maybe'": lambda: frame_study(spoil("cured", "maybe")),
    "treatment 'arm' is missing": lambda: frame_study(spoil("arm", None)),
    "treatment 'arm' has the arms.*control": lambda: frame_study(spoil("arm", "other")),
    "treatment 'arm' has no arm 'sham'": lambda: frame_study(trial_frame(), control="sham"),
    "both treated and control": lambda: frame_study(trial_frame(), control="drug"),
    "outcome 'cured' is among the covariates": lambda: frame_study(
        trial_frame(), covariates=["age", "cured"]
    ),
    "Did you mean 'age'": lambda: frame_study(trial_frame(), covariates=["agee"]),
    "outcome is among the covariates, as column 2": lambda: ct.Study(np.c_[X, Y], Y),
    "needs a propensity": lambda: ct.Study(X, Y, W),
    "propensity is 1": lambda: ct.Study(X, Y, W, 1),
    "propensity is missing, 0, 1": lambda: ct.Study(X, Y, W, np.r_[0, np.full(39, 0.5)]),
    "no arm to compare": lambda: ct.Study(X, Y, np.ones(40), 0.5),
    "length 39": lambda: ct.Study(X, Y[1:]),
    "index of the outcome": lambda: ct.Study(pd.DataFrame(X), pd.Series(Y)[::-1]),
    "too few rows: 3": lambda: ct.Study(X[:3], Y[:3]),
    "too few rows: the robust test needs 30": lambda: ct.Chiseler(ct.Study(X[:20], Y[:20])),
    "but no rows": lambda: ct.Study.from_frame(pd.DataFrame(columns=["x", "y", "w"]), "y", "w", treated="a"),
    "an arm has no rows": lambda: ct.Study(X, Y, W, "constant", strata=W),
    "may hold a label": lambda: ct.Study(TensorDataset(torch.tensor(X), torch.tensor(Y)), Y),
    "over the limit of 10,000": lambda: ct.Study(
        pd.DataFrame({"id": np.arange(10_001).astype(str)}), np.ones(10_001)
    ),
    "Give from 1 to": lambda: ct.Study(np.zeros((5, limits.COLUMNS + 1)), Y[:5]),
    "does not fit this study": lambda: ct.Chiseler(ct.Study(X, Y), test="binomial"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises(ct.InputError, match=message):
        BAD[message]()


def test_a_propensity_far_from_the_observed_share_is_refused():
    with pytest.raises(ct.DesignError, match=r"0.100.*0.500"):
        ct.Study(X, Y, W, 0.1)


def test_missing_outcomes_are_dropped_on_request_and_counted_by_arm():
    frame = trial_frame().astype({"cured": float})
    frame.loc[
        [*frame.index[frame["arm"] == "drug"][:3], *frame.index[frame["arm"] != "drug"][:2]], "cured"
    ] = np.nan
    with pytest.warns(ct.ChiselWarning, match=r"5 rows.*3 treated, 2 control"):
        assert len(frame_study(frame, missing_outcome="drop")) == 595


@pytest.mark.parametrize(
    "form",
    [torch.tensor, lambda x: TensorDataset(torch.tensor(x)), lambda x: pd.DataFrame(x, index=[7] * len(x))],
)
def test_every_form_of_a_table_gives_one_result(form):
    study = trial()
    result = run(ct.Study(form(study.x), study.y, torch.tensor(study.treatment), 0.5))
    assert result.certified and np.array_equal(
        result.region.contains(form(study.x)), run(study).region.contains(study.x)
    )


def test_below_mirrors_above():
    study = trial()
    result = run(ct.Study(study.x, -study.y, study.treatment, 0.5), -0.1, direction="below")
    inside = result.region.contains(study.x)
    assert result.estimate < -0.1 and np.mean(inside == (study.x[:, 0] > 0.3)) > 0.85


@pytest.mark.long
def test_new_rows_are_matched_by_name_and_may_hold_new_or_missing_values():
    frame = trial_frame()
    region = run(frame_study(frame)).region
    inside = region.contains(frame)
    assert 0 < inside.mean() < 1
    assert np.array_equal(
        region.contains(frame.iloc[:, ::-1].astype({"site": "category", "smoker": int})), inside
    )
    assert region.contains(frame.assign(site="new", age=np.nan, cost=None)).shape == (600,)
    assert region.contains(frame[:0]).shape == (0,)
    with pytest.raises(ct.InputError, match="lack the covariate 'age'"):
        region.contains(frame.drop(columns="age"))
    with pytest.raises(ct.InputError, match="'age' must hold numbers"):
        region.contains(frame.assign(age="old"))


def test_nothing_certified_is_an_empty_region():
    study = trial()
    result = run(study, 9.0)
    assert not result.certified and not result.region.contains(study.x).any() and result.share == 0
    assert "not evidence of no effect" in result.summary()


def test_strata_remove_the_bias_of_unequal_shares():
    rng = np.random.default_rng(0)
    block = np.arange(2000) % 2
    arm, y = rng.random(2000) < np.where(block, 0.8, 0.2), block + rng.standard_normal(2000)
    with pytest.raises(ct.DesignError, match="treated share follows"):
        ct.Study(block * 2.0, y, arm, "constant")
    unstratified = ct.Study(rng.random(2000), y, arm, "constant")
    assert run(unstratified, strategy=GlobalTest(), outcome="intercept").estimate > 0.4
    history = run(ct.Study(block * 2.0, y, arm, "constant", strata=block), strategy=GlobalTest()).history
    assert abs(history["estimate"][0]) < 0.15


def test_clusters_are_revealed_cut_and_tested_whole():
    rng = np.random.default_rng(0)
    school = rng.integers(300, size=2400)
    frame = pd.DataFrame(
        {"school": school, "size": rng.standard_normal(300)[school] + rng.standard_normal(2400) / 3}
    )
    frame["arm"] = rng.integers(2, size=300)[school]
    frame["y"] = frame["arm"] * (2 * frame["size"] - 0.5) + rng.standard_normal(2400)
    result = run(ct.Study.from_frame(frame, "y", "arm", propensity=0.5, cluster="school"))
    inside, masked = result.region.contains(frame), result.reveal_step < 0
    assert (
        pd.DataFrame({"step": result.reveal_step, "inside": inside})
        .groupby(school)
        .nunique()
        .eq(1)
        .all()
        .all()
    )
    assert result.findings[0].n == len(set(school[masked])) and inside[masked].all() and not inside.all()
    with pytest.raises(ct.InputError, match=r"whole clusters.*'school'"):
        result.region.contains(frame[["size"]])


def test_one_arm_can_be_revealed_only_for_a_test_that_conditions_on_arms():
    chiseler = ct.Chiseler(frame_study(trial_frame()), test="pairs")
    assert chiseler.reveal_random(20, arm=0) == 20 and not chiseler.revealed().treatment.any()
    with pytest.raises(ct.ProtocolError, match="would bias"):
        ct.Chiseler(trial()).reveal_random(20, arm=0)


def test_a_risk_ratio_is_certified_on_its_own_scale():
    frame = trial_frame(800)
    result = run(frame_study(frame), 1.3, test="risk-ratio")
    risks = frame[result.reveal_step < 0].groupby("arm")["cured"].mean()
    assert (
        result.estimate == pytest.approx(risks["drug"] / risks["placebo"])
        and "risk ratio" in result.summary()
    )


def test_the_outcome_model_lowers_the_variance():
    from sklearn.linear_model import LinearRegression

    study = trial()
    study = ct.Study(study.x, study.y + 20 + 5 * study.x[:, 1], study.treatment, 0.5)

    def bar(outcome):
        chiseler = ct.Chiseler(study, outcome=outcome)
        chiseler.adjust(lambda x: 5 * x[:, [1, 1]])
        chiseler.test(0.05)
        return chiseler.finish().history["critical_value"][0]

    assert 9 * max(bar("model"), bar(LinearRegression())) < 3 * bar("intercept") < bar("ipw")
