"""The rules of docs/proofs.md, in their order."""

import random

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import first, frame_study, margin, python, run, trial, trial_frame
from sklearn.linear_model import Ridge
from torch import nn

import chisel_torch as ct
from chisel_torch.scorers import DefaultScorer, FixedScorer, NeuralScorer, QuickScorer, RLearner
from chisel_torch.simulation import scenario, simulate
from chisel_torch.statistics import NormalTest
from chisel_torch.strategies import Paper

FAST = Paper(refit=0.3, stride=0.1)


def normalized_network():
    return NeuralScorer(
        RLearner(nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.Dropout(0.2))), epochs=2
    )


@pytest.mark.parametrize(
    "scorer", [None, Ridge(), normalized_network()], ids=["default", "sklearn", "network"]
)
def test_1_outcomes_that_are_never_revealed_change_no_cut(scorer):
    study = trial(2000)
    options = {"scorer": scorer, "strategy": ct.strategies.Adaptive()}
    before = run(study, **options)
    hidden = before.reveal_step < 0
    after = run(ct.Study(study.x, study.y + hidden * study.treatment * 3, study.treatment, 0.5), **options)
    assert hidden.any() and len(before.history.query("share < 1")) == 1
    assert np.array_equal(before.reveal_step, after.reveal_step)
    assert before.estimate != after.estimate


@pytest.mark.parametrize(
    "scorer",
    [DefaultScorer(), ct.scorers.EstimatorScorer(Ridge()), normalized_network(), ct.scorers.BoxScorer()],
)
def test_1_masked_covariates_change_no_trained_weight(scorer):
    def fitted(frame):
        chiseler = ct.Chiseler(frame_study(frame))
        for _ in range(2):
            chiseler.reveal_random(130)
            model = scorer.fit(chiseler)
        return model.score(chiseler)(trial_frame(seed=1).iloc[:, :5]), chiseler.revealed().index

    frame = trial_frame()
    scores, revealed = fitted(frame)
    frame.loc[~frame.index.isin(revealed), ["age", "site", "cost", "cured"]] = [9999, "elsewhere", np.nan, 1]
    assert np.ptp(scores) > 0 and np.array_equal(scores, fitted(frame)[0])


@pytest.mark.parametrize("peeks", [False, True])
def test_1_only_a_scorer_that_peeks_fails_the_null_simulation(peeks):
    errors, runs = [], 300
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x, y = rng.standard_normal((200, 20)), rng.standard_normal(200)
        scorer = FixedScorer(lambda rows, slopes=y @ x: rows @ slopes) if peeks else QuickScorer()
        errors.append(run(ct.Study(x, y), scorer=scorer, strategy=FAST, seed=seed).certified)
    assert (np.mean(errors) > 0.05 + margin(runs)) == peeks


def test_1_a_scorer_forgets_what_it_saw_in_another_run():
    scorer, study = DefaultScorer(), trial()
    earlier = ct.Chiseler(study, seed=9)
    earlier.reveal_random(550)
    scorer.fit(earlier)
    assert np.array_equal(run(study, scorer=scorer).reveal_step, run(study).reveal_step)


def test_2_a_test_tells_one_bit(capsys):
    def all_that_shows(shift):
        study = trial()
        chiseler = ct.Chiseler(study)
        chiseler.reveal_random(100)
        study.y[np.setdiff1d(np.arange(600), chiseler.revealed().index)] *= shift
        chiseler.nominate(0.01)
        chiseler.interval(0.01)
        bit = chiseler.test(0.01)
        public = {name: getattr(chiseler, name) for name in dir(chiseler) if not name.startswith("_")}
        return (
            bit,
            repr(chiseler),
            {name: repr(value) for name, value in public.items() if not callable(value)},
        )

    assert all_that_shows(1.0) == all_that_shows(7.0)
    assert all_that_shows(1.0)[0] is False
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("ending", [lambda chiseler: chiseler.test(0.01), ct.Chiseler.finish])
def test_2_nothing_goes_on_after_a_rejection_or_the_end(ending):
    chiseler = ct.Chiseler(trial(), cutoff=-5)
    assert ending(chiseler)
    calls = {
        "reveal_random": (1,),
        "shrink": (first, 1),
        "test": (0.01,),
        "nominate": (0.01,),
        "interval": (0.01,),
    }
    for name, arguments in calls.items():
        with pytest.raises(ct.ProtocolError, match="void the guarantee"):
            getattr(chiseler, name)(*arguments)


def test_3_alpha_cannot_be_overspent_and_the_minimums_are_enforced():
    chiseler = ct.Chiseler(trial(), cutoff=5)
    chiseler.interval(0.01)
    chiseler.test(0.02)
    assert chiseler.alpha_left == pytest.approx(0.02 / 0.98)
    for level, message in (
        (0.021, "overspends"),
        (1e-4, "level of at least"),
        (-0.01, "from 0"),
        (np.nan, "from 0"),
    ):
        with pytest.raises(ct.ProtocolError, match=message):
            chiseler.test(level)
    with pytest.raises(ct.ProtocolError, match="before the first test"):
        chiseler.nominate(0.01)
    chiseler.shrink(first, 580)
    with pytest.raises(ct.ProtocolError, match="masked rows"):
        chiseler.test(0.01)
    assert chiseler.alpha_spent == pytest.approx(0.03)


def literal_critical_value(y, level, bound=np.inf):
    from scipy.stats import truncnorm

    error = y.std() / len(y) ** 0.5
    return max(0, truncnorm.ppf(1 - level, -np.inf, bound / error) * error)


@pytest.mark.parametrize("opening", ["test", "nominate"])
def test_4_random_reveals_enter_the_truncation(opening):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(300)
    y += 0.09 - y.mean()
    chiseler = ct.Chiseler(ct.Study(rng.random((300, 1)), y), test="normal")
    getattr(chiseler, opening)(0.02)
    chiseler.reveal_random(30)
    chiseler.shrink(first, 30)
    chiseler.test(0.02)
    result = chiseler.finish()
    kept = result.reveal_step < 0
    bound = (300 * literal_critical_value(y, 0.02) - y[~kept].sum()) / 240
    assert result.history["critical_value"][1] == pytest.approx(literal_critical_value(y[kept], 0.02, bound))
    assert result.history["critical_value"][1] < literal_critical_value(y[kept], 0.02) - 0.005


def test_4_a_nominated_region_that_is_certified_leaves_half_of_its_own_share():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(300) + 1
    chiseler = ct.Chiseler(ct.Study(rng.random((300, 1)), y), test="normal")
    chiseler.nominate(0.01)
    chiseler.test(0.04)
    last = chiseler.finish().history.iloc[1]
    assert 0.0045 < last["alpha"] <= 0.005
    assert last["critical_value"] == pytest.approx(literal_critical_value(y, last["alpha"]))


def test_4_the_tested_outcome_is_fixed_or_else_the_earlier_test_lends_nothing():
    seen = []

    class Watching(NormalTest):
        def decide(self, sample, alpha, earlier, uniform):
            seen.append((set(sample.gain), len(earlier)))
            return super().decide(sample, alpha, earlier, uniform)

    chiseler = ct.Chiseler(trial(), cutoff=5, test=Watching())
    chiseler.test(0.01)
    chiseler.shrink(first, 100)
    chiseler.test(0.01)
    assert seen[1][0] < seen[0][0] and seen[1][1] == 1
    chiseler.adjust(lambda x: x[:, :2])
    assert chiseler.alpha_left == pytest.approx(0.05 - (1 - 0.99**2))
    chiseler.test(0.01)
    assert not seen[2][0] & seen[1][0] and seen[2][1] == 0


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda x: x[:, 0] - x[:, 0].mean(), "other rows in its batch"),
        (lambda x: x[:, 0].argsort().argsort(), "other rows in its batch"),
        (lambda x: np.random.default_rng().random(len(x)), "or on chance"),
        (
            nn.Sequential(nn.Linear(4, 1), nn.BatchNorm1d(1, track_running_stats=False)),
            "other rows in its batch",
        ),
        (lambda x: np.where(x[:, 0] > 2, np.nan, 0), "not finite"),
        (lambda x: x, "shape"),
    ],
)
def test_5_a_score_must_be_a_finite_function_of_one_row(score, message):
    chiseler = ct.Chiseler(trial())
    with pytest.raises(ct.ChiselError, match=message):
        chiseler.shrink(score, 10)
    assert chiseler.n_masked == 600


WEIGHTS = np.zeros(4)


def by_global_weights(x):
    return x @ WEIGHTS


@pytest.mark.parametrize("form", ["module", "closure", "global"])
def test_5_a_cut_keeps_a_frozen_copy_and_restores_each_mode(form):
    study = trial()
    network = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8).eval(), nn.Dropout(0.5), nn.Linear(8, 1))
    score = {
        "module": network,
        "closure": lambda x: network(torch.tensor(x).float()),
        "global": by_global_weights,
    }[form]
    chiseler = ct.Chiseler(study, cutoff=-9)
    for column in range(3):
        WEIGHTS[:] = np.eye(4)[column]
        nn.init.normal_(network[3].weight)
        chiseler.shrink(score, 40)
        chiseler.shrink(score, 40)
    assert [layer.training for layer in network] == [True, False, True, True]
    WEIGHTS[:] = 0
    nn.init.zeros_(network[0].weight)
    chiseler.test(0.05)
    result = chiseler.finish()
    assert np.array_equal(result.region.contains(study.x), result.reveal_step < 0)
    assert len(result.region.cuts) == 3
    if form == "module":
        assert len({cut.scores[0][0].weight.data_ptr() for cut in result.region.cuts}) == 1


@pytest.mark.long
def test_6_membership_on_discrete_covariates_is_the_same_whole_singly_and_after_loading(tmp_path):
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=(900, 3)).astype(float)
    study = ct.Study(x, x[:, 0] - x[:, 1] + rng.standard_normal(900))
    chiseler = ct.Chiseler(study, cutoff=-9)
    for _ in range(3):
        chiseler.shrink(nn.Sequential(nn.Linear(3, 70), nn.Tanh(), nn.Linear(70, 1)), 100)
    chiseler.test(0.05)
    results = [chiseler.finish(), run(study)]
    assert np.array_equal(results[0].region.contains(x), results[0].reveal_step < 0)
    np.save(tmp_path / "x.npy", x)
    whole = [result.region.contains(x).tolist() for result in results]
    for i, result in enumerate(results):
        assert 0 < sum(whole[i]) < 900
        assert whole[i][:150] == [result.region.contains(row[None])[0] for row in x[:150]]
        result.save(tmp_path / str(i))
    code = "import chisel_torch as ct, numpy as np; x = np.load('x.npy');"
    code += "print([ct.load(i).region.contains(x).tolist() for i in '01'])"
    assert python("-c", code, cwd=tmp_path).strip() == str(whole)


def test_6_rounding_noise_does_not_split_a_tie():
    def noisy(x):
        return (x[:, 0] * (1 + 2e-7 * (np.arange(len(x)) % 3))).astype(np.float32)

    x = np.repeat([1.0, 2.0, 3.0], 40)[:, None]
    assert ct.Chiseler(ct.Study(x, np.arange(120))).shrink(noisy, 5) == 40


def test_7_ties_leave_together_unless_they_are_broken():
    x = np.c_[np.repeat([0.0, 1.0, 2.0], 50), np.arange(150) % 10]
    study = ct.Study(x, np.random.default_rng(0).random(150))
    for score, tiebreak, expected in (
        (first, False, 100),
        (first, True, 57),
        ([first, lambda x: x[:, 1]], False, 60),
    ):
        chiseler = ct.Chiseler(study, cutoff=-1)
        assert chiseler.shrink(score, 57, tiebreak=tiebreak) == expected
        chiseler.test(0.05)
        result = chiseler.finish()
        assert np.array_equal(result.region.contains(x), result.reveal_step < 0)


@pytest.mark.parametrize("strategy", [None, Paper()])
@pytest.mark.parametrize("constant", [-1.0, 0.0, 1.0])
def test_7_a_constant_scorer_does_not_wipe_out_the_region(strategy, constant):
    rng = np.random.default_rng(0)
    study = ct.Study(rng.random((300, 2)), rng.standard_normal(300) + 3)
    result = run(study, 0.0, scorer=lambda x: np.full(len(x), constant), strategy=strategy)
    assert result.certified and result.history["share"].eq(1).all() and result.history["rejected"].all()


@pytest.mark.parametrize("scorer", [None, normalized_network()])
def test_8_one_seed_gives_one_result_and_global_generators_are_untouched(scorer):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, result = states(), run(trial(), scorer=scorer, seed=3)
    assert states() == before
    torch.rand(3), np.random.rand(3)
    pd.testing.assert_frame_equal(result.history, run(trial(), scorer=scorer, seed=3).history)
    assert not np.array_equal(result.reveal_step, run(trial(), scorer=scorer, seed=4).reveal_step)


def test_8_reveals_are_independent_of_data_drawn_with_the_same_seed():
    y = np.empty(1000)
    y[np.random.default_rng(0).permutation(1000)] = np.arange(1000)
    chiseler = ct.Chiseler(ct.Study(np.zeros((1000, 1)), y), seed=0)
    chiseler.reveal_random(200)
    assert abs(chiseler.revealed().y.mean() - 500) < 3 * y.std() / 200**0.5


@pytest.mark.parametrize(
    ("name", "twin", "runs"),
    [("null-events-2", {}, 200), ("null-lognormal", {}, 150), ("null-clusters", {"declared": False}, 120)],
)
@pytest.mark.long("events", "null-clusters-twin2-120")
def test_auto_holds_the_level_where_the_papers_test_does_not(name, twin, runs):
    method = {"scorer": QuickScorer(), "strategy": FAST}
    robust = simulate({name: scenario(name)}, {"auto": method}, runs, progress=False).iloc[0]
    assert robust["error"] < 0.05 + margin(runs) and robust["refused"] <= 0.01
    normal = {"normal": method | {"test": "normal"}}
    plain = simulate({name: scenario(name, **twin)}, normal, runs, progress=False).iloc[0]
    tested = 1 - plain["refused"]
    assert plain["error"] / tested > 0.05 + margin(runs * tested)
