"""What accelerators and clusters ask for, checked on a CPU against each library's own code."""

import inspect
import logging

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from helpers import rng, run, trial
from lightning_fabric.plugins import MixedPrecision
from lightning_fabric.utilities.rank_zero import rank_zero_module
from pytorch_lightning.core import hooks
from torch import nn

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.results.precision import evaluating
from chisel_torch.scorers import Hardware, NeuralScorer
from chisel_torch.scorers.neural.backbones import pooled

ONE = ct.strategies.Adaptive(whole=False)


class Half(Hardware):
    """Fabric would turn float16 into bfloat16 on a CPU, but takes its plugin for a GPU as it is."""

    def fabric(self, **options):
        from lightning_fabric import Fabric

        return Fabric(accelerator="cpu", plugins=MixedPrecision("16-mixed", "cpu"), **options)


class Plain(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 1)

    def forward(self, x):
        return self.layer(x)[:, 0]

    def loss(self, batch):
        return nn.functional.mse_loss(self(batch.x).float(), batch.y * (4 * batch.treatment - 2))

    def training_step(self, batch, index):
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.05, fused=True)


class Clipping(Plain):
    def configure_gradient_clipping(self, optimizer, *_):
        norm = self.layer.weight.grad.norm()
        assert norm < 100 or not norm.isfinite(), "The gradients are still scaled."
        self.clip_gradients(optimizer, 1.0)


class OwnStep(Plain):
    def optimizer_step(self, epoch, index, optimizer, closure):
        optimizer.step(closure=closure)


class Manual(Plain):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch, index):
        optimizer = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(self.loss(batch))
        optimizer.step()


def trained(module, **options):
    chiseler = ct.Chiseler(trial())
    chiseler.reveal_random(500)
    scorer = NeuralScorer(module, last_layer=False, **options)
    return scorer, scorer.fit(chiseler)


@pytest.mark.parametrize(
    "make", [Clipping, OwnStep, Manual, lambda: scorers.RLearner(nn.Linear(4, 8), lr=0.05)]
)
def test_float16_trains(make):
    x = trial(seed=1).x
    _, model = trained(make(), hardware=Half(), epochs=6)
    assert np.corrcoef(model.predict(x).effect, x[:, 0])[0, 1] > 0.9


def test_float16_trains_several_optimizers_and_refuses_lbfgs():
    images = rng().random((200, 8, 8)).astype(np.float32)
    chiseler = ct.Chiseler(ct.Study(images, images[:, 0, 0]))
    chiseler.reveal_random(200)
    head = scorers.Direct(nn.Sequential(nn.Unflatten(1, (1, 8)), nn.Conv2d(1, 2, 3), nn.Flatten()))
    model = NeuralScorer(head, hardware=Half(), epochs=4).fit(chiseler)
    assert model.network.projector is not None
    assert not torch.equal(model.network.module.backbone[1].weight, head.backbone[1].weight)

    class Curved(Plain):
        def configure_optimizers(self):
            return torch.optim.LBFGS(self.parameters())

    with pytest.raises(ct.InputError, match="LBFGS"):
        trained(Curved(), hardware=Half())


def test_fabrics_notices_are_not_repeated_for_each_search(caplog, monkeypatch):
    monkeypatch.setattr(rank_zero_module, "log", logging.getLogger("whichever was imported last"))
    with caplog.at_level(logging.INFO):
        Hardware("cpu", precision="bf16-mixed").fabric()
    assert not caplog.messages


@pytest.mark.parametrize("per_node", [None, "4"])
def test_one_device_runs_inside_any_slurm_job(per_node, monkeypatch):
    job = {"NTASKS": "4", "JOB_NAME": "sweep", "PROCID": "2", "LOCALID": "2", "NODEID": "0", "NNODES": "1"}
    for name, value in (job | ({"NTASKS_PER_NODE": per_node} if per_node else {})).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert Hardware().fabric().is_global_zero


def test_strategies_that_fork_are_refused_by_name():
    with pytest.raises(ct.InputError, match="ddp_notebook"):
        Hardware(devices=2, strategy="ddp_notebook").fabric()


@pytest.mark.parametrize(("length", "size"), [(7, 4), (3, 4), (16, 4), (1500, 1024)])
def test_pooling_equals_torchs_without_its_kernel(length, size, monkeypatch):
    x = torch.randn(2, length)
    torch.testing.assert_close(pooled(x, size), nn.functional.adaptive_avg_pool1d(x, size))
    monkeypatch.setattr(nn.functional, "adaptive_avg_pool2d", None)
    assert scorers.small_cnn(4)(torch.rand(2, 28, 28)).shape == (2, 128)


def test_a_forward_may_use_the_flags_of_cudnn():
    cudnn = torch.backends.cudnn
    with evaluating():
        with cudnn.flags(enabled=False):
            pass
        assert cudnn.conv.fp32_precision != "tf32"
    assert cudnn.allow_tf32
    assert cudnn.conv.fp32_precision == "tf32"


def test_training_asks_cudnn_to_repeat_itself():
    class Asking(Plain):
        def on_train_start(self):
            assert torch.backends.cudnn.deterministic

    trained(Asking(), epochs=1)
    assert not torch.backends.cudnn.deterministic


@pytest.mark.long
def test_every_hook_of_fitting_runs_or_is_refused(tmp_path):
    classes = (hooks.ModelHooks, hooks.DataHooks, hooks.CheckpointHooks)
    names = {name for cls in classes for name, _ in inspect.getmembers(cls, inspect.isfunction)}
    names = {name for name in names if not any(word in name for word in ("test", "predict", "loader", "__"))}
    called = set()

    def noting(name):
        def hook(self, *given):
            called.add(name)
            if "checkpoint" in name:
                assert "layer.weight" in given[0]["state_dict"]
            if name == "teardown":
                called.add(f"teardown of {given[0]}")
            return getattr(pl.LightningModule, name)(self, *given)

        return hook

    def module(names):
        members = {name: noting(name) for name in names} | {"validation_step": Plain.training_step}
        return NeuralScorer(type("Noting", (Plain,), members)(), epochs=1)

    with pytest.raises(ct.InputError, match="configure_sharded_model"):
        run(trial(), scorer=module(names), strategy=ONE)
    names.remove("configure_sharded_model")
    for _ in range(2):
        run(trial(), scorer=module(names), strategy=ONE, checkpoint=tmp_path)
    assert called == {*names, "teardown of fit"}


class Logger(pl.loggers.Logger):
    name = version = ""

    def __init__(self):
        self.values = {}

    def log_hyperparams(self, params):
        pass

    def log_metrics(self, metrics, step):
        for name, value in metrics.items():
            self.values.setdefault(name, []).append(value)


def test_loggers_get_the_training_loss_and_a_metric_of_the_whole_epoch():
    class Counting(Plain):
        def __init__(self):
            super().__init__()
            self.rows = torchmetrics.SumMetric()

        def training_step(self, batch, index):
            self.rows(len(batch))
            self.log("own_loss", loss := self.loss(batch), on_step=False, on_epoch=True, batch_size=1)
            return loss

        def on_train_epoch_end(self):
            self.log("rows", self.rows)

    logger = Logger()
    trained(Counting(), loggers=[logger], epochs=2)
    assert len(set(logger.values["rows"])) == 1
    assert 380 < logger.values["rows"][0] < 420
    assert logger.values["training_loss"] == pytest.approx(logger.values["own_loss"], rel=1e-5)


@pytest.mark.long
def test_a_network_that_learns_nothing_is_reported_and_a_sound_one_is_not(recwarn):
    class Idle(scorers.RLearner):
        def training_step(self, batch, index):
            return 0 * super().training_step(batch, index)

    sound = run(trial(1000), scorer=scorers.RLearner(nn.Linear(4, 8), lr=0.02), strategy=ONE)
    assert "Your network accounts for" in str(sound)
    assert not [each for each in recwarn if each.category is ct.ChiselWarning]
    with pytest.warns(ct.ChiselWarning, match="Your network added nothing"):
        idle = run(trial(1000), scorer=Idle(nn.Linear(4, 8)))
    assert idle.certified
    assert idle.settings["network_share"] < 0.05


def test_a_network_that_alone_sees_the_effect_has_the_score():
    class Parity(nn.Module):
        def forward(self, x):
            return x[:, :3].sign().prod(1, keepdim=True)

    x = rng().choice([-1.0, 1.0], (600, 3))
    result = run(
        ct.Study(x, x.prod(1) + rng(1).standard_normal(600)), scorer=scorers.Direct(Parity()), strategy=ONE
    )
    assert result.settings["network_share"] > 0.8


def test_a_head_can_ask_for_the_outcome_as_it_is():
    class Logistic(scorers.Direct):
        standardize_outcome = False

        def training_step(self, batch, index):
            assert set(batch.y.tolist()) <= {0.0, 1.0}
            return nn.functional.binary_cross_entropy_with_logits(self(batch.x), batch.y)

    x = rng().standard_normal((500, 2))
    assert run(ct.Study(x, x[:, 0] > 0), 0.7, scorer=Logistic(), strategy=ONE).certified
