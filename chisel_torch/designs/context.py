"""What a part of a design is given: a study's arguments to read, and the rest of the study to check."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Arguments:
    """The arguments of ``Study`` or of ``from_frame``, by their names.

    Attributes:
        y: the outcome, as finite numbers. With a proxy, it is NaN where it was not measured.
        columns: the arguments that hold one value a row. The name of each says what it is, for messages.
        options: all arguments, as they were given.
        guardrails: each one's limit, and its column.
        adjusting: the covariates that only adjust.
        counted: whether each row counts, where some were found not to be of the trial.
    """

    y: np.ndarray
    columns: Mapping[str, pd.Series]
    options: Mapping[str, Any]
    guardrails: Sequence[tuple[Any, pd.Series]] = ()
    adjusting: pd.DataFrame = field(default_factory=pd.DataFrame)
    counted: np.ndarray | None = None


class Covariates(Protocol):
    """What a design may ask of a study's covariates, whatever their form."""

    @property
    def is_table(self) -> bool:
        """Whether there are only numbers, dates and categories."""

    @property
    def kinds(self) -> dict[Hashable, str]:
        """The kind of each column of numbers, dates or categories."""

    @property
    def frames(self) -> list[pd.DataFrame]:
        """The named columns: the covariates, and then the table's columns that have no role."""

    @property
    def unused(self) -> pd.DataFrame:
        """The table's columns that have no role. They can still betray the design."""

    def column(self, name: Hashable) -> np.ndarray:
        """A column of ``kinds`` or an ``unused`` one, as the rank of each row's value, or NaN for a gap."""

    def every_column(self, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
        """The ``unused`` columns and those of ``kinds``, as numbers that are equal where the values are."""

    def values(self, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
        """The columns of ``kinds`` as numbers or as codes of categories, with NaN where missing."""

    def unused_values(self, rows: np.ndarray) -> dict[Hashable, tuple[str, np.ndarray]]:
        """The kind of each ``unused`` column, and its values as in ``values``."""

    def standardized(self, rows: np.ndarray, fitted_on: np.ndarray | None = None) -> np.ndarray:
        """The columns of ``kinds`` as a matrix, scaled by the rows ``fitted_on`` or else by these."""


@dataclass(frozen=True)
class Context:
    """The rest of a study, as plain arrays, so that no part depends on which other parts there are.

    Attributes:
        sampled_rows: one row of each unit that counts for anything.
        stratum: each row's, or None if there are no strata.
        weight: what each row counts for.
        trial: whether there is a treatment.
        randomized: 1 for each treated row and 0 for each control, if the arms were drawn by chance.
        cluster: each row's, or None if rows are independent.
        given: while a new study is checked, the arguments that it was read from.
    """

    covariates: Covariates
    outcome_name: str
    sampled_rows: np.ndarray
    stratum: np.ndarray | None
    weight: np.ndarray
    trial: bool
    randomized: np.ndarray | None = None
    cluster: np.ndarray | None = None
    given: Arguments | None = None

    def declines(self, argument: str) -> bool:
        """Whether the user has said, by False, that the study has no such column."""
        return self.given is not None and self.given.options.get(argument) is False
