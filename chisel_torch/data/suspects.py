"""Columns whose name or form says that they are not what they are used as."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from chisel_torch.columns.frames import holds_vectors, is_hashable, kind_of, numbers
from chisel_torch.columns.identifiers import is_personal, may_name_people, names_a_number, words
from chisel_torch.columns.values import CATEGORY, NUMBER, label

#: On fewer rows, any column can be free of repeats.
_FEWEST_ROWS = 20
#: A value that repeats "a few times" does so up to this often.
FEW_ROWS = 20
#: Up to this many values are categories, and a claim is then about those.
MOST_CATEGORIES = 48
#: Enough rows to see that a column has repeats or fractions.
_HEAD_ROWS = 2000
#: Columns are copied so many cells at a time, which bounds the memory.
_CELLS_AT_ONCE = 4_000_000
#: What surveys and registers write for a missing number.
_NINES = [
    *(10**k - less for k in range(2, 9) for less in (1, 2, 3)),
    77,
    88,
    777,
    888,
    7777,
    8888,
    99.9,
    999.9,
]
_CODES = np.array([-9, *_NINES, *(-code for code in _NINES)])
#: A code stands apart if it is this many ranges of the other values away from them.
_FAR = 1.5
#: A name, or a date with its time, has fewer words.
_WORDS_OF_PROSE = 4
_GRADES = (
    "scor",
    "grad",
    "judg",
    "correct",
    "pass",
    "rater",
    "rating",
    "verdict",
    "reward",
    "match",
    "accura",
    "eval",
)
#: A grade has at most so many values, as on a scale from 0 to 10.
_MOST_GRADES = 11
#: The correlation from which a column copies the outcome. Two graders who agree on 85% of rows have the
#: first. A threshold on a column gives an outcome of 0 and 1 under the second. Any other needs the third.
_COPY_OF_GRADES = 0.7
_COPY_OF_TWO_VALUES = 0.9
_COPY = 0.98
#: Enough rows for a correlation, and the fewest on which one so high is no chance.
_ROWS_FOR_A_COPY = 20_000
_FEWEST_FOR_A_COPY = 50


def is_identifier(column: pd.Series) -> bool:
    """Whether a column names its rows rather than describes them."""
    if not is_hashable(column):
        return False
    if is_personal(column) or _numbers_many_things(column):
        return True
    head = column.iloc[:_HEAD_ROWS].dropna()
    if len(head) < _FEWEST_ROWS or holds_vectors(head) or head.nunique() < 0.9 * len(head):
        return False
    kind = kind_of(column)
    values = column.dropna()
    if kind == NUMBER and (column.dtype.kind == "m" or (head.astype(float) % 1).any()):
        return False
    called_so = names_a_number(column.name)
    if kind == CATEGORY or (kind == NUMBER and called_so):
        return values.nunique() > 0.9 * len(values)
    if kind != NUMBER or not values.is_unique:
        return False
    # A measurement with so few gaps between its values would have had a repeat.
    return float(values.max() - values.min()) < (
        3 if len(values) > 100 or values.is_monotonic_increasing else 1.2
    ) * len(values)


def is_prose(column: pd.Series) -> bool:
    """Whether a column holds many different texts of several words."""
    head = column.iloc[:_HEAD_ROWS].dropna()
    if not all(isinstance(each, str) for each in head) or head.nunique() <= MOST_CATEGORIES:
        return False
    return bool(np.median([len(each.split()) for each in head]) >= _WORDS_OF_PROSE)


def has_lists_of_many_lengths(column: pd.Series) -> bool:
    """Whether its cells are lists that are no vectors, such as the chance of each token."""
    return holds_vectors(column) and column.dropna().map(len).nunique() > 1


def _numbers_many_things(column: pd.Series) -> bool:
    """Whether a column such as "sample_id" has many values, with only a few rows each."""
    if (
        not names_a_number(column.name)
        or column.dtype.kind in "bmM"
        or holds_vectors(column.iloc[:_HEAD_ROWS])
    ):
        return False
    is_whole = column.dtype.kind != "f" or not (column % 1).any()
    return is_whole and column.nunique() > max(MOST_CATEGORIES, column.count() / FEW_ROWS)


def plain_numbers(frame: pd.DataFrame) -> Iterator[tuple[pd.Index, np.ndarray]]:
    """The names and the values of the columns that NumPy's numbers hold, many at a time."""
    is_plain = [isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes]
    places = np.flatnonzero(is_plain)
    for some in np.array_split(places, len(places) * len(frame) // _CELLS_AT_ONCE + 1):
        if len(some) and len(frame):
            yield frame.columns[some], frame.iloc[:, some].to_numpy(float)


def identifiers_among(frame: pd.DataFrame, names: Sequence[Hashable]) -> list[Hashable]:
    """Those of ``names`` that ``is_identifier`` holds of. Measurements are passed over many at a time."""
    fractional = set()
    repeating = set()
    for columns, values in plain_numbers(frame.iloc[:_HEAD_ROWS]):
        values = np.sort(values, axis=0)
        fractional.update(columns[(np.floor(values) < values).any(axis=0)])
        repeating.update(columns[(values[1:] == values[:-1]).sum(axis=0) > 0.1 * len(values)])
    doubtful = (
        name
        for name in names
        if name not in fractional and (name not in repeating or may_name_people(name) or names_a_number(name))
    )
    return [name for name in doubtful if is_identifier(frame[name])]


def names_a_grade(name: Hashable) -> bool:
    """Whether a column's name says that it judges its row. The data cannot tell that from a strong cause."""
    return any(word.startswith(_GRADES) for word in words(name))


def near_copies(frame: pd.DataFrame, outcome: np.ndarray) -> dict[Hashable, str]:
    """The columns that seem to measure the ``outcome`` once more, each with a note that says so."""
    rows = np.flatnonzero(np.isfinite(outcome))
    rows = rows[:: len(rows) // _ROWS_FOR_A_COPY + 1]
    outcome = outcome[rows]
    grades = len(np.unique(outcome))
    if len(rows) < _FEWEST_FOR_A_COPY or grades < 2:
        return {}
    found = {}
    for name, column in frame.iloc[rows].items():
        if holds_vectors(column) or not is_hashable(column):
            continue
        levels = column.nunique()
        if levels < 2 or column.count() < _FEWEST_FOR_A_COPY or (levels > 2 and kind_of(column) != NUMBER):
            continue
        known = column.notna().to_numpy()
        values = pd.factorize(column)[0] if kind_of(column) != NUMBER else numbers(column)
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = abs(np.corrcoef(values[known], outcome[known])[0, 1])
        least = _COPY_OF_TWO_VALUES if grades == 2 else _COPY
        if correlation >= (_COPY_OF_GRADES if levels == grades <= _MOST_GRADES else least):
            found[name] = (
                f"Column {name!r} nearly copies the outcome (correlation {correlation:.2f}), as a second "
                "grader's score would, and is left out. If it is known before the outcome, name it in "
                "covariates= (--covariates)."
            )
    return found


def ending_in_codes(table: np.ndarray) -> list[int]:
    """The columns whose lowest or highest value is a usual code for a missing one."""
    ends = [np.fmin.reduce(table), np.fmax.reduce(table)]
    return np.flatnonzero(np.isin(ends, _CODES).any(axis=0)).tolist()


def missing_codes(name: Hashable, values: np.ndarray, real: Sequence[float]) -> Iterator[str]:
    """A message, if codes such as -999 stand far from the rest of a column, and are not ``real``."""
    if not ending_in_codes(values[:, None]):
        return
    distinct = np.unique(values[np.isfinite(values)])
    codes = distinct[np.isin(distinct, _CODES)]
    rest = distinct[~np.isin(distinct, _CODES)]
    if not len(rest):
        return
    gaps = np.maximum(rest[0] - codes, codes - rest[-1])
    # Among values that are never negative, a negative code is far however wide they range.
    far = ((gaps > _FAR * np.ptp(rest)) & (len(rest) > 1)) | ((codes < -9) & (rest[0] >= 0))
    far &= ~np.isin(codes, real)
    if far.any():
        found = [label(code) for code in codes[far]]
        yield (
            f"Column {name!r} has {' and '.join(found)} in {np.isin(values, codes[far]).sum():,} row(s), far "
            "from its other values. If it means missing, say so with missing= "
            f'(--missing "{name}={",".join(found)}").'
        )
