"""Each encoder follows its model's own recipe, and a saved run keeps the one that it was made with."""

import json
import shutil

import numpy as np
import pytest
import torch
import transformers
from helpers import ROOT, run
from saved.cases import studies
from sentence_transformers import SentenceTransformer
from torch import nn

import chisel_torch as ct
from chisel_torch.scorers import Encoder
from chisel_torch.scorers.encoders import pretrained

TEXTS = ["A short one.", "", "A longer text, which makes the others need padding."]
PIXELS = torch.rand(3, 3, 32, 32, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("name", "prefix", "tokens"),
    [("intfloat/e5-small-v2", "query: ", 512), ("sentence-transformers/all-MiniLM-L6-v2", "", 256)],
)
@pytest.mark.long("e5", "sentence-transformers/all-MiniLM-L6-v2--256")
def test_texts_get_the_models_prefix_length_and_pooling(name, prefix, tokens):
    texts = [*TEXTS, "good " * 300 + "bad " * 300]
    with pytest.warns(ct.ChiselWarning, match=f"past {tokens} tokens"):
        ours = Encoder(name).pinned("text")(texts)
    assert np.allclose(ours, SentenceTransformer(name).encode([prefix + text for text in texts]), atol=1e-5)


@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "google-t5/t5-small"])
@pytest.mark.long("t5", "distilbert/distilgpt2")
def test_language_models_embed_a_text_alike_in_any_batch(name):
    encoder = Encoder(name, cache=False).pinned("text")
    together = encoder(TEXTS)
    assert np.allclose(together, np.concatenate([encoder([text]) for text in TEXTS]), atol=1e-3)
    assert np.abs(together[0] - together[2]).max() > 0.01


SMALL = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
VISION = SMALL | {"image_size": 32, "patch_size": 8}
MODELS = {
    "swin": (
        lambda: transformers.SwinModel(
            transformers.SwinConfig(image_size=32, embed_dim=8, depths=[1], num_heads=[1], window_size=4)
        ),
        lambda model, pixels: model(pixels).pooler_output,
    ),
    "siglip": (
        lambda: transformers.SiglipModel(transformers.SiglipConfig(text_config=SMALL, vision_config=VISION)),
        lambda model, pixels: model.get_image_features(pixels).pooler_output,
    ),
    "vit with no pooler": (
        lambda: transformers.ViTForImageClassification(transformers.ViTConfig(**VISION)),
        lambda model, pixels: model.vit(pixels).last_hidden_state[:, 0],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_images_are_pooled_as_the_model_pools_them(name, tmp_path):
    build, features = MODELS[name]
    (model := build().eval()).save_pretrained(tmp_path / "model")
    (tmp_path / "model/preprocessor_config.json").write_text(
        json.dumps({"image_mean": 0.4, "image_std": 0.2})
    )
    ours = Encoder(str(tmp_path / "model")).pinned("image")(PIXELS)
    assert np.allclose(ours, features(model, (PIXELS - 0.4) / 0.2).detach(), atol=1e-5)


def test_a_timm_model_gives_its_own_features_or_names_the_extra():
    encoder = Encoder("timm/resnet18.a1_in1k", size=32)
    try:
        import timm
    except ImportError:
        with pytest.raises(ct.ChiselError, match="extra 'timm'"):
            encoder.pinned("image")
        return
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    mean, std = (torch.tensor(model.pretrained_cfg[key])[:, None, None] for key in ("mean", "std"))
    assert np.allclose(encoder.pinned("image")(PIXELS), model((PIXELS - mean) / std).detach(), atol=1e-4)


def test_a_released_checkpoint_resumes_on_the_embeddings_that_made_its_cuts(tmp_path):
    state = shutil.copytree(ROOT / "tests/saved/format-1/checkpoint-texts", tmp_path / "state")
    study = studies()["texts"]
    for _ in range(2):  # The second time, it has been saved in the present format.
        result = run(study, checkpoint=state)
        assert result.region.encoder.encoders["text"].recipe == "plain"
        assert result.certified and result.region.contains(study.x)[result.reveal_step < 0].all()


def saved_vision_model(model, folder):
    model.save_pretrained(folder)
    (folder / "preprocessor_config.json").write_text("{}")
    return Encoder(str(folder))


def test_an_encoder_that_masks_at_random_is_refused(tmp_path):
    encoder = saved_vision_model(
        transformers.ViTMAEModel(transformers.ViTMAEConfig(**VISION)), tmp_path / "mae"
    )
    with pytest.raises(ct.InputError, match="twice"):
        encoder.pinned("image")(PIXELS)


def test_images_that_are_already_normalized_get_a_warning(tmp_path):
    encoder = saved_vision_model(transformers.ViTModel(transformers.ViTConfig(**VISION)), tmp_path / "vit")
    with pytest.warns(ct.ChiselWarning, match="normalized already"):
        encoder.pinned("image")((PIXELS - 0.5) / 0.25)


def test_a_model_with_code_of_its_own_is_refused_without_a_prompt(tmp_path):
    settings = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    (tmp_path / "config.json").write_text(json.dumps(settings))
    with pytest.raises(ct.InputError, match="code of its own"):
        Encoder(str(tmp_path)).pinned("text")


@pytest.mark.long
def test_the_cache_tells_apart_models_that_differ_only_in_their_pooling(tmp_path):
    SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2").save(str(tmp_path / "mean"))
    shutil.copytree(tmp_path / "mean", tmp_path / "cls")
    pooling = tmp_path / "cls" / "1_Pooling" / "config.json"
    pooling.write_text(json.dumps(json.loads(pooling.read_text()) | {"pooling_mode": "cls"}))
    mean, cls = (Encoder(str(tmp_path / name)).pinned("text")(TEXTS) for name in ("mean", "cls"))
    assert np.abs(mean - cls).max() > 0.01


@pytest.mark.filterwarnings("ignore:1 text")
def test_a_huge_text_is_cut_before_it_is_tokenized(monkeypatch):
    encoder = Encoder("sentence-transformers/all-MiniLM-L6-v2", cache=False).pinned("text")
    tokenizer = type(encoder.backbone.tokenizer)
    lengths = []
    call = tokenizer.__call__

    def noting(self, text, *given, **options):
        lengths.extend(map(len, text))
        return call(self, text, *given, **options)

    monkeypatch.setattr(tokenizer, "__call__", noting)
    np.testing.assert_allclose(encoder(["good film " * 10**6]), encoder(["good film " * 200]), atol=1e-6)
    assert max(lengths) < 20_000


@pytest.mark.long
def test_a_folder_is_pinned_by_its_pooling_too(tmp_path):
    SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2").save(str(tmp_path / "model"))
    pinned = Encoder(str(tmp_path / "model")).pinned("text")
    pooling = tmp_path / "model" / "1_Pooling" / "config.json"
    pooling.write_text(json.dumps(json.loads(pooling.read_text()) | {"pooling_mode": "cls"}))
    pretrained._LOADED.pop((pinned.name, pinned.revision, pinned.recipe))  # As in a new process.
    with pytest.raises(ct.InputError, match="has changed"):
        pinned(TEXTS)


def test_weights_that_are_saved_again_are_read_again(tmp_path):
    first, second = (
        saved_vision_model(transformers.ViTModel(transformers.ViTConfig(**VISION)), tmp_path).pinned("image")
        for _ in range(2)
    )
    assert first.revision != second.revision and np.abs(first(PIXELS) - second(PIXELS)).max() > 0.01


def test_a_hub_models_weights_come_from_the_commit_that_is_pinned(monkeypatch):
    """Without a revision, transformers would take them from a pull request if the commit has none."""
    asked = []
    load = transformers.PreTrainedModel.from_pretrained.__func__

    def watched(cls, *arguments, **options):
        asked.append(options.get("revision"))
        return load(cls, *arguments, **options)

    monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", classmethod(watched))
    monkeypatch.setattr(pretrained, "_LOADED", {})
    pinned = Encoder("sentence-transformers/all-MiniLM-L6-v2").pinned("text")
    assert set(asked) == {pinned.revision} and len(pinned.revision) == 40


@pytest.mark.parametrize(
    ("name", "prefix"),
    [
        ("hub/models--intfloat--e5-small-v2/snapshots/ffb93f", "query: "),
        (r"C:\models\e5-base-v2", "query: "),
        ("intfloat/multilingual-e5-large-instruct", ""),
    ],
)
def test_e5_keeps_its_prefix_wherever_it_lies(name, prefix):
    backbone = Encoder("sentence-transformers/all-MiniLM-L6-v2").pinned("text").backbone
    assert backbone.prefix(name) == prefix


def test_siglip2_naflex_gets_patches_as_its_own_processor_makes_them(tmp_path):
    settings = transformers.Siglip2Config(
        text_config=SMALL, vision_config=SMALL | {"patch_size": 8, "num_patches": 16}
    )
    model = transformers.Siglip2Model(settings).eval()
    processor = transformers.Siglip2ImageProcessor(patch_size=8, max_num_patches=16)
    for each in (model, processor):
        each.save_pretrained(tmp_path)
    images = (255 * PIXELS).byte().permute(0, 2, 3, 1).numpy()
    theirs = model.get_image_features(**processor(list(images), return_tensors="pt")).pooler_output
    assert np.allclose(Encoder(str(tmp_path), size=32).pinned("image")(images), theirs.detach(), atol=1e-4)


def test_fine_tuned_weights_are_found_when_the_library_has_renamed_them(tmp_path):
    model = transformers.Dinov2Model(transformers.Dinov2Config(**VISION))
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
    tuned = ct.scorers.FineTuned(saved_vision_model(model, tmp_path))
    with torch.no_grad():
        for weight in tuned.weights:
            weight += 0.005 * torch.randn_like(weight)
    expected = tuned(PIXELS)
    renamed = tuned.names = [f"once.{name}" for name in tuned.names]
    assert torch.equal(tuned(PIXELS), expected)
    tuned.names = renamed
    nn.init.normal_(tuned.weights[0])
    with pytest.raises(ct.InputError, match="version of transformers"):
        tuned(PIXELS)
