"""What a region holds of the data that it was learned from."""

from collections.abc import Hashable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any

from chisel_torch.data.tabulate import Tabulator
from chisel_torch.files.values import CATEGORY
from chisel_torch.results.rule import Steps
from chisel_torch.storage.records import record_kind

#: Where scikit-learn's neighbours, support vector machines, kernel ridge and Gaussian processes keep rows.
_KEPT_ROWS = ("_fit_X", "support_vectors_", "X_fit_", "X_train_")


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """``value`` and all that its fields hold, each once."""
    if id(value) not in seen and not isinstance(value, str | int | float | type):
        seen.add(id(value))
        yield value
        inner = value if isinstance(value, list | tuple) else getattr(value, "steps", ())
        if is_dataclass(value):
            inner = [getattr(value, each.name) for each in fields(value)]
        for part in inner if isinstance(inner, list | tuple) else ():
            yield from _parts(part, seen)


def categories(regions: Any) -> dict[Hashable, set[str]] | None:
    """By column, the labels that the regions' models use. None if they are all a user's own code."""
    found: dict[Hashable, set[str]] | None = None
    for part in _parts(regions, set()):
        if isinstance(part, Tabulator | Steps):
            found = found or {}
            named = {part.column: part.edges} if isinstance(part, Steps) and part.kind == CATEGORY else {}
            for name, labels in (part.levels if isinstance(part, Tabulator) else named).items():
                found.setdefault(name, set()).update(each for each in labels if each is not None)
    return found


def holds_rows(regions: Any) -> bool:
    """Whether a model keeps some revealed rows, as a kernel does."""
    return any(
        record_kind(part) in ("kernel", "box model") or set(_KEPT_ROWS) & set(getattr(part, "__dict__", ()))
        for part in _parts(regions, set())
    )
