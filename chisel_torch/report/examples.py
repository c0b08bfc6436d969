"""What a region's texts and images are like: their words, and rows that show it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from chisel_torch.columns.values import TEXT
from chisel_torch.data import words
from chisel_torch.data.batches import Selection, take
from chisel_torch.data.covariates import media_column, texts_of
from chisel_torch.report.members import Members
from chisel_torch.results.region import TieBreak
from chisel_torch.results.rule import lists_of
from chisel_torch.results.scores import Evaluator

#: The sample texts or images of each kind, which fill a few lines of the page.
_EXAMPLES = 12
_EXAMPLES_OF_A_TERM = 8
#: Typical rows are taken evenly from this share that lies deepest, as the very deepest may all be alike.
_DEEPEST = 0.25
#: The words that are shown for each side, and the commonest words that they are chosen among.
_WORDS = 10
_VOCABULARY = 5000
#: A word is shown only if it is more common on one side by so many standard errors.
_LEAST_Z_SCORE = 2.0
#: And by this factor, or words such as "the" would lead on a slight difference.
_LEAST_FACTOR = 1.5


@dataclass(frozen=True)
class Examples:
    """Texts or images of a column: typical ones ``inside``, some just within the ``edge``, some outside."""

    name: Hashable
    kind: str
    inside: list[Any]
    outside: list[Any]
    edge: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Term:
    """One word, topic or concept of a rule, the share of the region that meets it, and its clearest rows."""

    name: str
    kind: str
    share: float
    rows: list[int]
    items: list[Any]


class Depths(NamedTuple):
    """Positions among the members: typical ones, and those that are only just inside."""

    typical: np.ndarray
    edge: np.ndarray


def depths(members: Members) -> Depths:
    """A row's depth is its least margin over any cut, in that score's standard deviations."""
    inside = np.flatnonzero(members.inside)
    region = members.result.region
    margins = []
    if len(inside) and not region.joined and not lists_of(region.rule):
        evaluator = Evaluator(members.scored)
        for cut in region.cuts or ():
            if not isinstance(cut.scores[0], TieBreak):
                margins.append(evaluator(cut.scores[0], inside) - cut.bands[0][1])
    margins = [each / each.std() for each in margins if np.ptp(each) > 1e-6 * np.abs(each).max()]
    if not margins:
        return Depths(_evenly(inside, _EXAMPLES), inside[:0])
    deepest_first = inside[np.argsort(-np.min(margins, axis=0), kind="stable")]
    deep = max(round(_DEEPEST * len(inside)), min(_EXAMPLES, len(inside) // 2), 1)
    return Depths(_evenly(deepest_first[:deep], _EXAMPLES), deepest_first[deep:][::-1][:_EXAMPLES])


def examples_of(members: Members, found: Depths) -> Iterator[Examples]:
    """Some texts or images of each column."""
    outside = _evenly(np.flatnonzero(~members.inside), _EXAMPLES)
    for name, kind in members.result.region.schema.media.items():
        yield Examples(
            name, kind, *(_items(members, name, rows) for rows in (found.typical, outside, found.edge))
        )


def terms_of(members: Members, with_rows: bool) -> Iterator[Term]:
    """What each word, topic or concept that the rule asks for takes in."""
    region = members.result.region
    weight = members.weight * members.inside
    for condition in (each for each in lists_of(region.rule) if not each.negated):
        reader = condition.reader
        met = reader.met(members.scored, condition.terms).T & members.inside
        strengths = reader.strength(members.scored, condition.terms).T
        for term, meets, strength in zip(condition.terms, met, strengths, strict=True):
            ranked = np.flatnonzero(meets)[np.argsort(-strength[meets], kind="stable")]
            # The better half, evenly, as the very clearest would flatter the name.
            rows = _evenly(
                ranked[: max(len(ranked) // 2, _EXAMPLES_OF_A_TERM)], _EXAMPLES_OF_A_TERM * with_rows
            )
            yield Term(
                name=reader.name(term),
                kind=region.schema.media.get(condition.column, "image"),
                share=float(weight @ meets / (weight.sum() or 1.0)),
                rows=members.rows[rows].tolist(),
                items=_items(members, condition.column, rows),
            )


def telling_words(members: Members) -> pd.DataFrame:
    """The words that most set each side apart, with the share of texts inside and outside that have them."""
    found = []
    sides = members.weight * np.array([members.inside, ~members.inside])
    media = members.result.region.schema.media if sides.sum(axis=1).all() else {}
    for name in (name for name, kind in media.items() if kind == TEXT):
        texts = texts_of(members.x, name)
        terms = words.plain_words(texts, members.unit, _VOCABULARY)
        met = words.mentions(texts, terms)
        z_scores = words.distinctive(met, members.inside, members.weight)
        shares = sides @ met / sides.sum(axis=1, keepdims=True)
        telling = (shares.max(axis=0) >= _LEAST_FACTOR * shares.min(axis=0)) * z_scores
        for sign in (1, -1):
            for j in np.argsort(-sign * telling, kind="stable")[:_WORDS]:
                if sign * telling[j] >= _LEAST_Z_SCORE:
                    found.append((name, terms[j], *shares[:, j], z_scores[j]))
    return pd.DataFrame(found, columns=["column", "word", "inside", "outside", "z_score"])


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def _items(members: Members, name: Hashable, rows: np.ndarray) -> list[Any]:
    if isinstance(members.x, Selection):
        return list(take(members.x, rows))
    return list(media_column(members.x.take(rows), name))
