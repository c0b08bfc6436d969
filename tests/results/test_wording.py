"""The verdict in words: rule 10 of docs/proofs.md."""

import numpy as np
import pytest
from helpers import ROOT, frame_study, rng, run, trial, trial_frame

import chisel_torch as ct
from chisel_torch.scorers import QuickScorer
from chisel_torch.strategies import ClosedTesting, GlobalTest


def test_10_the_verdict_names_whom_it_is_about():
    frame = trial_frame(900).assign(ward=np.arange(900) // 3)
    frame.loc[::10, "cured"] = np.nan
    with pytest.warns(ct.ChiselWarning, match="dropped"):
        study = frame_study(frame, missing_outcome="drop", cluster="ward")
    summary = run(study, -0.3, strategy=GlobalTest()).summary()
    assert (
        "population of clusters whose outcome was seen." in summary
        and "Each cluster counts equally" in summary
    )


@pytest.mark.parametrize(
    ("treated", "cutoff", "words"),
    [
        (None, 0.2, "binomial test, whose guarantee is exact."),
        (
            0.5,
            0.0,
            "hypergeometric test, whose guarantee is exact for the certificate, and asymptotic for the bound",
        ),
        (0.5, 0.1, "pairs test, whose guarantee is exact on a fine grid of risks, and approximate between"),
    ],
)
def test_exact_is_said_only_of_what_is_proved(treated, cutoff, words):
    arm = np.arange(200) % 2
    study = ct.Study(rng().random((200, 1)), rng(1).random(200) < 0.2 + 0.5 * arm, treated and arm, treated)
    assert words in run(study, cutoff, strategy=GlobalTest()).summary()


def test_a_released_runs_bound_is_not_called_exact():
    assert "asymptotic for the bound" in ct.load(ROOT / "tests/saved/format-1/box").summary()


def test_closed_testing_does_not_claim_certificates_and_bounds_at_once():
    summary = run(trial(), scorer=QuickScorer(), strategy=ClosedTesting()).summary()
    assert "and so is that of any false bound" in summary and "certificate or bound" not in summary


@pytest.mark.parametrize(
    ("n", "rate", "design", "options", "said"),
    [
        (2400, 0.5, {}, {}, "in a tenth"),
        (600, 0.5, {}, {}, "in half of the population. A smaller"),
        (300, 0.5, {}, {}, "named in advance"),
        (2400, 0.02, {}, {}, "named in advance"),
        (1200, 0.5, {"cluster": np.arange(1200) // 2}, {}, "half of the clusters"),
        (600, 0.5, {}, {"shape": "box"}, "named in advance"),
        (2400, 0.5, {}, {"strategy": GlobalTest()}, "named in advance"),
    ],
)
@pytest.mark.long("design1", "design3", "design5")
def test_what_would_have_been_found_is_said_only_where_simulations_bear_it_out(
    n, rate, design, options, said
):
    study = ct.Study(rng().random((n, 2)), rng(1).random(n) < rate, np.arange(n) % 2, 0.5, **design)
    summary = run(study, 0.2, **options).summary()
    assert said in summary and ("most likely have found" in summary) == said.startswith("in ")
