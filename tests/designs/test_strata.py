"""Strata and blocks: rule 9 of docs/proofs.md."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import error_rate, first, margin, rng, run, z_score

import chisel_torch as ct
from chisel_torch.simulation.nulls import NearestRevealed, blocked
from chisel_torch.statistics import NormalTest
from chisel_torch.strategies import Adaptive, DataSplitting


def errors_of_a_score_that_finds_blocks(size, runs, **design):
    def draw(generator):
        return replace(blocked(generator, 400, size), **design).study()

    return error_rate(draw, runs, scorer=NearestRevealed(), strategy=DataSplitting(), outcome="intercept")


@pytest.mark.parametrize("size", [2, 4, 40])
@pytest.mark.long("4", "2")
def test_9_a_revealed_row_does_not_betray_its_block(size):
    assert errors_of_a_score_that_finds_blocks(size, 100) < 0.05 + margin(100)


@pytest.mark.parametrize("size", [2, 4])
def test_9_undeclared_blocks_of_twins_are_found_and_would_betray_their_arms(size):
    assert errors_of_a_score_that_finds_blocks(size, 60, strata=None) < 0.05 + margin(60)
    assert errors_of_a_score_that_finds_blocks(size, 20, strata=None, cluster=False) > 0.5


@pytest.mark.parametrize("alike", [0.0, 0.5])
def test_9_a_cut_row_is_shown_without_its_block_only_if_covariates_cannot_point_there(alike):
    draw = blocked(rng(), 800, 4, alike)
    chiseler = ct.Chiseler(draw.study())
    assert chiseler.reveal_random(103) == 100 and set(
        np.bincount(draw.strata[chiseler.revealed().index])
    ) == {0, 4}
    assert chiseler.shrink(first, 350) == 350
    shown = np.bincount(draw.strata[chiseler.revealed().index])
    assert (set(shown) == {0, 4} and 100 < shown.sum() < 450) if alike else shown.sum() == 450


def test_9_boxes_and_single_rows_work_with_pairs():
    draw = blocked(rng(), 1200, alike=0.7, level=0.5, slope=1.0)
    result = run(draw.study(), shape="box")
    inside = result.region.contains(draw.x)
    assert result.region.rule.columns[0] == 0 and inside[result.reveal_step < 0].all()
    assert [result.region.contains(row[None])[0] for row in draw.x[:20]] == inside[:20].tolist()


def test_9_a_split_block_lends_less_truncation():
    seen = []

    class Watching(NormalTest):
        def decide(self, sample, alpha, earlier, uniform):
            alone, naive = (
                super().decide(sample, alpha, [], 0),
                super().decide(replace(sample, overlap={}), alpha, earlier, 0),
            )
            seen.append((sample, alone, naive, super().decide(sample, alpha, earlier, 0)))
            return seen[-1][-1]

    draw = blocked(rng(3), 800, alike=0.0, level=1.0)
    chiseler = ct.Chiseler(draw.study(), test=Watching(), outcome="ipw")
    chiseler.test(0.02)
    chiseler.shrink(first, 400)
    chiseler.test(0.02)
    (whole, *_), (half, alone, naive, lent) = seen
    kept = chiseler.finish().reveal_step < 0
    sums = [
        np.bincount(draw.strata, (whole.gain - whole.gain[rows].mean()) * rows)
        for rows in (kept | ~kept, kept)
    ]
    assert (
        half.overlap == {800: pytest.approx(sums[0] @ sums[1] / (sums[1] @ sums[1]))}
        and half.overlap[800] < 0.8
    )
    assert naive.critical_value < lent.critical_value < alone.critical_value


@pytest.mark.parametrize("size", [2, 8, 100])
def test_strata_take_their_level_out_of_the_test(size):
    draw = blocked(rng(), 2000, size, alike=0.0, level=3.0, effect=0.15)
    contrasts = pd.Series(draw.y * (4 * draw.treatment - 2)).groupby(draw.strata).mean()
    assert z_score(draw.study()) == pytest.approx(contrasts.mean() / (2 / 2000**0.5), rel=0.06)


def test_the_default_strategy_runs_on_pairs_of_clusters():
    draw = blocked(rng(), 400, slope=1.0, level=0.5)
    rows = np.repeat(np.arange(400), 3)
    study = ct.Study(
        draw.x[rows], draw.y[rows], draw.treatment[rows], 0.5, strata=draw.strata[rows], cluster=rows
    )
    assert run(study, strategy=Adaptive()).bound > 0
