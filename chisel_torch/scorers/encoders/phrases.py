"""Phrases in the space of an encoder's texts or images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from chisel_torch.columns.values import TEXT
from chisel_torch.errors import InputError, require
from chisel_torch.results.precision import evaluating
from chisel_torch.scorers.encoders.encoder import Encoder
from chisel_torch.scorers.encoders.own import ModuleEncoder


def embed_phrases(
    encoder: Encoder | ModuleEncoder, phrases: Sequence[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each phrase's embedding; and any matrix that takes the encoder's embeddings to the same space."""
    if encoder.kind == TEXT:
        uncached = replace(encoder, cache=False) if isinstance(encoder, Encoder) else encoder
        return uncached(list(phrases)), None
    if not isinstance(encoder, Encoder):
        raise InputError(
            "Concepts of images needs a model that reads phrases too. Give its name, as for CLIP."
        )
    return _as_captions(encoder.name, encoder.revision, tuple(phrases))


@lru_cache(maxsize=8)
def _as_captions(name: str, revision: str | None, phrases: tuple[str, ...]) -> tuple[np.ndarray, Any]:
    """By the text half of a model such as CLIP or SigLIP."""
    transformers = require("transformers", "encoders", "Concepts")
    options = {} if Path(name).is_dir() else {"revision": revision}
    settings = transformers.PreTrainedConfig.get_config_dict(name, **options)[0]
    if not {"text_config", "vision_config"} <= set(settings):
        raise InputError(
            f"The encoder {name!r} reads images but no phrases. Concepts needs a model of both, such as CLIP "
            "or SigLIP. Leave encoder= out for the default."
        )
    if settings["model_type"] == "siglip":
        for library in ("sentencepiece", "google.protobuf"):
            require(library, "encoders", f"The encoder {name!r}")
    with torch.random.fork_rng([]):
        model = transformers.AutoModel.from_pretrained(
            name, use_safetensors=True, dtype=torch.float32, trust_remote_code=False, **options
        )
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False, **options)
    # SigLIP reads its last position, so it needs the padding that it was trained with.
    length = model.config.text_config.max_position_embeddings
    tokens = tokenizer(
        list(phrases), padding="max_length", max_length=length, truncation=True, return_tensors="pt"
    )
    with evaluating([model]):
        vectors = model.get_text_features(**tokens).pooler_output.numpy()
    projection = model.state_dict().get("visual_projection.weight")
    return vectors, None if projection is None else projection.numpy().T.copy()
