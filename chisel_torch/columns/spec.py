"""The record of one column, by which every way into a region reads it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from chisel_torch.columns.values import CATEGORY, MISSING, NUMBER, TRUTH, fold, label

#: The two ways to write 12%: as a spreadsheet's number in that format, and as text.
PERCENT_FORMS = ("format", "text")


@dataclass(frozen=True)
class Level:
    """One ``value`` of a column, or None for missing, with the ``spellings`` and ``codes`` of its file."""

    value: Any
    spellings: tuple[str, ...] = ()
    codes: tuple[Any, ...] = ()

    @property
    def name(self) -> str:
        """The value as the file has it."""
        return self.spellings[0].strip() if self.spellings else label(self.value)


@dataclass(frozen=True)
class ColumnSpec:
    """What a column holds, and how that was written.

    Attributes:
        kind: "number", "date", "category", "text" or "image".
        missing: the codes that were declared missing, by the user or by the file.
        typed: whether its source had missing values of its own, so that "NA" was a label there.
        decimal: the decimal mark, where the numbers showed it or the user gave it.
        dayfirst: the same for the order of day and month.
        zone: the time zone, if its times have one.
        unit: what its numbers were written with, such as "cm". A duration is in days.
        percent: which of ``PERCENT_FORMS`` its numbers had, if any. 12% is then 12.
        fractions: those forms in which a new row's 12% stands for 0.12, as the study had such fractions.
        levels: a category's common labels; or the values of another kind that the file had in words.
        complete: whether the ``levels`` are all that the study had.
        loose: whether labels match in any case and spacing, and 3 matches 3.0. They do, unless the study
            told such labels apart. Where that is not known, it is None, and they do so only in a file.
    """

    kind: str
    missing: tuple[str, ...] = ()
    typed: bool = True
    decimal: str | None = None
    dayfirst: bool | None = None
    zone: str | None = None
    unit: str | None = None
    percent: str | None = None
    fractions: tuple[str, ...] = ()
    is_duration: bool = False
    is_boolean: bool = False
    levels: tuple[Level, ...] = ()
    complete: bool = False
    loose: bool | None = True

    @property
    def present(self) -> list[Level]:
        """The levels that are not missing."""
        return [each for each in self.levels if each.value is not None]

    @property
    def gaps(self) -> list[Level]:
        """The level that is missing, if the file had a word or a code for that."""
        return [each for each in self.levels if each.value is None]

    @property
    def is_yes_or_no(self) -> bool:
        """Whether its numbers are 1 and 0 for a yes and a no in words."""
        names = [fold(each.name) for each in self.present]
        return self.kind == NUMBER and bool(names) and all(name in TRUTH for name in names)

    @property
    def is_of_words(self) -> bool:
        """Whether a file or a database has labels or truth values for it."""
        return self.kind == CATEGORY or self.is_boolean or self.is_yes_or_no

    @property
    def is_plain(self) -> bool:
        """Whether it is of numbers that any numbers can stand for as they are."""
        return self.kind == NUMBER and not (self.missing or self.levels or self.percent or self.is_duration)

    @property
    def missing_numbers(self) -> list[float]:
        """Those of the ``missing`` codes that are numbers."""
        return [float(code) for code in self.missing if _is_plain_number(code)]

    def level(self, value: Any) -> Level:
        """How the file has a value."""
        return next((each for each in self.levels if each.value == value), Level(value))

    def meant_by(self, given: Any) -> Any:
        """The value that a user means by a label or a code of the file, or a list of them for a list."""
        if isinstance(given, list | tuple | set):
            return [self.meant_by(each) for each in given]
        if given is None:
            return None
        by_label = [each for each in self.present if fold(given) in map(fold, each.spellings)]
        by_code = [each for each in self.present if fold(given) in map(fold, each.codes)]
        found = by_label or by_code
        return found[0].value if found else given

    def naming_only(self, labels: Collection[str]) -> "ColumnSpec":
        """The record as a run stores it: with these labels, and with no other value that a row has."""
        if self.is_yes_or_no or not self.levels:
            return self
        if self.kind != CATEGORY:
            return replace(self, levels=())
        kept = [each for each in self.present if each.value in labels or fold(each.value) in MISSING]
        return replace(self, levels=(*kept, *self.gaps), complete=self.complete and kept == self.present)


def _is_plain_number(text: str) -> bool:
    return text.removeprefix("-").replace(".", "", 1).isdecimal()


def codes_as_text(codes: Iterable[Any]) -> tuple[str, ...]:
    """Missing codes as a record has them."""
    return tuple(dict.fromkeys(label(code).strip() for code in codes))
