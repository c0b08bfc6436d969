"""Conditions on texts and images. A term is what one row may meet: a word, a topic or a concept."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from chisel_torch.data import words
from chisel_torch.data.covariates import texts_of
from chisel_torch.errors import InputError
from chisel_torch.storage.records import stored


class Reader(ABC):
    """Tells which terms a text or an image meets.

    Attributes:
        column: the column of texts or images.
        kind: what its terms are, as in ``rule.json``.
        exclusive: whether every row meets just one of them.
    """

    column: Hashable
    kind: ClassVar[str]
    exclusive: ClassVar[bool] = False

    @abstractmethod
    def met(self, x: Any, terms: Sequence[Any]) -> np.ndarray:
        """Whether each row meets each term, (rows, terms)."""

    @abstractmethod
    def name(self, term: Any) -> str:
        """What the term is about."""

    @abstractmethod
    def verb(self, negated: bool) -> str:
        """The words between the column and its terms."""

    def named(self, x: Any) -> np.ndarray:
        """Where terms are exclusive, the name of each row's."""
        raise NotImplementedError

    def implies(self, term: Any, other: Any) -> bool:
        """Whether every row that meets one term meets the other."""
        return bool(term == other)

    def quoted(self, term: Any) -> str:
        """A term as a rule shows it."""
        return f'"{self.name(term)}"'

    def as_json(self, term: Any) -> Any:
        """A term as ``rule.json`` has it."""
        return self.name(term)

    def strength(self, x: Any, terms: Sequence[Any]) -> np.ndarray:
        """How clearly each row meets each term, (rows, terms). It only orders examples."""
        return self.met(x, terms) * 1.0

    def distances(self, terms: Sequence[Any]) -> np.ndarray:
        """How unlike the terms are, (terms, terms), for dividing them among slices."""
        names = np.array([self.name(term) for term in terms], dtype=object)
        return (names[:, None] != names) * 1.0

    @property
    def caveat(self) -> str | None:
        """What the verdict must say about the meaning of the terms."""
        return None


@stored("words")
@dataclass(frozen=True)
class Words(Reader):
    """Its terms are words, and phrases of two words."""

    column: Hashable
    kind: ClassVar[str] = "words"

    def met(self, x: Any, terms: Sequence[str]) -> np.ndarray:
        return words.mentions(texts_of(x, self.column), terms).toarray()

    def name(self, term: str) -> str:
        return words.as_written(term)

    def verb(self, negated: bool) -> str:
        return "does not mention" if negated else "mentions"

    def implies(self, term: str, other: str) -> bool:
        return other in (term, *term.split())

    def as_json(self, term: str) -> str:
        return term


@dataclass(frozen=True)
class AnyOf:
    """A text or an image meets at least one of the ``terms``; or none of them, if it is ``negated``.

    Attributes:
        reader: what tells whether a row meets a term.
    """

    reader: Reader
    terms: tuple[Any, ...]
    negated: bool = False

    @property
    def column(self) -> Hashable:
        return self.reader.column

    @property
    def kind(self) -> str:
        """One of "words", "topics" and "concepts"."""
        return self.reader.kind

    def admits(self, x: Any) -> np.ndarray:
        """Whether each row of ``x`` meets the condition."""
        return self.reader.met(x, self.terms).any(axis=1) != self.negated

    def to_dict(self) -> dict[str, Any]:
        """The condition as it is in ``rule.json``."""
        terms = [self.reader.as_json(term) for term in self.terms]
        return {"column": self.column, "type": self.kind, "none_of" if self.negated else "any_of": terms}

    def to_sql(self, dialect: str | None = None) -> str:
        """It is refused in every ``dialect``."""
        raise InputError(
            f"SQL cannot tell the {self.kind} of {self.column!r} as this rule does. Use region.contains, or "
            "chisel-torch apply."
        )

    def __str__(self) -> str:
        if not self.terms:
            return "everyone" if self.negated else "no one"
        listed = " or ".join(map(self.reader.quoted, self.terms))
        return f"{self.column} {self.reader.verb(self.negated)} {listed}"


def worded(conditions: Sequence[AnyOf]) -> list[str]:
    """Each condition in words. A negation that follows one on the same column does not repeat its verb."""
    clauses = []
    for place, each in enumerate(conditions):
        if place and each.negated and conditions[place - 1].reader == each.reader:
            first_word = "not" if len(each.terms) == 1 else "neither"
            clauses.append(f"{first_word} {' nor '.join(map(each.reader.quoted, each.terms))}")
        else:
            clauses.append(str(each))
    return clauses


def simplified(conditions: Sequence[AnyOf]) -> list[AnyOf]:
    """Conditions that admit the same rows as all of these, with none and no term that is needless."""
    readers = dict.fromkeys(each.reader for each in conditions)
    return [
        shorter
        for reader in readers
        for shorter in _of_one_reader(reader, [each for each in conditions if each.reader == reader])
    ]


def _of_one_reader(reader: Reader, conditions: list[AnyOf]) -> list[AnyOf]:
    def covers(terms: Sequence[Any], term: Any) -> bool:
        return any(reader.implies(term, other) for other in terms)

    def widest(terms: Sequence[Any]) -> tuple[Any, ...]:
        distinct = list(dict.fromkeys(terms))
        return tuple(term for term in distinct if not covers([t for t in distinct if t != term], term))

    barred = widest([term for each in conditions if each.negated for term in each.terms])
    wanted: list[AnyOf] = []
    for each in (each for each in conditions if not each.negated):
        terms = widest([term for term in each.terms if not covers(barred, term)])
        if reader.exclusive and wanted:
            terms = tuple(term for term in terms if term in wanted[0].terms)
        if not any(all(covers(terms, term) for term in earlier.terms) for earlier in wanted):
            wanted = [earlier for earlier in wanted if not all(covers(earlier.terms, term) for term in terms)]
            wanted.append(replace(each, terms=terms))
    if not barred or (wanted and reader.exclusive):
        return wanted
    return [*wanted, AnyOf(reader, barred, negated=True)]
