"""True labels and a model's predictions, in the form that a metric reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.auditing.metrics import Judged, Metric
from chisel_torch.columns.frames import holds_vectors
from chisel_torch.columns.identifiers import shown
from chisel_torch.designs.columns import key, refuse
from chisel_torch.errors import InputError

#: Stands for a missing answer, which equals no label.
_NO_ANSWER = "\0"


@dataclass(frozen=True)
class Reading:
    """The arguments of ``audit`` that say how predictions are read."""

    metric: Metric
    positive: Any = None
    threshold: float | None = None

    def judged(self, labels: pd.Series, predictions: pd.DataFrame) -> Judged:
        """Each row's part in the metric, as floats."""
        if self.metric.reads == "texts":
            if predictions.shape[1] > 1:
                raise InputError(f"The {self.metric.name} needs one text a row as the prediction.")
            true, said = (each.fillna("").astype(str).to_numpy() for each in (labels, predictions.iloc[:, 0]))
        else:
            true = _keys(labels)
            classes = _classes(labels)
            said = self._predicted_classes(predictions, labels, classes)
        if self.metric.reads == "positive":
            positive = self._positive(labels, classes, f"The {self.metric.name} is that of one class.")
            true, said = true == positive, said == positive
        numerator, denominator = self.metric.judge(true, said)
        if denominator is not None and not denominator.any():
            raise InputError(
                f"There is no {self.metric.name}, as {self.metric.undefined_if}. Check the columns, and any "
                "positive= and threshold=, or audit the error."
            )
        return Judged(1.0 * numerator, None if denominator is None else 1.0 * denominator)

    def _positive(self, labels: pd.Series, classes: list[str], why: str) -> str:
        if self.positive is None and set(classes) in ({"0", "1"}, {"-1", "1"}, {"0"}, {"1"}):
            return "1"
        if self.positive is None or key(self.positive) not in classes:
            found = shown(labels, labels.dropna().unique(), 10)
            raise InputError(f"{why} Name it with positive= (--positive), from the labels: {found}.")
        return key(self.positive)

    def _predicted_classes(
        self, predictions: pd.DataFrame, labels: pd.Series, classes: list[str]
    ) -> np.ndarray:
        if predictions.shape[1] == 1 and holds_vectors(column := predictions.iloc[:, 0]):
            refuse(
                column, column.isna().to_numpy(), "is missing", "Give a score for each class in every row."
            )
            if column.map(len).nunique() > 1:
                raise InputError(
                    f"The {column.name} holds lists of several lengths. Give a score for each class."
                )
            predictions = pd.DataFrame(column.tolist(), column.index)
        if predictions.shape[1] > 1:
            if self.threshold is not None:
                raise InputError(
                    "A threshold is for one score a row. Give the positive class's column alone."
                )
            return np.array(_classes_of_columns(predictions, classes))[_scores(predictions).argmax(axis=1)]
        column = predictions.iloc[:, 0]
        said = _keys(column)
        answers = set(said) - {_NO_ANSWER}
        is_a_score = column.dtype.kind == "f" and (column.dropna() % 1).any() and not answers <= set(classes)
        if is_a_score or self.threshold is not None:
            return self._thresholded(_scores(predictions)[:, 0], labels, classes)
        if not answers & set(classes):
            raise InputError(
                f"No prediction ({shown(column, column.dropna().unique(), 3)}) is one of the labels "
                f"({shown(labels, labels.dropna().unique(), 3)}). Code both in the same way."
            )
        if column.dtype.kind in "iuf" and len(classes) == 2 and len(answers - set(classes)) > 1:
            raise InputError(
                "The predictions seem to be scores. Give the threshold= (--threshold) of a positive."
            )
        return said

    def _thresholded(self, scores: np.ndarray, labels: pd.Series, classes: list[str]) -> np.ndarray:
        if len(classes) > 2:
            raise InputError(
                f"One score a row cannot choose among {len(classes):,} classes. Give the predicted label, "
                "or a score for each class. For a regression, pass each row's loss to chisel as the outcome."
            )
        positive = self._positive(labels, classes, "A score is that of one class.")
        are_chances = scores.min() >= 0 and scores.max() <= 1
        if self.threshold is None and not are_chances and not scores.min() < 0 < scores.max():
            raise InputError(
                "The scores are neither chances nor logits. Give the threshold= (--threshold) of a positive."
            )
        threshold = 0.5 * are_chances if self.threshold is None else self.threshold
        return np.where(scores > threshold, positive, min(set(classes) - {positive}, default=_NO_ANSWER))


def _keys(column: pd.Series) -> np.ndarray:
    """Each value as it is compared."""
    codes, values = pd.factorize(column)
    return np.array([*map(key, values), _NO_ANSWER], dtype=object)[codes]


def _classes(labels: pd.Series) -> list[str]:
    """In sorted order, as scikit-learn has them."""
    distinct = labels.dropna().drop_duplicates().astype(object)
    is_numeric = pd.to_numeric(distinct, errors="coerce").notna().all()
    return list(dict.fromkeys(map(key, sorted(distinct, key=float if is_numeric else str))))


def _scores(predictions: pd.DataFrame) -> np.ndarray:
    scores = predictions.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    column = predictions.iloc[:, 0].rename("predicted score")
    refuse(column, np.isnan(scores).any(axis=1), "is missing or no number", "Give a score for every row.")
    return scores


def _classes_of_columns(predictions: pd.DataFrame, classes: list[str]) -> list[str]:
    """The class that each column scores: by its name, by its place from 0, or else in sorted order."""
    width = predictions.shape[1]
    for names in (list(map(key, predictions.columns)), list(map(str, range(width)))):
        if set(classes) <= set(names):
            return names
    if len(classes) != width:
        raise InputError(
            f"There are {width} scores a row, and {len(classes)} classes among the labels. Name each "
            "column of scores by its class, or number the labels from 0."
        )
    return classes
