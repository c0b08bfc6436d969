"""A study: covariates, an outcome and, for a trial, how treatment was assigned."""

import copy
import hashlib
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.data import design, suspects
from chisel_torch.data.assignment import Assignment
from chisel_torch.data.blocks import SMALL
from chisel_torch.data.covariates import Schema, as_array, normalize, numbers, take
from chisel_torch.data.digest import digest
from chisel_torch.data.images import check_images
from chisel_torch.data.paths import opened, refuse_paths
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.files.frames import with_vectors_spread
from chisel_torch.files.values import IMAGE, NUMBER, TEXT, listed

_FEWEST_ROWS = 4


class Study:
    """The data of one question.

    Args:
        x: an array, a tensor, a DataFrame, a list of texts or image files, or a map-style Dataset.
        y: the outcome, one number a row.
        treatment: 0 or 1 a row. Leave it out to ask where the mean of ``y`` is high.
        propensity: the chance of treatment by design: a number, a value a row, or ``"constant"`` for the
            observed share (within each stratum).
        strata: the block within which each row was randomized.
        cluster: each row's cluster. Whole clusters are then revealed, cut and tested.
        text_columns: the columns of a DataFrame that hold free text.
        image_columns: the columns of a DataFrame that hold paths of image files.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        treatment: Any = None,
        propensity: Any = None,
        *,
        strata: Any = None,
        cluster: Any = None,
        text_columns: Sequence[Hashable] = (),
        image_columns: Sequence[Hashable] = (),
    ) -> None:
        self._read(x, y, treatment, propensity, strata, cluster, text_columns, image_columns, None)

    def _read(
        self,
        x: Any,
        y: Any,
        treatment: Any,
        propensity: Any,
        strata: Any,
        cluster: Any,
        text_columns: Sequence[Hashable],
        image_columns: Sequence[Hashable],
        others: pd.DataFrame | None,
    ) -> None:
        """``others`` are the table's columns that have no role, which can still betray the design."""
        indexed = [item for item in (x, y, treatment) if isinstance(item, pd.Series | pd.DataFrame)]
        index = indexed[0].index if indexed else None
        x = opened(normalize(x))
        n = len(x)

        def column(values: Any, role: str) -> pd.Series:
            if isinstance(values, str) and isinstance(x, pd.DataFrame):
                values = x[existing(x, [values], role)[0]]
            return design.as_column(values, role, n, index)

        self.y = design.outcomes(column(y, "outcome"))
        self.cluster = None if cluster is None else design.groups(column(cluster, "cluster"))
        self.cluster_name = cluster if isinstance(cluster, str) else getattr(cluster, "name", None)
        self.strata = None if strata is None else design.groups(column(strata, "stratum"))
        self.n_units = n if self.cluster is None else len(np.unique(self.cluster))
        if self.n_units < _FEWEST_ROWS:
            units = "rows" if self.cluster is None else "clusters"
            raise InputError(
                f"There are too few {units}: {self.n_units}. A study needs {_FEWEST_ROWS} or more."
            )
        self.treatment: np.ndarray | None = None
        self.propensity: np.ndarray | None = None
        if treatment is not None:
            self.treatment = design.arms(column(treatment, "treatment"))
            named = isinstance(propensity, str) and propensity in getattr(x, "columns", ())
            if named or np.ndim(propensity) > 0:
                propensity = column(propensity, "propensity")
            weight = np.ones(n) if self.cluster is None else 1 / np.bincount(self.cluster)[self.cluster]
            self.propensity = design.propensities(propensity, self.treatment, self.strata, weight)
        elif propensity is not None:
            raise InputError("A propensity is given without a treatment. Give both, or neither.")

        media = dict.fromkeys(existing(x, text_columns, "text column"), TEXT)
        media |= dict.fromkeys(existing(x, image_columns, "image column"), IMAGE)
        for name in (name for name, kind in media.items() if kind == TEXT):
            refuse_paths(x[name].tolist(), f"The values of column {name!r}")
        if isinstance(x, pd.DataFrame):
            x = with_vectors_spread(x, media)
        self.schema = Schema.of(x, media)
        self.x = self.schema.conform(x) if self.schema.form == "frame" else x
        self.outcome_name = str(getattr(y, "name", None) or (y if isinstance(y, str) else "the outcome"))
        #: The study as it was given, and the function from its covariates to these, if this one is encoded.
        self.source: Study = self
        self.encoder: Callable[[Any], pd.DataFrame] | None = None
        #: What was dropped on the way in, and what looks wrong, in plain words.
        self.notes: list[str] = []
        #: Those of the notes that put the guarantee in doubt.
        self.doubts: list[str] = []
        #: Whether rows with no outcome were dropped; or which they are, if they count against the claim.
        self._dropped, self._unseen = False, np.zeros(0, dtype=int)
        self._check_covariates()
        self._check_design(None if strata is None else column(strata, "stratum"), others)

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        outcome: Hashable,
        treatment: Hashable | None = None,
        *,
        treated: Any = None,
        control: Any = None,
        propensity: Any = None,
        covariates: Sequence[Hashable] | None = None,
        strata: Hashable | None = None,
        cluster: Hashable | None = None,
        text_columns: Sequence[Hashable] = (),
        image_columns: Sequence[Hashable] = (),
        missing_outcome: str = "refuse",
    ) -> "Study":
        """A study from the columns of one table.

        Args:
            treated: the treated arm's label, or a list of labels. Not needed for 0 and 1.
            control: the control arm's label. Rows of any other arm are left out.
            covariates: by default, every column with no other role, apart from identifiers and small blocks.
            missing_outcome: ``"drop"`` leaves out the rows whose outcome is missing. For a binary outcome,
                ``"worst"`` keeps them, each with the value that counts against the claim.
        """
        frame = normalize(frame)
        if not len(frame):
            raise InputError("The table has column names but no rows. It needs a row for each subject.")
        if missing_outcome not in ("refuse", "drop", "worst"):
            raise InputError(f"missing_outcome is 'refuse', 'drop' or 'worst', not {missing_outcome!r}.")
        roles = {"outcome": outcome, "treatment": treatment, "stratum": strata, "cluster": cluster}
        if isinstance(propensity, str) and propensity != "constant":
            roles["propensity"] = propensity
        given = {
            role: frame[existing(frame, [name], role)[0]] for role, name in roles.items() if name is not None
        }
        if np.ndim(propensity) > 0:
            given["propensity"] = design.as_column(propensity, "propensity", len(frame), frame.index).rename(
                None
            )
        media = existing(frame, text_columns, "text column") + existing(frame, image_columns, "image column")
        used, notes = (outcome, treatment, cluster, roles.get("propensity")), list[str]()
        if covariates is None:
            covariates, notes = default_covariates(
                frame[[name for name in frame if name not in used]], strata, media
            )
        names = list(dict.fromkeys(existing(frame, covariates, "covariate") + media))
        for role in ("outcome", "treatment"):
            if role in given and roles[role] in names:
                raise InputError(f"The {role} {roles[role]!r} is among the covariates. Leave it out of them.")

        keep = np.ones(len(frame), dtype=bool)
        if treatment is not None:
            arm = design.arms(given["treatment"].rename(f"treatment {treatment!r}"), treated, control)
            given["treatment"] = pd.Series(arm, frame.index, name=treatment)
            keep = ~np.isnan(arm)
            notes += [f"{(~keep).sum():,} rows of other arms were left out."] if not keep.all() else []
        elif treated is not None or control is not None:
            raise InputError("An arm is named, but no treatment column. Name the column that holds the arms.")
        lost = keep & given["outcome"].isna().to_numpy()
        if missing_outcome != "refuse" and lost.any():
            count = f"{lost.sum():,} rows with a missing outcome"
            by_arm = (
                ""
                if treatment is None
                else f" ({arm[lost].sum():.0f} treated, {(1 - arm[lost]).sum():.0f} control)"
            )
            if missing_outcome == "drop":
                keep &= ~lost
                notes.append(
                    f"{count} were dropped{by_arm}. The guarantee now assumes that treatment does not change "
                    "which outcomes are missing."
                )
                warnings.warn(notes[-1], ChiselWarning, stacklevel=2)
            else:
                given["outcome"] = design.binary_with_gaps_filled(given["outcome"].where(keep))
                notes.append(f"{count}{by_arm} each count against the claim.")
        given = {role: values[keep] for role, values in given.items()}
        study = cls.__new__(cls)
        study._read(
            frame.loc[keep, names],
            given["outcome"],
            given.get("treatment"),
            given.get("propensity", propensity),
            given.get("stratum"),
            given.get("cluster"),
            text_columns,
            image_columns,
            frame.loc[keep, [name for name in frame if name not in (*used, *names)]],
        )
        study.notes[:0] = notes
        study._dropped, study._unseen = (
            missing_outcome == "drop" and bool(lost.any()),
            np.flatnonzero(lost[keep]),
        )
        return study._against(1.0)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"Study({len(self):,} rows, {'one arm' if self.treatment is None else 'a trial'})"

    def encoded(self, encoder: Callable[[Any], pd.DataFrame], x: pd.DataFrame) -> "Study":
        """This study with its covariates replaced by ``x``, which ``encoder`` made from each row alone."""
        study = copy.copy(self)
        study.x, study.encoder = x, encoder
        study.schema = Schema.of(study.x, {})
        return study

    def _against(self, sign: float) -> "Study":
        """This study with each unseen outcome set to harm a claim of "above" (+1) or "below" (-1)."""
        if not len(self._unseen):
            return self
        y, helps = self.y.copy(), 1.0 if self.treatment is None else self.treatment[self._unseen]
        y[self._unseen] = 1 - helps if sign > 0 else helps
        return self._with_rows(y, self.treatment)

    def _with_rows(self, y: np.ndarray, treatment: np.ndarray | None) -> "Study":
        """This study, and the one that it was encoded from, with other outcomes and arms."""
        study = copy.copy(self)
        vars(study).pop("fingerprint", None)
        study.y, study.treatment = y, treatment
        study.source = study if self.source is self else self.source._with_rows(y, treatment)
        return study

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the outcomes, the design and the covariates."""
        total, x = hashlib.sha256(), self.source.x
        for part in (self.y, self.treatment, self.propensity, self.strata, self.cluster):
            total.update(digest(part))
        for rows in np.array_split(np.arange(len(self)), len(self) // 1024 + 1):
            batch = take(x, rows)
            for name, kind in self.source.schema.kinds.items():
                if kind == IMAGE:
                    batch[name] = [digest(Path(path)).hex() for path in batch[name]]
            total.update(digest(batch))
        return total.hexdigest()[:32]

    def _check_design(self, strata: pd.Series | None, others: pd.DataFrame | None) -> None:
        """Look at arms and covariates, and never at how outcomes differ by arm."""
        tables = [each for each in (self.x, others) if isinstance(each, pd.DataFrame)]
        if self.treatment is not None and self.propensity is not None:
            assignment = Assignment.of(self.treatment, self.propensity, self.cluster)
            overall = list(assignment.overall())
            if strata is not None and self.strata is not None:
                assignment.check_strata(self.strata, strata)
            if overall:  # Columns are then judged against the share that there is.
                assignment = replace(
                    assignment,
                    chance=np.full(len(assignment.arm), assignment.arm.mean().clip(1e-6, 1 - 1e-6)),
                )
            self._note([*overall, *assignment.covariates(self.x, self.schema, others)], doubt=True)
        for table in tables:
            if self.cluster is None and not self.doubts:
                self._note(suspects.repeated_people(table), doubt=True)
            self._note(suspects.event_flags(self.outcome_name, self.y, table))
        named = [
            name
            for name, kind in self.schema.kinds.items()
            if kind == NUMBER and suspects.is_identifier(self.x[name])
        ]
        if named:
            self._note(
                [
                    f"The covariate {listed(named)} looks like an identifier. If rows were sorted or "
                    "numbered after treatment, it leaks their outcomes and voids the guarantee. Leave it "
                    "out (--exclude)."
                ]
            )

    def _note(self, messages: Iterable[str], doubt: bool = False) -> None:
        for message in messages:
            self.notes.append(message)
            self.doubts += [message] * doubt
            warnings.warn(message, ChiselWarning, stacklevel=5)

    def _check_covariates(self) -> None:
        x, kinds = self.x, self.schema.kinds
        if self.schema.content == IMAGE and isinstance(x, list) and isinstance(x[0], str | os.PathLike):
            check_images(enumerate(x), "")
        for name in (name for name, kind in kinds.items() if kind == IMAGE):
            check_images(x[name].items(), f" of column {name!r}")
        candidates: dict[Hashable, Any] = {name: x[name] for name in kinds if kinds[name] == NUMBER}
        if isinstance(x, np.ndarray | torch.Tensor) and x.ndim == 2:
            table = x if isinstance(x, np.ndarray) else as_array(x)
            candidates = {
                int(j): pd.Series(table[:, j]) for j in np.flatnonzero(np.isclose(table[0], self.y[0]))
            }
        for role, values in (("outcome", self.y), ("treatment", self.treatment)):
            # With few rows, or one value, a covariate can equal the outcome by chance.
            if values is not None and len(values) >= 30 and np.ptp(values) > 0:
                for name, other in candidates.items():
                    if np.allclose(numbers(other), values, rtol=1e-6, atol=0):
                        raise InputError(
                            f"The {role} is among the covariates, as column {name!r}. Leave it out."
                        )


def default_covariates(
    columns: pd.DataFrame, strata: Hashable | None, media: Sequence[Hashable]
) -> tuple[list[Hashable], list[str]]:
    """The columns that describe their rows, and a note on those that only name them."""
    named = [name for name in columns if name not in media and suspects.is_identifier(columns[name])]
    remedy = (
        "Declare free text with text_columns= (--text-column), or name a true covariate in covariates= "
        "(--covariates)."
    )
    notes = [f"Column {name!r} looks like an identifier, and is left out. {remedy}" for name in named]
    if named and len(named) == columns.shape[1]:
        raise InputError(f"No covariate is left. {notes[0]}")
    for note in notes:
        warnings.warn(note, ChiselWarning, stacklevel=3)
    # A small block is too small to learn anything of.
    if (
        strata in columns
        and columns[strata].value_counts().max() <= SMALL
        and len(named) + 1 < columns.shape[1]
    ):
        named.append(strata)
    return [name for name in columns if name not in named], notes


def existing(frame: Any, names: Sequence[Hashable], role: str) -> list[Hashable]:
    columns = getattr(frame, "columns", ())
    wanted: list[Hashable] = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in columns:
            close = get_close_matches(str(name), [str(column) for column in columns], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(columns, 20)}."
            raise InputError(f"The {role} {name!r} is not a column of the table. {hint}")
    return wanted
