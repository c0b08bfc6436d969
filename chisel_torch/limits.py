"""The largest inputs that are accepted. Past one of them, input is refused before it is worked on."""

import os
from dataclasses import dataclass

from chisel_torch.errors import InputError


@dataclass(frozen=True)
class FileLimit:
    """A limit on a table's file, which the environment variable ``name`` replaces."""

    name: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        given = os.environ.get(self.name)
        try:
            return self.default if given is None else int(float(given))
        except (ValueError, OverflowError):
            raise InputError(f"{self.name} must be a number, such as 1e9, not {given!r}.") from None

    def check(self, count: float, what: object) -> None:
        """Refuse ``what`` if it has more than the limit."""
        if count > self.value:
            raise InputError(
                f"{what} is over the limit of {self.value:,} {self.unit}. If that is meant and the memory "
                f"allows it, set the environment variable {self.name} to a higher number."
            )


#: Several times the largest public trials, which have about 14 million rows.
ROWS = FileLimit("CHISEL_MAX_ROWS", 50_000_000, "rows")
#: A cell takes about 20 bytes while it is read, so these need 10 GB.
CELLS = FileLimit("CHISEL_MAX_CELLS", 500_000_000, "cells")
#: As many cells, each a number of full precision.
UNPACKED_BYTES = FileLimit("CHISEL_MAX_BYTES", 10_000_000_000, "bytes when unpacked")
#: Real tables unpack to 3 to 30 times their size, and gzip can reach 1,000 times.
EXPANSION = FileLimit("CHISEL_MAX_EXPANSION", 200, "times its packed size when unpacked")
#: A table this small may be as repetitive as it likes.
_HARMLESS_BYTES = 200_000_000
#: Several times the longest novels.
TEXT_LENGTH = FileLimit("CHISEL_MAX_TEXT", 20_000_000, "characters")

#: A config is written by hand, so one beyond these is a mistake or an attack on the parser.
CONFIG_BYTES = 1_000_000
CONFIG_DEPTH = 20
#: Above the genes of a genome.
COLUMNS = 50_000
#: Above the 2**20 columns that hashed features usually have. A model keeps a number for each.
SPARSE_COLUMNS = 2**22
#: A column with more labels is an identifier or free text.
CATEGORY_LEVELS = 10_000
#: Just under the size at which Pillow suspects a decompression bomb.
IMAGE_PIXELS = 80_000_000
#: Their covariance then takes a second to decompose.
REGIONS_TOGETHER = 2000
#: A saved run is read into memory whole, so its two files are bounded.
MANIFEST_BYTES = 200_000_000
WEIGHT_BYTES = 50_000_000_000


def check_table(rows: int, columns: int, what: object) -> None:
    """Refuse a table that is too large to be read whole."""
    if columns > COLUMNS:
        raise InputError(f"{what} has {columns:,} columns, over the limit of {COLUMNS:,}. Leave some out.")
    ROWS.check(rows, what)
    CELLS.check(rows * columns, what)


def check_unpacked(size: int, packed: int, what: object) -> None:
    """Refuse a file of ``packed`` bytes that unpacks to this ``size`` or more, if that is too large."""
    UNPACKED_BYTES.check(size, what)
    if size > _HARMLESS_BYTES:
        EXPANSION.check(size / packed, what)
