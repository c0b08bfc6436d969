"""A trial of several treated arms, of which each row is to get its best."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from chisel_torch.designs.assignments.arms import Arms
from chisel_torch.designs.assignments.balance import Balance
from chisel_torch.designs.assignments.base import Contrast
from chisel_torch.designs.assignments.randomized import Randomized
from chisel_torch.designs.context import Arguments, Context


@dataclass(frozen=True)
class Choice:
    """The arms that are chosen among.

    Attributes:
        labels: as the data have them, the control's first.
        code: each row's place among those.
        chances: each row's chance of each arm, (rows, arms).
    """

    labels: tuple[Any, ...]
    code: np.ndarray
    chances: np.ndarray


@dataclass(frozen=True, eq=False)
class Policy(Randomized):
    """A rule gives each row one treated arm, and that policy is compared with control."""

    choice: Choice

    allows = frozenset()
    name = "choice of arm"

    @classmethod
    def read(cls, given: Arguments) -> Self | None:
        wanted = given.options["choose_arm"]
        return super().read(given) if isinstance(wanted, bool | np.bool_) and wanted else None

    @classmethod
    def of(cls, arms: Arms, chances: np.ndarray) -> Self:
        pooled = Randomized.of(arms, chances)
        return cls(pooled.treatment, pooled.propensity, Choice(arms.labels, arms.code, chances))

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.choice.labels

    def contrast(self, rows: np.ndarray, chosen: np.ndarray | None) -> Contrast:
        """A row that had neither its chosen arm nor control counts for nothing.

        The others stand in for it, by one over their chance of being in one of the two.
        """
        if chosen is None:
            return super().contrast(rows, None)
        code = self.choice.code[rows]
        own = self.choice.chances[rows, chosen]
        either = own + self.choice.chances[rows, 0]
        weight = ((code == chosen) | (code == 0)) / either
        return Contrast(1.0 * (code == chosen), own / either, weight, weighted=True)

    def arms_and_chances(self) -> tuple[np.ndarray, np.ndarray]:
        return self.choice.code, self.choice.chances

    def arms_in_turn(self, n: int) -> np.ndarray:
        return 1 + np.arange(n) % (len(self.labels) - 1)

    def tested_share(self) -> float:
        either = self.choice.chances[:, :1] + self.choice.chances[:, 1:]
        return float(1 / (1 / either).mean(axis=0).max())

    def balances(self, sampled_rows: np.ndarray) -> dict[str, Balance]:
        return {
            f"Take the arm {name!r} as the treatment. ": Balance.of(
                1.0 * (self.choice.code == k), self.choice.chances[:, k], sampled_rows
            )
            for k, name in enumerate(self.labels)
        }

    def revealed(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {"arm": self.choice.code[rows]}

    def facts(self, context: Context) -> dict[str, Any]:
        return {"control": self.labels[0], "arms": list(self.labels[1:])}

    def overview(self) -> dict[str, str]:
        choice = self.choice
        control, *others = (
            f"{name!r} ({(choice.code == k).sum():,} rows, chance {choice.chances[:, k].mean():.3g})"
            for k, name in enumerate(self.labels)
        )
        return {"Arms": f"the best of {', '.join(others)}, against {control}"}

    def digest(self) -> dict[str, Any]:
        return super().digest() | {"choice": vars(self.choice)}
