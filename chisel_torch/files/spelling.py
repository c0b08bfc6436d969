"""What is known of how a file writes its values, before a column is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from chisel_torch.errors import InputError
from chisel_torch.files.values import MISSING, fold


class Forms(NamedTuple):
    """The decimal marks, and the values of ``dayfirst``, that a column's cells allow."""

    marks: list[str]
    orders: list[bool]

    def within(self, other: "Forms | None") -> "Forms":
        """Those that another part of the column allows too. An empty list says nothing."""
        if other is None:
            return self
        return Forms(_common(self.marks, other.marks), _common(self.orders, other.orders))

    def contradicts(self, other: "Forms") -> bool:
        """Whether the two parts cannot be of one column."""
        pairs = ((self.marks, other.marks), (self.orders, other.orders))
        return any(mine and theirs and not _common(mine, theirs) for mine, theirs in pairs)


def _common(mine: list[Any], theirs: list[Any]) -> list[Any]:
    return [each for each in mine if each in theirs] if mine and theirs else mine or theirs


@dataclass(frozen=True)
class Spelling:
    """What the user has said about how values are written.

    Attributes:
        of_column: the codes that mean missing in one column alone.
        typed: whether the file has missing values of its own, so that a label such as "NA" is a label.
        kept_labels: by column, such labels that are labels in any file, in lower case.
        forms: by column, what all parts of a file allow, where it is read in parts.
    """

    missing: tuple[Any, ...] = ()
    decimal: str | None = None
    dayfirst: bool | None = None
    of_column: Mapping[Any, list[Any]] = field(default_factory=dict)
    typed: bool = False
    kept_labels: Mapping[Any, set[str]] = field(default_factory=dict)
    forms: Mapping[Any, Forms] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")

    def codes(self, name: str) -> list[Any]:
        """The codes that the user declared missing in a column."""
        return [*self.missing, *self.of_column.get(name, ())]

    def absent(self, name: str) -> set[str]:
        """Everything that is missing in a column, even among labels, in lower case."""
        declared = {"", *map(fold, self.codes(name))}
        return declared if self.typed else declared | (MISSING - self.kept_labels.get(name, set()))
