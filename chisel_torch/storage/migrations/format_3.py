"""Read formats 2 and 3, which had a kind for each column, and kept the rest of its record in other places."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from chisel_torch.columns.labels import loosely
from chisel_torch.columns.spec import PERCENT_FORMS, ColumnSpec, Level
from chisel_torch.columns.values import CATEGORY, NUMBER, fold
from chisel_torch.options import code_and_column
from chisel_torch.storage.codec import Unpacker
from chisel_torch.storage.migrations import pickles

_SPREADSHEETS = (".xlsx", ".xlsm", ".xls")
#: Up to format 2, a database's mark for a gap was a label.
_DUMP_GAP = Level("\\N")


class Format3Unpacker(Unpacker):
    """Rebuilds what formats 2 and 3 wrote, as today's records."""

    def nodes(self, kind: str) -> Iterator[dict[str, Any]]:
        """The packed fields of each record of this kind."""
        return (node["fields"] for node in self._objects if node.get("record") == kind)

    def build(self, node: dict[str, Any]) -> Any:
        """Some records had a twin for a model that never changes."""
        return super().build(
            node | {"record": node["record"].removeprefix("frozen ")} if "record" in node else node
        )

    def fields(self, node: dict[str, Any]) -> dict[str, Any]:
        fields = super().fields(node)
        if node["record"] == "schema":
            is_before_3 = fields.pop("reading", 1) == 1
            kinds = fields.pop("kinds")
            fields["specs"] = {name: self._spec(name, kind, is_before_3) for name, kind in kinds.items()}
        elif node["record"] == "region":
            fields.pop("written", None)
            named = fields.get("cluster_name")
            fields["cluster_specs"] = {} if named is None else {named: ColumnSpec(CATEGORY, loose=None)}
        elif node["record"] == "finding":  # Format 1 had no bound, and the cutoff is one.
            fields.setdefault("bound", self._settings.get("cutoff"))
        return fields

    def pickled_class(self, module: str, name: str) -> Any:
        return pickles.moved_class(module, name)

    def within_a_pickle(self, found: Any) -> Any:
        return pickles.reading_class(found)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return next((self.unpack(each["settings"]) for each in self.nodes("result")), {})

    @cached_property
    def _labels(self) -> dict[Hashable, dict[str, None]]:
        """By column, the labels that the settings list, and those that any model uses."""
        lists = list(self._settings.get("categories", {}).items())
        lists += [pair for each in self.nodes("tabulator") for pair in self.unpack(each["levels"]).items()]
        steps = (each for each in self.nodes("steps") if each["kind"] == CATEGORY)
        lists += [(self.unpack(each["column"]), self.unpack(each["edges"])) for each in steps]
        found: dict[Hashable, dict[str, None]] = {}
        for name, labels in lists:
            found.setdefault(name, {}).update(dict.fromkeys(each for each in labels if each is not None))
        return found

    @cached_property
    def _written(self) -> dict[Hashable, dict[Any, Level]]:
        """By column, how the file had each value that a rule names."""
        found: dict[Hashable, dict[Any, Level]] = {}
        for region in self.nodes("region"):
            for name, entries in (self.unpack(region.get("written")) or {}).items():
                levels = {value: Level(value, tuple(texts), tuple(codes)) for value, texts, codes in entries}
                found.setdefault(name, {}).update(levels)
        return found

    def _spec(self, name: Hashable, kind: str, is_before_3: bool) -> ColumnSpec:
        settings = self._settings
        config = settings.get("config", {})
        codes = map(code_and_column, config.get("missing", ()))
        written = self._written.get(name, {})
        spec = ColumnSpec(
            kind,
            missing=tuple(code for code, column in codes if column is None or fold(column) == fold(name)),
            typed=settings.get("typed_file", not config),
            decimal=config.get("decimal"),
            dayfirst=config.get("dayfirst"),
            unit=settings.get("units", {}).get(name),
            levels=tuple(written.values()),
        )
        if kind == NUMBER and is_before_3:
            return replace(spec, fractions=self._fractions(name, config.get("data")))
        if kind != CATEGORY:
            return spec
        labels = self._labels.get(name, {})
        levels = {each: Level(each) for each in labels} | written
        are_told_apart = len(set(map(loosely, labels))) < len(labels)
        return replace(
            spec,
            levels=(*levels.values(), *([_DUMP_GAP] if is_before_3 else [])),
            complete=name in (*settings.get("categories", ()), *settings.get("fully_used", ())),
            loose=True if config or written else False if are_told_apart else None,
        )

    def _fractions(self, name: Hashable, file: str | None) -> tuple[str, ...]:
        """Up to format 2, a spreadsheet's number that is shown as 12% was 0.12, and the text 12% was 12."""
        if file is None:
            return PERCENT_FORMS[:1]
        if Path(file).suffix.lower() not in _SPREADSHEETS:
            return ()
        seen = [
            self.unpack(each["edges"]) for each in self.nodes("steps") if self.unpack(each["column"]) == name
        ]
        for each in self.nodes("tabulator"):
            columns = self.unpack(each["columns"]) or ()
            seen += [self.unpack(each["centre"])[[columns.index(name)]]] if name in columns else []
        return PERCENT_FORMS if all((np.abs(each) <= 1).all() for each in seen) else PERCENT_FORMS[:1]
