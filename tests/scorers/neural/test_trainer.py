"""A user's LightningModule is trained as it is written, or refused by name."""

import lightning.pytorch
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import torch
import torchmetrics
from helpers import run, trial
from lightning_fabric.loggers import CSVLogger
from torch import nn
from torch.optim import lr_scheduler

import chisel_torch as ct
from chisel_torch import scorers

PACKAGES = [lightning.pytorch, pytorch_lightning]
SEEN = []


@pytest.fixture(autouse=True)
def nothing_seen():
    SEEN.clear()


class Methods:
    def __init__(self):
        super().__init__()
        self.both = nn.Linear(4, 2)

    def forward(self, x):
        return self.both(x)[:, 1]

    def loss(self, batch):
        baseline, effect = self.both(batch.x).unbind(1)
        return (baseline + (batch.treatment - batch.propensity) * effect - batch.y).square().mean()

    def training_step(self, batch, index):
        SEEN.append((self.current_epoch, self.global_step, self.trainer.optimizers[0].param_groups[0]["lr"]))
        return self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class Plain(Methods, lightning.pytorch.LightningModule):
    pass


def fitted(module, reveals=(400,), study=None, **options):
    """Four steps an epoch on the first 400 rows, with no early stop."""
    chiseler = ct.Chiseler(study or trial())
    scorer = scorers.NeuralScorer(module, **{"epochs": 3, "patience": 99, "batch_size": 75} | options)
    for rows in reveals:
        chiseler.reveal_random(rows)
        model = scorer.fit(chiseler)
    return model


def slope(model):
    return np.diff(model.predict(np.array([[0.0] * 4, [1, 0, 0, 0]])).effect)[0]


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("compiled", [False, True])
def test_the_training_step_of_either_package_runs_also_when_compiled(package, compiled, tmp_path):
    graphs = []

    class Module(Methods, package.LightningModule):
        def training_step(self, batch):
            return 0 * self.loss(batch) + (self(batch.x) - batch.x[:, 2]).square().mean()

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    module = torch.compile(Module(), backend=backend) if compiled else Module()
    Module.validation_step = Module.training_step
    x = trial().x
    assert np.corrcoef(fitted(module, epochs=20, last_layer=False).predict(x).effect, x[:, 2])[0, 1] > 0.99
    assert bool(graphs) == compiled


def test_epochs_and_steps_count_on_across_fits():
    fitted(Plain(), (400, 10))
    assert [each[:2] for each in SEEN] == [(step // 4, step) for step in range(24)]


def test_hooks_run_in_lightnings_order():
    names = "on_fit_start on_train_start on_train_epoch_start on_train_batch_start on_before_zero_grad"
    names += " on_before_backward on_after_backward on_before_optimizer_step configure_gradient_clipping"
    names += " on_train_batch_end on_train_epoch_end on_train_end on_fit_end setup"
    hooks = {name: lambda self, *_, name=name, **__: SEEN.append(name) for name in names.split()}
    cls = type("Hooked", (Plain,), hooks | {"training_step": lambda self, batch, index: self.loss(batch)})
    chiseler = ct.Chiseler(trial())
    chiseler.reveal_random(50)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.pytorch.Trainer(max_epochs=2, **quiet).fit(cls(), datamodule=chiseler.datamodule())
    expected, SEEN[:] = list(SEEN), []
    fitted(cls(), (50,), epochs=2)
    assert expected == SEEN and len(SEEN) == 23


@pytest.mark.parametrize(
    ("interval", "frequency", "every"), [("step", 3, 3), ("epoch", 2, 8), ("epoch", 1, 4)]
)
def test_a_scheduler_steps_at_its_frequency(interval, frequency, every):
    class Scheduled(Plain):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            halving = {"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.5), "frequency": frequency}
            return {"optimizer": optimizer, "lr_scheduler": halving | {"interval": interval}}

    fitted(Scheduled(), (400, 10))
    assert [lr for *_, lr in SEEN] == pytest.approx([0.05 * 0.5 ** (step // every) for step in range(24)])


@pytest.mark.parametrize(("monitor", "last"), [("worse", 0.05 / 100), ("better", 0.05), ("absent", None)])
def test_a_plateau_is_judged_by_the_monitored_value(monitor, last):
    class Monitored(Plain):
        def validation_step(self, batch, index):
            self.log_dict({"worse": float(self.global_step), "better": 100.0 - self.global_step})

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": monitor}

    if last is None:
        with pytest.raises(ct.InputError, match="monitors 'absent'"):
            fitted(Monitored())
    else:
        fitted(Monitored(), epochs=4)
        assert SEEN[-1][2] == pytest.approx(last)


def test_one_cycle_spans_each_fit():
    class Cycling(Plain):
        def configure_optimizers(self):
            optimizer, steps = super().configure_optimizers(), self.trainer.estimated_stepping_batches
            cycle = lr_scheduler.OneCycleLR(optimizer, 0.2, total_steps=steps)
            return [optimizer], [{"scheduler": cycle, "interval": "step"}]

    fitted(Cycling(), (400, 10))
    for rates in np.reshape([lr for *_, lr in SEEN], (2, 12)):
        assert rates[0] < 0.01 and rates.max() > 0.19 and rates[-1] < 1e-4


def test_lbfgs_gets_its_closure():
    class Quasi(Plain):
        def configure_optimizers(self):
            return torch.optim.LBFGS(self.parameters())

    assert slope(fitted(Quasi(), epochs=1, batch_size=400, last_layer=False)) == pytest.approx(1, abs=0.15)
    assert len(SEEN) > 3


@pytest.mark.parametrize("form", ["loss", "val_loss", "logged"])
def test_metrics_are_logged_and_validation_may_return_a_dict(form, tmp_path):
    class Measured(Plain):
        def __init__(self):
            super().__init__()
            self.rows = torchmetrics.SumMetric()

        def training_step(self, batch, index):
            self.rows(len(batch))
            self.log("rows", self.rows, on_epoch=True)
            return {"loss": self.loss(batch)}

        def validation_step(self, batch, index):
            self.log("val_loss", 5.0)
            return {form: torch.tensor(7.0), "effects": self(batch.x)}

    logger = CSVLogger(tmp_path)
    fitted(Measured(), loggers=logger)
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert set(table["held_out_loss"].dropna()) == {5.0 if form == "logged" else 7.0}
    assert table["rows_epoch"].dropna().tolist() == [table["rows_step"].sum() / 3] * 3


@pytest.mark.parametrize("manual", [False, True])
def test_a_nan_loss_is_an_error(manual):
    class Broken(Plain):
        automatic_optimization = not manual

        def training_step(self, batch, index):
            loss = self.loss(batch) + (batch.y.min() * 1.0).log()
            return self.manual_backward(loss) if manual else loss

    with pytest.raises(ct.InputError, match="loss of Broken is NaN"):
        run(trial(), scorer=Broken())


def test_a_module_can_stop_its_fit_and_clip_its_gradients():
    class Stopping(Plain):
        def configure_gradient_clipping(self, optimizer, gradient_clip_val, gradient_clip_algorithm):
            self.clip_gradients(optimizer, gradient_clip_val=1e-3, gradient_clip_algorithm="value")
            assert self.both.weight.grad.abs().max() == pytest.approx(1e-3)
            self.trainer.should_stop = self.global_step == 5

    fitted(Stopping())
    assert len(SEEN) == 6


class WithCallbacks(Plain):
    def configure_callbacks(self):
        return [lightning.pytorch.callbacks.StochasticWeightAveraging(0.01)]


class WithDatamodule(Plain):
    def on_train_epoch_end(self):
        self.trainer.datamodule.reshuffle()


class WithIterator(Plain):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


@pytest.mark.parametrize(
    ("scorer", "message"),
    [
        (scorers.NeuralScorer(WithCallbacks()), "configure_callbacks"),
        (scorers.NeuralScorer(WithDatamodule()), "self.trainer.datamodule"),
        (scorers.NeuralScorer(WithIterator()), "dataloader_iter"),
        (scorers.NeuralScorer(Plain(), hardware=scorers.Hardware(strategy="fsdp")), "'fsdp'"),
        (scorers.NeuralScorer(Plain(), self_supervised=True), "under a head"),
        (scorers.NeuralScorer(self_supervised=True), "augment="),
        (scorers.NeuralScorer(nn.Linear(4, 1).requires_grad_(False)), "FixedScorer"),
    ],
)
def test_what_cannot_run_is_refused_before_any_row_is_revealed(scorer, message, monkeypatch):
    monkeypatch.delattr(ct.Chiseler, "reveal_random")
    with pytest.raises(ct.InputError, match=message):
        run(trial(), scorer=scorer)


def test_a_layer_left_in_eval_mode_stays_there():
    backbone = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8).eval(), nn.BatchNorm1d(8))
    trained = fitted(scorers.RLearner(backbone), (200, 200)).network.module.backbone
    assert not trained[1].running_mean.any() and trained[2].running_mean.all()


def test_mixed_precision_reaches_a_users_layers_but_not_the_scores():
    class Watched(nn.Linear):
        def forward(self, x):
            SEEN.append((torch.is_grad_enabled(), (output := super().forward(x)).dtype))
            return output

    fitted(scorers.RLearner(Watched(4, 8)), hardware=scorers.Hardware("cpu", precision="bf16-mixed"))
    assert set(SEEN) == {(True, torch.bfloat16), (False, torch.float32)}


def test_a_large_network_sees_every_revealed_row_unless_a_budget_is_given():
    class Large(scorers.RLearner):
        def training_step(self, batch, index):
            SEEN.extend(batch.index.tolist())
            return super().training_step(batch, index)

    head = Large(nn.Sequential(nn.Linear(4, 1100), nn.Linear(1100, 1000)))
    fitted(head, (30,) * 6, epochs=1)
    assert len(set(SEEN)) == 180
    result = run(trial(), scorer=scorers.NeuralScorer(epochs=1, max_fits=1))
    assert "With max_fits=1, the network trained on only the first 90 of" in result.summary()
