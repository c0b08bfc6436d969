"""What rules on topics and on concepts share: a box on texts or images that a frozen model has embedded."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import nn

from chisel_torch.columns.values import IMAGE, TEXT
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.data.covariates import Schema, media_column
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Frozen
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.clusters import numbered_columns
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.scorers.encoders.columns import Given, StudyEncoder, media_of, study_encoder
from chisel_torch.scorers.encoders.encoder import Encoder
from chisel_torch.scorers.encoders.own import ModuleEncoder
from chisel_torch.scorers.neural.hardware import Hardware
from chisel_torch.scorers.rules.box import BoxScorer, refuse_clusters
from chisel_torch.storage.records import stored


@stored("given embeddings")
@dataclass(frozen=True)
class GivenEmbeddings(Frozen):
    """Puts a table's own ``vectors`` in the place of its ``column`` of texts or images."""

    column: Hashable
    kind: str
    vectors: tuple[Hashable, ...]
    name: ClassVar[str] = "that made your embeddings"

    @classmethod
    def of(cls, schema: Schema, name: str) -> "GivenEmbeddings":
        """Of the column of vectors with this ``name``."""
        found = numbered_columns(schema.kinds)
        if name not in found:
            raise InputError(
                f"The covariates have no column {name!r} of vectors. Name that of the embeddings."
            )
        if len(schema.media) != 1:
            raise InputError(
                "Embeddings need the one column of texts or images that they are of. Name it with "
                "text_columns= (--text-column) or image_columns= (--image-column)."
            )
        ((column, kind),) = schema.media.items()
        return cls(column, kind, found[name])

    @property
    def encoders(self) -> dict[Hashable, "GivenEmbeddings"]:
        return {self.column: self}

    def __call__(self, x: pd.DataFrame) -> pd.DataFrame:
        names = {each: f"{self.column}::{j}" for j, each in enumerate(self.vectors)}
        return x.drop(columns=[self.column]).rename(columns=names).reset_index(drop=True)


AnyEncoder = Encoder | ModuleEncoder | GivenEmbeddings


def embeddings(x: Any, column: Hashable, encoder: AnyEncoder) -> np.ndarray:
    """A column's embeddings: those that the rows hold if they are encoded, and otherwise new ones."""
    if isinstance(encoder, GivenEmbeddings) and encoder.vectors[0] in x:
        return x[list(encoder.vectors)].to_numpy()
    if not (isinstance(x, pd.DataFrame) and f"{column}::0" in x):
        return encoder(media_column(x, column))
    width = sum(f"{column}::{j}" in x.columns for j in range(x.shape[1]))
    return x[[f"{column}::{j}" for j in range(width)]].to_numpy()


@dataclass(eq=False)
class EmbeddedBox(BoxScorer):
    """A subclass has the argument ``encoder``, and says which terms a rule may use.

    Args:
        hardware: where the encoder and the default teacher run.
    """

    teacher: Scorer | None = field(default=None, kw_only=True, repr=False)
    max_columns: int | None = field(default=3, kw_only=True)
    hardware: Hardware = field(default_factory=Hardware, kw_only=True)
    default_encoders: ClassVar[dict[str, str]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.teacher = self.teacher or DefaultScorer(hardware=self.hardware)

    def _study_encoder(self, study: Study, encoder: Given) -> StudyEncoder:
        """What embeds the study's texts and images. A named ``encoder`` is for those of its own kind."""
        refuse_clusters(study)
        schema = study.source.schema
        kinds = set(media_of(schema, named_encoder=True).values())
        if not kinds:
            raise InputError(
                f"{type(self).__name__} needs texts or images, and the covariates have none. In a table, "
                "name them with text_columns= (--text-column) or image_columns= (--image-column)."
            )
        chosen: dict[str, Given] = dict(self.default_encoders)
        if isinstance(encoder, nn.Module):
            chosen |= dict.fromkeys(kinds, encoder)
        elif encoder is not None:
            encoder = encoder if isinstance(encoder, Encoder) else Encoder(str(encoder))
            chosen |= dict.fromkeys({encoder.kind} & kinds or kinds, encoder)
        embed = study_encoder(study.source, chosen[TEXT], chosen[IMAGE], self.hardware, with_views=False)
        assert embed is not None
        return embed

    def _encoder_of(self, chiseler: Chiseler, kind: Any) -> Any:
        """What encoded the chiseler's study, which must be of this ``kind``."""
        encoder = chiseler.region.encoder
        if not isinstance(encoder, kind):
            raise InputError(
                f"{type(self).__name__} needs Chiseler(scorer.prepare(study)), to embed the rows."
            )
        return encoder
