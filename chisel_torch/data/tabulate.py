"""Any table as a standardized float32 matrix, by a recipe learned from revealed rows."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch

from chisel_torch.columns.frames import labels, numbers
from chisel_torch.columns.values import CATEGORY, FEWEST_SHOWN, listed
from chisel_torch.data.batches import as_array
from chisel_torch.data.covariates import OTHER, Schema
from chisel_torch.errors import InputError

#: More indicators of one column would cost more time than they could earn.
_MOST_LEVELS = 100
#: A column that is mostly blank, with more labels than this, is one of remarks.
_FEW_LEVELS = 10
#: Remarks are seldom worth an input each, so a label of theirs needs this share of all rows.
_COMMON_REMARK = 0.01
_BLANK = (None, "")
#: Enough rows for a mean and a spread.
_SCALING_ROWS = 1000
#: Inputs are clipped at this many standard deviations, so that no outlier sways a fit.
CLIP = 5.0
#: In the place of no clip at all, this keeps absurd values finite in float32.
NO_CLIP = 1e6
#: A table is turned into numbers so many cells at a time, which bounds the memory; but never in fewer rows.
_CELLS_AT_ONCE = 2_000_000
_FEWEST_ROWS_AT_ONCE = 2000


def rows_at_once(schema: Schema) -> int:
    """How many rows of a table to turn into numbers at a time."""
    return max(_CELLS_AT_ONCE // int(np.prod(schema.shape)), _FEWEST_ROWS_AT_ONCE)


def _numeric(x: Any, columns: tuple[Hashable, ...] | None) -> np.ndarray:
    if columns is None:
        array = as_array(x) if isinstance(x, torch.Tensor) else np.asarray(x)
        return array if array.ndim == 2 else array[:, None]
    # By position, as pandas takes twice as long to select by name, and a run does this hundreds of times.
    place = {name: j for j, name in enumerate(x.columns.tolist())}
    frame = x if tuple(place) == columns else x.take([place[name] for name in columns], axis=1)
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return frame.to_numpy(dtype=float, na_value=np.nan)
    return np.column_stack([numbers(column) for _, column in frame.items()])


class Derivation(Protocol):
    """A function from covariates to a frame of their numbers, dates and categories, with columns added."""

    @property
    def kinds(self) -> dict[Hashable, str]:
        """The kind of each column that it adds."""

    def __call__(self, x: Any) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Tabulator:
    """Numeric columns, then an indicator for each column with gaps, then one for each common category.

    A missing number takes the column's centre. An unseen or rare category sets no indicator.

    Attributes:
        columns: a frame's numeric and date columns, or None for an array.
        gaps: the positions among those that had missing values.
        levels: the labels of each categorical column; None stands for missing.
        derive: what first turns the covariates into a frame with more columns, if anything.
    """

    columns: tuple[Hashable, ...] | None
    gaps: np.ndarray
    levels: dict[Hashable, tuple[str | None, ...]]
    centre: np.ndarray
    scale: np.ndarray
    derive: Derivation | None = None

    @classmethod
    def fit(
        cls, x: Any, schema: Schema, *, as_given: bool = False, derive: Derivation | None = None
    ) -> "Tabulator":
        """Columns go by name, so that their order cannot matter; or ``as_given``, for a user's own model."""
        if derive is not None:
            kinds = {name: kind for name, kind in schema.kinds.items() if name not in schema.media}
            kinds |= derive.kinds
            plain = cls.fit(derive(x), Schema.of_kinds(kinds), as_given=as_given)
            return replace(plain, derive=derive)
        require_table(schema)
        columns = None
        levels = {}
        if schema.form == "frame":
            kinds = schema.kinds if as_given else schema.by_name
            columns = tuple(name for name, kind in kinds.items() if kind != CATEGORY)
            levels = {name: _common_levels(x[name]) for name, kind in kinds.items() if kind == CATEGORY}
        values = _numeric(x, columns)
        gaps = np.flatnonzero(np.isnan(values).any(axis=0))
        blank = cls(columns, gaps, levels, np.zeros(0), np.zeros(0))
        centre, scale = _moments(values)
        rates = blank._indicators(x, values).mean(axis=0)
        return cls(
            columns, gaps, levels, np.r_[centre, rates], np.r_[scale, np.sqrt(rates * (1 - rates)).clip(0.2)]
        )

    @property
    def n_numeric(self) -> int:
        return len(self.centre) - len(self.gaps) - sum(map(len, self.levels.values()))

    @property
    def n_filled(self) -> int:
        """The outputs, without those of categorical columns whose commonest value is a blank."""
        return len(self.centre) - sum(
            len(kept) for kept in self.levels.values() if kept and kept[0] in _BLANK
        )

    @property
    def names(self) -> list[str]:
        """A name for each output column, which stays the same when the recipe is fitted again."""
        numeric = [str(name) for name in self.columns or range(self.n_numeric)]
        levels = [f"{name}={level!r}" for name, kept in self.levels.items() for level in kept]
        return numeric + [f"{numeric[j]} is missing" for j in self.gaps] + levels

    def __call__(self, x: Any, clip: float = CLIP) -> np.ndarray:
        """The matrix, (rows, names), with outliers clipped."""
        if self.derive is not None:
            x = self.derive(x)
        values = _numeric(x, self.columns)
        k = self.n_numeric
        out = np.empty((len(values), len(self.centre)), dtype=np.float32)
        with np.errstate(over="ignore"):
            np.subtract(values, self.centre[:k], out=out[:, :k], casting="unsafe")
            if k < out.shape[1]:
                out[:, k:] = self._indicators(x, values) - self.centre[k:]
            out *= (1 / self.scale).astype(np.float32)
        np.clip(out, -clip, clip, out=out)
        if np.isnan(out.sum()):
            out[np.isnan(out)] = 0
        return out

    def on_tensors(self, x: torch.Tensor) -> torch.Tensor:
        """The same of an array's rows, by operations that ``torch.export`` can trace."""
        values = x.reshape(x.shape[0], self.n_numeric).double()
        gaps = values[:, self.gaps.tolist()].isnan()
        centred = (torch.cat([values, gaps], dim=1) - values.new_tensor(self.centre)).float()
        return (centred * centred.new_tensor(1 / self.scale)).clamp(-CLIP, CLIP).nan_to_num()

    def dense(self, x: Any) -> np.ndarray:
        """The matrix in float64, with only absurd values clipped, for scikit-learn."""
        return self(x, NO_CLIP).astype(float)

    def _indicators(self, x: Any, values: np.ndarray) -> np.ndarray:
        blocks = [np.isnan(values[:, self.gaps])]
        for name, kept in self.levels.items():
            codes, found = labels(x[name])
            place = {level: i for i, level in enumerate(kept)}
            slots = np.array([place.get(level, -1) for level in (*found, None)])[codes]
            blocks.append(slots[:, None] == np.arange(len(kept)))
        return np.concatenate(blocks, axis=1)


def require_table(schema: Schema) -> None:
    """Refuse covariates that are no table, and name the scorer that takes them."""
    if schema.is_sparse:
        raise InputError("This scorer needs a dense table. For a sparse matrix, use the default scorer.")
    if schema.content == OTHER:
        rows = f"arrays of shape {schema.shape}, such as series," if schema.shape else "objects"
        raise InputError(
            f"The covariates are {rows} that are no table, text or image. Pass a backbone that reads them, "
            "as in scorer=scorers.RLearner(backbone), or flatten them to a table. Rows of differing size "
            "also need NeuralScorer(..., collate_fn=...). If they are images, name an encoder: "
            "scorers.DefaultScorer(image_encoder=...)."
        )
    if not schema.is_table:
        raise InputError(
            "This scorer needs a table, but the covariates hold text or images. Pass "
            "chisel_torch.scorers.encode(study), or a network of your own."
        )


def check_usable(x: Any, schema: Schema) -> None:
    """Refuse a table that has only categories which never repeat, as nothing can be learned from it."""
    if schema.kinds and all(
        kind == CATEGORY and x[name].dropna().is_unique for name, kind in schema.kinds.items()
    ):
        raise InputError(
            f"No value of {listed(schema.kinds)} occurs twice, so as categories they tell nothing. If that "
            "is free text, declare it with text_columns= (--text-column)."
        )


def _common_levels(column: pd.Series) -> tuple[str | None, ...]:
    codes, found = labels(column)
    counts = np.bincount(codes % (len(found) + 1), minlength=len(found) + 1)
    names = [*found, None]
    remarks = len(found) > _FEW_LEVELS and names[counts.argmax()] in _BLANK and 2 * counts.max() > len(codes)
    fewest = max(_COMMON_REMARK * len(codes) * remarks, FEWEST_SHOWN)
    common = [names[i] for i in np.argsort(-counts, kind="stable")[:_MOST_LEVELS] if counts[i] >= fewest]
    kept = tuple(dict.fromkeys(common))
    return kept[:1] if (counts > 0).sum() == 2 else kept


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and standard deviation, with the extreme hundredths pulled in.

    A column in which only a few rows have a value, or differ from the rest, is not used.
    """
    head = np.sort(values[:_SCALING_ROWS].astype(float), axis=0)
    head[np.isinf(head)] = np.nan
    if np.isnan(head).any():
        head.sort(axis=0)
    count = (~np.isnan(head)).sum(axis=0)
    every = np.arange(head.shape[1])
    trim = np.ceil(count / 100).astype(int) * (count >= 20)
    head = head.clip(head[trim, every], head[np.maximum(count - 1 - trim, 0), every])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        centre = np.nanmean(head, axis=0)
        scale = np.nanstd(head, axis=0)
        # A column that is nearly always one value has no spread left after the trim.
        differing = (np.abs(head - head[count // 2, every]) > 0).sum(axis=0)
        if (flat := (differing < FEWEST_SHOWN) | ~(scale > 1e-12 * np.abs(centre))).any():
            centre[flat], scale[flat] = _moments_of_rare(values[:, flat].astype(float))
    return np.nan_to_num(centre), np.where(scale > 1e-30, scale, np.inf)


def _moments_of_rare(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usual value, and a scale that puts the mean of the few that lie farthest from it at the clip."""
    values[np.isinf(values)] = np.nan
    centre = np.nanmedian(values, axis=0)
    distances = np.sort(np.nan_to_num(np.abs(values - centre)), axis=0)[-FEWEST_SHOWN:]
    is_used = (distances > 0).sum(axis=0) >= FEWEST_SHOWN
    return np.where(is_used, centre, 0.0), np.where(is_used, distances.mean(axis=0) / CLIP, np.inf)
