"""Rules on the topics of texts or images, which are clusters of their embeddings."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from chisel_torch.columns.values import IMAGE, TEXT
from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.rows import Rows
from chisel_torch.data import words
from chisel_torch.data.covariates import texts_of
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError
from chisel_torch.results.terms import AnyOf, Reader
from chisel_torch.scorers.clusters import closeness, nearest, unit_centres
from chisel_torch.scorers.encoders.columns import Given, StudyEncoder, encoded_by
from chisel_torch.scorers.encoders.encoder import DEFAULT_IMAGE, DEFAULT_TEXT
from chisel_torch.scorers.rules.box import refuse_clusters
from chisel_torch.scorers.rules.embedded import AnyEncoder, EmbeddedBox, GivenEmbeddings, embeddings
from chisel_torch.scorers.rules.lists import Candidates
from chisel_torch.scorers.tuning import BOX
from chisel_torch.storage.records import stored

#: The runs of k-means to take the best of.
_STARTS = 3
#: The words that name a topic, and the commonest words that they are chosen among.
_NAMING_WORDS = 3
_VOCABULARY = 5000
#: A word names a topic only if it is more common there by so many standard errors.
_LEAST_Z_SCORE = 1.5


@stored("topics")
@dataclass(frozen=True, eq=False)
class TopicReader(Reader):
    """A row's topic is its nearest centre. A term is the place of a centre."""

    column: Hashable
    encoder: AnyEncoder
    centres: np.ndarray
    names: tuple[str, ...]
    kind: ClassVar[str] = "topics"
    exclusive: ClassVar[bool] = True

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TopicReader):
            return False
        return other.column == self.column and np.array_equal(other.centres, self.centres)

    def __hash__(self) -> int:
        return hash(self.names)

    def met(self, x: Any, terms: Sequence[int]) -> np.ndarray:
        return nearest(embeddings(x, self.column, self.encoder), self.centres)[:, None] == np.array(terms)

    def named(self, x: Any) -> np.ndarray:
        return np.array(self.names, dtype=object)[
            nearest(embeddings(x, self.column, self.encoder), self.centres)
        ]

    def strength(self, x: Any, terms: Sequence[int]) -> np.ndarray:
        """By how much the centre is nearer than any other."""
        near = closeness(embeddings(x, self.column, self.encoder), self.centres)
        second = np.sort(near, axis=1)[:, max(len(self.centres) - 2, 0)]
        return near[:, list(terms)] - second[:, None]

    def distances(self, terms: Sequence[int]) -> np.ndarray:
        centres = self.centres[list(terms)]
        return np.linalg.norm(centres[:, None] - centres, axis=2)

    def name(self, term: int) -> str:
        return self.names[term]

    def verb(self, negated: bool) -> str:
        return "is not in the topic" if negated else "is in the topic"

    @property
    def caveat(self) -> str:
        return (
            f"A topic is a cluster in the view of the model {self.encoder.name}, and its name is only a "
            "label. The report shows what each one takes in."
        )


@dataclass(eq=False)
class Topics(EmbeddedBox):
    """Finds the topics of texts or images in revealed rows, names them, and certifies a list of them.

    The rule may also use the table's other columns.

    Args:
        count: how many topics to find. By default, one for every 50 revealed rows, and at most 24.
        encoder: the pretrained model, by name or folder; or a module of your own.
        embeddings: in its place, the name of a column of vectors that you have made of the texts or images.
    """

    count: int | None = None
    encoder: Given = None
    # The study's encoder tells a checkpoint of it.
    embeddings: str | None = field(default=None, kw_only=True, repr=False)
    default_encoders: ClassVar[dict[str, str]] = {TEXT: DEFAULT_TEXT, IMAGE: DEFAULT_IMAGE}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.count is not None and not (isinstance(self.count, Integral) and self.count >= 2):
            raise InputError(f"The count of topics is a whole number of 2 or more, not {self.count!r}.")

    def prepare(self, study: Study, progress: bool = False) -> Study:
        if self.embeddings is None:
            return encoded_by(study.source, self._study_encoder(study, self.encoder), self.hardware, progress)
        refuse_clusters(study)
        if self.encoder is not None:
            raise InputError("Topics takes an encoder, or embeddings that you have. Leave out one of them.")
        given = GivenEmbeddings.of(study.source.schema, self.embeddings)
        return study.source.encoded(given, given(study.source.x))

    def _candidates(self, chiseler: Chiseler, rows: Rows, made: Sequence[AnyOf]) -> Iterator[Candidates]:
        for column, encoder in self._encoder_of(chiseler, StudyEncoder | GivenEmbeddings).encoders.items():
            # Once a cut has used some centres, they stay, so that the rule is one list of topics.
            used = (each.reader for each in made if each.column == column)
            reader = next(used, None) or chiseler.agree(self._found(rows, column, encoder))
            assert isinstance(reader, TopicReader)
            yield Candidates.of(reader, range(len(reader.names)), rows.x, made)

    def _found(self, rows: Rows, column: Hashable, encoder: AnyEncoder) -> TopicReader:
        vectors = embeddings(rows.x, column, encoder)
        count = self.count or min(max(len(rows) // BOX.rows_a_topic, 2), BOX.most_topics)
        centres = unit_centres(vectors, rows.unit, count, _STARTS)
        names = [""] * len(centres)
        if encoder.kind == TEXT:
            texts = texts_of(rows.source_x, column)
            names = _names(texts, rows.unit, nearest(vectors, centres), len(centres))
        repeated = pd.Series(names).duplicated()
        numbered = [
            f"{name} no. {k + 1}".strip() if not name or repeated[k] else name for k, name in enumerate(names)
        ]
        return TopicReader(column, encoder, centres, tuple(numbered))


def _names(texts: list[str], unit: np.ndarray, topic: np.ndarray, count: int) -> list[str]:
    """For each topic, the words that most set it apart."""
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    terms = [
        term
        for term in words.plain_words(texts, unit, _VOCABULARY)
        if term not in ENGLISH_STOP_WORDS and not (len(term) < 3 and term.isascii())
    ]
    met = words.mentions(texts, terms)
    names = []
    for k in range(count):
        z_scores = words.distinctive(met, topic == k, np.ones(len(texts)))
        best = np.argsort(-z_scores, kind="stable")[:_NAMING_WORDS]
        names.append(", ".join(terms[j] for j in best if z_scores[j] >= _LEAST_Z_SCORE))
    return names
