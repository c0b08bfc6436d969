"""The size at which the default reaches a power. Each round of trials is run where the earlier ones point."""

import math
import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import log_ndtr, ndtr, ndtri

from chisel_torch.core.question import Question as RunQuestion
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.study import Study
from chisel_torch.display import progress_bar
from chisel_torch.errors import ChiselWarning, InputError, warn
from chisel_torch.planning.planting import Pilot, Question
from chisel_torch.strategies.inheriting import Parent
from chisel_torch.strategies.run import chisel
from chisel_torch.strategies.workers import processes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Each round is run at this multiple of the size that the rounds before point to, so that a curve shows.
_ROUNDS = (1.0, 0.65, 1.3, 1.0, 1.0)
#: A first guess at how many more standard errors a search needs than a subgroup that is named in advance.
_SEARCH_ERRORS = 1.2
#: The smallest and the largest trial that is simulated. A larger one would take many minutes.
_FEWEST_ROWS = 100
_MOST_ROWS = 300_000
#: The prior of the curve: the logs of the size over its first guess, and of the slope in probits.
_SIZES = np.linspace(-3.0, 3.0, 241)
_SIZE_SPREAD = 1.0
_SLOPES = np.linspace(-0.6, 1.0, 17)
_USUAL_SLOPE = 0.25
_SLOPE_SPREAD = 0.35


@dataclass(frozen=True, repr=False)
class Plan:
    """How many rows a trial needs.

    Attributes:
        rows: the size, over both arms, at which the default certifies a subgroup with this ``power``.
        low: the lower end of a 90% interval for that size, which shows the Monte Carlo error.
        high: its upper end.
        table: for each size that was simulated, its ``rows``, its ``runs``, the ``power`` in those and that
            which is ``fitted`` to all runs, each with a standard error.
    """

    rows: int
    low: int
    high: int
    power: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"About {self.rows:,} rows give a power of {self.power:.0%} to certify a subgroup. By the Monte "
            f"Carlo error alone, it could be from {self.low:,} to {self.high:,}.\n"
            f"{self.table.round(2).to_string(index=False)}"
        )

    def plot(self) -> "Figure":
        """Power against size."""
        from chisel_torch.report.plots import plot_power

        return plot_power(self.table, self.power, self.rows)


def plan(
    pilot: Study,
    effect: float,
    share: float,
    power: float = 0.8,
    *,
    cutoff: float = 0.0,
    alpha: float = 0.05,
    direction: str = "above",
    propensity: float = 0.5,
    scale: str | None = None,
    shape: str = "free",
    runs: int = 80,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> Plan:
    """How many rows are needed to certify a subgroup, by running the default on trials like the pilot's rows.

    Args:
        pilot: earlier data. Only its untreated rows are used, and with no treatment all are.
        effect: the subgroup's lead over the cutoff, as a positive number. Everyone else is at the cutoff.
        share: the subgroup's share of the population.
        power: the chance of certifying that is wanted.
        cutoff: as for ``chisel``.
        alpha: as for ``chisel``.
        direction: as for ``chisel``.
        propensity: the share of the new trial that is treated.
        scale: as for ``Study``. By default, the pilot's.
        shape: as for ``chisel``.
        runs: how many trials to simulate in all.
        seed: the source of all randomness.
        jobs: how many trials run at once, each in a process. It does not change the result.
        progress: show a progress bar.
    """
    asked = RunQuestion.of(cutoff, alpha, direction, seed)
    _check(pilot, effect, {"share": share, "power": power, "propensity": propensity}, scale, runs)
    relative = pilot.design.estimand.is_relative if scale is None else scale == "relative"
    if relative and pilot.y.min() < 0:
        raise InputError("A relative effect needs an outcome that is never negative. Leave scale out.")
    question = Question(effect, share, cutoff, asked.sign, propensity, relative)
    rows = Pilot.of(pilot, relative)
    errors = ndtri(power) - ndtri(alpha) + _SEARCH_ERRORS
    guess = (errors * rows.spread(relative) / effect) ** 2 / (share * propensity * (1 - propensity))
    if guess > _MOST_ROWS:
        raise InputError(
            f"That would need roughly {_rounded(guess):,} rows, and no more than {_MOST_ROWS:,} are "
            "simulated. The size falls with the square of the effect, so plan for a larger one and scale it."
        )

    options = {"cutoff": cutoff, "alpha": alpha, "direction": direction, "shape": shape}
    curve = _Curve(max(guess, _FEWEST_ROWS), power)
    rounds = zip(_ROUNDS, np.array_split(np.arange(runs), len(_ROUNDS)), strict=True)
    with progress_bar(total=runs, desc="Trials", unit="trial", disable=not progress, leave=False) as bar:
        parent = Parent.here()
        for multiple, numbers in rounds:
            n = _rounded(np.clip(multiple * curve.size(0.5), _FEWEST_ROWS, _MOST_ROWS))
            calls = (
                delayed(parent.call)(int(k), _certifies, rows, n, question, options, seed, int(k))
                for k in numbers
            )
            for certified in Parallel(processes(jobs), return_as="generator")(calls):
                curve.trials.append((n, certified))
                bar.update()
    size, low, high = (_rounded(max(curve.size(level), _FEWEST_ROWS)) for level in (0.5, 0.05, 0.95))
    table = curve.table()
    if size > 1.5 * table["rows"].max():
        warn("No simulated size came near that power, so the answer is extrapolated. Raise runs= (--runs).")
    return Plan(size, low, high, power, table)


def _check(pilot: Study, effect: float, shares: dict[str, float], scale: str | None, runs: int) -> None:
    if not isinstance(pilot, Study):
        raise InputError(f"The pilot is a Study, not {type(pilot).__name__}. Build one with Study(x, y).")
    if not (isinstance(effect, Real) and 0 < effect < math.inf):
        raise InputError(
            f"The effect is the subgroup's lead over the cutoff, a number above 0, not {effect!r}."
        )
    for name, value in shares.items():
        if not (isinstance(value, Real) and 0 < value < 1):
            raise InputError(f"The {name} lies between 0 and 1, such as 0.25, and is not {value!r}.")
    if scale not in (None, "difference", "relative"):
        raise InputError(f"scale is 'difference' or 'relative', not {scale!r}.")
    if not (isinstance(runs, Integral) and runs >= len(_ROUNDS)):
        raise InputError(f"runs is a whole number of {len(_ROUNDS)} or more, not {runs!r}.")


def _certifies(
    pilot: Pilot, n: int, question: Question, options: dict[str, Any], seed: int, run: int
) -> bool:
    rng = stream(seed, "plan", run)
    study = pilot.trial(n, question, rng)
    if question.relative and not study.y[study.treatment == 0].any():
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ChiselWarning)
        return chisel(study, seed=draw_seed(rng), progress=False, **options).certified


def _rounded(rows: float) -> int:
    """To two digits, as the Monte Carlo error is larger than the third."""
    return int(float(f"{rows:.2g}"))


class _Curve:
    """A probit curve in the log of the size, with its posterior on a grid."""

    def __init__(self, guess: float, power: float) -> None:
        self.trials: list[tuple[int, bool]] = []
        self._guess = guess
        self._probit = ndtri(power)

    def _probits(self, n: float) -> np.ndarray:
        return self._probit + np.exp(_SLOPES) * (math.log(n / self._guess) - _SIZES[:, None])

    def _posterior(self) -> np.ndarray:
        log = -((_SIZES[:, None] / _SIZE_SPREAD) ** 2 + ((_SLOPES - _USUAL_SLOPE) / _SLOPE_SPREAD) ** 2) / 2
        for n, certified in self.trials:
            log += log_ndtr(self._probits(n) if certified else -self._probits(n))
        weight = np.exp(log - log.max())
        return weight / weight.sum()

    def size(self, level: float) -> float:
        """This quantile of the size that has the wanted power."""
        return self._guess * math.exp(np.interp(level, self._posterior().sum(axis=1).cumsum(), _SIZES))

    def table(self) -> pd.DataFrame:
        weight = self._posterior()
        rows = []
        for n in sorted({n for n, _ in self.trials}):
            seen = [certified for size, certified in self.trials if size == n]
            # Two more runs of each kind keep the standard error above 0 (Agresti and Coull 1998).
            padded = (sum(seen) + 2) / (len(seen) + 4)
            powers = ndtr(self._probits(n))
            fitted = float((weight * powers).sum())
            rows.append(
                {
                    "rows": n,
                    "runs": len(seen),
                    "power": float(np.mean(seen)),
                    "power_se": math.sqrt(padded * (1 - padded) / (len(seen) + 4)),
                    "fitted": fitted,
                    "fitted_se": math.sqrt((weight * (powers - fitted) ** 2).sum()),
                }
            )
        return pd.DataFrame(rows)
