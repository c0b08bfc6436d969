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
