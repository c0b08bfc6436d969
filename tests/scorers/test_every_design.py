"""Every scorer and strategy, on follow-up times, several arms and weights."""

from dataclasses import replace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import run
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers, strategies
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.simulation.designs import censored, several_arms, surveyed
from chisel_torch.strategies.run import as_scorer

KINDS = {
    "event": lambda rng, n: censored(rng, n, "covariate", slope=1.2),
    "arms": lambda rng, n: several_arms(rng, n, strength=1.0, equal=False),
    "weights": lambda rng, n: surveyed(rng, n, 0.3, slope=1.0),
}


class Own(scorers.Scorer):
    """Written with no thought of arms or censoring."""

    def update(self, chiseler):
        rows = chiseler.revealed()
        fitted = Ridge().fit(rows.x, scorers.pseudo_outcomes(rows))
        return scorers.FixedScorer(fitted.predict).update(chiseler)


SCORERS = {
    "default": lambda: None,
    "box": scorers.BoxScorer,
    "box of the outcome": lambda: scorers.BoxScorer(None, max_columns=1),
    "head": lambda: scorers.NeuralScorer(scorers.DRLearner(), epochs=4),
    "no layer": lambda: scorers.NeuralScorer(scorers.TARNet(), last_layer=False),
    "bare module": lambda: scorers.NeuralScorer(nn.LazyLinear(1)),
    "estimator": Ridge,
    "estimator with no weights": lambda: scorers.EstimatorScorer(KNeighborsRegressor(5), "arms"),
    "quick": scorers.QuickScorer,
    "own": Own,
}


def utility(result, fresh):
    gains = np.c_[np.zeros(len(fresh.y)), fresh.effect]
    given = (result.region.best_arm if result.region.arms else result.region.contains)(fresh.x).astype(int)
    return gains[np.arange(len(given)), given].sum() / gains.max(axis=1).sum()


@pytest.mark.parametrize("scorer", SCORERS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_scorer_finds_the_subgroup_and_it_is_saved_whole(kind, scorer, tmp_path):
    draw, fresh = (KINDS[kind](np.random.default_rng(seed), 2000) for seed in range(2))
    result = run(draw.study(), scorer=SCORERS[scorer](), strategy=strategies.DataSplitting())
    assert result.certified and utility(result, fresh) > 0.3 and 0 < result.bound < result.estimate
    result.save(tmp_path / "run", rows=scorer == "estimator with no weights")
    loaded = ct.load(tmp_path / "run", allow_pickle=scorer.startswith(("estimator", "own")))
    assert utility(loaded, fresh) == utility(result, fresh) and loaded.summary() == result.summary()


@pytest.mark.parametrize(
    "strategy",
    [
        strategies.Adaptive(),
        strategies.Paper(whole=0.5, refit=0.2),
        strategies.ClosedTesting(),
        strategies.Bonferroni((0.3, 0.6), strategies.Paper(refit=0.3)),
        strategies.CrossScreening(4, 0.0, strategies.Paper(refit=0.3)),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize("kind", KINDS)
def test_each_strategy_finds_the_subgroup(kind, strategy):
    draw, fresh = (KINDS[kind](np.random.default_rng(seed), 3000) for seed in range(2))
    assert utility(run(draw.study(), scorer=scorers.QuickScorer(), strategy=strategy), fresh) > 0.3


@pytest.mark.parametrize(
    ("kind", "scorer"), [("event", "head"), ("event", "default"), ("arms", "box"), ("weights", "default")]
)
@pytest.mark.long("event-default", "weights", "event-head")
def test_a_run_that_is_interrupted_resumes_to_the_same_result(kind, scorer, tmp_path, monkeypatch):
    draw = KINDS[kind](np.random.default_rng(0), 700)

    def attempt(**options):
        torch.manual_seed(0)
        return run(draw.study(), 0.2, scorer=SCORERS[scorer](), strategy=strategies.Searches(2), **options)

    def failing(self, *arguments, **options):
        raise KeyboardInterrupt

    whole = attempt()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chiseler, "test_together", failing)
        attempt(checkpoint=tmp_path)
    assert attempt(checkpoint=tmp_path).history.equals(whole.history)


@pytest.mark.parametrize("scorer", [name for name in SCORERS if name != "own"])
def test_each_scorer_trains_on_the_weights(scorer):
    """Most rows gain where the covariate is high, and most of the population where it is low."""
    rng = np.random.default_rng(0)
    x, arm, heavy = rng.standard_normal((3000, 2)), rng.integers(2, size=3000), rng.random(3000) < 0.3
    y = arm * np.where(heavy, -2, 2) * x[:, 0] + 0.3 * rng.standard_normal(3000)
    chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5, weights=np.where(heavy, 9.0, 1.0)))
    chiseler.reveal_random(2000)
    score = as_scorer(SCORERS[scorer](), None).fit(chiseler).score(chiseler)
    assert np.corrcoef(score(x), x[:, 0])[0, 1] < -0.4


def test_a_users_module_gets_the_time_and_the_event():
    draw, checked = KINDS["event"](np.random.default_rng(0), 400), []

    class Cox(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(5, 1)

        def forward(self, x):
            return self.layer(x)[:, 0]

        def training_step(self, batch, index):
            rows = batch.index.numpy()
            checked.append(
                np.allclose(batch.y, draw.y[rows]) and (batch.event.numpy() == draw.event[rows]).all()
            )
            hazard = -self(batch.x) * batch.treatment
            at_risk = torch.where(batch.y[None] >= batch.y[:, None], hazard, -torch.inf)
            return (batch.event * (at_risk.logsumexp(1) - hazard)).mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    run(draw.study(), scorer=Cox(), strategy=strategies.DataSplitting())
    assert checked and all(checked)


def test_arms_share_a_backbone_that_learns_what_tells_them_apart():
    """The rows are no table and the pooled effect is nil, so only the arms' own heads can find the policy."""
    rng = np.random.default_rng(0)
    x, arm = rng.standard_normal((2500, 4, 3)).astype(np.float32), rng.integers(3, size=2500)
    gain = np.c_[np.zeros(2500), x[:, 1, 2], -x[:, 1, 2]]
    study = ct.Study(
        x, gain[np.arange(2500), arm] + 0.5 * rng.standard_normal(2500), arm, "constant", choose_arm=True
    )
    backbone = nn.Sequential(nn.Flatten(), nn.Linear(12, 16), nn.SiLU())
    given = run(
        study, scorer=scorers.RLearner(backbone), strategy=strategies.DataSplitting()
    ).region.best_arm(x)
    assert gain[np.arange(2500), given].sum() > 0.9 * gain.max(axis=1).sum()


def test_a_lower_outcome_chooses_the_arm_that_lowers_it_most():
    draw = KINDS["arms"](np.random.default_rng(0), 2000)
    result = run(replace(draw, y=-draw.y).study(), direction="below")
    assert utility(result, draw) > 0.85 and result.bound < 0


def test_a_fixed_function_may_give_each_arms_effect():
    draw = KINDS["arms"](np.random.default_rng(0), 1000)
    assert utility(run(draw.study(), scorer=lambda x: x[:, :3] - 0.5), draw) > 0.9
    with pytest.raises(ct.InputError, match="each of 3 arms"):
        run(draw.study(), scorer=lambda x: x[:, :2])


def test_the_arm_that_harms_most_where_all_harm_is_taken_for_the_strongest():
    """Only rows that are harmed are revealed, and there the highest dose looks worst."""
    draw = several_arms(np.random.default_rng(0), 4000, helped="doses", strength=0.8)
    chiseler = ct.Chiseler(draw.study())
    chiseler.shrink(lambda x: x[:, 0], cap=0.0)
    score = scorers.DefaultScorer().fit(chiseler).arm_score()
    assert (score(draw.x[draw.x[:, 0] > 1.5]).argmax(axis=1) == 2).mean() > 0.9
