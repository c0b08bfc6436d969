"""A study: covariates, an outcome and, for a trial, how treatment was assigned."""

import copy
import hashlib
import os
import warnings
from collections.abc import Callable, Hashable, Sequence
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from chisel_torch.data import design
from chisel_torch.data.covariates import Schema, normalize, numbers, take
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
        #: What was dropped on the way in, in plain words.
        self.notes: list[str] = []
        self._check_covariates()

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
            covariates: by default, every column with no other role.
            missing_outcome: ``"drop"`` leaves out the rows whose outcome is missing.
        """
        frame = normalize(frame)
        if not len(frame):
            raise InputError("The table has column names but no rows. It needs a row for each subject.")
        if missing_outcome not in ("refuse", "drop"):
            raise InputError(f"missing_outcome is 'refuse' or 'drop', not {missing_outcome!r}.")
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
        if covariates is None:
            covariates = [
                name for name in frame if name not in (outcome, treatment, cluster, roles.get("propensity"))
            ]
        media = existing(frame, text_columns, "text column") + existing(frame, image_columns, "image column")
        names = list(dict.fromkeys(existing(frame, covariates, "covariate") + media))
        for role in ("outcome", "treatment"):
            if role in given and roles[role] in names:
                raise InputError(f"The {role} {roles[role]!r} is among the covariates. Leave it out of them.")

        keep, notes = np.ones(len(frame), dtype=bool), []
        if treatment is not None:
            arm = design.arms(given["treatment"].rename(f"treatment {treatment!r}"), treated, control)
            given["treatment"] = pd.Series(arm, frame.index, name=treatment)
            keep = ~np.isnan(arm)
            notes += [f"{(~keep).sum():,} rows of other arms were left out."] if not keep.all() else []
        elif treated is not None or control is not None:
            raise InputError("An arm is named, but no treatment column. Name the column that holds the arms.")
        lost = keep & given["outcome"].isna().to_numpy()
        if missing_outcome == "drop" and lost.any():
            by_arm = (
                ""
                if treatment is None
                else f" ({arm[lost].sum():.0f} treated, {(1 - arm[lost]).sum():.0f} control)"
            )
            notes.append(
                f"{lost.sum():,} rows with a missing outcome were dropped{by_arm}. The guarantee now assumes "
                "that treatment does not change which outcomes are missing."
            )
            warnings.warn(notes[-1], ChiselWarning, stacklevel=2)
            keep &= ~lost
        given = {role: values[keep] for role, values in given.items()}
        study = cls(
            frame.loc[keep, names],
            given["outcome"],
            given.get("treatment"),
            given.get("propensity", propensity),
            strata=given.get("stratum"),
            cluster=given.get("cluster"),
            text_columns=text_columns,
            image_columns=image_columns,
        )
        study.notes = notes
        return study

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

    def _check_covariates(self) -> None:
        x, kinds = self.x, self.schema.kinds
        if self.schema.content == IMAGE and isinstance(x, list) and isinstance(x[0], str | os.PathLike):
            check_images(enumerate(x), "")
        for name in (name for name, kind in kinds.items() if kind == IMAGE):
            check_images(x[name].items(), f" of column {name!r}")
        candidates: dict[Hashable, Any] = {name: x[name] for name in kinds if kinds[name] == NUMBER}
        if isinstance(x, np.ndarray | torch.Tensor) and x.ndim == 2:
            table = x if isinstance(x, np.ndarray) else x.cpu().numpy()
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


def existing(frame: Any, names: Sequence[Hashable], role: str) -> list[Hashable]:
    columns = getattr(frame, "columns", ())
    wanted: list[Hashable] = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in columns:
            close = get_close_matches(str(name), [str(column) for column in columns], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(columns, 20)}."
            raise InputError(f"The {role} {name!r} is not a column of the table. {hint}")
    return wanted
