"""Load a pretrained model with its recipe: how its inputs are made, and how its outputs are pooled.

Only safetensors weights are read, and no code of the model's own is run.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.func import functional_call

from chisel_torch.data.batches import to_device
from chisel_torch.data.digest import digest
from chisel_torch.data.images import image_tensor
from chisel_torch.errors import InputError, require

#: The recipe that a model states for itself.
OWN = "own"
#: One recipe for all models: the mean of 512 tokens, or an image's first token.
PLAIN = "plain"
#: The length that most encoders of texts are trained on.
_PLAIN_TOKENS = 512
#: The side that most encoders of images are trained on.
_USUAL_SIDE = 224
#: Far more than a token ever takes on average.
_CHARACTERS_A_TOKEN = 64
#: The files that hold a model's tokenizer and pooling, and any layers after it.
_SETTINGS_SUFFIXES = (".json", ".txt", ".model", ".safetensors")
_OF_ANY_SIZE = ("dinov2", "resnet", "convnext", "siglip2_vision_model")


@dataclass(frozen=True)
class Backbone:
    """A loaded model, and what its inputs need. It is shared, so it is never trained in place.

    Attributes:
        sentences: for texts, the SentenceTransformer around ``model``.
        pooled: for images, whether the model has a trained pooler.
        side: the side of the images that it was trained on.
        any_size: whether it also takes smaller ones.
    """

    model: Any
    revision: str
    recipe: str
    tokenizer: Any = None
    sentences: Any = None
    mean: Any = 0.5
    std: Any = 0.5
    pooled: bool = False
    side: int = _USUAL_SIDE
    any_size: bool = False

    @property
    def most_tokens(self) -> int:
        if self.sentences is None:
            return min(self.tokenizer.model_max_length, _PLAIN_TOKENS)
        # A model with no limit of its own states a huge one, or none.
        return min(self.sentences.max_seq_length or _PLAIN_TOKENS, 2**15)

    @property
    def whole(self) -> nn.Module:
        return self.model if self.sentences is None else self.sentences

    def prefix(self, name: str) -> str:
        """What the model wants before each text. E5 says so only in its model card."""
        if self.sentences is None:
            return ""
        stated = self.sentences.prompts.get(self.sentences.default_prompt_name)
        is_e5 = re.search(r"(^|[/\\]|--|multilingual-)e5-(small|base|large)(?![\w-]*instruct)", name)
        return stated or ("query: " if is_e5 else "")

    def shortened(self, text: str) -> str:
        """The text, without an end that no token will come from. A tokenizer would work through it all."""
        most = _CHARACTERS_A_TOKEN * self.most_tokens
        if len(text) <= most:
            return text
        return text[-most:] if self.tokenizer.truncation_side == "left" else text[:most]

    def inputs(self, items: Any, size: int | None, prefix: str = "") -> dict[str, Any]:
        if self.tokenizer is None:
            mean, std = (
                torch.tensor(value, device="cpu").reshape(-1, 1, 1) for value in (self.mean, self.std)
            )
            pixels = (image_tensor(items, size, stretch=self.recipe == OWN) - mean) / std
            takes_patches = self.model.config.model_type == "siglip2_vision_model"
            return (
                _as_patches(pixels, self.model.config.patch_size)
                if takes_patches
                else {"pixel_values": pixels}
            )
        items = [self.shortened(text) for text in items]
        if self.sentences is not None:
            # A tokenizer that adds no token of its own would make nothing of an empty text.
            texts = [text or self.tokenizer.eos_token or "" for text in items]
            return dict(self.sentences.preprocess(texts, prompt=prefix or None))
        texts = [prefix + text for text in items]
        return dict(
            self.tokenizer(
                texts, padding=True, truncation=True, max_length=self.most_tokens, return_tensors="pt"
            )
        )

    def embed(self, inputs: dict[str, Any], device: Any, weights: Mapping[str, torch.Tensor]) -> torch.Tensor:
        """A vector for each input, with ``weights`` in place of the model's own of those names."""
        whole = self.whole.to(device)
        inputs = to_device(inputs, device)
        if self.sentences is not None:
            path = next(path for path, part in whole.named_modules() if part is self.model)
            swapped = {f"{path}.{name}": weight for name, weight in weights.items()}
            return functional_call(whole, swapped, (inputs,))["sentence_embedding"]
        output = functional_call(whole, dict(weights), (), inputs)
        if self.pooled and getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        hidden = output.last_hidden_state
        if self.tokenizer is not None:
            present = inputs["attention_mask"][..., None]
            return (hidden * present).sum(1) / present.sum(1).clamp(min=1)
        return hidden.mean((2, 3)) if hidden.ndim == 4 else hidden[:, 0]


def _as_patches(pixels: torch.Tensor, side: int) -> dict[str, torch.Tensor]:
    """Square images as SigLIP 2 NaFlex takes them: a row of pixels, with colour last, for each patch."""
    patches = pixels.unfold(2, side, side).unfold(3, side, side).permute(0, 2, 3, 4, 5, 1)
    count, down, across = patches.shape[:3]
    return {
        "pixel_values": patches.reshape(count, down * across, -1),
        "pixel_attention_mask": torch.ones(count, down * across, dtype=torch.int32, device="cpu"),
        "spatial_shapes": torch.tensor([[down, across]] * count, device="cpu"),
    }


_LOADED: dict[tuple[str, Any, str], Backbone] = {}


def load_backbone(name: str, revision: str | None, recipe: str) -> Backbone:
    """A model from the hub or a folder, loaded once in a process."""
    # A folder that is not pinned yet may have been saved again since it was loaded.
    key = name, revision or tuple((each, each.stat().st_mtime_ns) for each in _files_in(name)), recipe
    if key not in _LOADED:
        try:
            with torch.random.fork_rng([]):
                backbone = _read(name, revision, recipe)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(
                f"The encoder {name!r} cannot be loaded. Give a hub name or a folder that has "
                "safetensors. If "
                f"those are in a pull request, give it as in Encoder(name, revision='refs/pr/1'). {error}"
            ) from error
        backbone.whole.eval().requires_grad_(False)
        _LOADED[key] = _LOADED.setdefault((name, backbone.revision, recipe), backbone)
    return _LOADED[key]


def _files_in(name: str) -> list[Path]:
    """Those that decide the embeddings of a model in a folder. A hub's name has none."""
    return [path for path in sorted(Path(name).rglob("*")) if path.suffix in _SETTINGS_SUFFIXES]


def _revision_of_folder(name: str, pinned: str | None) -> str:
    """A hash of its weights, and then one of all its files. An earlier run may have pinned only the first."""
    weights = digest(sorted(Path(name).glob("*.safetensors"))).hex()[:40]
    revision = f"{weights}+{digest(_files_in(name)).hex()[:16]}"
    if pinned not in (None, weights, revision):
        raise InputError(
            f"The encoder in {name} has changed since the region was made. Restore its weights and settings."
        )
    return revision


def _read(name: str, revision: str | None, recipe: str) -> Backbone:
    """Load a model, with what the recipe needs of its tokenizer or its image processor."""
    transformers = require("transformers", "encoders", "A pretrained encoder")
    local = Path(name).is_dir()
    options: dict[str, Any] = {} if local else {"revision": revision}
    settings_file = transformers.utils.cached_file(name, "config.json", **options)
    if settings_file is None:
        raise OSError("it has no config.json")
    found = _revision_of_folder(name, revision) if local else Path(settings_file).parent.name
    if not local:  # Otherwise weights could come from a pull request, which the pinned commit lacks.
        options["revision"] = found
    settings = transformers.PreTrainedConfig.get_config_dict(name, **options)[0]
    if "auto_map" in settings and settings.get("model_type") not in transformers.CONFIG_MAPPING:
        raise InputError(
            f"The encoder {name!r} needs code of its own, which is never run unasked. If you trust it, "
            "load it yourself, and pass the module as text_encoder= or image_encoder=."
        )
    options["trust_remote_code"] = False  # Otherwise a tokenizer's own code would stop at a prompt.
    if "pretrained_cfg" in settings:
        require("timm", "timm", f"The encoder {name!r}")
    weights = {"use_safetensors": True, "dtype": torch.float32}
    if recipe == OWN and not {"num_channels", "image_size", "vision_config", "pretrained_cfg"} & set(
        settings
    ):
        library = require("sentence_transformers", "encoders", "A pretrained encoder of texts")
        sentences = library.SentenceTransformer(name, device="cpu", model_kwargs=weights, **options)
        tokenizer = sentences.tokenizer
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        return Backbone(sentences.transformers_model, found, recipe, tokenizer, sentences)
    model, report = transformers.AutoModel.from_pretrained(
        name, output_loading_info=True, **weights, **options
    )
    if recipe == OWN:
        model = getattr(model, "vision_model", model)
    elif model.main_input_name != "pixel_values":
        return Backbone(model, found, recipe, transformers.AutoTokenizer.from_pretrained(name, **options))
    pooled = recipe == OWN and not any("pooler" in key for key in report["missing_keys"])
    if stated := settings.get("pretrained_cfg"):
        sizing = stated["input_size"][-1], not stated.get("fixed_input_size")
        return Backbone(model, found, recipe, None, None, stated["mean"], stated["std"], pooled, *sizing)
    colours, _ = transformers.ImageProcessingMixin.get_image_processor_dict(name, **options)
    any_size = model.config.model_type in _OF_ANY_SIZE
    side = _USUAL_SIDE if any_size else getattr(model.config, "image_size", _USUAL_SIDE)
    mean = colours.get("image_mean", 0.5)
    std = colours.get("image_std", 0.5)
    return Backbone(model, found, recipe, None, None, mean, std, pooled, side, any_size)
