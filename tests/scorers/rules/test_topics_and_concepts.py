"""Rules on topics and on concepts, and how they are described."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from helpers import rng, run

import chisel_torch as ct
from chisel_torch.cli.main import main
from chisel_torch.scorers import Concepts, Topics
from chisel_torch.scorers.rules import concepts

pytestmark = pytest.mark.filterwarnings("ignore:The run in")

ONE = ct.strategies.Adaptive(whole=False)
SUBJECTS = {
    "weather": ["rain and snow", "snow and wind", "rain and wind"],
    "cooking": ["soup and bread", "bread and cheese", "soup and cheese"],
    "football": ["goals and referees", "referees and strikers", "goals and strikers"],
}
SUBJECT = rng().choice(list(SUBJECTS), 500)
TEXTS = [f"About {SUBJECTS[name][k % 3]}, part {k % 4}" for k, name in enumerate(SUBJECT)]
WRONG = rng(1).random(500) < np.where(SUBJECT == "cooking", 0.85, 0.1)
STRIPED = rng(2).random(200) < 0.4
IMAGES = (
    rng(3).integers(60, size=(200, 12, 12)) + 190 * STRIPED[:, None, None] * (np.arange(12) % 4 < 2)
).astype(np.uint8)


def test_a_topic_is_named_by_its_words_and_saved_with_its_centres(tmp_path):
    result = run(ct.Study(TEXTS, WRONG), 0.5, scorer=Topics(3))
    (condition,) = result.region.rule.to_dict()["conditions"]
    assert [sorted(name.split(", ")) for name in condition["any_of"]] == [["bread", "cheese", "soup"]]
    assert "in the view of the model" in str(result)
    result.save(tmp_path / "run")
    new = ["A recipe for onion pie", "A storm is coming"]
    assert ct.load(tmp_path / "run").region.contains(new).tolist() == [True, False]
    (term,) = result.describe().terms
    assert set(SUBJECT[term.rows]) == {"cooking"}


def test_topics_come_from_revealed_rows_alone():
    def centres(texts):
        scorer = Topics(3)
        chiseler = ct.Chiseler(scorer.prepare(ct.Study(texts, WRONG)), 0.5)
        chiseler.reveal_random(200)
        (steps,) = scorer.fit(chiseler).grids
        return steps.reader.centres, set(chiseler.revealed().index)

    honest, revealed = centres(TEXTS)
    changed, _ = centres([text if k in revealed else "Tax law" for k, text in enumerate(TEXTS)])
    np.testing.assert_allclose(changed, honest, atol=1e-5)


def test_a_rule_names_the_concept_beside_a_column(tmp_path):
    frame = pd.DataFrame({"note": TEXTS * 2, "site": ["a"] * 500 + ["b"] * 500, "y": np.r_[WRONG, [0] * 500]})
    study = ct.Study.from_frame(frame, "y", text_columns=["note"])
    result = run(study, 0.5, scorer=Concepts(["sport", "food", "climate"]), strategy=ONE)
    assert 'note is like "food"' in str(result.region.rule)
    assert "site" in result.region.rule.columns
    result.save(tmp_path / "run")
    inside = ct.load(tmp_path / "run").region.contains(frame)
    np.testing.assert_array_equal(inside, result.region.contains(frame))
    assert np.mean(inside == np.r_[SUBJECT == "cooking", [0] * 500]) > 0.95


@pytest.mark.long
def test_topics_of_images_are_shown_by_their_pictures_unless_examples_are_off(tmp_path):
    result = run(ct.Study(IMAGES, STRIPED), 0.6, scorer=Topics(2), strategy=ONE)
    np.testing.assert_array_equal(result.region.contains(IMAGES), STRIPED)
    pictures = []
    for examples in (True, False):
        result.report(tmp_path / "page.html", overwrite=True, examples=examples)
        pictures.append((tmp_path / "page.html").read_text().count("<img"))
    assert pictures[0] >= pictures[1] + 8


def test_concepts_of_images_are_cosines_in_the_models_own_space(tmp_path):
    small = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    tokenizer = transformers.AutoTokenizer.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    text = small | {"vocab_size": len(tokenizer), "eos_token_id": tokenizer.sep_token_id}
    settings = transformers.CLIPConfig(
        text_config=text, vision_config=small | {"image_size": 16, "patch_size": 8}, projection_dim=8
    )
    model = transformers.CLIPModel(settings).eval()
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path / "clip")
    (tmp_path / "clip" / "preprocessor_config.json").write_text(
        json.dumps({"image_mean": [0, 0, 0], "image_std": [1, 1, 1], "size": 16})
    )
    images = rng().random((40, 3, 16, 16)).astype(np.float32)
    phrases = ["stripes", "a plain wall"]
    scores = (
        Concepts(phrases, str(tmp_path / "clip")).prepare(ct.Study(images, rng().random(40))).x.to_numpy()
    )
    everything = [*phrases, *concepts._BACKGROUND]
    captions = [each.format(phrase) for each in concepts._TEMPLATES["image"] for phrase in everything]
    with torch.no_grad():
        tokens = tokenizer(captions, padding=True, return_tensors="pt", return_token_type_ids=False)
        output = model(pixel_values=torch.tensor(images), **tokens)
    directions = output.text_embeds.reshape(-1, len(everything), 8).mean(dim=0)
    cosines = output.image_embeds @ torch.nn.functional.normalize(directions).T
    rivals = ((100 * cosines[:, 1:]).logsumexp(dim=1) - np.log(len(everything) - 1)) / 100
    np.testing.assert_allclose(scores[:, 0], cosines[:, 0] - rivals, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda: Concepts("snow"), "list of phrases"),
        (lambda: Concepts(["snow", "snow"]), "twice"),
        (lambda: Topics(1), "2 or more"),
        (
            lambda: run(ct.Study(rng().random((99, 2)), rng().random(99)), 0.5, scorer=Topics()),
            "texts or images",
        ),
        (lambda: run(ct.Study(IMAGES, STRIPED), 0.5, shape="box"), "scorers.Topics"),
        (
            lambda: run(ct.Study(IMAGES, STRIPED), 0.5, scorer=Concepts(["a"], "facebook/dinov2-small")),
            "no phrases",
        ),
    ],
)
def test_bad_input_is_refused(make, why):
    with pytest.raises(ct.InputError, match=why):
        make()


@pytest.mark.parametrize("flags", [["--topics", "3"], ["--concepts", "food,sport"], ["--shape", "box"]])
def test_the_command_line_names_describes_and_applies_a_slice(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"note": TEXTS, "subject": SUBJECT, "wrong": WRONG}).to_csv("notes.csv", index=False)
    common = "run notes.csv --outcome wrong --text-column note --cutoff 0.5 --describe-by subject --out run"
    assert main([*common.split(), "--searches", "1", *flags]) == 0
    assert re.search("subject is cooking +100% +0%", capsys.readouterr().out)
    assert json.loads((tmp_path / "run" / "rule.json").read_text())["conditions"][0]["column"] == "note"
    assert main(["apply", "run", "notes.csv", "--out", "flagged.csv"]) == 0
    assert np.mean(pd.read_csv("flagged.csv")["in_subgroup"] == (SUBJECT == "cooking")) > 0.95
