"""A scenario is a way to draw data whose truth is known."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from chisel_torch.data.batches import is_array, take
from chisel_torch.data.study import Study


@dataclass(frozen=True)
class Draw:
    """Simulated rows. ``effect`` is each row's true effect or, with one arm, its true mean.

    Attributes:
        x: the covariates.
        y: the outcome.
        effect: with ``choose_arm``, that of each treated arm, (rows, arms). The arms are then 0, 1, 2, ...
        treatment: as for ``Study``.
        propensity: as for ``Study``.
        cluster: as for ``Study``.
        strata: as for ``Study``.
        weights: as for ``Study``.
        event: as for ``Study``.
        options: further arguments of ``Study`` that are not a value a row, such as ``horizon``.
    """

    x: Any
    y: np.ndarray
    effect: np.ndarray
    treatment: np.ndarray | None = None
    propensity: Any = None
    cluster: np.ndarray | None = None
    strata: np.ndarray | None = None
    weights: np.ndarray | None = None
    event: np.ndarray | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def study(self) -> Study:
        """The study of these rows."""
        columns = {name: getattr(self, name) for name in ("strata", "cluster", "weights", "event")}
        return Study(self.x, self.y, self.treatment, self.propensity, **columns, **self.options)

    def rows(self, index: np.ndarray) -> "Draw":
        """The rows at the positions ``index``."""
        parts = (getattr(self, each.name) for each in fields(self))
        return Draw(*(take(part, index) if is_array(part) and part.shape else part for part in parts))


def trial(
    rng: np.random.Generator, x: Any, effect: Any, control: np.ndarray, propensity: float = 0.5
) -> Draw:
    """Randomize rows whose outcome without treatment is ``control``.

    Args:
        rng: a NumPy generator.
        x: the covariates.
        effect: the effect of treatment: a number, or one a row.
        propensity: the chance of treatment.
    """
    treatment = (rng.random(len(control)) < propensity).astype(float)
    return Draw(
        x, control + treatment * effect, np.broadcast_to(effect, control.shape), treatment, propensity
    )


@dataclass(frozen=True)
class Scenario:
    """How to draw a study, and the fresh rows on which its region is judged.

    Args:
        draw: a function of (generator, number of rows).
        n: the rows of the study.
        cutoff: the mean or effect to beat.
        null: every region is on or below the cutoff, so no fresh rows are needed.
        pool: the size of a finite pool that ``draw`` returns in full, shuffled. The first ``n`` rows are
            then the study, and the rest judge it.
        noisy: ``effect`` is only unbiased for the truth. Utility is then not normalized, and no error rate
            is given.
        settings: arguments of ``chisel`` that are part of the scenario.
    """

    draw: Callable[[np.random.Generator, int], Draw]
    n: int
    cutoff: float = 0.0
    null: bool = False
    pool: int | None = None
    noisy: bool = False
    settings: dict[str, Any] = field(default_factory=dict)

    def sample(self, rng: np.random.Generator, n: int) -> tuple[Draw, Callable[[], Draw]]:
        """A study's ``n`` rows, drawn by ``rng``, and a function that gives the rows that judge it."""
        if self.pool is None:
            return self.draw(rng, n), lambda: self.draw(rng, max(4000, 2 * min(self.n, 25_000)))
        everything = self.draw(rng, self.pool)
        return everything.rows(np.arange(n)), lambda: everything.rows(np.arange(n, len(everything.y)))
