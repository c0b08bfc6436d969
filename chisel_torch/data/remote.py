"""A study whose table stays in an engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from chisel_torch.columns.values import listed
from chisel_torch.data.selection import existing
from chisel_torch.errors import InputError

#: What an engine cannot do, by the argument that asks for it and that argument's plain value.
_ONLY_IN_MEMORY: dict[str, tuple[Any, str]] = {
    "event": (None, "a time to an event"),
    "choose_arm": (False, "a choice of arm"),
    "scale": ("difference", "a relative effect"),
    "cap": (None, "a cap"),
    "guardrails": (None, "guardrails"),
    "proxy": (None, "a proxy"),
    "counts": (None, "counts"),
    "outcome_level": (None, "an outcome of labels"),
    "missing_outcome": ("refuse", "missing outcomes"),
    "text_columns": (None, "texts"),
    "image_columns": (None, "images"),
}


def is_in_an_engine(table: Any) -> bool:
    return type(table).__module__.partition(".")[0] == "ibis"


@dataclass(frozen=True, repr=False, eq=False)
class EngineStudy:
    """What ``Study.from_frame`` makes of an Ibis table. It is read and checked when ``chisel`` runs.

    Attributes:
        options: the other arguments of ``from_frame``.
    """

    table: Any
    key: str
    options: Mapping[str, Any]

    @classmethod
    def of(cls, table: Any, key: Any, options: Mapping[str, Any]) -> "EngineStudy":
        """A design that no engine can run is refused."""
        if key is None:
            raise InputError("A table in an engine needs key= (--key), the column that names each row once.")
        asked = [
            what
            for name, (plain, what) in _ONLY_IN_MEMORY.items()
            if options[name] is not False and options[name] not in (plain, None, (), [])
        ]
        propensity = options["propensity"]
        if not isinstance(propensity, str | float | int | Mapping | None) or propensity == "estimate":
            asked.append("a propensity that is estimated, or is no column of the table")
        if asked:
            raise InputError(
                f"A table in an engine cannot have {listed(asked)}. Make the plain column in the engine, or "
                "read the rows into memory and leave the key out."
            )
        return cls(table, str(existing(pd.DataFrame(columns=list(table.columns)), [key], "key")[0]), options)

    def __repr__(self) -> str:
        return f"Study(in an engine, by the key {self.key!r})"
