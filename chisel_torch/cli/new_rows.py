"""A new file's rows, with their names, types and labels as a saved run had them."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.cli.config import FileConfig
from chisel_torch.cli.studies import spelling_of, with_image_paths
from chisel_torch.data.selection import spelt_as
from chisel_torch.errors import refuse_all
from chisel_torch.files.cells import Cells
from chisel_torch.files.earlier import as_fractions
from chisel_torch.files.identifiers import shown
from chisel_torch.files.readers import excel
from chisel_torch.files.reading import cells_of, names_a_column, split_code
from chisel_torch.files.sheet import Sheet
from chisel_torch.files.spelling import Forms
from chisel_torch.files.values import CATEGORY, DUMP_GAP, MISSING, fold
from chisel_torch.results.contents import categories
from chisel_torch.results.region import Region
from chisel_torch.results.result import Result
from chisel_torch.results.wording import has_slices

#: A warning lists a few new labels, so more need not be kept.
_MOST_UNSEEN = 1000


def regions_of(result: Result) -> list[Region]:
    """Each slice's region, or else the leading one."""
    return [each.region for each in result.findings] if has_slices(result) else [result.region]


class NewRows:
    """Reads the columns that a run needs, from one part of a file after another."""

    def __init__(self, result: Result, path: str, config: FileConfig, predict: bool) -> None:
        self._result = result
        self._path = path
        self._spelling = spelling_of(config)
        self._of_the_run = result.settings.get("config", {})
        self._needed = list(result.region.schema.kinds)
        if not predict and result.region.arm_score is None:
            self._needed = [name for each in regions_of(result) for name in each.without_where().columns]
        # A run in format 1 lists every label. A later one has those of its model, and says where that is all.
        listed = result.settings.get("categories", {})
        used = categories([regions_of(result), result.predictor if predict else None]) or {}
        self._known = used | listed
        self._complete = [*listed, *result.settings.get("fully_used", ())]
        self._forms: dict[Any, Forms] = {}
        self._units = dict(result.settings.get("units", {}))
        self._unseen: dict[Any, dict[Any, None]] = {}
        self._notes: dict[Any, str] = {}

    def look_at(self, sheet: Sheet) -> None:
        """Learn how this part writes numbers and dates, for the sake of the other parts."""
        self._forms = self._cells(sheet).forms()

    def table(self, sheet: Sheet) -> pd.DataFrame:
        """The rows of this part, but for empty ones."""
        names = self._names(sheet)
        table = self._cells(sheet).table()
        found = table.attrs
        table.attrs = {}
        # A later part's note replaces one that differs only in its lines or years.
        self._notes |= {
            re.sub(r"line .*|from \d.*", "", note): note for note in [*sheet.notes, *found["notes"]]
        }
        table = with_image_paths(table, self._path, self._kinds(sheet))
        self._check_units({names[here]: unit for here, unit in found["units"].items()})
        for here, source in found["percent"].items():
            if self._is_fraction(here, source, sheet):
                table[here] = as_fractions(table[here])
        table = table.rename(columns=names)
        for name in self._known.keys() & set(table):
            table[name] = self._with_known_labels(table[name])
        return table

    def warnings(self) -> Iterator[str]:
        """What was guessed or is new, in all the parts."""
        yield from self._notes.values()
        for name, labels in self._unseen.items():
            named = shown(pd.Series([*self._known[name], *labels], name=name), sorted(labels))
            yield f"Column {name!r} has categories that the study had not: {named}."

    def _wanted(self, sheet: Sheet) -> dict[Hashable, str]:
        """The kind of each column that is needed, by the study's name for it."""
        region = self._result.region
        header = set(sheet.names)
        wanted = {}
        for name in self._needed:
            # A column of vectors is in the file under one name, and in the study under one for each entry.
            whole = str(name).rpartition("::")[0]
            wanted[whole if whole and whole in header else name] = region.schema.kinds[name]
        for name in region.cluster_columns:
            wanted.setdefault(name, CATEGORY)
        # The region names any of these that the file lacks, with the way on.
        for each in region.where if region.cuts is not None else ():
            if spelt_as([each.column], sheet.names)[0] in header:
                wanted.setdefault(each.column, each.kind)
        return wanted

    def _names(self, sheet: Sheet) -> dict[Any, Hashable]:
        """By the file's name for each needed column, the study's."""
        wanted = self._wanted(sheet)
        return dict(zip(spelt_as(wanted, sheet.names), wanted, strict=True))

    def _kinds(self, sheet: Sheet) -> dict[Any, str]:
        wanted = self._wanted(sheet)
        return {here: wanted[there] for here, there in self._names(sheet).items()}

    def _cells(self, sheet: Sheet) -> Cells:
        names = self._names(sheet)
        settings = self._result.settings
        # The codes for missing values are part of the analysis, so they carry over from the run.
        codes = self._of_the_run.get("missing", ())
        codes = [code for code in codes if not names_a_column(code) or split_code(code, sheet.names)[0]]
        # A label such as "NA" is one here if it was one in the study, whatever the format of this file.
        kept = {here: MISSING & set(map(fold, self._known.get(there, ()))) for here, there in names.items()}
        if self._result.region.schema.reading == 1:
            kept = {here: each | {DUMP_GAP} for here, each in kept.items()}
        missing = (*codes, *self._spelling.missing)
        spelling = replace(self._spelling, missing=missing, kept_labels=kept, forms=self._forms)
        typed = sheet.typed and settings.get("typed_file", "config" not in settings)
        return cells_of(replace(sheet, typed=typed), spelling, self._kinds(sheet), list(names))

    def _check_units(self, units: dict[Hashable, str]) -> None:
        refuse_all(
            f"Column {name!r} is in {unit!r} here, and in {self._units[name]!r} in the study or in earlier "
            "rows. Convert it."
            for name, unit in units.items()
            if self._units.setdefault(name, unit) != unit
        )

    def _is_fraction(self, name: str, source: str, sheet: Sheet) -> bool:
        """Whether the run had 12% as 0.12, as one in format 1 or 2 did if it came from a spreadsheet."""
        data = self._of_the_run.get("data")
        is_from_excel = data is not None and Path(data).suffix.lower() in excel.SUFFIXES
        if self._result.region.schema.reading > 1 or not (is_from_excel or data is None):
            return False
        if source == "format" and is_from_excel:
            return True
        is_fraction = source == "format" or (is_from_excel and sheet.delimiter is not None)
        self._notes[name] = (
            "This run was saved when 12% was read as 0.12 from a spreadsheet's number, and as 12 from text. "
            f"In column {name!r} it is taken as {0.12 if is_fraction else 12}. If the study had it the other "
            "way, write that column as plain numbers."
        )
        return is_fraction

    def _with_known_labels(self, column: pd.Series) -> pd.Series:
        known = self._known[column.name]
        found = column.dropna().unique()
        spelt = spelt_as(found, known)
        if column.name in self._complete and (new := set(spelt) - set(known)):
            unseen = self._unseen.setdefault(column.name, {})
            unseen |= dict.fromkeys(sorted(new)[: _MOST_UNSEEN - len(unseen)])
        return column.map(dict(zip(found, spelt, strict=True)))
