"""Where the normal approximation is trusted, and where the verdict drops its promise."""

import numpy as np
import pytest
from helpers import margin, rng, run

import chisel_torch as ct
from chisel_torch.simulation import scenario
from chisel_torch.strategies import GlobalTest


def test_10_a_tail_that_shows_only_at_the_end_drops_the_promise(tmp_path):
    y = rng().standard_normal(2000) + 0.5
    y[0] = -60
    with pytest.warns(ct.ChiselWarning, match="skewness"):
        result = run(ct.Study(rng(1).random((2000, 1)), y), strategy=GlobalTest())
    result.report(tmp_path / "report.html")
    for text in (result.summary(), (tmp_path / "report.html").read_text()):
        assert "with no guarantee" in text and "skewness" in text and "at most 0.05" not in text
    assert (
        "at most 0.05" in run(ct.Study(rng(1).random((2000, 1)), y.clip(-3)), strategy=GlobalTest()).summary()
    )


def test_10_someone_with_a_binary_outcome_is_not_advised_one():
    study = ct.Study(rng().random((900, 1)), np.arange(900) > 5, strata=np.arange(900) % 2)
    with pytest.warns(ct.ChiselWarning, match="more events") as caught:
        run(study, 0.9, strategy=GlobalTest())
    assert "binary" not in str(caught[0].message)


def test_1_the_minimum_sample_follows_revealed_rows_only():
    def minimum(masked, revealed):
        study = ct.Study(np.zeros((3000, 1)), np.zeros(3000))
        chiseler = ct.Chiseler(study)
        chiseler.reveal_random(500)
        study.y[:] = masked * rng().exponential(size=3000)
        study.y[chiseler.revealed().index] = revealed * rng(1).exponential(size=500)
        return chiseler.min_rows

    assert minimum(-9, 1) == minimum(9, 1) == 30 and minimum(-9, -1) == minimum(9, -1) > 200


def test_non_inferiority_holds_its_level():
    found, runs = scenario("null-non-inferiority"), 400
    studies = [found.draw(rng(seed), found.n).study() for seed in range(runs)]
    errors = {
        test: np.mean(
            [
                run(study, 0.03, direction="below", strategy=GlobalTest(), test=test).certified
                for study in studies
            ]
        )
        for test in ("auto", "normal")
    }
    assert 0.015 < errors["auto"] < min(0.05 + margin(runs), errors["normal"] - 0.02)
