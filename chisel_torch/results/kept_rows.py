"""Whether a model keeps rows of the study, as nearest neighbours do, so that a save would hold them."""

import contextlib
import io
import pickle
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import torch
from scipy.sparse import issparse

from chisel_torch.columns.values import NUMBER, TEXT
from chisel_torch.data.batches import as_array, is_array, items_of, take
from chisel_torch.data.covariates import texts_of
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.statistics.estimators import Estimator
from chisel_torch.statistics.groups import sample_of
from chisel_torch.storage.records import record_kind

#: Where scikit-learn's neighbours, support vector machines, kernel ridge and Gaussian processes keep rows.
_KEPT_ROWS = {"_fit_X", "support_vectors_", "X_fit_", "X_train_", "components_", "X_"}
#: Only these of its transformers and classifiers keep rows under the last two names.
_BY_CLASS = {"components_": "Nystroem", "X_": "Label"}
#: A row with fewer distinct numbers, or a shorter text, could be matched by chance.
_FEWEST_NUMBERS = 2
_SHORTEST_TEXT = 20


def holds_rows(value: Any, study: Study | None) -> bool:
    """Whether ``value`` holds a study, an estimator that keeps rows, or any row of the ``study`` as it is."""
    parts = _Parts.of(value)
    if any(isinstance(part, Study) or _keeps_rows(part) for part in parts):
        return True
    # The library's own records are made to hold no row, so only a user's objects are searched.
    foreign = [part for part in parts if _is_foreign(part)]
    return study is not None and bool(foreign) and _matches(_Parts.of(foreign), study, parts)


def holds_landmarks(value: Any) -> bool:
    """Whether it has a kernel or a box of format 3 or earlier, which kept rows."""
    return any(
        record_kind(part) == "box model" or (record_kind(part) == "kernel" and part.slopes is None)
        for part in _Parts.of(value)
    )


class _Parts(cloudpickle.Pickler):
    """Lists all that a pickle of a value would hold, without copying any array."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: dict[int, Any] = {}

    @classmethod
    def of(cls, value: Any) -> list[Any]:
        pickler = cls()
        with contextlib.suppress(TypeError, RuntimeError, pickle.PicklingError):  # Nor could it be saved.
            pickler.dump(value)
        return list(pickler.found.values())

    def persistent_id(self, part: Any) -> int | None:
        self.found[id(part)] = part
        is_numbers = isinstance(part, np.ndarray) and part.dtype != object
        return 0 if is_numbers or isinstance(part, torch.Tensor | Study) else None


def _keeps_rows(part: Any) -> bool:
    if (
        isinstance(part, type)
        or not type(part).__module__.startswith("sklearn.")
        or not isinstance(part, Estimator)
    ):
        return False
    return any(
        type(part).__name__.startswith(_BY_CLASS.get(name, "")) for name in _KEPT_ROWS & set(vars(part))
    )


def _is_foreign(part: Any) -> bool:
    """Whether it is an object or a function of the user's own, or of a library that is not torch."""
    home = str(part.__module__ if callable(part) and "__module__" in dir(part) else type(part).__module__)
    return home.partition(".")[0] not in (
        "builtins",
        "chisel_torch",
        "collections",
        "copyreg",
        "numpy",
        "torch",
    )


def _matches(parts: list[Any], study: Study, of_the_model: list[Any]) -> bool:
    rows = sample_of(np.arange(len(study)))
    source = study.source
    texts = {
        text
        for name, kind in source.schema.media.items()
        if kind == TEXT
        for text in texts_of(take(source.x, rows), name)
        if len(text) >= _SHORTEST_TEXT
    }
    if any(isinstance(part, str) and part in texts for part in parts):
        return True
    held = [each for part in parts for each in _matrices(part)]
    tabulators = [part for part in of_the_model if isinstance(part, Tabulator)]
    for matrix in _rows_as_numbers(study, rows, tabulators) if held else ():
        known = _keys(matrix)
        if any(each.shape[1] == matrix.shape[1] and not known.isdisjoint(_keys(each)) for each in held):
            return True
    return False


def _matrices(part: Any) -> Iterator[np.ndarray]:
    if isinstance(part, pd.DataFrame):
        part = part.select_dtypes("number").to_numpy(float, na_value=np.nan)
    if issparse(part):
        part = part.tocsr()[: len(sample_of(np.arange(part.shape[0]))) // 10].toarray()
    if isinstance(part, np.ndarray | torch.Tensor) and part.ndim and len(part):
        values = as_array(part)
        if values.dtype.kind in "biuf":
            yield from (values.reshape(len(values), -1), values.reshape(1, -1))


def _rows_as_numbers(study: Study, rows: np.ndarray, tabulators: list[Tabulator]) -> Iterator[np.ndarray]:
    """The rows in each form that a model may have got them in: as given, as embedded, and as standardized."""
    for each in (study, study.source):
        if isinstance(each.x, pd.DataFrame):
            numeric = [name for name, kind in each.schema.kinds.items() if kind == NUMBER]
            yield each.x[numeric].take(rows).to_numpy(float, na_value=np.nan)
        elif each.schema.is_sparse:
            yield take(each.x, rows[: len(rows) // 10]).toarray()
        elif each.schema.shape and is_array(each.x[0]):
            yield np.array([as_array(item).ravel() for item in items_of(each.x, rows)])
    for tabulator in tabulators if study.schema.is_table else ():
        yield tabulator.dense(take(study.x, rows))


def _keys(matrix: np.ndarray) -> set[bytes]:
    """The rows that say something of one subject, in single precision."""
    with np.errstate(over="ignore"):
        matrix = np.nan_to_num(matrix.astype(np.float32)) + 0
    is_telling = (~np.isin(matrix, (-1, 0, 1))).sum(axis=1) >= min(_FEWEST_NUMBERS, matrix.shape[1])
    return {row.tobytes() for row in matrix[is_telling & (matrix.shape[1] > 1)]}
