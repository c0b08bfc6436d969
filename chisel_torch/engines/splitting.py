"""A seeded hash decides which rows of a table are revealed, and puts the others into random buckets."""

from dataclasses import dataclass
from typing import Any

import ibis
import pandas as pd

from chisel_torch.core.randomness import stream
from chisel_torch.data.remote import EngineStudy
from chisel_torch.data.selection import existing
from chisel_torch.engines.queries import fetched
from chisel_torch.errors import InputError

#: Totals of so many buckets give a variance within 5%, and show any unit that outweighs the rest.
BUCKETS = 2**10
#: The places of a draw. With the buckets' they take 30 bits, which every engine's hash has.
_PLACES = 2**20
#: The share of rows that is learned from, at most.
MOST_LEARNED = 0.45
#: The most rows and cells that leave the engine, which keeps a run under 3 GB.
_MOST_ROWS = 2_500_000
_MOST_CELLS = 30_000_000
#: Counting all distinct keys of a larger table would take longer than the search. Only revealed keys are
#: then checked. That leaves the guarantee as it is, since rows that share a key also share their bucket.
_MOST_KEYS_COUNTED = 20_000_000
#: Strata of up to so many rows on average are revealed whole, as a row's arm tells of the others'.
_SMALL_STRATA = 50


@dataclass(frozen=True)
class Split:
    """A table with a hash of each row's unit.

    Attributes:
        unit: the columns that name what is revealed whole.
        checksum: of the keys, outcomes and arms when the run began.
    """

    study: EngineStudy
    table: Any
    unit: list[str]
    salt: int
    n_rows: int
    checksum: int

    @classmethod
    def of(cls, study: EngineStudy, seed: int, progress: bool) -> "Split":
        """It reads the table once, and refuses a key that is missing or repeats."""
        table = study.table
        decimals = [name for name, kind in table.schema().items() if kind.is_decimal() and name != study.key]
        table = table.cast(dict.fromkeys(decimals, "float64")) if decimals else table
        totals = {
            "rows": table.count(),
            "keys": table[study.key].count(),
            "checksum": row_hash(table, study).sum(),
        }
        strata = names_in(table, study.options["strata"], "strata")
        if strata:
            totals["strata"] = table[strata[0]].approx_nunique()
        found = fetched(table.aggregate(**totals), "Counting the rows", progress).iloc[0]
        rows = int(found["rows"])
        if not rows:
            raise InputError("The table has column names but no rows. It needs a row for each subject.")
        if found["keys"] < rows:
            raise InputError(
                f"The key {study.key!r} is missing in {rows - found['keys']:,} row(s). Fill it in."
            )
        if rows <= _MOST_KEYS_COUNTED:
            distinct = fetched(table.aggregate(keys=table[study.key].nunique()), "Checking the key", progress)
            _refuse_repeats(study.key, rows - int(distinct["keys"].iloc[0]))
        unit = names_in(table, study.options["cluster"], "cluster")
        if strata and rows <= _SMALL_STRATA * found["strata"]:
            unit = strata
        salt = int(stream(seed, "engine").integers(2**31))
        return cls(study, table, unit or [study.key], salt, rows, int(found["checksum"]))

    def _hash(self, table: Any) -> Any:
        """It is hashed again with the salt, so that it owes nothing to a hash that assigned the arms."""
        mixed = ibis.literal(self.salt, "int64")
        for name in self.unit:
            mixed = (table[name].hash().cast("int64") ^ mixed).hash().cast("int64")
        return mixed

    def is_within(self, table: Any, share: float) -> Any:
        """Whether each row is among this share of the units. A larger share has the rows of a smaller."""
        return (self._hash(table) & (_PLACES - 1)) < round(share * _PLACES)

    def bucket(self, table: Any) -> Any:
        return (self._hash(table) & (_PLACES * (BUCKETS - 1))) >> _PLACES.bit_length() - 1

    @property
    def revealed_share(self) -> float:
        return min(MOST_LEARNED, min(_MOST_ROWS, _MOST_CELLS / len(self.table.columns)) / self.n_rows)

    def revealed(self, progress: bool) -> pd.DataFrame:
        """The rows that leave the engine."""
        rows = self.table.filter(self.is_within(self.table, self.revealed_share))
        frame = fetched(rows, "Revealing rows", progress)
        _refuse_repeats(self.study.key, int(frame[self.study.key].duplicated().sum()))
        return frame


def names_in(table: Any, given: Any, role: str) -> list[Any]:
    """The columns that an argument names, as the table spells them."""
    names = [] if given is None or given is False else given if isinstance(given, list) else [given]
    return existing(pd.DataFrame(columns=list(table.columns)), names, role)


def row_hash(table: Any, study: EngineStudy) -> Any:
    """A small number that changes with a row's key, outcome or arm."""
    mixed = table[study.key].hash().cast("int64")
    for role in ("outcome", "treatment"):
        for name in names_in(table, study.options[role], role):
            mixed = (mixed >> 1) ^ table[name].hash().cast("int64").fill_null(0)
    return mixed & (_PLACES - 1)


def _refuse_repeats(key: str, count: int) -> None:
    if count:
        raise InputError(
            f"The key {key!r} repeats, in {count:,} row(s) or more. It must name each row once. If a "
            "unit has "
            "several rows, give another key, and this column as cluster= (--cluster)."
        )
