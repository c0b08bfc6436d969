"""Columns that point to a person, however often each value repeats. Their values are never shown."""

import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.columns.values import EMAIL, label, listed


def _set(text: str) -> set[str]:
    return set(text.split())


PERSON = _set("patient subject participant person user customer respondent usubjid subj pat cust")
RECORD = _set("id uuid guid uid identifier record usubjid mrn seqn")
_NUMBERED = RECORD | PERSON | _set("pid ssn nhs nino passport iban account chart employee member")
#: Registers call their numbers so, but a column that repeats may be something else under such a name.
_SHORT = _set("eid rid sid cid idx serial")
_CONTACT = _set("email mail phone telephone tel mobile fax address street ip ipaddress")
_NAME = _set(
    "name surname forename firstname lastname fullname username initials nom nombre vorname nachname"
)
_ROLE = PERSON | _set(
    "doctor physician clinician surgeon gp nurse therapist investigator interviewer teacher student pupil "
    "carer caregiver parent mother father child contact kin owner manager employee member client recipient"
)
#: Words that add nothing to what a column's name says.
_QUALIFIERS = _set("id no nr num number code key")
_DETAILS = _ROLE | _set(
    "first last full given family middle maiden home work postal line e s of next medical"
)
#: A column of these holds places or things, though its values be like names or record numbers.
_NO_PERSON = _set(
    "site centre center clinic hospital school store region country state county city town village district "
    "product brand job occupation title drug diagnosis stratum block pair wave"
)
#: What is written in one word with "id" or "no". Any word would not do, as "lipid" is a measurement.
_STEMS = (
    (_NUMBERED | _ROLE | _NO_PERSON) - RECORD
    | _set("record pt pat subj sub cust resp part partic indiv individual case study sample row obs entry")
    | _set("hh household family fam emp stud acct visitor session device cookie order visit admission")
    | _set("encounter claim policy transaction serial unique rand screening player buyer unit item")
)
_JOINED = re.compile(rf"({'|'.join(sorted(_STEMS))})(id|no|nr|num|number|key)|(id)(no|nr|num|number|code)")

_WORD = r"[^\W\d_a-z][^\W\d_]*(?:['\u2019.-][^\W\d_]*)*"
_FULL_NAME = re.compile(rf"{_WORD},?(?: (?:van|von|de|der|da|di|del|la|le|bin|al))*(?: {_WORD}){{1,2}}")
_SERIAL = re.compile(r"[A-Za-z]{1,8}[-_/ #]?\d{3,}(?:[-_/]\d+)*|\d+(?:[-_/]\d{3,})+")
_PERSONAL_VALUE = re.compile(
    r"(?:dr|mr|mrs|ms|miss|prof)\.? [^\W\d].*"
    r"|\+\d[\d ().-]{7,}|\(?\d{3,5}\)?[ .-]\d{2,4}[ .-]\d{4}"  # A telephone or social security number
    r"|(?:\d{1,3}\.){3}\d{1,3}|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}"
    r"|.*\b\d+\w?,? .*\b(?:street|st|road|rd|avenue|ave|lane|ln|drive|way|close|court|place|blvd|rue)\b.*"
    r"|.*(?:stra\u00dfe|strasse|str\.|weg|gasse|platz|straat|gatan|calle .*|via .*|rua .*),? \d+.*",
    re.IGNORECASE,
)
#: With fewer distinct values, a column is taken for categories, unless its name says otherwise.
_MANY = 20
#: With fewer still, it is taken for categories whatever its name.
_SEVERAL = 8
#: Enough distinct values to match against the patterns.
_SAMPLE = 300
#: An unknown ``id`` with fewer rows than this for each value is taken to name records.
_ROWS_A_RECORD = 5


def words(name: Hashable) -> set[str]:
    """The words of a name in lower case, whether it is in snake case or camel case, or is "userid"."""
    found: set[str] = set()
    for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(name)):
        joined = _JOINED.fullmatch(word.lower())
        found.update(filter(None, joined.groups()) if joined else [word.lower()])
    return found


def is_called(name: Hashable, names: set[str], extras: Collection[str] = ()) -> bool:
    """Whether the name is one of these, and says little else."""
    return bool(words(name) & names) and words(name) <= {*names, *_QUALIFIERS, *extras}


def names_a_number(name: Hashable) -> bool:
    """Whether the name says that each row has a number of its own, as "case_no" and "order_key" do."""
    return (
        "id" in words(name)
        or is_called(name, _NUMBERED | _SHORT)
        or (is_called(name, _STEMS) and not words(name).isdisjoint(_QUALIFIERS))
    )


def may_name_people(name: Hashable) -> bool:
    """Whether a column of numbers could be one of identifiers, by its name."""
    return not (words(name).isdisjoint(_NUMBERED) and words(name).isdisjoint(_CONTACT))


def is_personal(column: pd.Series) -> bool:
    """Whether a column holds addresses, names, or numbers of records, by its name or by its values."""
    name = re.sub(r"^\w+ '(.*)'$", r"\1", str(column.name))  # A column's role may precede its name.
    numbered = is_called(name, _NUMBERED, _DETAILS) and words(name) & {*_NUMBERED, *_QUALIFIERS} - _ROLE
    contact = is_called(name, _CONTACT, _DETAILS)
    some_id = "id" in words(name) and not words(name) & _NO_PERSON
    called_so = bool(numbered or contact or is_called(name, PERSON))
    if column.dtype.kind in "bmM" or (column.dtype.kind in "iuf" and not (called_so or some_id)):
        return False
    try:
        distinct = [text for value in column.dropna().unique() if (text := label(value).strip())]
    except TypeError:  # Lists and vectors are neither.
        return False
    if not distinct:
        return False
    if EMAIL.search("\n".join(text for text in distinct if "@" in text)):
        return True
    sample = [text[:200] for text in distinct[:_SAMPLE]]

    def share(pattern: str | re.Pattern[str]) -> float:
        return float(np.mean([re.fullmatch(pattern, text) is not None for text in sample]))

    if share(r"-?\d*[.,]\d+") > 0.5:
        return False
    if share(_PERSONAL_VALUE) >= 0.5 or (is_called(name, _NAME, _DETAILS) and len(distinct) > 2):
        return True
    coded = share(r".*\d.*") >= 0.9
    if called_so and (coded or contact or numbered) and len(distinct) >= (_SEVERAL if coded else _MANY):
        return True
    if words(name) & _NO_PERSON:
        return False
    if share(_FULL_NAME) >= 0.9 and (len(distinct) >= _MANY or is_called(name, _ROLE, _DETAILS)):
        return True
    serial = share(_SERIAL) >= 0.9 and len({re.sub(r"\d", "", text) for text in sample}) <= 3
    return len(distinct) >= _MANY and (serial or (some_id and len(column) < _ROWS_A_RECORD * len(distinct)))


def shown(column: pd.Series, values: Iterable[Any], most: int = 8) -> str:
    """Some of a column's values for a message, unless they point to people."""
    return "values that look personal, and are not shown" if is_personal(column) else listed(values, most)


def rows_named(index: pd.Index, which: Any) -> str:
    """Some rows for a message: by their numbers, or by their positions if the index may identify them."""
    which = np.asarray(which)
    if index.dtype.kind in "iu" and not is_personal(index.to_series()):
        return listed(index[which], 5)
    return f"at the positions {listed(np.flatnonzero(which), 5)}"
