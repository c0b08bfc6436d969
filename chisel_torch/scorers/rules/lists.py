"""Choose and order the few terms that a box may use of a column of texts or images."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from chisel_torch.results.rule import TermSteps
from chisel_torch.results.terms import AnyOf, Reader

#: A longer list of words or concepts is no longer read at a glance.
_MOST_WANTED = 6
_MOST_BARRED = 4
#: A row may have to meet so many lists, as in "snow and night".
_MOST_LISTS = 2
#: A further word or concept must add this share of what the list gains.
_WORTH_A_TERM = 0.04
#: The share of rows at the top that is too small to aim at.
_EXTREME = 0.02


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

    def grids(self, gain: np.ndarray, weight: np.ndarray, made: Sequence[AnyOf]) -> list[TermSteps]:
        """A grid that narrows each list that is already ``made``, then new ones, and one of terms to bar."""
        made = [each for each in made if each.reader == self.reader]
        if not self.terms:
            return []
        grids = [self._narrowing(each, gain, weight) for each in made if not each.negated]
        if self.reader.exclusive:
            return grids or [self._grid(np.ones(len(self.terms), dtype=bool), gain, weight)]
        taken = np.isin(self.names, [self.reader.name(term) for each in made for term in each.terms])
        barred = [term for each in made if each.negated for term in each.terms]
        room = _MOST_BARRED - len(barred)
        harmful = self._cover(~taken, -gain, weight, room)
        for _ in range(len(grids), _MOST_LISTS):
            chosen = self._cover(~taken, gain, weight, _MOST_WANTED)
            if not chosen:
                break
            allowed = np.isin(self.names, self.names[chosen])
            grids.append(self._grid(allowed, gain, weight))
            taken |= allowed
            # What a further list adds, and what harms, is judged among the rows that this one keeps.
            weight = weight * self.met[:, chosen].any(axis=1)
            harmful += self._cover(~taken, -gain, weight, room)
        names = list(dict.fromkeys(self.names[harmful]))[:room] + list(map(self.reader.name, barred))
        if names:
            grids.append(self._grid(np.isin(self.names, names), -gain, np.ones(len(gain)), negated=True))
        return grids

    def _narrowing(self, condition: AnyOf, gain: np.ndarray, weight: np.ndarray) -> TermSteps:
        """Only the condition's own terms and stricter ones, as a region can never grow."""
        allowed = np.isin(self.names, list(map(self.reader.name, condition.terms)))
        for j in np.flatnonzero(allowed).tolist():
            allowed[j] = any(self.reader.implies(self.terms[j], term) for term in condition.terms)
        return self._grid(allowed, gain, weight)

    def _cover(self, allowed: np.ndarray, gain: np.ndarray, weight: np.ndarray, most: int) -> list[int]:
        """Greedily, the terms whose rows together gain most, over the cutoff and over the average."""
        if not weight.any():
            return []
        mean = np.average(gain, weights=weight)
        high = np.quantile(gain, 1 - _EXTREME, weights=weight, method="inverted_cdf")
        # If hardly any row beats the cutoff, the aim is the best rows.
        excess = (weight * (gain - np.clip(0.0, mean, max((high + mean) / 2, mean)))).astype(np.float32)
        met = self.met.astype(np.float32)
        chosen: list[int] = []
        total = 0.0
        while len(set(self.names[chosen])) < most:
            added = np.where(allowed, excess @ met, 0.0)
            best = int(added.argmax())
            if added[best] <= _WORTH_A_TERM * total:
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
