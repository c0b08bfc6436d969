"""A user's network gets the default's last layer, and adds what it knows."""

import numpy as np
import pytest
import torch
from helpers import run, trial
from lightning_fabric.loggers import CSVLogger
from own_code import MotifFinder
from torch import nn
from torch.nn.utils import parametrizations

import chisel_torch as ct
from chisel_torch import scorers
from chisel_torch.core.rows import RevealedRows
from chisel_torch.simulation import scenario
from chisel_torch.simulation.real import load_digits
from chisel_torch.strategies import DataSplitting


def fit(study, rows, scorer):
    chiseler = ct.Chiseler(study)
    chiseler.reveal_random(rows)
    return chiseler, scorer.fit(chiseler)


def draw(name, n, seed=0):
    return scenario(name).draw(np.random.default_rng(seed), n)


def correlation(model, fresh):
    return np.corrcoef(model.predict(fresh.x).effect, fresh.effect)[0, 1]


def test_the_layer_rescues_a_network_that_overfits():
    study, fresh = draw("linear-50", 1000).study(), draw("linear-50", 2000, 1)
    models = [fit(study, 900, scorers.NeuralScorer(last_layer=layer))[1] for layer in (True, False)]
    assert correlation(models[0], fresh) > 0.85 and correlation(models[1], fresh) < 0.6
    assert models[1].predict(fresh.x).spread is None


@pytest.mark.long
def test_a_backbone_adds_what_the_default_cannot_know():
    study, fresh = draw("motif", 3000).study(), draw("motif", 2000, 1)
    own, default = scorers.NeuralScorer(scorers.RLearner(MotifFinder())), scorers.DefaultScorer()
    assert (
        correlation(fit(study, 2900, own)[1], fresh)
        > 0.7
        > 0.3
        > correlation(fit(study, 2900, default)[1], fresh)
    )


def test_a_bare_module_keeps_its_ranking_and_gets_a_scale_and_a_spread():
    module = nn.Linear(4, 1)
    with torch.no_grad():
        module.weight[:] = torch.tensor([30.0, 10, 0, 0])
    study = trial(1500)
    _, model = fit(study, 1000, scorers.NeuralScorer(module, epochs=0, standardize=False))
    own, (effect, spread, _) = study.x @ [3, 1, 0, 0], model.predict(study.x)
    assert np.diff(effect[np.argsort(own)]).min() > -1e-5 and len(np.unique(effect)) > 1490
    assert np.std(effect - (0.3 * own - 0.2)) < 0.15 and 0.01 < spread.mean() < 0.3


@pytest.mark.parametrize("scorer", [scorers.DefaultScorer(), scorers.NeuralScorer(epochs=1)])
def test_rows_come_through_the_masking_loader(scorer, monkeypatch):
    fetched, fetch = set(), RevealedRows.__getitems__
    monkeypatch.setattr(RevealedRows, "__getitems__", lambda self, at: fetched.update(at) or fetch(self, at))
    fit(trial(), 300, scorer)
    assert fetched == set(range(300))


def test_the_default_logs_its_network(tmp_path):
    fit(trial(), 300, scorers.DefaultScorer(loggers=(logger := CSVLogger(tmp_path))))
    assert "held_out_loss" in (tmp_path / logger.log_dir / "metrics.csv").read_text()


PASSED = []


class Counting(nn.Linear):
    def forward(self, x):
        PASSED.append(len(x))
        return super().forward(x)


def test_a_row_goes_through_the_backbone_once_for_any_number_of_spreads():
    head = scorers.RLearner(Counting(4, 8).requires_grad_(False))
    chiseler, model = fit(trial(2300), 300, scorers.NeuralScorer(head, epochs=1))
    PASSED.clear()
    for optimism in (2, 1, 0):
        chiseler.shrink(model.score(chiseler, optimism), 50)
    assert 2000 <= sum(PASSED) < 2100


@pytest.mark.long
def test_two_views_teach_a_cnn_what_outcomes_cannot():
    images, digits = (part[::5] for part in load_digits())
    study = ct.Study(images, np.random.default_rng(0).standard_normal(1000))

    def neighbours_agree(**options):
        scorer = scorers.NeuralScorer(scorers.Direct(scorers.small_cnn(8)), epochs=12, **options)
        network = fit(study, 700, scorer)[1].network
        points = nn.functional.normalize(
            (each := network(images, torch.zeros(1000, 0)).features) - each.mean(0)
        )
        return np.mean(digits[(points @ points.T).fill_diagonal_(-1).argmax(1)] == digits)

    assert neighbours_agree() > neighbours_agree(self_supervised=False) + 0.03


def test_a_users_views_are_made_of_revealed_rows_only():
    viewed = []
    images = np.arange(200, dtype=np.uint8)[:, None, None] * np.ones((8, 8), dtype=np.uint8)
    head = scorers.Direct(scorers.small_cnn(4))
    scorer = scorers.NeuralScorer(head, epochs=1, augment=lambda x: viewed.extend(255 * x[:, 0, 0]) or x)
    chiseler, _ = fit(ct.Study(images, np.arange(200) % 3), 100, scorer)
    rows, counts = np.unique(np.round(viewed), return_counts=True)
    assert set(rows) < set(chiseler.revealed().index) and set(counts) == {2}


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 6, batch_first=True)

    def forward(self, x):
        return self.lstm(x.reshape(len(x), -1, 2))[0].sum(1)


BACKBONES = {
    "lstm": Recurrent,
    "spectral hook": lambda: nn.utils.spectral_norm(nn.Linear(4, 6)),
    "spectral parametrization": lambda: nn.Sequential(parametrizations.spectral_norm(nn.Linear(4, 6))),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(4, 6)),
    "transformer": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 4)), nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    ),
    "lazy norm": lambda: nn.Sequential(nn.LazyLinear(6), nn.LazyBatchNorm1d()),
}


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize("name", BACKBONES)
def test_any_module_saves_and_loads_without_a_pickle(name, bare, tmp_path, monkeypatch):
    def build():
        backbone = BACKBONES[name]()
        return nn.Sequential(backbone, nn.Flatten(), nn.LazyLinear(1)) if bare else scorers.RLearner(backbone)

    study = trial()
    scorer = scorers.NeuralScorer(build(), epochs=30, batch_size=32)
    result = run(study, -0.1, scorer=scorer, strategy=DataSplitting(), checkpoint=tmp_path / "state")
    result.save(tmp_path / "run")
    monkeypatch.delattr("pickle.Unpickler")
    cut, again = (
        each.region.cuts[0].scores[0] for each in (result, ct.load(tmp_path / "run", module=build()))
    )
    assert np.array_equal(cut(study.x), again(study.x))
    assert run(study, -0.1, scorer=scorer, strategy=DataSplitting(), checkpoint=tmp_path / "state").certified


def test_a_fixed_module_is_scored_without_dropout():
    study, module = trial(), nn.Sequential(nn.Linear(4, 1), nn.Dropout(0.5))
    nn.init.eye_(module[0].weight)
    for function in (module, lambda x: module(torch.tensor(x).float())):
        result = run(study, scorer=scorers.FixedScorer(function))
        inside = result.region.contains(study.x)
        assert study.x[inside, 0].min() > study.x[~inside, 0].max() and module.training


class Parts(torch.utils.data.Dataset):
    def __init__(self, x):
        self.x = x

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return {"dose": torch.tensor(self.x[row, :1]), "token": torch.tensor(row % 3)}


class ReadsParts(nn.Module):
    def __init__(self):
        super().__init__()
        self.dose, self.token = nn.Linear(1, 4), nn.Embedding(3, 4)

    def forward(self, x):
        return self.dose(x["dose"]) + self.token(x["token"])


FORMS = {
    "dicts": lambda x: (Parts(x), ReadsParts()),
    "bfloat16": lambda x: (torch.tensor(x).bfloat16(), None),
    "tokens": lambda x: (np.digitize(x, [-1, -0.3, 0.2, 0.8]), nn.Embedding(5, 3)),
    "series": lambda x: (x[:, None, :2] * np.ones((9, 1)), Recurrent()),
    "greyscale": lambda x: (
        np.uint8(x[:, :1, None].clip(-2, 2) * 60 * np.eye(8) + 120),
        scorers.small_cnn(4),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_covariates_reaches_a_backbone(form, tmp_path):
    table = trial(800)
    x, backbone = FORMS[form](table.x)
    scorer = scorers.NeuralScorer(scorers.RLearner(backbone), epochs=8)
    result = run(ct.Study(x, table.y, table.treatment, 0.5), scorer=scorer, strategy=DataSplitting())
    assert np.mean(result.region.contains(x) == (table.x[:, 0] > 0.2)) > 0.8
    result.report(tmp_path / "report.html")
