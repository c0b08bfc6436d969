"""A table with what is known of its columns. Every row comes in through here, from a file or a frame."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from chisel_torch.columns import attached, labels, records
from chisel_torch.columns.cells import UNDECIDED, Cells
from chisel_torch.columns.frames import holds_vectors, kind_of, with_vectors_spread
from chisel_torch.columns.identifiers import is_personal
from chisel_torch.columns.reading import Reading
from chisel_torch.columns.spec import ColumnSpec, codes_as_text
from chisel_torch.columns.values import CATEGORY, DATE, IMAGE, NUMBER, TEXT, listed, spelt_as
from chisel_torch.errors import InputError, refuse_all, warn


@dataclass(frozen=True)
class Source:
    """What a file and its user say of its cells, before any is read.

    Attributes:
        typed: whether the format has missing values of its own, so that no label stands for one.
        loose: whether labels that differ only in case or spaces are one, as where people type them.
        missing: the codes that mean missing, by column, and under None for every column.
        value_labels: a typed file's label for each code, by column.
        usual_mark: the decimal mark that its delimiter suggests.
        folder: where the paths of images start.
        repeated: the names that several of its columns have, and that so cannot be read.
        passed_over: the names of its columns that are not in the table, as they have no role.
        shown: for a file that is read in parts, what all of them show of each column.
    """

    typed: bool = True
    loose: bool = True
    missing: Mapping[Hashable, Sequence[Any]] = field(default_factory=dict)
    value_labels: Mapping[Hashable, Mapping[Any, str]] = field(default_factory=dict)
    decimal: str | None = None
    dayfirst: bool | None = None
    usual_mark: str | None = "."
    folder: Path | None = None
    repeated: Sequence[Hashable] = ()
    passed_over: Sequence[Hashable] = ()
    shown: Mapping[Hashable, ColumnSpec] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """A frame of values; or with a ``source``, of a file's cells that are still to be read.

    Attributes:
        specs: the records of the columns that were read from a file.
        respelt: the cells whose labels were given another spelling, for a run that tells such labels apart.
        notes: what was guessed on the way.
    """

    frame: pd.DataFrame
    source: Source | None = None
    specs: Mapping[Hashable, ColumnSpec] = field(default_factory=dict)
    respelt: Mapping[Hashable, pd.Series] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, x: "pd.DataFrame | Table") -> "Table":
        """A frame, with any records that ``read_table`` left on it."""
        if isinstance(x, Table):
            return x
        frame = x.copy(deep=False)
        frame.attrs = {}  # Pandas would copy them at every step.
        return cls(frame, None, *attached.recall(x), tuple(x.attrs.get("notes", ())))

    def to_frame(self) -> pd.DataFrame:
        """The frame, from which ``of`` gives this table again."""
        frame = self.frame.copy(deep=False)
        frame.attrs = {"notes": list(self.notes)} | attached.remembered(self.frame, self.specs, self.respelt)
        return frame

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, which: Any) -> "Table":
        """The rows that a mask or a list of the index's labels picks."""
        return replace(self, frame=self.frame.loc[which])

    def only(self, names: Iterable[Hashable]) -> "Table":
        """These columns alone."""
        return replace(self, frame=self.frame[list(dict.fromkeys(names))])

    def absent(self, names: Iterable[Hashable]) -> list[Hashable]:
        """Those of ``names`` that no column has, in any case or spacing."""
        names = list(names)
        spelt = spelt_as(names, self.frame.columns)
        return [name for name, here in zip(names, spelt, strict=True) if here not in self.frame]

    def read(self, names: Iterable[Hashable], kinds: Mapping[Hashable, str], strays: str = "warn") -> "Table":
        """The table with these columns read. The others keep their cells.

        Args:
            kinds: what some of them must hold.
            strays: whether to "warn" of text among numbers, to "refuse" it, or to "ignore" it.
        """
        if self.source is None:
            return self
        known = {name: self._known(name, kinds.get(name, UNDECIDED)) for name in names}
        readings, faults = self._readings(known)
        read, more = self._parsed(readings, {})
        complaints = [each.strays for each in readings.values() if each.strays and strays != "ignore"]
        if strays == "refuse":
            faults += [f"{each} If they are categories, say so with --categorical." for each in complaints]
        refuse_all(faults + more)
        notes = [note for each in readings.values() for note in each.cells.notes]
        for note in complaints + notes:
            warn(note)
        columns = {
            name: read[name][0]
            if name in read
            else column
            if name in known
            else column.mask(column.isin([""]))
            for name, column in self.frame.items()
        }
        specs = {name: spec for name, (_, spec) in read.items()}
        respelt = {name: each.respelt for name, each in readings.items() if each.respelt is not None}
        frame = pd.DataFrame(columns, self.frame.index, copy=False)
        return Table(frame, None, specs, respelt, (*self.notes, *notes))

    def as_recorded(self, specs: Mapping[Hashable, ColumnSpec]) -> pd.DataFrame:
        """The columns of a study's records, each as the study would have had it."""
        table = self._with_the_names_of(specs)
        frame = table.frame.reindex(columns=list(specs))
        dtypes = dict(frame.dtypes.items())
        text = {
            name: table._known(name, spec.kind, spec)
            for name, spec in specs.items()
            if spec.kind != CATEGORY and table._is_text(name, dtypes[name], spec)
        }
        readings, faults = table._readings(text)
        read, more = table._parsed(readings, specs)
        refuse_all(faults + more)
        for name, spec in specs.items():
            own = table.specs.get(name)
            if name in read:
                values, own = read[name]
                frame[name] = values
                table._tell(readings[name].cells.notes)
            elif dtypes[name].kind in "biuf" and spec.is_plain and not (own and (own.percent or own.unit)):
                continue
            if spec.kind == CATEGORY:
                frame[name] = table._labels(name, spec)
            elif spec.kind == DATE:
                frame[name] = records.dates_as_recorded(frame[name], spec)
            elif spec.kind == NUMBER:
                frame[name] = records.numbers_as_recorded(frame[name], spec, own or ColumnSpec(NUMBER))
        return frame

    def shows(
        self, specs: Mapping[Hashable, ColumnSpec], earlier: Mapping[Hashable, ColumnSpec]
    ) -> dict[Hashable, ColumnSpec]:
        """The decimal mark and the order of dates that this part of a file and the ``earlier`` parts show."""
        table = self._with_the_names_of({name: specs[name] for name in specs.keys() - self.absent(specs)})
        known = {
            name: table._known(name, spec.kind, spec)
            for name, spec in specs.items()
            if spec.kind in (NUMBER, DATE) and name in table.frame
        }
        shown = dict(earlier)
        for name, reading in table._readings(known)[0].items():
            both = [reading.spec, shown.get(name, reading.spec)]
            marks = {each.decimal for each in both} - {None}
            orders = {each.dayfirst for each in both} - {None}
            if len(marks) > 1 or len(orders) > 1:
                raise InputError(
                    f"Column {name!r} changes its decimal mark, or the order of day and month, by row "
                    f"{self.frame.index[-1]:,}. Write it in one way."
                )
            shown[name] = replace(reading.spec, decimal=_only(marks), dayfirst=_only(orders))
        return shown

    def _with_the_names_of(self, specs: Mapping[Hashable, ColumnSpec]) -> "Table":
        """The table, with columns of vectors spread and with each name as the study spelt it."""
        if specs.keys() <= set(self.frame.columns):
            return self
        whole = {str(name).rpartition("::")[0] for name in specs}
        frame = with_vectors_spread(self.frame, {name for name in self.frame if str(name) not in whole})
        if absent := replace(self, frame=frame).absent(specs):
            raise InputError(
                f"The rows lack the covariate {listed(absent, 50)}. Add it, under the same name."
            )
        names = dict(zip(spelt_as(specs, frame.columns), specs, strict=True))

        def renamed(by_column: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
            return {names.get(name, name): each for name, each in by_column.items()}

        source = self.source and replace(
            self.source, missing=renamed(self.source.missing), value_labels=renamed(self.source.value_labels)
        )
        return Table(frame.rename(columns=names), source, renamed(self.specs), renamed(self.respelt))

    def _is_text(self, name: Hashable, dtype: Any, spec: ColumnSpec) -> bool:
        """Whether a column's cells are yet to be read as the kind of this record."""
        if self.source is not None:
            return True
        if spec.kind in (TEXT, IMAGE) or (spec.kind == NUMBER and dtype.kind in "biuf"):
            return False
        return kind_of(self.frame[name]) != spec.kind

    def _known(self, name: Hashable, kind: str, of_the_study: ColumnSpec | None = None) -> ColumnSpec:
        """What is known of a column before its cells are looked at."""
        source = self.source or Source()
        known = of_the_study or ColumnSpec(kind, loose=source.loose)
        codes = [*source.missing.get(None, ()), *source.missing.get(name, ()), *known.missing]
        return ColumnSpec(kind, codes_as_text(codes), source.typed and known.typed, loose=known.loose)

    def _cells(self, name: Hashable, known: ColumnSpec) -> Cells:
        source = self.source or Source()
        if name in source.repeated:
            raise InputError(f"The column {name!r} appears twice. Rename one.")
        return Cells(self.frame[name], known, source.value_labels.get(name, {}))

    def _readings(self, known: Mapping[Hashable, ColumnSpec]) -> tuple[dict[Hashable, Reading], list[str]]:
        """Each of these columns with what its own cells show, but for vectors; and the faults of the rest."""
        readings = {}
        faults = []
        for name, spec in known.items():
            if spec.kind not in (NUMBER, DATE) and holds_vectors(self.frame[name]):
                continue
            try:
                readings[name] = Reading(self._cells(name, spec))
            except InputError as error:
                faults.append(str(error))
        return readings, faults

    def _parsed(
        self, readings: Mapping[Hashable, Reading], of_the_study: Mapping[Hashable, ColumnSpec]
    ) -> tuple[dict[Hashable, tuple[pd.Series, ColumnSpec]], list[str]]:
        """Each column's values and record, and the faults of those that cannot be read."""
        source = self.source or Source()
        # One file has one way to write numbers and dates, so any column can settle it for the others.
        shown = [*(each.spec for each in readings.values()), *source.shown.values()]
        mark = source.decimal or _only({each.decimal for each in shown} - {None})
        order = _first(source.dayfirst, _only({each.dayfirst for each in shown} - {None}))
        read = {}
        faults = []
        for name, reading in readings.items():
            own = reading.spec
            if source.decimal and own.decimal not in (None, source.decimal):
                faults.append(f"Column {name!r} does not use the decimal mark {mark!r}. Check --decimal.")
                continue
            elsewhere = source.shown.get(name, own)
            before = of_the_study.get(name, own)
            settled = own
            if own.kind == NUMBER:
                settled = replace(own, decimal=_first(own.decimal, elsewhere.decimal, mark))
            elif own.kind == DATE:
                settled = replace(
                    own, dayfirst=_first(own.dayfirst, elsewhere.dayfirst, order, before.dayfirst)
                )
            try:
                read[name] = reading.parse(settled, source.usual_mark, before.decimal)
            except InputError as error:
                if reading.cells.known.kind != UNDECIDED or not is_personal(reading.cells.column):
                    faults.append(str(error))
                else:  # A personal column will be left out, so its form is no matter.
                    read[name] = reading.parse(replace(reading.cells.known, kind=CATEGORY))
            if own.kind == IMAGE and source.folder is not None:
                read[name] = _within(source.folder, read[name][0]), own
        return read, faults

    def _labels(self, name: Hashable, spec: ColumnSpec) -> pd.Series:
        is_from_a_file = self.source is not None or name in self.specs
        if spec.loose is None and not is_from_a_file:
            return self.frame[name]
        if spec.loose is False and name in self.respelt:
            as_written = self.respelt[name].reindex(self.frame.index).fillna(self.frame[name].astype(object))
            return Table(as_written.to_frame(name))._labels(name, spec)
        cells = self._cells(name, self._known(name, CATEGORY, spec))
        read = labels.as_recorded(cells, replace(spec, loose=spec.loose is not False), self.specs.get(name))
        self._tell(cells.notes)
        return read

    def _tell(self, notes: Sequence[str]) -> None:
        """Warn of what was guessed, if these are a file's cells. A frame is as its user made it."""
        for note in notes if self.source else ():
            warn(note)


def _only(values: set[Any]) -> Any:
    return next(iter(values)) if len(values) == 1 else None


def _first(*values: Any) -> Any:
    return next((each for each in values if each is not None), None)


def _within(folder: Path, paths: pd.Series) -> pd.Series:
    return paths.map(lambda path: str(folder / path.replace("\\", "/")) if path else None, na_action="ignore")
