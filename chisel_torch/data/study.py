"""A study: covariates, an outcome and, for a trial, how treatment was assigned."""

import copy
import hashlib
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.data import checks, design
from chisel_torch.data.arms import Arms, Choice, Contrast
from chisel_torch.data.covariates import Schema, normalize, take
from chisel_torch.data.digest import digest
from chisel_torch.data.follow_up import FollowUp
from chisel_torch.data.levels import read_outcome
from chisel_torch.data.paths import opened, refuse_paths
from chisel_torch.data.selection import default_covariates, existing, kept_rows, role_columns
from chisel_torch.data.where import Where, restrict
from chisel_torch.display import card
from chisel_torch.errors import ChiselWarning, InputError
from chisel_torch.files.frames import with_vectors_spread
from chisel_torch.files.values import IMAGE, TEXT, listed
from chisel_torch.files.written import Written, recall, resolve
from chisel_torch.statistics.weighting import effective_rows

_FEWEST_ROWS = 4


@dataclass(frozen=True)
class _Reading:
    """The settings that say how to read a study's columns."""

    text_columns: Sequence[Hashable]
    image_columns: Sequence[Hashable]
    horizon: float | None
    measure: str
    event_level: Any
    choose_arm: bool
    treated: Any = None
    control: Any = None

    def resolved(self, arms: Sequence[Written], events: Sequence[Written]) -> "_Reading":
        """With arms and the event named as the table has them. In a file, each goes by code or by label."""
        treated, control = resolve(self.treated, arms), resolve(self.control, arms)
        codes = {code for each in arms if each.value is not None for code in each.codes}
        if treated is None and control is None and 0 in codes and (self.choose_arm or codes == {0, 1}):
            labelled = any(isinstance(each.value, str) for each in arms)
            control = resolve(0, arms) if labelled else None
        return replace(self, treated=treated, control=control, event_level=resolve(self.event_level, events))

    def arms(self, column: pd.Series) -> Arms:
        if not isinstance(self.choose_arm, bool | np.bool_):
            raise InputError("choose_arm is True or False. The arms' chances go in propensity=.")
        return Arms.of(column, self.treated, self.control, self.choose_arm)


class Study:
    """The data of one question.

    Args:
        x: an array, a tensor, a DataFrame, a list of texts or image files, or a map-style Dataset.
        y: the outcome, one number a row. With ``event``, the follow-up time.
        treatment: 0 or 1 a row; with ``choose_arm``, 0 for control and any other label for a treated arm.
            Leave it out to ask where the mean of ``y`` is high.
        propensity: the chance of treatment by design: a number, a value a row, a mapping from arm to
            probability, or ``"constant"`` for the observed shares (within each stratum).
        strata: the block within which each row was randomized.
        cluster: each row's cluster. Whole clusters are then revealed, cut and tested.
        text_columns: the columns of a DataFrame that hold free text.
        image_columns: the columns of a DataFrame that hold paths of image files.
        weights: how much of the population each row stands for, as in a survey.
        event: 1 where the follow-up time ended in the event, and 0 where it was censored.
        event_level: the code of the event, where it is not 1 or yes.
        horizon: the time at which arms are compared. It is required with ``event``.
        measure: ``"survival"``, the chance of being free of the event at the horizon, or ``"rmst"``, the
            mean time free of it until then.
        choose_arm: give each row its best treated arm, and test that policy against control.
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
        weights: Any = None,
        event: Any = None,
        event_level: Any = None,
        horizon: float | None = None,
        measure: str = "survival",
        choose_arm: bool = False,
    ) -> None:
        optional = {
            "treatment": treatment,
            "stratum": strata,
            "cluster": cluster,
            "weight": weights,
            "event": event,
        }
        given = {"outcome": y} | {role: values for role, values in optional.items() if values is not None}
        reading = _Reading(text_columns, image_columns, horizon, measure, event_level, choose_arm)
        self._read(x, given, propensity, reading, None)

    def _read(
        self, x: Any, given: dict[str, Any], propensity: Any, reading: _Reading, others: pd.DataFrame | None
    ) -> None:
        """``others`` are the table's columns that have no role, which can still betray the design."""
        y, cluster = given["outcome"], given.get("cluster")
        indexed = [
            item for item in (x, y, given.get("treatment")) if isinstance(item, pd.Series | pd.DataFrame)
        ]
        index = indexed[0].index if indexed else None
        #: How the file has the covariates' values, so that a rule can be true of it.
        self._written = recall(x)
        x = opened(normalize(x))
        if np.ndim(propensity) > 0 or (
            isinstance(propensity, str) and propensity in getattr(x, "columns", ())
        ):
            given = given | {"propensity": propensity}

        def column(values: Any, role: str) -> pd.Series:
            if isinstance(values, str) and isinstance(x, pd.DataFrame):
                values = x[existing(x, [values], role)[0]]
            return design.as_column(values, role, len(x), index)

        columns = {role: column(values, role) for role, values in given.items()}
        self.y = design.outcomes(columns["outcome"])
        self.outcome_name = str(getattr(y, "name", None) or (y if isinstance(y, str) else "the outcome"))
        self.cluster_name = cluster if isinstance(cluster, str) else getattr(cluster, "name", None)
        self._read_design(columns, propensity, reading)
        self._read_follow_up(columns, reading)

        media = dict.fromkeys(existing(x, reading.text_columns, "text column"), TEXT)
        media |= dict.fromkeys(existing(x, reading.image_columns, "image column"), IMAGE)
        for name in (name for name, kind in media.items() if kind == TEXT):
            refuse_paths(x[name].tolist(), f"The values of column {name!r}")
        if isinstance(x, pd.DataFrame):
            x = with_vectors_spread(x, media)
        self.schema = Schema.of(x, media)
        self.x = self.schema.conform(x) if self.schema.form == "frame" else x
        #: The study as it was given, and the function from its covariates to these, if this one is encoded.
        self.source: Study = self
        self.encoder: Callable[[Any], pd.DataFrame] | None = None
        #: Whether rows with no outcome were dropped; or which they are, if they count against the claim.
        self._dropped, self._unseen = False, np.zeros(0, dtype=int)
        #: The conditions that the rows were chosen by.
        self._where: list[str] = []
        checks.check_covariates(self)
        #: Those of the notes that put the guarantee in doubt.
        self.doubts: list[str] = checks.doubts(self, columns.get("stratum"), others)
        #: What was dropped on the way in, and what looks wrong, in plain words.
        self.notes: list[str] = [*self.doubts, *checks.remarks(self, others)]
        for note in self.notes:
            warnings.warn(note, ChiselWarning, stacklevel=3)

    def _read_design(self, columns: dict[str, pd.Series], propensity: Any, reading: _Reading) -> None:
        n = len(self.y)
        self.cluster = design.groups(columns["cluster"]) if "cluster" in columns else None
        self.strata = design.groups(columns["stratum"]) if "stratum" in columns else None
        self.n_units = n if self.cluster is None else len(np.unique(self.cluster))
        if self.n_units < _FEWEST_ROWS:
            units = "rows" if self.cluster is None else "clusters"
            raise InputError(
                f"There are too few {units}: {self.n_units}. A study needs {_FEWEST_ROWS} or more."
            )
        #: With a mean of 1, or None if all rows count equally.
        self.weights = design.weights(columns["weight"]) if "weight" in columns else None
        #: Whether each row is in any treated arm, and its chance of that.
        self.treatment: np.ndarray | None = None
        self.propensity: np.ndarray | None = None
        self.choice: Choice | None = None
        if "treatment" in columns:
            arms = reading.arms(columns["treatment"])
            weight = np.ones(n) if self.cluster is None else 1 / np.bincount(self.cluster)[self.cluster]
            chances = arms.chances(columns.get("propensity", propensity), columns.get("stratum"), weight)
            self.treatment, self.propensity = 1.0 * (arms.code > 0), chances[:, 1:].sum(axis=1)
            self.choice = Choice(arms.labels, arms.code, chances) if reading.choose_arm else None
        elif propensity is not None:
            raise InputError("A propensity is given without a treatment. Give both, or neither.")
        elif reading.treated is not None or reading.control is not None or reading.choose_arm:
            raise InputError("An arm is named, but no treatment column. Name the column that holds the arms.")

    def _read_follow_up(self, columns: dict[str, pd.Series], reading: _Reading) -> None:
        self.follow_up: FollowUp | None = None
        if "event" in columns:
            time = pd.Series(self.y, columns["outcome"].index, name=columns["outcome"].name)
            settings = reading.event_level, reading.horizon, reading.measure
            self.follow_up = FollowUp.of(time, columns["event"], *settings, columns.get("treatment"))
        elif reading.horizon is not None or reading.event_level is not None or reading.measure != "survival":
            raise InputError(
                "horizon, measure and event_level are for a time to an event. Give event= (--event) too: "
                "whether each time ended in the event, or was censored."
            )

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
        weights: Hashable | None = None,
        event: Hashable | None = None,
        event_level: Any = None,
        horizon: float | None = None,
        measure: str = "survival",
        choose_arm: bool = False,
        outcome_level: Any = None,
        where: str | Sequence[str] = (),
    ) -> "Study":
        """A study from the columns of one table.

        Args:
            frame: a table of pandas, polars or Arrow.
            outcome: the column of outcomes or, with ``event``, of follow-up times.
            treatment: the column of arms. Leave it out to ask where the mean outcome is high.
            treated: the treated arm's label, or a list of labels. Not needed for 0 and 1.
            control: the control arm's label. Rows of any other arm are left out.
            propensity: as for ``Study``, or the name of a column.
            covariates: by default, every column with no other role, apart from identifiers and small blocks.
            strata: the column of blocks within which rows were randomized.
            cluster: the column of clusters.
            text_columns: the columns that hold free text.
            image_columns: the columns that hold paths of image files.
            missing_outcome: ``"drop"`` leaves out the rows whose outcome is missing. For a binary outcome,
                ``"worst"`` keeps them, each with the value that counts against the claim.
            weights: the column of survey weights.
            event: the column that says whether each time ended in the event.
            event_level: the code or label of the event, where it is not 1 or yes.
            horizon: the time at which arms are compared.
            measure: ``"survival"`` or ``"rmst"``, as for ``Study``.
            choose_arm: give each row the best of the treated arms, rather than pool them.
            outcome_level: for an outcome of labels, the one that counts as 1. Where it is the only label,
                blanks count as 0.
            where: conditions that a row must meet, such as ``"site != south"``, ``"age >= 18"`` or
                ``"arm is not missing"``. None may name the outcome.
        """
        frame = normalize(frame)
        if not isinstance(frame, pd.DataFrame):
            raise InputError("from_frame takes a table with named columns. For arrays, use Study(x, y).")
        if not len(frame):
            raise InputError("The table has column names but no rows. It needs a row for each subject.")
        written, notes = recall(frame), list(frame.attrs.get("notes", ()))
        texts = [where] if isinstance(where, str) else where
        restriction = restrict(frame, [Where.parse(text, frame, (outcome, event)) for text in texts])
        if np.ndim(propensity) > 0:
            propensity = design.as_column(propensity, "propensity", len(frame), frame.index)[restriction.rows]
        frame = frame[restriction.rows] if texts else frame.copy(deep=False)
        frame.attrs = {}

        roles = {"outcome": outcome, "treatment": treatment, "event": event}
        given = role_columns(
            frame, roles | {"stratum": strata, "cluster": cluster, "weight": weights}, propensity
        )
        media = existing(frame, text_columns, "text column") + existing(frame, image_columns, "image column")
        used = [column.name for role, column in given.items() if role != "stratum"]
        if covariates is None:
            covariates, left_out = default_covariates(
                frame[[name for name in frame if name not in used]], strata, media
            )
            notes += left_out
        names = list(dict.fromkeys(existing(frame, covariates, "covariate") + media))
        for role in (role for role in roles if role in given and roles[role] in names):
            raise InputError(f"The {role} {roles[role]!r} is among the covariates. Leave it out of them.")

        reading = _Reading(
            text_columns, image_columns, horizon, measure, event_level, choose_arm, treated, control
        )
        reading = reading.resolved(written.get(treatment, ()), written.get(event, ()))
        if isinstance(propensity, Mapping):
            propensity = {resolve(arm, written.get(treatment, ())): each for arm, each in propensity.items()}
        if event is not None and outcome_level is not None:
            raise InputError("With event=, the outcome is a time. The event's label goes in event_level=.")
        given["outcome"], level, on_levels = read_outcome(
            given["outcome"], written.get(outcome, ()), outcome_level
        )
        for note in on_levels:
            warnings.warn(note, ChiselWarning, stacklevel=2)
        arms = (
            None if treatment is None else reading.arms(given["treatment"].rename(f"treatment {treatment!r}"))
        )
        keep, lost, on_rows = kept_rows(given, arms, missing_outcome)
        if missing_outcome == "worst" and lost.any():
            given["outcome"] = design.binary_with_gaps_filled(given["outcome"].where(keep))
        given = {role: values[keep] for role, values in given.items()}
        others = frame.loc[keep, [name for name in frame if name not in (*used, *names)]]

        study = cls.__new__(cls)
        study._read(frame.loc[keep, names], given, given.pop("propensity", propensity), reading, others)
        study.outcome_name += "" if level is None else f" = {level}"
        study.notes[:0] = [*restriction.notes, *notes, *on_levels, *on_rows]
        study._written, study._where = written, restriction.conditions
        study._dropped, study._unseen = bool((lost & ~keep).any()), np.flatnonzero(lost[keep])
        return study._against(1.0)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        return f"Study({len(self):,} rows, {'one arm' if self.treatment is None else 'a trial'})"

    def _repr_html_(self) -> str:
        """The design, and no value of any row."""
        schema, follow_up, choice = self.source.schema, self.follow_up, self.choice
        facts = {"Outcome": self.outcome_name, "Arms": "one"}
        if follow_up is not None:
            facts["Outcome"] += f", a time to an event ({follow_up.measure} at {follow_up.horizon:g})"
        if choice is not None:
            facts["Arms"] = f"the best of {listed(choice.labels[1:])}, against {choice.labels[0]!r}"
        elif self.treatment is not None:
            facts["Arms"] = f"{self.treatment.sum():,.0f} treated, {(1 - self.treatment).sum():,.0f} control"
        for name, codes in (("Strata", self.strata), ("Clusters", self.cluster)):
            facts |= {} if codes is None else {name: f"{codes.max() + 1:,}"}
        if self.weights is not None:
            facts["Weights"] = f"worth {effective_rows(self.weights):,.0f} equal rows"
        for kind in dict.fromkeys(schema.kinds.values()):
            facts[f"Covariates: {kind}"] = listed(
                [name for name in schema.kinds if schema.kinds[name] == kind], 20
            )
        if not schema.kinds:
            facts["Covariates"] = schema.content + f" of shape {schema.shape}" * bool(schema.shape)
        return card(f"A study of {len(self):,} rows", facts, self.notes)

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
        for extra in (self.weights, self.follow_up, self.choice):
            if extra is not None:
                total.update(digest(getattr(extra, "__dict__", extra)))
        for rows in np.array_split(np.arange(len(self)), len(self) // 1024 + 1):
            batch = take(x, rows)
            for name, kind in self.source.schema.kinds.items():
                if kind == IMAGE:
                    batch[name] = [digest(Path(path)).hex() for path in batch[name]]
            total.update(digest(batch))
        return total.hexdigest()[:32]

    def _contrast(self, rows: np.ndarray, chosen: np.ndarray | None = None) -> Contrast:
        """These rows' treatment against control: all treated arms, or each row's ``chosen`` one."""
        parts = (self.treatment, self.propensity, self.weights)
        pooled = Contrast(*(None if part is None else part[rows] for part in parts))
        if self.choice is None or chosen is None:
            return pooled
        return self.choice.contrast(rows, chosen, pooled.weight)
