"""Choose and order the few terms that a box may use of a column of texts or images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from chisel_torch.results.rule import TermSteps
from chisel_torch.results.terms import AnyOf, Reader
from chisel_torch.scorers.tuning import BOX


@dataclass(frozen=True)
class Candidates:
    """The terms that a rule may use, and whether each revealed row meets each, (rows, terms)."""

    reader: Reader
    terms: Sequence[Any]
    met: np.ndarray

    @classmethod
    def of(cls, reader: Reader, terms: Sequence[Any], x: Any, made: Sequence[AnyOf]) -> "Candidates":
        """These ``terms``, and any others that the conditions already ``made`` have."""
        used = [term for each in made if each.reader == reader for term in each.terms]
        terms = list(dict.fromkeys([*terms, *used]))
        return cls(reader, terms, reader.met(x, terms))

    @cached_property
    def names(self) -> np.ndarray:
        """What each term is about. A concept has a term for each threshold."""
        return np.array([self.reader.name(term) for term in self.terms], dtype=object)

    @cached_property
    def _as_numbers(self) -> np.ndarray:
        return self.met.astype(np.float32)

    def grids(self, gain: np.ndarray, weight: np.ndarray, made: Sequence[AnyOf]) -> list[TermSteps]:
        """A grid that narrows each list that is already ``made``, then new ones, then those to bar."""
        made = [each for each in made if each.reader == self.reader]
        if not self.terms:
            return []
        grids = [self._narrowing(each, gain, weight) for each in made if not each.negated]
        if self.reader.exclusive:
            return grids or [self._grid(np.ones(len(self.terms), dtype=bool), gain, weight)]
        free = ~np.isin(self.names, [self.reader.name(term) for each in made for term in each.terms])
        barred = [self.reader.name(term) for each in made if each.negated for term in each.terms]
        room = BOX.most_barred - len(barred)
        # What harms is judged among the rows that a first list keeps, and among all for a rule with no list.
        among = [weight * self._meet_all([each for each in made if not each.negated])]
        for _ in range(len(grids), BOX.most_lists):
            chosen = self._cover(free, gain, weight, BOX.most_wanted)
            if not chosen or self._is_said_sooner(
                chosen, self._cover(free, -gain, weight, room), gain, weight
            ):
                break
            allowed = np.isin(self.names, self.names[chosen])
            grids.append(self._grid(allowed, gain, weight))
            free &= ~allowed
            weight = weight * self.met[:, chosen].any(axis=1)
            if not made and len(among) == 1:
                among.insert(0, weight)
        for rows in among:
            if names := [*self.names[self._cover(free, -gain, rows, room)], *barred]:
                grids.append(self._grid(np.isin(self.names, names), -gain, rows, negated=True))
        return grids

    def positions(self, steps: TermSteps) -> np.ndarray:
        """Each row's step in one of the grids, with no need to read the rows again."""
        met = self.met[:, [self.terms.index(term) for term in steps.edges]]
        return (met * np.arange(1, len(steps.edges) + 1)).max(axis=1, initial=0)

    def without_idle_terms(self, steps: TermSteps, decides: np.ndarray) -> TermSteps:
        """Without any term that moves none of the rows whose membership the list ``decides``."""

        def passing(each: TermSteps) -> np.ndarray:
            return np.array(each.values)[self.positions(each)[decides]] > 0

        members = passing(steps)
        for term in steps.above(0.0).terms[::-1]:
            place = steps.edges.index(term)
            edges = steps.edges[:place] + steps.edges[place + 1 :]
            shorter = replace(
                steps, edges=edges, values=steps.values[: place + 1] + steps.values[place + 2 :]
            )
            if shorter.above(0.0).terms and np.array_equal(passing(shorter), members):
                steps = shorter
        return steps

    def _meet_all(self, lists: Sequence[AnyOf]) -> np.ndarray:
        """Whether each row meets some term of each list."""
        meets = np.ones(len(self.met), dtype=bool)
        for each in lists:
            meets &= self.met[:, [term in each.terms for term in self.terms]].any(axis=1)
        return meets

    def _is_said_sooner(
        self, wanted: list[int], barred: list[int], gain: np.ndarray, weight: np.ndarray
    ) -> bool:
        """Whether barring fewer terms does as well as asking for any of the ``wanted`` ones."""
        excess = weight * (gain - np.average(gain, weights=weight))
        by_barring = excess @ ~self.met[:, barred].any(axis=1)
        by_asking = excess @ self.met[:, wanted].any(axis=1)
        is_shorter = len(set(self.names[barred])) < len(set(self.names[wanted]))
        return is_shorter and bool(by_barring >= (1 - BOX.worth_a_term) * by_asking)

    def _narrowing(self, condition: AnyOf, gain: np.ndarray, weight: np.ndarray) -> TermSteps:
        """Only the condition's own terms and stricter ones, as a region can never grow."""
        allowed = np.isin(self.names, list(map(self.reader.name, condition.terms)))
        for j in np.flatnonzero(allowed).tolist():
            allowed[j] = any(self.reader.implies(self.terms[j], term) for term in condition.terms)
        return self._grid(allowed, gain, weight)

    def _cover(self, allowed: np.ndarray, gain: np.ndarray, weight: np.ndarray, most: int) -> list[int]:
        """The terms whose rows together gain most over the average.

        They need not beat the cutoff, as another condition may yet drop the rows that lose. But a greedy
        search may then take one broad word for two that are exact, so others aim higher.
        """
        if not weight.any():
            return []
        mean = np.average(gain, weights=weight)
        high = np.quantile(gain, 1 - BOX.extreme, weights=weight, method="inverted_cdf")
        aims = np.linspace((mean + high) / 2, mean, BOX.aims)
        covers = [self._greedy(allowed, weight * (gain - aim), most) for aim in aims]
        return max(covers, key=lambda cover: (weight * (gain - mean)) @ self.met[:, cover].any(axis=1))

    def _greedy(self, allowed: np.ndarray, excess: np.ndarray, most: int) -> list[int]:
        """Each time, the term whose new rows have the largest sum of ``excess``."""
        excess = excess.astype(np.float32)
        chosen: list[int] = []
        total = 0.0
        while len(set(self.names[chosen])) < most:
            added = np.where(allowed, excess @ self._as_numbers, 0.0)
            best = int(added.argmax())
            if added[best] <= BOX.worth_a_term * total:
                break
            chosen.append(best)
            total += added[best]
            excess[self.met[:, best]] = 0.0
        return chosen

    def _grid(
        self, allowed: np.ndarray, gain: np.ndarray, weight: np.ndarray, negated: bool = False
    ) -> TermSteps:
        """The allowed terms, each time the one whose new rows have the highest mean gain."""
        left = np.flatnonzero(allowed).tolist()
        weight = weight.copy()
        order = []
        while left:
            mass = weight @ self.met[:, left]
            means = np.where(mass > 0, (weight * gain) @ self.met[:, left] / mass.clip(1e-300), -np.inf)
            order.append(left.pop(int(means.argmax())))
            weight[self.met[:, order[-1]]] = 0.0
        return TermSteps.of(self.reader, [self.terms[j] for j in order], negated)
