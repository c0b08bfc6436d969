"""A model's metrics, each as a total over rows that is divided by another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chisel_torch.errors import InputError


class Judged(NamedTuple):
    """Per row, what a metric sums, and what it divides by; or None to divide by the number of rows."""

    numerator: np.ndarray
    denominator: np.ndarray | None = None


@dataclass(frozen=True)
class Metric:
    """How true and predicted values are judged.

    Attributes:
        worse: the direction in which it is worse.
        reads: what ``judge`` gets: the "classes", whether each is the "positive" one, or "texts".
        undefined_if: what leaves it with nothing to divide by.
    """

    name: str
    worse: str
    reads: str
    judge: Callable[[np.ndarray, np.ndarray], Judged]
    undefined_if: str = ""


def word_errors(references: np.ndarray, transcripts: np.ndarray) -> Judged:
    """The fewest words to substitute, delete and insert, and the words of each reference."""
    pairs = [(one.split(), other.split()) for one, other in zip(references, transcripts, strict=True)]
    return Judged(np.array([_edits(*pair) for pair in pairs]), np.array([len(one) for one, _ in pairs]))


def _edits(reference: list[str], transcript: list[str]) -> int:
    """Levenshtein's distance, one row of its table at a time."""
    words = np.array(transcript, dtype=object)
    places = np.arange(len(words) + 1)
    costs = places
    for word in reference:
        costs = np.r_[costs[0] + 1, np.minimum(costs[1:] + 1, costs[:-1] + (words != word))]
        costs = np.minimum.accumulate(costs - places) + places
    return int(costs[-1])


_METRICS = {
    "error": Metric("error rate", "above", "classes", lambda true, said: Judged(true != said)),
    "accuracy": Metric("accuracy", "below", "classes", lambda true, said: Judged(true == said)),
    "recall": Metric(
        "recall", "below", "positive", lambda true, said: Judged(true & said, true), "no label is positive"
    ),
    "precision": Metric(
        "precision",
        "below",
        "positive",
        lambda true, said: Judged(true & said, said),
        "no prediction is positive",
    ),
    "false_positive_rate": Metric(
        "false-positive rate",
        "above",
        "positive",
        lambda true, said: Judged(~true & said, ~true),
        "no label is negative",
    ),
    "f1": Metric(
        "F1 score",
        "below",
        "positive",
        lambda true, said: Judged(true & said, (1.0 * true + said) / 2),
        "no label or prediction is positive",
    ),
    "word_error_rate": Metric("word error rate", "above", "texts", word_errors, "no reference has a word"),
}
_SHORT_NAMES = {"fpr": "false_positive_rate", "wer": "word_error_rate"}


def metric_named(name: str) -> Metric:
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    if (metric := _METRICS.get(_SHORT_NAMES.get(key, key))) is None:
        raise InputError(f"There is no metric {name!r}. Choose from {', '.join(_METRICS)}.")
    return metric
