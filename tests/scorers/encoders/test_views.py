"""Several views of one covariate, and the graph of neighbours among revealed rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import rng, run
from sklearn.datasets import load_digits

import chisel_torch as ct
from chisel_torch.scorers import Appearance, DefaultScorer, Gradients, View
from chisel_torch.scorers.graphs import Graph
from chisel_torch.strategies import DataSplitting


class Noise(View):
    """A fixed function of the image that tells nothing of it."""

    def features(self, items):
        return np.array(
            [rng(int(np.sum(each.ravel() * np.arange(each.size)))).normal(size=64) for each in items]
        )


class Lengths(View):
    def features(self, items):
        return [[len(each)] for each in items]


def digits():
    """Scikit-learn's, which are 8 pixels a side."""
    data = load_digits()
    return (data.images * 15).astype(np.uint8), data.target


def test_gradients_tell_the_direction_of_edges_and_not_their_brightness():
    across = np.tile(np.arange(28) % 8 < 4, (28, 1))
    images = np.array([200 * across, 100 * across + 50, 200 * across.T, 0 * across], dtype=np.uint8)
    bright, dim, turned, flat = Gradients()(images)
    assert bright @ dim > 0.99 and bright @ turned < 0.3 and np.ptp(flat) < 1e-6


def test_appearance_follows_brightness_and_blur():
    sharp = rng().random((1, 3, 56, 56), dtype=np.float32)
    blurred = torch.nn.functional.avg_pool2d(torch.tensor(sharp), 3, 1, 1, count_include_pad=False).numpy()
    plain, dark, soft = Appearance()(np.concatenate([sharp, sharp / 2, blurred]))
    assert dark[0] == pytest.approx(plain[0] / 2) and dark[6] == pytest.approx(plain[6], abs=1e-3)
    assert soft[0] == pytest.approx(plain[0], abs=0.01) and soft[6] < plain[6] - 0.2


def test_a_graph_brings_rows_of_one_kind_together_and_holds_none_of_them():
    images, digit = digits()
    vectors = Gradients()(images)
    graph = Graph.fit(vectors[:1000], np.arange(1000))

    def within_kinds(points):
        return sum(points[digit[1000:] == k].var(0).sum() for k in range(10)) / 10 / points.var(0).sum()

    assert within_kinds(graph(torch.tensor(vectors[1000:])).numpy()) < 0.75 * within_kinds(vectors[1000:])
    rows = (torch.tensor(vectors[:1000]) - graph.centre) @ graph.axes
    assert torch.cdist(graph.landmarks, rows).min() > 0.1
    assert Graph.fit(vectors[:100].repeat(10, axis=0), np.arange(1000)) is None


def captured(**options):
    images, digit = digits()
    effect = np.where(np.isin(digit, (2, 9)), 1.0, -0.5)
    scorer = DefaultScorer(**options)
    study = scorer.prepare(ct.Study(images, effect + 2 * rng().standard_normal(len(digit))))
    chiseler = ct.Chiseler(study)
    chiseler.reveal_random(1200)
    return effect @ (scorer.fit(chiseler).predict(study.x).effect > 0) / effect.clip(0).sum()


@pytest.mark.long
def test_a_useless_view_costs_little_in_either_place():
    alone = captured(image_encoder=Gradients())
    assert alone > 0.8
    for views in ([Noise(), Gradients()], [Gradients(), Noise()]):
        assert captured(image_encoder=views) > alone - 0.07


def test_a_region_on_views_keeps_its_members_in_any_batch_and_through_a_save(tmp_path):
    images, digit = digits()
    study = ct.Study(images, np.where(digit < 3, 1.0, -1.0) + rng().standard_normal(len(digit)))
    result = run(study, scorer=DefaultScorer(image_encoder=Gradients()), strategy=DataSplitting())
    inside = result.region.contains(images)
    assert np.mean(inside == (digit < 3)) > 0.93 and inside[result.reveal_step < 0].all()
    result.save(tmp_path / "run")
    assert np.array_equal(ct.load(tmp_path / "run").region.contains(images[::-7]), inside[::-7])


def test_texts_take_several_encoders():
    texts = pd.DataFrame({"note": [f"{'very ' * (k % 9)}good {k}" for k in range(40)], "y": rng().random(40)})
    study = ct.Study.from_frame(texts, "y", text_columns=["note"])
    encoded = ct.scorers.encode(study, text=["sentence-transformers/all-MiniLM-L6-v2", Lengths()])
    assert (
        encoded.x.shape == (40, 385)
        and encoded.x["note::view 1::0"].tolist() == texts["note"].str.len().tolist()
    )


class Centred(View):
    def features(self, items):
        return items.reshape(len(items), -1) - items.mean()


class OneNumber(View):
    def features(self, items):
        return items.mean((1, 2))


@pytest.mark.parametrize(
    ("given", "why"),
    [
        ([], "is empty"),
        (Centred(), "rest of the batch"),
        (OneNumber(), "rows, features"),
        (len, "scorers.View"),
    ],
)
def test_a_bad_view_is_refused(given, why):
    images, digit = digits()
    with pytest.raises(ct.InputError, match=why):
        run(ct.Study(images, digit - 4.5), scorer=DefaultScorer(image_encoder=given))


def test_a_strong_baseline_does_not_hide_the_effect():
    images, digit = digits()
    effect = np.where(np.isin(digit, (3, 8)), 1.0, -0.7)
    arm = rng().integers(2, size=len(digit))
    scorer = DefaultScorer(image_encoder=Gradients())
    study = scorer.prepare(
        ct.Study(images, digit + arm * effect + rng(1).standard_normal(len(digit)), arm, 0.5)
    )
    chiseler = ct.Chiseler(study)
    chiseler.reveal_random(len(digit))
    assert effect @ (scorer.fit(chiseler).predict(study.x).effect > 0) > 0.65 * effect.clip(0).sum()
