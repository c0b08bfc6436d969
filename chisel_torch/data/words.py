"""The words and phrases of texts. Rules are made of them, so the definition in docs/formats.md is fixed."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from chisel_torch.errors import InputError

#: A word or phrase must be in so many units before it is used or shown, so that it quotes no one person.
FEWEST_UNITS = 10
#: Chinese characters and hiragana are written without spaces, and each is a word by itself.
_ONE_A_WORD = "\u3040-\u309f\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003134f"
#: A run of katakana is one word, even with no space before the next.
_KATAKANA = "\u30a1-\u30fa\u30fc"
#: Scripts that have neither spaces nor a meaning for each letter.
_NEED_A_DICTIONARY = {
    "Thai": "\u0e00-\u0e7f",
    "Lao": "\u0e80-\u0eff",
    "Tibetan": "\u0f00-\u0fff",
    "Burmese": "\u1000-\u109f",
    "Khmer": "\u1780-\u17ff",
}
#: A run of so many of their letters is no single word, so the text has not been split into words.
_LONGEST_WORD = 15
#: Fewer such texts than this share do no harm: they only seldom mention any word.
_HARMLESS_SHARE = 0.1
#: Enough texts to tell their script.
_SCRIPT_TEXTS = 2000
#: Each text is split many times in a run. So many are kept split, up to this length.
_CACHED_TEXTS = 50_000
_CACHED_LENGTH = 20_000
#: The same words as the full pattern finds in ASCII, several times faster.
_ASCII_WORD = re.compile("[a-z0-9]+(?:'[a-z0-9]+)*")
#: Only the commonest terms are spelt out. So many for each that is wanted leave room for those dropped.
_CANDIDATES_A_TERM = 3
#: The prior of a word's count on each side, as a share of its total. With much less, a word that only one
#: side has would get so wide an error that it seemed to tell nothing.
_PRIOR_SHARE = 0.1
#: In a phrase, no space stands between two of these.
_NEEDLESS_SPACE = re.compile(f"(?<=[{_ONE_A_WORD}{_KATAKANA}]) (?=[{_ONE_A_WORD}{_KATAKANA}])")


@cache
def _word_pattern() -> re.Pattern[str]:
    """Python's ``\\w`` lacks combining marks, such as the vowels of Hindi."""
    marks = "".join(chr(code) for code in range(0x20000) if unicodedata.category(chr(code))[0] == "M")
    letters = f"(?:[^\\W_{_ONE_A_WORD}{_KATAKANA}]|[{marks}])"
    start = f"[^\\W_{_ONE_A_WORD}{_KATAKANA}]"
    return re.compile(f"[{_ONE_A_WORD}]|[{_KATAKANA}]+|{start}{letters}*(?:'{letters}+)*")


def _terms_of(text: str, phrases: bool) -> set[str]:
    plain = unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'")
    words = (_ASCII_WORD if plain.isascii() else _word_pattern()).findall(plain)
    return {*words, *map(" ".join, pairwise(words))} if phrases else set(words)


def _hashed(terms: Iterable[str]) -> np.ndarray:
    """Terms are compared by Python's 64-bit hash, which is never stored."""
    return np.fromiter(map(hash, terms), np.int64)


@lru_cache(_CACHED_TEXTS)
def _hashes_kept(text: str, phrases: bool) -> np.ndarray:
    return _hashed(_terms_of(text, phrases))


def _occurrences(texts: Sequence[str], phrases: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each term of each text, the text's position and the term's hash."""
    hashes = [
        _hashes_kept(text, phrases) if len(text) <= _CACHED_LENGTH else _hashed(_terms_of(text, phrases))
        for text in texts
    ]
    rows = np.repeat(np.arange(len(texts)), [len(each) for each in hashes])
    return rows, np.concatenate([*hashes, _hashed(())])


def common_terms(texts: Sequence[str], unit: np.ndarray, most: int, phrases: bool = True) -> tuple[str, ...]:
    """The words, and ``phrases`` of two, that are in enough units but not in all, from the commonest down."""
    rows, hashes = _occurrences(texts, phrases)
    if not len(rows):
        return ()
    codes, distinct = pd.factorize(hashes)
    owner = pd.factorize(unit)[0][rows]
    units = np.diff(sparse.csr_array((np.ones(len(rows)), (codes, owner))).indptr)
    least = np.sort(units)[-_CANDIDATES_A_TERM * most :][0]
    frequent = np.flatnonzero(units >= max(FEWEST_UNITS, least))
    is_in_all = np.bincount(codes) == len(texts)
    first_text = np.empty(len(distinct), dtype=int)
    first_text[codes[::-1]] = rows[::-1]
    spelt: dict[int, str] = {}
    counts = {}
    in_all = set()
    for code, key in zip(frequent.tolist(), distinct[frequent].tolist(), strict=True):
        if key not in spelt:
            spelt |= {hash(term): term for term in _terms_of(texts[first_text[code]], phrases)}
        counts[spelt[key]] = int(units[code])
        if is_in_all[code]:
            in_all.add(spelt[key])

    def tells_more(term: str) -> bool:
        """A phrase that always comes with one of its words would only be a second name for it."""
        parts = term.split()
        return (
            len(parts) == 1
            or _NEEDLESS_SPACE.search(term) is not None
            or counts[term] < min(counts[part] for part in parts)
        )

    kept = [term for term in counts if tells_more(term)]
    # Of those that tie, the longest in a script without spaces is the whole word.
    kept.sort(key=lambda term: (-counts[term], -len(term), term))
    return tuple(term for term in kept if term not in in_all)[:most]


def plain_words(texts: Sequence[str], unit: np.ndarray, most: int) -> list[str]:
    """The common words that can describe a text: no numbers, and no single Latin letters."""
    terms = common_terms(texts, unit, most, phrases=False)
    return [term for term in terms if not term.isdigit() and not (len(term) == 1 and term.isascii())]


def mentions(texts: Sequence[str], terms: Sequence[str]) -> sparse.csc_array:
    """Whether each text has each word or phrase, (texts, terms)."""
    rows, hashes = _occurrences(texts, phrases=any(" " in term for term in terms))
    places, distinct = pd.factorize(_hashed(terms))
    columns = pd.Index(distinct).get_indexer(hashes)
    found = (rows[columns >= 0], columns[columns >= 0])
    return sparse.csc_array((np.ones(len(found[0]), dtype=bool), found), (len(texts), len(distinct)))[
        :, places
    ]


def as_written(term: str) -> str:
    """A word or phrase as a reader would write it."""
    return _NEEDLESS_SPACE.sub("", term)


def distinctive(met: sparse.csc_array, inside: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each term's z-score for being more common inside than outside.

    It is the log odds ratio with an informative Dirichlet prior (Monroe, Colaresi and Quinn 2008).
    """
    counts = np.array([(weight * side) @ met for side in (inside, ~inside)], dtype=float)
    prior = _PRIOR_SHARE * counts.sum(axis=0) + 0.01
    counts += prior
    odds = np.log(counts) - np.log(counts.sum(axis=1, keepdims=True) - counts + 1)
    return (odds[0] - odds[1]) / np.sqrt((1 / counts).sum(axis=0))


def check_script(texts: Sequence[str], name: Hashable) -> None:
    """Refuse texts whose words cannot be told apart."""
    some = texts[:: max(len(texts) // _SCRIPT_TEXTS, 1)]
    for script, letters in _NEED_A_DICTIONARY.items():
        unsplit = re.compile(f"[{letters}]{{{_LONGEST_WORD}}}")
        if sum(bool(unsplit.search(text)) for text in some) > _HARMLESS_SHARE * len(some):
            raise InputError(
                f"The texts of {name!r} are in {script}, which has no spaces between words, so no rule on "
                "words can be made. Put spaces in with a word segmenter, or use scorers.Topics with a "
                "multilingual encoder."
            )
