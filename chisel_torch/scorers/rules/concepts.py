"""Rules on concepts: how like a frozen model finds each text or image to each of the user's phrases."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from chisel_torch.columns.values import IMAGE, TEXT, label, listed
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.scores import Frozen
from chisel_torch.results.terms import AnyOf, Reader
from chisel_torch.scorers.clusters import unit_length
from chisel_torch.scorers.encoders.columns import StudyEncoder, encoded_by
from chisel_torch.scorers.encoders.encoder import Encoder
from chisel_torch.scorers.encoders.own import ModuleEncoder
from chisel_torch.scorers.encoders.phrases import embed_phrases
from chisel_torch.scorers.rules.embedded import EmbeddedBox, embeddings
from chisel_torch.scorers.rules.lists import Candidates
from chisel_torch.scorers.rules.unimodal import round_edges
from chisel_torch.storage.records import stored

#: It was trained to give like texts a high cosine, and unlike ones a low one.
DEFAULT_TEXT = "sentence-transformers/all-MiniLM-L6-v2"
#: It places images and phrases in one space.
DEFAULT_IMAGE = "google/siglip-base-patch16-224"
#: Some rows are somewhat like every phrase. So each is compared with the others, and with these.
_BACKGROUND = ("a person", "an animal", "a place", "an object", "an event", "an idea", "a pattern", "writing")
#: How far the comparison leans to the likeliest other phrase. Models of images are trained to choose among
#: captions at about this scale. A text's cosines differ far more, and their plain mean serves.
_SHARPNESS = {IMAGE: 100.0, TEXT: 1.0}
#: Models of images are trained on captions, so a phrase is put in several (Radford and others 2021).
_TEMPLATES = {IMAGE: ("a photo of {}.", "an image of {}.", "a close-up of {}."), TEXT: ("{}",)}

#: A phrase, and the least score that counts as being like it.
Term = tuple[str, float]


@stored("concepts")
@dataclass(frozen=True, eq=False)
class ConceptReader(Reader):
    """A row's score for a phrase is its cosine with that phrase, less a soft maximum of its other cosines.

    Attributes:
        directions: the embedding of each phrase, and then of each of the background, (all, width).
        projection: for a model that has one, the map from an embedding to the space of the phrases.
    """

    column: Hashable
    encoder: Encoder | ModuleEncoder
    phrases: tuple[str, ...]
    directions: np.ndarray
    projection: np.ndarray | None
    kind: ClassVar[str] = "concepts"

    @classmethod
    def of(
        cls, column: Hashable, encoder: Encoder | ModuleEncoder, phrases: tuple[str, ...]
    ) -> "ConceptReader":
        templates = _TEMPLATES[encoder.kind]
        captions = [each.format(phrase) for each in templates for phrase in (*phrases, *_BACKGROUND)]
        vectors, projection = embed_phrases(encoder, captions)
        by_template = unit_length(vectors).reshape(len(templates), -1, vectors.shape[1])
        return cls(column, encoder, phrases, unit_length(by_template.mean(axis=0)), projection)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConceptReader) and (other.column, other.phrases) == (
            self.column,
            self.phrases,
        )

    def __hash__(self) -> int:
        return hash(self.phrases)

    @property
    def columns(self) -> list[str]:
        """The names of its scores in an encoded study."""
        return [f'{self.column} like "{phrase}"' for phrase in self.phrases]

    def scores(self, x: Any) -> np.ndarray:
        """Each row's score for each phrase, (rows, phrases)."""
        if isinstance(x, pd.DataFrame) and self.columns[0] in x:
            return x[self.columns].to_numpy()
        vectors = embeddings(x, self.column, self.encoder).astype(float)
        vectors = unit_length(vectors if self.projection is None else vectors @ self.projection)
        cosines = vectors @ self.directions.T
        sharpness = _SHARPNESS[self.encoder.kind]
        others = 1 - np.eye(len(self.directions))[:, : len(self.phrases)]
        soft_maximum = np.log(np.exp(sharpness * cosines) @ others / others.sum(axis=0)) / sharpness
        return cosines[:, : len(self.phrases)] - soft_maximum

    def strength(self, x: Any, terms: Sequence[Term]) -> np.ndarray:
        places = [self.phrases.index(phrase) for phrase, _ in terms]
        return self.scores(x)[:, places] - np.array([least for _, least in terms])

    def met(self, x: Any, terms: Sequence[Term]) -> np.ndarray:
        return self.strength(x, terms) >= 0

    def implies(self, term: Term, other: Term) -> bool:
        return term[0] == other[0] and term[1] >= other[1]

    def name(self, term: Term) -> str:
        return term[0]

    def quoted(self, term: Term) -> str:
        return f'"{term[0]}" (score >= {label(term[1])})'

    def as_json(self, term: Term) -> dict[str, Any]:
        return {"phrase": term[0], "at_least": term[1]}

    def verb(self, negated: bool) -> str:
        return "is not like" if negated else "is like"

    @property
    def caveat(self) -> str:
        return (
            f"The rule is about how the model {self.encoder.name} sees a row, which may not be what a phrase "
            "means to you. The report shows what each one takes in."
        )


@stored("concept encoder")
@dataclass(frozen=True)
class ConceptEncoder(Frozen):
    """Replaces each column of texts or images by its score for each phrase."""

    embed: StudyEncoder
    concepts: tuple[ConceptReader, ...]

    def __call__(self, x: Any, **options: Any) -> pd.DataFrame:
        embedded = self.embed(x, **options)
        prefixes = tuple(f"{each.column}::" for each in self.concepts)
        others = embedded[[name for name in embedded if not str(name).startswith(prefixes)]]
        scores = [pd.DataFrame(each.scores(embedded), columns=each.columns) for each in self.concepts]
        return pd.concat([others, *scores], axis=1)

    def on_device(self, device: Any) -> Any:
        return partial(self, device=device)

    def __repr__(self) -> str:
        return f"ConceptEncoder({self.embed!r}, {self.concepts[0].phrases!r})"


@dataclass(eq=False)
class Concepts(EmbeddedBox):
    """Scores each text or image for each of your phrases, and certifies a rule that names them.

    The rule may also use the table's other columns.

    Args:
        phrases: what a slice might be, such as ``["snow", "night"]``. Choose them before seeing outcomes.
        encoder: the pretrained model, by name or folder. For images it must read phrases too, as CLIP does.
    """

    phrases: Sequence[str] = ()
    encoder: Encoder | str | None = None
    default_encoders: ClassVar[dict[str, str]] = {TEXT: DEFAULT_TEXT, IMAGE: DEFAULT_IMAGE}

    def __post_init__(self) -> None:
        super().__post_init__()
        phrases = () if isinstance(self.phrases, str) else tuple(self.phrases)
        if not phrases or not all(isinstance(phrase, str) and phrase.strip() for phrase in phrases):
            raise InputError(f"Concepts takes a list of phrases, such as ['snow'], not {self.phrases!r}.")
        if repeated := {phrase for phrase in phrases if phrases.count(phrase) > 1}:
            raise InputError(f"The concept {listed(sorted(repeated))} is given twice. Keep one.")
        self.phrases = tuple(map(str, phrases))

    def prepare(self, study: Study, progress: bool = False) -> Study:
        embed = self._study_encoder(study, self.encoder)
        readers = tuple(ConceptReader.of(*each, tuple(self.phrases)) for each in embed.encoders.items())
        return encoded_by(study.source, ConceptEncoder(embed, readers), self.hardware, progress)

    def _candidates(self, chiseler: Chiseler, rows: Rows, made: Sequence[AnyOf]) -> Iterator[Candidates]:
        for reader in self._encoder_of(chiseler, ConceptEncoder).concepts:
            by_phrase = zip(reader.phrases, reader.scores(rows.x).T, strict=True)
            terms = [(phrase, least) for phrase, scores in by_phrase for least in round_edges(scores)]
            # Below 0, a row is no more like the phrase than like any other.
            yield Candidates.of(reader, [term for term in terms if term[1] >= 0], rows.x, made)
