"""Find the rows that are not independent, from the data alone (docs/guarantee.md, "The unit")."""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from chisel_torch.columns.identifiers import PERSON, is_called, names_a_number
from chisel_torch.columns.values import listed
from chisel_torch.data.contents import item_groups
from chisel_torch.data.suspects import FEW_ROWS, MOST_CATEGORIES, is_identifier
from chisel_torch.data.view import CovariateView
from chisel_torch.designs.assignments.shared_arms import shared_arms
from chisel_torch.designs.design import Design
from chisel_torch.designs.sampling.blocks import is_block
from chisel_torch.errors import DesignError
from chisel_torch.statistics.groups import (
    chance_of_a_match,
    crossed,
    likeness,
    linked,
    mean_size,
    numbered,
    pairs_within,
    sample_of,
)
from chisel_torch.statistics.weighting import TINY

#: With a smaller mean size, even rows that were copies would raise an error of 0.05 only to 0.052.
_LEAST_SIZE = 1.02
#: The same for a column that nothing marks as a key, since a measurement has some ties by chance.
_LEAST_SIZE_OF_ANY_COLUMN = 1.1
#: The fewest values of a key.
_FEWEST_KEYS = 20
#: One text is a category too, if it has this many times the rows of a usual one and 1 / 48 of all.
_STOCK_PHRASE = 10
#: The share of a key's values that follow its pattern.
_NEARLY_ALL = 0.9
#: The share of sound studies in which a column may be taken for a key, because its rows look alike.
_FALSE_ALARMS = 0.005
#: The z-score that is enough where the form of a grouping is a sign already.
_ALIKE = 2.5
#: The same, where a column's name says that it is a key.
_ALIKE_IF_NAMED = 1.5
#: Covariates repeat beyond chance at so many times the rate that independent columns would give. Correlated
#: columns can pass the first, so alone only the second is enough.
_BEYOND_CHANCE = (3.0, 1000.0)
#: Two groupings cross if linking them leaves under this share of the clusters.
_CROSSING = 0.25
#: The most numeric covariates that are each looked at. A wider table is one of measurements.
_MOST_COLUMNS = 300


@dataclass(frozen=True)
class Repeats:
    """A grouping of rows that may depend on one another.

    Attributes:
        shared: what the rows of a group have in common, in words.
        is_proved: whether the arms or the outcomes show the dependence, and not only the form of the data.
    """

    codes: np.ndarray
    shared: str
    is_proved: bool


@dataclass(eq=False)
class UnitFinder:
    """Links the rows of a study by each sign of dependence in turn.

    Attributes:
        design: one with independent rows.
        order: the rows, as ``content_order`` has them.
        found: the groupings that are linked in ``codes``.
        notes: what the verdict must say of texts and images that are categories.
    """

    view: CovariateView
    design: Design
    order: np.ndarray
    found: list[Repeats] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def clusters(self, repeats_are_meant: bool) -> np.ndarray | None:
        """Each row's cluster, or None if the rows seem independent.

        Args:
            repeats_are_meant: whether identical rows are known to be separate units. Only arms then tell.
        """
        self.codes = np.arange(len(self.order))
        self._sample = sample_of(self.order)
        if repeats_are_meant:
            for repeats in self._same_arm():
                self._link(repeats)
            return self.codes if self.found else None
        for repeats in (*self._same_items(), *self._same_keys()):
            self._link(repeats)
        if not self.found:
            self._refuse_copied_table()
        for sign in (self._same_covariates, self._same_rows, self._same_arm, self._alike_outcomes):
            for repeats in sign():
                self._link(repeats)
        return self.codes if self.found else None

    def share_of_twins(self) -> float:
        """The share of rows whose whole cluster has their covariates, so that no cut can split it."""
        kinds_in_cluster = pd.Series(self._covariates).groupby(self.codes).transform("nunique")
        return float((kinds_in_cluster == 1).mean())

    def _link(self, repeats: Repeats) -> None:
        codes = linked(self.codes, repeats.codes)
        if mean_size(codes) < _LEAST_SIZE * mean_size(self.codes) or self._is_declared(repeats.codes):
            return
        if _CROSSING * mean_size(codes) <= max(mean_size(self.codes), mean_size(repeats.codes)):
            self.codes = codes
            self.found.append(repeats)
        elif repeats.is_proved:
            raise DesignError(
                f"Rows that share {self.found[0].shared} depend on one another, and so do rows that share "
                f"{repeats.shared}. The two cross, so no grouping is independent. Keep one row for each of "
                "one of them, or name the unit that was sampled with cluster= (--cluster)."
            )

    def _is_declared(self, codes: np.ndarray) -> bool:
        """Whether the groups are a trial's strata, or lie within its small blocks, which are tested whole."""
        strata = self.design.strata.codes
        if strata is None or not self.design.assignment.trial:
            return False
        blocks = numbered(np.where(is_block(strata), strata, np.nan))
        are_strata = crossed(codes, strata).max() == codes.max() == strata.max()
        return are_strata or mean_size(linked(blocks, codes)) < _LEAST_SIZE * mean_size(blocks)

    @cached_property
    def _terms(self) -> np.ndarray:
        """Each row's part in the error of the overall estimate. The effect itself is taken out."""
        y = self.design.outcome.y
        treatment = self.design.assignment.treatment
        if treatment is None:
            return y
        arm = treatment.astype(int)
        return (treatment - self._chance) * (y - (np.bincount(arm, y) / np.bincount(arm))[arm])

    @cached_property
    def _chance(self) -> np.ndarray:
        assignment = self.design.assignment
        assert assignment.treatment is not None
        if assignment.propensity is None or not np.ptp(assignment.propensity):
            return np.full(len(self.order), assignment.treatment.mean())
        return assignment.propensity

    def _repeats(self, codes: np.ndarray, shared: str) -> Repeats:
        return Repeats(codes, shared, abs(likeness(codes, self._terms)) > _ALIKE)

    def _independent_rows(self) -> np.ndarray:
        """One row of each cluster so far."""
        return self.order[~pd.Index(self.codes[self.order]).duplicated()]

    @cached_property
    def _items(self) -> dict[str, np.ndarray]:
        """The grouping by each kind of item, by name. Only a kind that repeats is read whole."""
        schema = self.view.given_schema
        kinds = schema.media or ({} if schema.is_table else {"covariates": schema.content})
        groups = {}
        for name, kind in kinds.items():
            if pairs_within(item_groups(self.view.given, name, kind, self._sample)):
                called = f"the {kind} in {name!r}" if schema.kinds else f"their {name}"
                groups[called] = item_groups(self.view.given, name, kind, np.arange(len(self.order)))
            else:
                groups[str(name)] = np.arange(len(self.order))
        return groups

    def _same_items(self) -> Iterator[Repeats]:
        for called, codes in self._items.items():
            sizes = np.bincount(codes)
            if len(sizes) <= min(MOST_CATEGORIES, len(codes) / 2):
                self.notes.append(
                    f"By {called}, the rows are of only {len(sizes)} kinds. Those count as categories, so "
                    "the claim is about new rows of these kinds, and not about others."
                )
                continue
            is_stock = sizes > max(len(codes) / MOST_CATEGORIES, _STOCK_PHRASE * np.median(sizes))
            yield self._repeats(numbered(np.where(is_stock[codes], np.nan, codes)), called)

    @cached_property
    def _covariates(self) -> np.ndarray:
        """The grouping by all covariates. The column with the most values is the last to order it."""
        columns = self.view.values(self._sample)
        if columns and not pairs_within(_by_all(columns.values(), len(self._sample))):
            return np.arange(len(self.order))
        names = sorted(columns, key=lambda name: len(pd.unique(columns[name])))
        whole = (self.view.column(name) for name in names)
        return _by_all((*self._items.values(), *whole), len(self.order))

    @cached_property
    def _columns(self) -> dict[Hashable, np.ndarray]:
        """The grouping by each column that has many values which repeat."""
        columns = self.view.every_column(self._sample)
        numeric = [name for name in self.view.kinds if not self.view.is_of_labels(name)]
        measurements = set(numeric) if len(numeric) > _MOST_COLUMNS else set()
        groups = {}
        for name in (name for name in columns if name not in measurements):
            sampled = numbered(columns[name])
            size = 1 + chance_of_a_match(sampled) * (len(self.order) - 1)
            if size < _LEAST_SIZE or sampled.max() + 1 < _FEWEST_KEYS:
                continue
            is_few = _LEAST_SIZE_OF_ANY_COLUMN <= size <= 2 * FEW_ROWS
            if is_few or name not in self.view.kinds or names_a_number(name):
                groups[name] = numbered(self.view.column(name), ordered=True)
        return groups

    def _same_keys(self) -> list[Repeats]:
        keys = {name: codes for name, codes in self._columns.items() if self._is_key(name, codes)}
        # Of two that cross, that which matters more must come first.
        names = sorted(keys, key=lambda name: -abs(likeness(keys[name], self._terms)))
        return [self._repeats(keys[name], repr(name)) for name in names]

    def _is_key(self, name: Hashable, codes: np.ndarray) -> bool:
        """Whether a column names things that each have several rows, by its form alone."""
        if is_called(name, PERSON):
            return True
        is_few = mean_size(codes) <= FEW_ROWS
        sizes = np.bincount(codes)
        is_regular = np.bincount(sizes)[2:].max(initial=0) >= _NEARLY_ALL * len(sizes)
        is_named = names_a_number(name)
        if name in self.view.kinds and not (is_named or is_identifier(self.view.series(name))):
            return False
        # Numbers may start again in each wave of a survey, so their name alone is not enough.
        if is_named:
            is_marked = likeness(codes, self._terms) > _ALIKE_IF_NAMED
        else:
            is_marked = is_identifier(self.view.series(name))
        if is_few and (is_regular or is_marked):
            return True
        are_twins = pairs_within(crossed(codes, self._covariates)) >= _NEARLY_ALL * pairs_within(codes)
        return len(sizes) > MOST_CATEGORIES and are_twins and self._excess_of_twins > _BEYOND_CHANCE[0]

    @cached_property
    def _excess_of_twins(self) -> float:
        """How many times as often two rows have the same covariates as independent columns would give."""
        columns = [*self.view.values(self._sample).values(), *self._items.values()]
        by_chance = math.prod(chance_of_a_match(_by_all([each], len(each))) for each in columns)
        return chance_of_a_match(self._covariates) / max(by_chance, TINY)

    @cached_property
    def _whole_rows(self) -> np.ndarray:
        if not pairs_within(self._covariates):
            return self._covariates
        measured = (self.design.assignment.treatment, self.design.outcome.y)
        return _by_all([self._covariates, *(each for each in measured if each is not None)], len(self.order))

    def _refuse_copied_table(self) -> None:
        """By chance, the count of each distinct row would be odd about as often as even."""
        sizes = np.bincount(self._whole_rows)
        copies = int(np.gcd.reduce(sizes))
        # A few conditions that were each run equally often, with an outcome that they fix, are no join.
        if copies > 1 and len(sizes) > (_FEWEST_KEYS if np.ptp(sizes) else MOST_CATEGORIES):
            raise DesignError(
                f"Every row is in the table {copies} times, or a multiple of that, as after a join: "
                f"{sizes.sum():,} rows hold {len(sizes):,} distinct ones. Repeats are no new evidence, so "
                "drop them (drop_duplicates). If each is a different subject, say so with cluster=False "
                "(--no-cluster)."
            )

    def _same_covariates(self) -> Iterator[Repeats]:
        codes = self._covariates
        if self._items or mean_size(codes) < _LEAST_SIZE or codes.max() < MOST_CATEGORIES:
            return
        repeats = self._repeats(codes, "all their covariates")
        some, far = (self._excess_of_twins > each for each in _BEYOND_CHANCE)
        are_most_rows = (np.bincount(codes)[codes] > 1).mean() >= _NEARLY_ALL
        if (far and are_most_rows) or (
            repeats.is_proved and (far or (some and mean_size(codes) <= FEW_ROWS))
        ):
            yield repeats

    def _same_rows(self) -> Iterator[Repeats]:
        """Where covariates repeat by chance, a rare outcome that comes with the same ones again does not."""
        if mean_size(self._whole_rows) < _LEAST_SIZE or self.notes:
            return
        outcome = numbered(self.design.outcome.y)
        is_rare = np.bincount(outcome)[outcome] <= FEW_ROWS
        codes = numbered(np.where(is_rare, self._whole_rows, np.nan))
        ties = pairs_within(outcome[is_rare]) if is_rare.any() else 0.0
        if pairs_within(codes) > max(ties * (1 + chance_of_a_match(self._covariates)) / 2, _FEWEST_KEYS):
            yield Repeats(codes, "all their values", is_proved=True)

    def _same_arm(self) -> Iterator[Repeats]:
        assignment = self.design.assignment
        if assignment.treatment is None:
            return
        # Without randomization, a covariate may well decide the arm.
        view = self.view.only_unused() if assignment.is_observational else self.view
        if shared := shared_arms(view, assignment.treatment, self._chance, self._independent_rows()):
            yield Repeats(shared.codes, shared.described, is_proved=True)

    def _alike_outcomes(self) -> Iterator[Repeats]:
        """The column whose rows are most alike. A covariate's values must each have only a few rows."""
        may_be_covariate = not self.design.assignment.is_observational
        rows = self._independent_rows()
        z_scores = {
            name: abs(likeness(codes[rows], self._terms[rows]))
            for name, codes in self._columns.items()
            if codes.max() >= MOST_CATEGORIES
            and (name not in self.view.kinds or (may_be_covariate and mean_size(codes) <= FEW_ROWS))
        }
        if z_scores:
            name = max(z_scores, key=z_scores.__getitem__)
            if z_scores[name] > -ndtri(_FALSE_ALARMS / 2 / len(z_scores)):
                yield Repeats(self._columns[name], listed([name]), is_proved=True)


def _by_all(columns: Iterable[np.ndarray], n: int) -> np.ndarray:
    """The grouping by all of ``columns``, in which a missing value matches another."""
    codes = np.zeros(n, dtype=int)
    for values in columns:
        codes = crossed(codes, pd.factorize(values, sort=True, use_na_sentinel=False)[0], ordered=True)
        if codes.max() + 1 == n:
            break
    return codes
