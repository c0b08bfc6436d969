"""What a scorer asks of the searches that use it (docs/default.md)."""

import math
from dataclasses import dataclass

import numpy as np

#: From this share of the gain that the full-data model sees, further searches add about 0.001 in utility.
NEAR_THE_BEST = 0.97


@dataclass(frozen=True)
class Needs:
    """The defaults suit a table. A search that reveals more finds a better region, but passes less often.

    Attributes:
        first_split: the share of rows that the first search reveals at random.
        last_split: the same for the last search. Those of the others lie between, in equal ratios.
        searches: how many are worth their time.
        enough: the share of the full-data model's gain from which a region makes later searches needless.
        cuts: whether a search may cut before it tests a family. A rule must then not rest on earlier fits.
    """

    first_split: float = 0.15
    last_split: float = 0.7
    searches: int = 3
    enough: float = NEAR_THE_BEST
    cuts: bool = True

    def splits(self, count: int) -> list[float]:
        """The share of rows that each of ``count`` searches reveals at random. One alone takes the middle."""
        if count == 1:
            return [round(math.sqrt(self.first_split * self.last_split), 2)]
        return np.geomspace(self.first_split, self.last_split, count).round(2).tolist()


#: A model of texts or images goes on gaining from more rows, and learns little from those that were cut.
OF_MEDIA = Needs(first_split=0.85, last_split=0.3)
#: From so many rows, a half holds more than the last layer reads. Cuts then save little, and each refit is
#: slow.
_MANY_ROWS = 300_000


def for_size(needs: Needs, rows: int) -> Needs:
    """The same; or for very many ``rows``, two searches that learn from random rows alone."""
    return needs if rows < _MANY_ROWS else Needs(first_split=0.45, last_split=0.65, searches=2, cuts=False)
