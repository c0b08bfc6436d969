import json

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import run
from PIL import Image

import chisel_torch as ct
from chisel_torch import limits, scorers
from chisel_torch.cli.main import main
from chisel_torch.data.images import image_tensor
from chisel_torch.scorers.encoders.encoder import DEFAULT_IMAGE, DEFAULT_TEXT
from chisel_torch.scorers.encoders.pretrained import Backbone
from chisel_torch.strategies import DataSplitting, Paper

RNG = np.random.default_rng(0)
GOOD = RNG.random(240) < 0.4
Y = np.where(GOOD, 1.0, -1.0) + 0.3 * RNG.standard_normal(240)
TEXTS = [f"{'wonderful' if good else 'dreadful'} film {i % 20}" for i, good in enumerate(GOOD)]
IMAGES = (RNG.integers(60, size=(240, 12, 12)) + 190 * GOOD[:, None, None] * (np.arange(12) % 4 < 2)).astype(
    np.uint8
)


@pytest.fixture
def encoded_rows(monkeypatch):
    counts, inputs = [], Backbone.inputs
    monkeypatch.setattr(
        Backbone, "inputs", lambda self, items, *rest: counts.append(len(items)) or inputs(self, items, *rest)
    )
    return counts


@pytest.mark.long
def test_texts_are_encoded_once_and_the_saved_region_is_small(tmp_path, encoded_rows):
    result = run(ct.Study(TEXTS, Y))
    result.save(tmp_path / "run")
    region = ct.load(tmp_path / "run").region
    assert np.mean(region.contains(TEXTS) == GOOD) > 0.85 and sum(encoded_rows) == len(set(TEXTS))
    encoder = region.encoder.encoders["text"]
    assert encoder.name == DEFAULT_TEXT and len(encoder.revision) == 40
    assert sum(file.stat().st_size for file in (tmp_path / "run").iterdir()) < 2e6
    assert "wonderful" in result.describe().examples[0].inside[0]


@pytest.mark.long
def test_a_table_mixes_text_with_columns_and_odd_texts_work():
    frame = pd.DataFrame(
        {"note": ["", None, "word " * 600, "more " * 700, *TEXTS[4:]], "age": np.arange(240) % 7, "y": Y}
    )
    with pytest.warns(ct.ChiselWarning, match="2 text.*truncated") as caught:
        result = run(ct.Study.from_frame(frame, "y", text_columns=["note"]), strategy=DataSplitting())
    assert sum("truncated" in str(each.message) for each in caught) == 1
    assert np.mean(result.region.contains(frame[4:]) == GOOD[4:]) > 0.8


@pytest.mark.long
def test_fine_tuning_stores_only_trained_layers_a_bounded_number_of_times(tmp_path):
    tuned = scorers.FineTuned(DEFAULT_TEXT, layers=1)
    pretrained = [weight.clone() for weight in tuned.encoder.backbone.model.parameters()]
    scorer = scorers.NeuralScorer(
        scorers.Direct(tuned, lr=0.01, backbone_lr=1e-4), epochs=2, batch_size=16, max_fits=2
    )
    result = run(ct.Study(TEXTS, Y), scorer=scorer, strategy=Paper(0.25, refit=0.15, stride=0.1))
    result.save(tmp_path / "run")
    assert np.mean(ct.load(tmp_path / "run").region.contains(TEXTS) == GOOD) > 0.8
    assert not torch.equal(
        result.region.cuts[0].scores[0].model.network.module.backbone.weights[0], tuned.weights[0]
    )
    assert all(map(torch.equal, pretrained, tuned.encoder.backbone.model.parameters()))
    layer = sum(weight.nbytes for weight in tuned.weights)
    assert sum(file.stat().st_size for file in (tmp_path / "run").iterdir()) < 2.1 * layer < 2e7


def test_a_small_cnn_reads_a_dataset_lazily(tmp_path):
    class Lazy(torch.utils.data.Dataset):
        def __len__(self):
            return 240

        def __getitem__(self, row):
            return torch.tensor(IMAGES[row][None] / 255)

    result = run(ct.Study(Lazy(), Y), scorer=scorers.Direct(scorers.small_cnn()), strategy=DataSplitting())
    result.save(tmp_path / "run")
    assert np.mean(ct.load(tmp_path / "run").region.contains(Lazy()) == GOOD) > 0.9


@pytest.mark.long
def test_the_command_runs_on_a_folder_of_images(tmp_path, capsys):
    (tmp_path / "pictures").mkdir()
    names = [f"pictures/{i}.png" for i in range(240)]
    for name, pixels in zip(names, IMAGES, strict=True):
        Image.fromarray(pixels).save(tmp_path / name)
    pd.DataFrame({"picture": names, "y": Y}).to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "small.yaml").write_text(f"image_encoder: {{name: {DEFAULT_IMAGE}, size: 28}}")
    table, out = f"{tmp_path}/table.csv", f"{tmp_path}/run"
    assert (
        main(
            [
                "run",
                table,
                "--outcome",
                "y",
                "--image-column",
                "picture",
                "--config",
                f"{tmp_path}/small.yaml",
                "--out",
                out,
                "--json",
                "--examples",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["certified"]
    assert main(["apply", out, table, "--out", f"{tmp_path}/flagged.csv"]) == 0
    assert np.mean(pd.read_csv(tmp_path / "flagged.csv")["in_subgroup"] == GOOD) > 0.8
    assert (tmp_path / "run/report.html").read_text().count('class="thumbnail"') == 36


def test_every_kind_of_image_becomes_the_same_upright_rgb(tmp_path):
    upright = Image.fromarray(np.repeat([[0, 255]], 40, axis=0).repeat(30, axis=1).astype(np.uint8))
    rotation = Image.Exif()
    rotation[0x0112] = 6
    forms = {
        "grey.png": upright,
        "alpha.png": Image.merge(
            "RGBA", [Image.new("L", upright.size)] * 3 + [upright.point(lambda v: 255 - v)]
        ),
        "cmyk.jpg": upright.convert("CMYK"),
        "deep.png": Image.fromarray(np.asarray(upright).astype(np.uint16) * 257),
        "palette.gif": upright.convert("P"),
        "large.png": upright.resize((600, 500)),
        "turned.jpg": upright.rotate(90, expand=True),
    }
    for name, image in forms.items():
        image.save(tmp_path / name, **({"exif": rotation} if name == "turned.jpg" else {}))
    batch = image_tensor([tmp_path / name for name in forms], 8)
    assert batch.shape == (7, 3, 8, 8) and (batch[..., :3] < 0.05).all() and (batch[..., 5:] > 0.95).all()


def test_a_bad_image_is_named_with_its_row_before_training(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "IMAGE_PIXELS", 1000)
    Image.fromarray(IMAGES[0]).save(tmp_path / "good.png")
    Image.new("L", (40, 40)).save(tmp_path / "huge.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "good.png").read_bytes()[:90])
    paths = [tmp_path / f"{name}.png" for name in ("good", "absent", "huge", "cut", "good")]
    with pytest.raises(ct.InputError, match=r"Row 1.*absent.png.*Row 2.*1,000 pixels.*Row 3.*cut.png"):
        ct.Study(paths, Y[:5])
    with pytest.raises(ct.InputError, match="Row 1 of column 'file': The image is missing"):
        ct.Study(pd.DataFrame({"file": [paths[0], None, paths[0], paths[0]]}), Y[:4], image_columns=["file"])
