"""Any container of rows reaches a user's network, in training, in cuts and on new rows."""

import os
from dataclasses import dataclass, replace
from types import SimpleNamespace

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from helpers import rng, run
from PIL import Image
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import chisel_torch as ct
from chisel_torch.scorers import DefaultScorer, Direct, FineTuned, NeuralScorer

pytestmark = pytest.mark.filterwarnings("ignore:The run in")

ONE = ct.strategies.Adaptive(whole=False)
GOOD = rng().random(240) < 0.4
Y = np.where(GOOD, 1.0, -1.0) + 0.3 * rng(1).standard_normal(240)
#: Sequences of 2 to 8 tokens, whose values tell the good rows.
TOKENS = [(1 + 5 * good + rng(k).integers(5, size=2 + k % 7)).tolist() for k, good in enumerate(GOOD)]
TEXTS = [f"{'wonderful' if good else 'dreadful'} film {k % 5}" for k, good in enumerate(GOOD)]
IMAGES = (rng(2).integers(100, size=(240, 8, 8)) + 120 * GOOD[:, None, None]).astype(np.uint8)


def scorer(backbone, **options):
    return NeuralScorer(Direct(backbone, lr=0.02), epochs=3, **options)


def assert_found(result, x, truth=GOOD):
    inside = result.region.contains(x)
    assert np.mean(inside == truth) > 0.9
    assert inside[result.reveal_step < 0].all()


def padded(items):
    tokens = pad_sequence([torch.as_tensor(each) for each in items], batch_first=True)
    return tokens, (tokens > 0).sum(1)


class MeanEmbedding(nn.Module):
    def __init__(self, ignores_padding=True):
        super().__init__()
        self.embedding = nn.Embedding(12, 4, padding_idx=0)
        self.ignores_padding = ignores_padding

    def forward(self, batch):
        tokens, lengths = batch
        return self.embedding(tokens).sum(1) / (lengths[:, None] if self.ignores_padding else tokens.shape[1])


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_sequences_of_differing_length_run_save_and_resume(form, tmp_path):
    x = [form(each) for each in TOKENS]
    options = {"scorer": scorer(MeanEmbedding(), collate_fn=padded), "checkpoint": tmp_path / "kept"}
    result = run(ct.Study(x, Y), strategy=ONE, **options)
    assert_found(result, x)
    assert str(run(ct.Study(x, Y), strategy=ONE, **options)) == str(result)
    result.save(tmp_path / "run")
    with pytest.raises(ct.InputError, match="collate_fn="):
        ct.load(tmp_path / "run", module=MeanEmbedding())
    loaded = ct.load(tmp_path / "run", module=MeanEmbedding(), collate_fn=padded)
    assert_found(replace(loaded, reveal_step=result.reveal_step), x)
    assert loaded.region.contains([form([7, 8]), form([1, 2])]).tolist() == [True, False]


def test_the_default_strategy_predicts_and_reports_through_a_collate_fn(tmp_path):
    result = run(ct.Study(TOKENS, Y), scorer=scorer(MeanEmbedding(), collate_fn=padded))
    assert np.mean((result.predict(TOKENS) > 0) == GOOD) > 0.9
    assert GOOD[result.describe().typical].all()
    result.report(tmp_path / "page.html")


@pytest.mark.parametrize("chosen", [None, scorer(MeanEmbedding())], ids=["default", "network"])
def test_without_a_collate_fn_the_error_names_it(chosen):
    with pytest.raises(ct.InputError, match="collate_fn"):
        run(ct.Study(TOKENS, Y), scorer=chosen)


def test_rule_13_a_score_that_depends_on_the_padding_is_refused():
    with pytest.raises(ct.ProtocolError, match="padding"):
        run(ct.Study(TOKENS, Y), scorer=scorer(MeanEmbedding(ignores_padding=False), collate_fn=padded))


def test_rule_13_a_collate_fn_meets_masked_rows_only_to_score_them():
    fitting = []
    seen = set()

    def collate(items):
        if fitting:
            seen.update(item["row"] for item in items)
        return padded([item["tokens"] for item in items])

    def strategy(chiseler, scorer):
        chiseler.reveal_random(80)
        for _ in range(2):
            fitting.append(True)
            model = scorer.fit(chiseler)
            fitting.clear()
            assert seen == set(chiseler.revealed().index)
            chiseler.shrink(model.score(chiseler), 40)

    x = [{"row": k, "tokens": each} for k, each in enumerate(TOKENS)]
    run(ct.Study(x, Y), scorer=scorer(MeanEmbedding(), collate_fn=collate), strategy=strategy)
    assert 120 <= len(seen) < 130  # Rows that tie leave together.


@dataclass
class Graphs:
    nodes: torch.Tensor
    owner: torch.Tensor


def joined(graphs):
    sizes = torch.tensor([len(each.nodes) for each in graphs])
    return Graphs(
        torch.cat([each.nodes for each in graphs]), torch.arange(len(sizes)).repeat_interleave(sizes)
    )


class Graph:
    def __init__(self, values):
        self.nodes = torch.tensor(values).float()[:, None] / 5 - 1


class MeanOfNodes(nn.Linear):
    def forward(self, batch):
        sums = torch.zeros(int(batch.owner[-1]) + 1, 4).index_add(
            0, batch.owner, super().forward(batch.nodes)
        )
        return sums / batch.owner.bincount()[:, None]


def test_graphs_of_the_users_own_class():
    study = ct.Study(list(map(Graph, TOKENS)), Y)
    assert study.fingerprint == ct.Study(list(map(Graph, TOKENS)), Y).fingerprint
    assert study.fingerprint != ct.Study(list(map(Graph, TOKENS[::-1])), Y).fingerprint
    assert_found(run(study, scorer=scorer(MeanOfNodes(1, 4), collate_fn=joined), strategy=ONE), study.x)


class Noting(torch.utils.data.Dataset):
    """It notes each process that reads it."""

    def __init__(self, folder):
        self.folder = folder

    def __len__(self):
        return len(TOKENS)

    def __getitem__(self, row):
        (self.folder / str(os.getpid())).touch()
        return torch.tensor(TOKENS[row])


def test_workers_read_the_rows_and_do_not_change_the_result(tmp_path):
    backbone = MeanEmbedding()
    found = []
    for workers in (0, 1):
        chosen = NeuralScorer(
            Direct(backbone), epochs=1, batch_size=32, collate_fn=padded, num_workers=workers
        )
        found.append(
            run(ct.Study(Noting(tmp_path), Y), scorer=chosen, strategy=ct.strategies.Paper(0.4, refit=1))
        )
        assert (len(list(tmp_path.iterdir())) > 1) == bool(workers)
    assert found[0].tests == found[1].tests


def tiny_bert():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    return transformers.BertModel(transformers.BertConfig(vocab_size=12, **sizes))


def tokenized():
    tokens, _ = padded(TOKENS)
    return transformers.BatchEncoding({"input_ids": tokens, "attention_mask": (tokens > 0).long()})


def as_encoding(items):
    tokens, _ = padded([item["input_ids"] for item in items])
    return transformers.BatchEncoding({"input_ids": tokens, "attention_mask": (tokens > 0).long()})


@pytest.mark.parametrize(
    ("make", "collate_fn"),
    [(tokenized, None), (lambda: datasets.Dataset.from_dict({"input_ids": TOKENS}), as_encoding)],
    ids=["a tokenizer's output", "a tokenized data set"],
)
@pytest.mark.long("a tokenized data set")
def test_a_transformers_model_is_a_backbone(make, collate_fn, tmp_path):
    x = make()
    result = run(ct.Study(x, Y), scorer=scorer(tiny_bert(), collate_fn=collate_fn), strategy=ONE)
    assert_found(result, x)
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run", module=tiny_bert(), collate_fn=collate_fn)
    np.testing.assert_array_equal(loaded.region.contains(x), result.region.contains(x))


def test_a_hugging_face_data_set_is_a_table():
    table = datasets.Dataset.from_dict(
        {"dose": GOOD + rng().random(240) / 2, "site": ["a", "b"] * 120, "y": Y}
    )
    covariates = table.remove_columns("y")
    for study in (ct.Study.from_frame(table, "y"), ct.Study(covariates, Y)):
        assert study.schema.kinds == {"dose": "number", "site": "category"}
    assert_found(run(study, strategy=ONE), covariates)
    pictures = datasets.Dataset.from_dict({"scan": list(map(Image.fromarray, IMAGES)), "y": Y})
    assert ct.Study.from_frame(pictures, "y").schema.kinds == {"scan": "image"}
    with pytest.raises(ct.InputError, match="Pass one of them"):
        ct.Study(datasets.DatasetDict(train=table), Y)


def test_a_dataset_with_labels_is_refused_with_the_way_on():
    with pytest.raises(ct.InputError, match=r"item\[0\] for item in dataset"):
        ct.Study(torch.utils.data.TensorDataset(torch.zeros(240, 2), torch.zeros(240)), Y)


@pytest.mark.parametrize(
    ("make", "way_on"),
    [(torch.utils.data.DataLoader, "Pass its dataset"), (iter, r"Pass list\(x\)")],
    ids=["loader", "stream"],
)
def test_rows_that_have_no_position_are_refused_with_the_way_on(make, way_on):
    with pytest.raises(ct.InputError, match=way_on):
        ct.Study(make(torch.zeros(240, 2)), Y)


@pytest.mark.parametrize(
    ("items", "entry"),
    [
        (lambda label: {"input_ids": torch.ones(240, 3), "labels": torch.tensor(label)}, "'labels'"),
        (lambda label: datasets.Dataset.from_dict({"input_ids": TOKENS, "label": label}), "'label'"),
        (lambda label: [SimpleNamespace(x=TOKENS, y=torch.tensor([each])) for each in label], "'y'"),
        (lambda label: [[torch.ones(2), each] for each in label], "1"),
    ],
    ids=["dict", "hugging face", "object", "list"],
)
def test_a_scorer_never_gets_an_entry_that_is_the_outcome_or_the_arm(items, entry):
    def held(study):
        item = study.x[int(GOOD.argmax())]
        return float((item if isinstance(item, dict | list) else vars(item))[eval(entry)])

    study = ct.Study(items(GOOD), GOOD, cluster=False)
    assert f"holds the outcome, as its entry {entry}" in study.notes[0] and held(study) == 0
    study = ct.Study(items(2.0 * GOOD - 1), Y, GOOD, "constant", cluster=False)
    assert "holds the treatment" in study.notes[0] and held(study) == 0
    a_good_predictor = GOOD ^ (np.arange(240) == 120)
    assert not ct.Study(items(a_good_predictor), GOOD, cluster=False).notes


def test_a_nested_tensor_is_rows_of_differing_length():
    x = torch.nested.nested_tensor([torch.tensor(each) for each in TOKENS], layout=torch.jagged)
    assert_found(run(ct.Study(x, Y), strategy=ONE, scorer=scorer(MeanEmbedding(), collate_fn=padded)), x)


def test_a_structured_array_is_a_table():
    x = np.rec.fromarrays([GOOD * 1.0, np.arange(240) % 3], names="good,other")
    result = run(ct.Study(x, Y), strategy=ONE, shape="box")
    assert result.region.columns == ["good"]
    assert_found(result, x)


def test_a_network_in_another_precision_is_refused_with_the_way_on():
    with pytest.raises(ct.InputError, match=r"module\.float\(\)"):
        run(ct.Study(Y[:, None] + rng().random((240, 2)), Y), scorer=scorer(nn.Linear(2, 2).double()))


class ByColumn(nn.Module):
    def forward(self, x):
        assert x["scan"].shape[1:] == (3, 8, 8)
        assert x["age"].ndim == 1
        assert x["site"].unique().tolist() in ([0, 1], [0], [1])
        assert isinstance(x["note"][0], str)
        return torch.cat([x["scan"].mean((2, 3)), x["site"], x["place"]], dim=1)


class OfAFrame(nn.Module):
    def forward(self, x):
        return torch.tensor(np.stack(x["scan"].to_numpy()).mean((1, 2)) / 255).float()[:, None]


def mixed(cells):
    frame = pd.DataFrame({"age": rng().normal(50, 9, 240), "site": ["a", "b", "c"] * 80, "note": TEXTS})
    return frame.assign(scan=pd.Series(cells, dtype=object), place=list(rng().random((240, 2))))


@pytest.mark.parametrize("cell", [np.array, Image.fromarray, torch.tensor], ids=["array", "PIL", "tensor"])
@pytest.mark.long("PIL", "array", "tensor")
def test_a_backbone_gets_a_mixed_table_by_column(cell, tmp_path):
    frame = mixed([cell(image) for image in IMAGES])
    study = ct.Study(frame, Y, text_columns=["note"])
    options = {"scorer": scorer(ByColumn(), image_size=8), "strategy": ONE, "checkpoint": tmp_path / "kept"}
    result = run(study, **options)
    assert_found(result, frame)
    assert run(study, **options).tests == result.tests
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run", module=ByColumn())
    np.testing.assert_array_equal(loaded.region.contains(frame), result.region.contains(frame))
    result.report(tmp_path / "page.html")


def test_a_backbone_that_takes_the_frame_still_gets_it():
    frame = mixed(list(IMAGES))
    assert_found(run(ct.Study(frame, Y), scorer=scorer(OfAFrame()), strategy=ONE), frame)


@pytest.mark.long
def test_fine_tuning_beside_other_columns_uses_both():
    frame = pd.DataFrame({"note": TEXTS, "adult": np.arange(240) % 4 > 0})
    truth = GOOD & frame["adult"]
    tuned = Direct(FineTuned("sentence-transformers/all-MiniLM-L6-v2"), lr=0.01, backbone_lr=1e-4)
    study = ct.Study(frame, np.where(frame["adult"], Y, Y - 3), text_columns=["note"])
    assert_found(run(study, scorer=NeuralScorer(tuned, epochs=1, max_fits=1), strategy=ONE), frame, truth)


class Letters(nn.Module):
    def forward(self, texts):
        return torch.tensor([[text.count(letter) for letter in "wdf"] for text in texts]).float()


@pytest.mark.parametrize(
    ("x", "encoders"),
    [
        (TEXTS, lambda: {"text_encoder": Letters()}),
        (IMAGES, lambda: {"image_encoder": nn.Sequential(nn.Conv2d(1, 4, 3), nn.Dropout(), nn.Flatten())}),
        (IMAGES, lambda: {"image_encoder": nn.Sequential(nn.Conv2d(3, 4, 8), nn.Flatten())}),
        (
            list(map(Image.fromarray, IMAGES)),
            lambda: {"image_encoder": nn.Sequential(nn.Flatten(), nn.Linear(192, 4))},
        ),
    ],
    ids=["texts", "grey", "colour", "PIL"],
)
@pytest.mark.long("PIL", "grey")
def test_a_users_module_is_a_frozen_encoder(x, encoders, tmp_path):
    given = encoders()
    options = {"scorer": DefaultScorer(**given), "strategy": ONE, "checkpoint": tmp_path / "kept"}
    result = run(ct.Study(x, Y), **options)
    assert_found(result, x)
    assert run(ct.Study(x, Y), **options).tests == result.tests
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run", module=next(iter(encoders().values())))
    np.testing.assert_array_equal(loaded.region.contains(x), result.region.contains(x))


def test_an_encoder_that_mixes_the_rows_of_a_batch_is_refused():
    module = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(64, track_running_stats=False))
    with pytest.raises(ct.InputError, match="same finite embedding twice"):
        run(ct.Study(IMAGES, Y), scorer=DefaultScorer(image_encoder=module))
