"""Models as their libraries give them: compiled, adapted, spread by a device_map, or in half precision."""

import gc
import weakref

import numpy as np
import peft
import pytest
import torch
import transformers
from helpers import rng, run, trial
from torch import nn

import chisel_torch as ct
from chisel_torch.scorers import DefaultScorer, Direct, NeuralScorer, RLearner

ONE = ct.strategies.Together()
SMALL = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
LORA = {"r": 2, "target_modules": ["query", "value"]}


def tokens(n=400):
    """The first token says whether a row gains."""
    ids = rng().integers(3, 20, size=(n, 5))
    gains = rng(1).random(n) < 0.4
    ids[:, 0] = 1 + gains
    return ct.Study(ids, np.where(gains, 1.0, -1.0) + 0.5 * rng(2).standard_normal(n)), gains


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    torch.manual_seed(0)
    path = tmp_path_factory.mktemp("bert")
    transformers.BertModel(transformers.BertConfig(vocab_size=20, **SMALL)).save_pretrained(path)
    return path


def loaded(folder, **options):
    return transformers.AutoModel.from_pretrained(folder, **options)


def with_hooks(folder):
    from accelerate import dispatch_model

    return dispatch_model(loaded(folder, device_map="cpu"), {"": "cpu"}, force_hooks=True)


MODELS = {
    "peft": lambda folder: peft.get_peft_model(loaded(folder), peft.LoraConfig(**LORA)),
    "compiled": lambda folder: torch.compile(loaded(folder), backend="eager"),
    "device_map": with_hooks,
    "bfloat16": lambda folder: loaded(folder, dtype=torch.bfloat16),
}


@pytest.mark.long("compiled")
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_a_backbone_as_it_comes_from_its_library(name, folder, tmp_path):
    study, gains = tokens()
    model = MODELS[name](folder)
    before = [each.clone() for each in model.parameters()]
    result = run(study, scorer=NeuralScorer(Direct(model), epochs=1), strategy=ONE)
    inside = result.region.contains(study.x)
    assert result.certified and (inside == gains).mean() > 0.9
    assert all(map(torch.equal, before, model.parameters()))
    result.save(tmp_path / "run")
    assert np.array_equal(ct.load(tmp_path / "run", allow_pickle=True).region.contains(study.x), inside)


def test_offloaded_weights_are_refused_with_the_remedy(folder, tmp_path):
    places = {"embeddings": "cpu", "encoder": "disk", "pooler": "cpu"}
    model = loaded(folder, device_map=places, offload_folder=tmp_path)
    with pytest.raises(ct.InputError, match="Load it whole"):
        run(tokens()[0], scorer=Direct(model), strategy=ONE)


def test_a_pretrained_backbone_trains_with_its_dropout(folder):
    model = loaded(folder)
    modes = set()
    model.encoder.register_forward_hook(lambda part, *_: modes.add((torch.is_grad_enabled(), part.training)))
    run(tokens()[0], scorer=NeuralScorer(Direct(model), epochs=1), strategy=ONE)
    assert modes == {(True, True), (False, False)} and not model.training


def test_a_bfloat16_encoder_is_not_taken_for_random():
    gains = rng().random(300) < 0.4
    images = (rng(1).integers(160, size=(300, 3, 8, 8)) + 90 * gains[:, None, None, None]).astype(np.uint8)
    study = ct.Study(images, np.where(gains, 1.0, -1.0) + rng(2).standard_normal(300))
    encoder = nn.Sequential(nn.Conv2d(3, 8, 3), nn.GELU(), nn.Flatten(), nn.Linear(288, 16)).bfloat16()
    result = run(study, scorer=DefaultScorer(image_encoder=encoder), strategy=ONE)
    assert (result.region.contains(images) == gains).mean() > 0.95


def test_a_bfloat16_score_is_not_taken_for_random():
    class Rounding(nn.Linear):
        """Its last digit follows the size of the batch, as that of a GPU's kernel does."""

        def forward(self, x):
            return super().forward(x.bfloat16()).float()[:, 0] * (1 + 2**-8 * (len(x) < 10))

    chiseler = ct.Chiseler(trial())
    chiseler.shrink(Rounding(4, 1).bfloat16(), 100)
    assert chiseler.n_masked <= 500


def wrapped(model):
    forward = model.forward
    return lambda x: forward(x)


@pytest.mark.long("compiled")
@pytest.mark.parametrize(
    "replaced",
    [wrapped, lambda model: torch.compile(model.forward, backend="eager")],
    ids=["wrapped", "compiled"],
)
def test_a_replaced_forward_trains_the_copy_and_the_region_keeps_its_members(replaced):
    study = trial(800)
    model = nn.Linear(4, 1)
    with torch.no_grad():
        model.weight.copy_(torch.tensor([[0.0, 0.01, 0.0, 0.0]]))
    model.forward = replaced(model)
    region = run(study, scorer=NeuralScorer(model, epochs=5, last_layer=False), strategy=ONE).region
    inside = region.contains(study.x)
    assert study.x[inside, 0].mean() > 0.5
    with torch.no_grad():
        model.weight.fill_(-1.0)
    assert np.array_equal(region.contains(study.x), inside)


GLOBAL_MODEL = nn.Sequential(nn.Linear(4, 1))


def test_a_forward_that_names_the_original_is_refused():
    GLOBAL_MODEL.forward = lambda x: GLOBAL_MODEL[0](x)
    with pytest.raises(ct.InputError, match="global name"):
        run(trial(), scorer=NeuralScorer(GLOBAL_MODEL), strategy=ONE)


def test_a_finished_search_frees_its_network():
    alive = weakref.WeakSet()
    counts = []

    class Watching(RLearner):
        def on_train_start(self):
            alive.add(self)
            counts.append(len(alive))

    gc.disable()
    try:
        run(trial(), 5.0, scorer=NeuralScorer(Watching(), epochs=1), strategy=ct.strategies.Searches(3))
        assert len(counts) > 3 and set(counts) == {1} and not alive
    finally:
        gc.enable()


@pytest.mark.parametrize("least_rows", [0, 590], ids=["in a search", "on all rows"])
def test_running_out_of_memory_names_the_batch_size_and_the_run_resumes(least_rows, tmp_path):
    class Hungry(RLearner):
        def training_step(self, batch, index):
            rows = self.trainer.num_training_batches * len(batch) / 0.75
            if self.training and len(batch) > 48 and rows > least_rows:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return super().training_step(batch, index)

    with pytest.raises(ct.OutOfMemoryError, match=r"batch_size from 64.*resumes"):
        run(trial(), scorer=NeuralScorer(Hungry(), epochs=1), checkpoint=tmp_path / "state")
    smaller = NeuralScorer(Hungry(), epochs=1, batch_size=16)
    assert run(trial(), scorer=smaller, checkpoint=tmp_path / "state").certified
