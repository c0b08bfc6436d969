"""Tests of one column as SQL, which sqlglot writes in each database's dialect."""

import re
from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import sqlglot
from sqlglot import exp

from chisel_torch.columns.frames import moment_of
from chisel_torch.columns.labels import loosely
from chisel_torch.columns.spec import ColumnSpec, Level
from chisel_torch.columns.values import DATE, TRUTH, fold, label
from chisel_torch.errors import InputError

#: Names that users have for a dialect, and sqlglot has not.
_OTHER_NAMES = {"postgresql": "postgres", "mariadb": "mysql"}
#: These compare text without regard to case or accents, and have no time zones or intervals.
_LIKE_MYSQL = ("mysql", "doris", "starrocks", "singlestore")
_COMPARISONS = {"==": exp.EQ, "!=": exp.NEQ, "<": exp.LT, "<=": exp.LTE, ">": exp.GT, ">=": exp.GTE}
_ASCII_CAPITALS = re.compile("[A-Z]")

Test = exp.Expression


def dialect_named(name: str | None) -> str:
    """Sqlglot's name for a dialect. That of standard SQL is empty."""
    dialect = _OTHER_NAMES.get(str(name or "").lower(), str(name or "").lower())
    known = [each.value for each in sqlglot.Dialects]
    if dialect not in known:
        raise InputError(f"There is no SQL dialect {name!r}. Choose from {', '.join(filter(None, known))}.")
    return dialect


def all_of(tests: Sequence[Test]) -> Test:
    """With no tests, one that every row passes."""
    if not tests:
        return exp.EQ(this=exp.Literal.number(1), expression=exp.Literal.number(1))
    return reduce(lambda one, other: exp.And(this=one, expression=other), tests)


def any_of(tests: Sequence[Test]) -> Test:
    """With no tests, one that no row passes."""
    if not tests:
        return exp.EQ(this=exp.Literal.number(1), expression=exp.Literal.number(0))
    either = reduce(lambda one, other: exp.Or(this=one, expression=other), tests)
    return exp.Paren(this=either) if len(tests) > 1 else either


class Column:
    """A column of a database that holds a study's column as its file or frame did."""

    def __init__(self, name: Hashable, spec: ColumnSpec, dialect: str) -> None:
        if not isinstance(name, str):
            raise InputError(
                f"SQL needs each column's name, and column {name!r} has only a number. Build the Study from "
                "a DataFrame whose columns have names."
            )
        self._name = _without_null(name)
        self._spec = spec
        self._dialect = dialect

    def _itself(self) -> Test:
        return exp.column(self._name, quoted=True)

    def _text(self, loose: bool) -> Test:
        text: Test = exp.cast(self._itself(), "text")
        text = exp.Lower(this=exp.Trim(this=text)) if loose else text
        return exp.cast(text, "binary") if self._dialect in _LIKE_MYSQL else text

    def _number(self) -> Test:
        number = self._itself()
        for code in self._spec.missing_numbers:
            number = exp.Nullif(this=number, expression=_literal(code))
        return number

    def _among(self, texts: Iterable[str], loose: bool) -> Test:
        forms = [form for text in texts for form in (_loose_forms(text) if loose else [text])]
        listed = [exp.Literal.string(_without_null(each)) for each in dict.fromkeys(forms)]
        return exp.In(this=self._text(loose), expressions=listed)

    def is_missing(self) -> list[Test]:
        """The tests of which a missing value passes one."""
        if not self._spec.is_of_words:
            return [exp.Is(this=self._number(), expression=exp.Null())]
        gaps = [text for each in self._spec.gaps for text in _texts_of(each)]
        gaps += [*self._spec.missing, *([""] if self._spec.loose is not None else [])]
        labels = {fold(each.value) for each in self._spec.present if isinstance(each.value, str)}
        gaps = [text for text in gaps if fold(text) not in labels]
        return [
            exp.Is(this=self._itself(), expression=exp.Null()),
            *([self._among(gaps, True)] if gaps else []),
        ]

    def is_present(self) -> Test:
        return exp.Not(this=any_of(self.is_missing()))

    def among(self, levels: Sequence[Level], negated: bool) -> Test:
        """Whether it has one of these values, or is ``negated`` another that is not missing."""
        test = self._among((text for each in levels for text in _texts_of(each)), bool(self._spec.loose))
        return all_of([exp.Not(this=each) for each in (test, *self.is_missing()[1:])]) if negated else test

    def compared(self, sign: str, value: float) -> Test:
        """Its comparison with a number. A date and a duration count days."""
        sides = self._number(), _literal(value)
        if self._spec.kind == DATE:
            sides = self._as_moments(moment_of(value, self._spec.zone))
        elif self._spec.is_duration:
            sides = self._as_durations(round(value * 86_400, 6))
        comparison: Any = _COMPARISONS[sign]
        return comparison(this=sides[0], expression=sides[1])

    def _as_moments(self, moment: pd.Timestamp) -> tuple[Test, Test]:
        is_day = moment.tz is None and moment == moment.normalize()
        text = exp.Literal.string(str(moment.date() if is_day else moment))
        if self._dialect == "sqlite":  # It holds times as text, in any of the forms of ISO 8601.
            return _call("JULIANDAY", self._itself()), _call("JULIANDAY", text)
        if self._dialect in _LIKE_MYSQL and moment.tz is not None:
            return _call("UNIX_TIMESTAMP", self._itself()), _literal(moment.timestamp())
        if self._dialect in ("trino", "presto", "athena"):  # They take no text for a time.
            return self._itself(), exp.cast(text, "timestamptz" if moment.tz else "timestamp")
        return self._itself(), text

    def _as_durations(self, seconds: float) -> tuple[Test, Test]:
        if self._dialect == "sqlite":
            raise InputError(
                f"SQLite has no type for a duration, such as {self._name!r}. Give the study that column as "
                "numbers, or use region.contains."
            )
        if self._dialect in _LIKE_MYSQL:
            return _call("TIME_TO_SEC", self._itself()), _literal(seconds)
        return self._itself(), exp.Interval(this=exp.Literal.string(label(seconds)), unit=exp.var("SECOND"))


def _texts_of(level: Level) -> list[str]:
    """What a value can be as text, once a database has held it as a label, a number or a truth value."""
    texts = [*level.spellings, *(text for code in level.codes for text in _as_number(label(code)))]
    if level.value in ("True", "False") or isinstance(level.value, int | float):
        truth = TRUTH.get(fold(level.value), level.value)
        # A file's codes for yes and no may be any, so 1 and 0 count only where it has none.
        texts += [] if level.codes else [str(bool(truth)).lower(), *_as_number(label(float(truth)))]
    return [level.value, *texts] if isinstance(level.value, str) else texts


def _as_number(text: str) -> list[str]:
    return [text, f"{text}.0"] if text.removeprefix("-").isdecimal() else [text]


def _loose_forms(text: str) -> list[str]:
    """What LOWER and TRIM make of a label's usual spellings. Some databases lower only ASCII letters."""
    text = text.strip(" ")
    cases = (text, text.lower(), text.upper(), text.title())
    lowered = [_ASCII_CAPITALS.sub(lambda letter: letter[0].lower(), each) for each in cases]
    return [text.lower(), *lowered, *_as_number(loosely(text))]


def _call(function: str, argument: Test) -> Test:
    return exp.Anonymous(this=function, expressions=[argument])


def _without_null(text: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold the null character in {text!r}. Use region.contains.")
    return text


def _literal(value: float) -> Test:
    """DuckDB rounds a decimal to a column's single precision, but not a number with an exponent."""
    text = label(value) if abs(value) < 2**53 else repr(value)
    with np.errstate(over="ignore"):
        is_rounded = float(np.float32(value)) != value
    return exp.Literal(this=f"{text}e0" if is_rounded and "e" not in text else text, is_string=False)
