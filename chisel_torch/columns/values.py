"""The kinds of column, and how single values are named."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

NUMBER = "number"
CATEGORY = "category"
DATE = "date"
TEXT = "text"
IMAGE = "image"
#: A label or a value that fewer rows have could point to one of them, so no model or report holds it.
FEWEST_SHOWN = 5
#: The spellings of a yes or a no.
TRUTH = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0, "y": 1.0, "n": 0.0, "t": 1.0, "f": 0.0}
#: Missing in any column of text or Excel, and among the numbers of a typed file.
MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    ".",
    "<na>",
    "nat",
    "#n/a",
    "#na",
    "#null!",
    "#value!",
    "#div/0!",
    "#ref!",
    "#num!",
    "\\n",  # As in a database's dump.
}
#: Missing among numbers or dates. Among labels these may be real categories.
MISSING_NUMBER = {"none", "missing", "unknown", "nil", "-", "--", "\u2013", "\u2014", "?", "..", "n.d.", "nd"}
#: MySQL writes a date that is not known as zeros.
_ZERO_DATES = {"0000-00-00", "0000-00-00 00:00:00"}
NO_NUMBER = MISSING | MISSING_NUMBER | _ZERO_DATES
EMAIL = re.compile(r"(?<![\w.+-])[\w.+-]+@[\w-]+\.[\w.-]*[a-zA-Z]{2}")


class CellError(str):
    """What a spreadsheet shows where a formula failed, such as #DIV/0!."""


@dataclass(frozen=True)
class Percent:
    """A spreadsheet's number that is shown in percent. It means what is shown: 0.12 as 12% is 12."""

    fraction: float
    number_format: str

    @staticmethod
    def is_format(number_format: str) -> bool:
        """Whether this format multiplies by 100, which a percent sign in quotes or escaped does not."""
        return "%" in number_format and "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", number_format)

    def __float__(self) -> float:
        return shifted(self.fraction, 2)

    def __str__(self) -> str:
        return f"{label(float(self))}%"


def shifted(number: float, places: int) -> float:
    """The number with its decimal point moved to the right, as 0.07 * 100 is not quite 7."""
    return float(Decimal(repr(float(number))).scaleb(places))


def label(value: Any) -> str:
    """A category's name, the same whether it was read as 2, 2.0 or "2"."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def fold(value: Any) -> str:
    """A cell without its letter case or stray spaces, for comparing."""
    return tidy(value).casefold()


def tidy(value: Any) -> str:
    """A value as text in one Unicode form, without stray or invisible spaces."""
    text = unicodedata.normalize("NFC", label(value)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def spelt_as(wanted: Iterable[Any], found: Collection[Any]) -> list[Any]:
    """Each wanted name as it is spelt among those found, where only case or spaces differ."""
    wanted = list(wanted)
    if all(isinstance(name, Hashable) and name in found for name in wanted):
        return wanted
    loose: dict[str, list[Any]] = {}
    for name in found:
        loose.setdefault(fold(name), []).append(name)
    return [name if len(loose.get(fold(name), ())) != 1 else loose[fold(name)][0] for name in wanted]


def listed(names: Iterable[Any], most: int = 8) -> str:
    """Names for a message, cut short if there are many, and with no e-mail address."""
    names = [name.item() if isinstance(name, np.generic) else name for name in names]
    shown = [EMAIL.sub("(an address)", repr(name))[:60] for name in names[:most]]
    return ", ".join(shown) + (f" and {len(names) - most} more" if len(names) > most else "")
