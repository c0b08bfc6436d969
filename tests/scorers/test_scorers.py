"""None"""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import frame_study, run, trial, trial_frame
from lightning_fabric.loggers import CSVLogger
from pytorch_lightning import LightningModule
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, RidgeCV
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.simulation import scenario


def agreement(result, study):
    return np.mean(result.region.contains(study.x) == (study.x[:, 0] > 0.2))


@pytest.mark.parametrize("name", ["Direct", "TLearner", "TARNet", "RLearner", "DRLearner"])
def test_each_head_finds_the_subgroup_and_saves_without_pickle(name, tmp_path):
    study = trial(1200)
    result = run(study, scorer=getattr(scorers, name)(), strategy=ct.strategies.Paper(0.4, refit=0.2))
    assert agreement(result, study) > 0.8
    result.save(tmp_path / "run")
    assert np.array_equal(ct.load(tmp_path / "run").region.contains(study.x), result.region.contains(study.x))


@pytest.mark.parametrize("scorer", [RidgeCV(), scorers.EstimatorScorer(RidgeCV(), "arms"), nn.Linear(4, 1)])
def test_a_users_estimator_or_module_is_copied_not_changed(scorer):
    study, before = trial(1500), copy.deepcopy(scorer)
    assert agreement(run(study, scorer=scorer, strategy=ct.strategies.Paper(0.5, refit=0.1)), study) > 0.75
    assert (
        torch.equal(scorer.weight, before.weight)
        if isinstance(scorer, nn.Module)
        else not hasattr(scorer, "coef_")
    )


@pytest.mark.parametrize("classifier", [LogisticRegression(), RandomForestClassifier(10)])
def test_a_classifier_fits_each_arm_of_a_mixed_table(classifier):
    assert (
        run(
            frame_study(trial_frame(1200)), scorer=classifier, strategy=ct.strategies.DataSplitting()
        ).estimate
        > 0.1
    )


class Own(LightningModule):
    def __init__(self):
        super().__init__()
        self.effect, self.baseline = nn.Linear(4, 1), nn.Linear(4, 1)

    def forward(self, x):
        return self.effect(x)

    def training_step(self, batch, index):
        loss = (
            (self.baseline(batch.x)[:, 0] + batch.treatment * self(batch.x)[:, 0] - batch.y).square().mean()
        )
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        optimizers = [torch.optim.Adam(part.parameters(), 0.05) for part in (self.effect, self.baseline)]
        return optimizers, [torch.optim.lr_scheduler.ExponentialLR(optimizers[0], 0.99)]


class Manual(Own):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, index):
        self.manual_backward(super().training_step(batch, index))
        for optimizer in self.optimizers():
            optimizer.step()
            optimizer.zero_grad()


@pytest.mark.parametrize("cls", [Own, Manual])
def test_a_users_lightning_module_trains_and_logs(cls, tmp_path):
    study, logger = trial(), CSVLogger(tmp_path)
    assert agreement(run(study, scorer=scorers.NeuralScorer(cls(), loggers=logger)), study) > 0.8
    logged = set(pd.read_csv(f"{logger.log_dir}/metrics.csv"))
    assert logged == {"loss", "training_loss", "held_out_loss", "step"}


def test_an_inherited_validation_step_is_used(tmp_path):
    class Validated(Own):
        def validation_step(self, batch, index):
            return 7.0

    class Child(Validated):
        pass

    logger = CSVLogger(tmp_path)
    run(trial(), scorer=scorers.NeuralScorer(Child(), loggers=logger), strategy=ct.strategies.DataSplitting())
    assert set(pd.read_csv(f"{logger.log_dir}/metrics.csv")["held_out_loss"].dropna()) == {7.0}


@pytest.mark.parametrize(("wanted", "random"), [(0, 150), (300, 300), (10**6, 500)])
def test_a_search_reveals_what_a_model_wants_before_it_cuts(wanted, random):
    class Sure(scorers.Model):
        rows_wanted = wanted

        def predict(self, x):
            return scorers.Prediction(x[:, 0], np.zeros(len(x)))

    class Knowing(scorers.Scorer):
        def update(self, chiseler):
            if chiseler.share == 1:
                before_cutting.append(len(chiseler.revealed()))
            return Sure()

    before_cutting = []
    run(trial(1000), scorer=Knowing(), strategy=ct.strategies.Adaptive())
    assert before_cutting[-1] == random


def test_weights_and_optimizer_state_carry_over_and_only_training_is_augmented():
    class Improving(Own):
        def validation_step(self, batch, index):
            return -len(augmented)  # So early stopping takes no step back.

    augmented = []
    scorer = scorers.NeuralScorer(
        Improving(), epochs=1, batch_size=1000, augment=lambda x: augmented.append(len(x)) or x
    )
    chiseler, steps = ct.Chiseler(trial()), []
    for _ in range(3):
        chiseler.reveal_random(100)
        chiseler.shrink(scorer.fit(chiseler).score(chiseler), 5)
        steps.append(int(scorer.state()["network"]["trainer"]["moments"][0][0]["step"]))
    assert steps == [1, 2, 3]
    assert len(augmented) == 3 and augmented[0] < 95


def test_early_stopping_keeps_a_network_from_fitting_noise():
    rng = np.random.default_rng(0)
    chiseler = ct.Chiseler(ct.Study(rng.standard_normal((400, 30)), rng.standard_normal(400)))
    chiseler.reveal_random(300)
    model = scorers.NeuralScorer(epochs=200).fit(chiseler)
    assert model.predict(rng.standard_normal((500, 30))).effect.std() < 0.3


@pytest.mark.parametrize("scorer", [None, nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))])
def test_membership_is_stable_under_mixed_precision(scorer):
    study = trial(1500)
    result = run(study, scorer=scorer, hardware=scorers.Hardware("cpu", precision="bf16-mixed"))
    inside = result.region.contains(study.x)
    with torch.autocast("cpu"):
        assert np.array_equal(result.region.contains(study.x[::-1])[::-1], inside)
    assert result.certified and inside[result.reveal_step < 0].all()


def test_the_whole_population_is_the_answer_when_everyone_benefits():
    result = run(scenario("constant", effect=0.6).draw(np.random.default_rng(0), 1000).study())
    assert result.share == 1 and "whole population" in result.summary()
