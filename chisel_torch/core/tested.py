"""The outcome that is tested: one number a unit, whose mean over a region is its gain over the cutoff."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.blocks import Blocks
from chisel_torch.data.covariates import take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import InputError
from chisel_torch.statistics import outcomes
from chisel_torch.statistics.base import Sample
from chisel_torch.statistics.normal import skewness

_NAMED = ("model", "intercept", "ipw")
#: A baseline is fitted on at most this many cells, and applied to as many at a time.
_BASELINE_CELLS = 2_000_000
#: A large stratum is centred nearly in full, as its revealed arms tell something of its masked ones.
_MOST_SHRINKAGE = 4.0


class TestedOutcome:
    """Reads masked outcomes, for the examiner alone.

    Args:
        kind: "model", "intercept", "ipw", or a scikit-learn estimator to cross-fit.
    """

    def __init__(
        self,
        study: Study,
        mask: Mask,
        blocks: Blocks | None,
        kind: Any,
        cutoff: float,
        sign: float,
        seed: int,
    ) -> None:
        if not (kind in _NAMED if isinstance(kind, str) else hasattr(kind, "fit")):
            raise InputError(f"outcome is one of {_NAMED} or a scikit-learn estimator, not {kind!r}.")
        if not isinstance(kind, str) and not study.schema.is_table:
            raise InputError(
                "An estimator of the outcome needs a table. Encode the study, or use outcome='model'."
            )
        self._study, self._mask, self._blocks, self._seed = study, mask, blocks, seed
        self.kind, self.cutoff, self.sign = kind, cutoff, sign

    def units(self) -> np.ndarray:
        """Those whose residuals are needed: the masked ones, and the rest of any block that is centred."""
        return np.flatnonzero((self._mask.step < 0) | self._in_centred_block())

    def gain(self, offset: np.ndarray | None, plain: bool) -> np.ndarray:
        """Per unit, NaN unless it is masked.

        Args:
            offset: per row, what a model of revealed rows says to subtract from the outcome.
            plain: cross-fit no baseline in the place of such a model.
        """
        study, mask, units = self._study, self._mask, self.units()
        rows = mask.rows_of(units)
        values = study.y[rows]
        if study.treatment is None or study.propensity is None:
            means = mask.per_unit(values, units)
        else:
            arm, chance = study.treatment[rows], study.propensity[rows]
            values = self._residuals(rows, arm, chance, offset, plain)
            means = mask.per_unit(outcomes.ipw(values, arm, chance), units)
            if self._blocks is not None and self.kind != "ipw":
                means -= self._strata_part(
                    self._blocks, units, *(mask.per_unit(each, units) for each in (values, arm, chance))
                )
        gain = np.full(len(mask.step), math.nan)
        gain[units] = self.sign * (means - self.cutoff)
        return np.where(mask.step < 0, gain, math.nan)

    def _residuals(
        self, rows: np.ndarray, arm: np.ndarray, chance: np.ndarray, offset: np.ndarray | None, plain: bool
    ) -> np.ndarray:
        study, rng = self._study, stream(self._seed, "folds")
        values, fold = study.y[rows], self._folds(rng)[rows]
        if not isinstance(self.kind, str):
            x = take(study.x, rows)
            x = Tabulator.fit(x, study.schema, as_given=True).dense(x)
            arms = outcomes.cross_fitted_arms(self.kind, x, values, arm, fold, draw_seed(rng))
            return values - outcomes.offset(arms[:, 0], arms[:, 1], chance)
        if self.kind == "ipw":
            return values
        if offset is not None:
            values = values - offset[rows]
        elif self.kind == "model" and study.schema.is_table and not plain:
            values = values - self._baseline(rows, outcomes.ipw(1.0, arm, chance) ** 2, fold)
        return values - outcomes.cross_fitted_centre(values, arm, chance, fold)

    def _folds(self, rng: np.random.Generator) -> np.ndarray:
        """Per row. A cluster or a block lies in one fold."""
        mask = self._mask
        group = (
            np.arange(len(mask.step)) if mask.block is None else np.unique(mask.block, return_inverse=True)[1]
        )
        return mask.per_row(rng.permutation(group.max() + 1)[group] % outcomes.FOLDS)

    def _baseline(self, rows: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Each row's outcome as a regression on the other folds predicts it, up to a constant."""
        study = self._study
        size = max(_BASELINE_CELLS // int(np.prod(study.schema.shape)), 2000)
        some = stream(self._seed, "baseline").permutation(len(rows))[:size]
        x = take(study.x, rows[some])
        tabulator = Tabulator.fit(x, study.schema)
        slopes = outcomes.cross_fitted_slopes(tabulator(x), study.y[rows[some]], weight[some], fold[some])
        if not slopes.any():
            return np.zeros(len(rows))
        parts = [
            tabulator(take(study.x, part)) @ slopes.astype(np.float32)
            for part in np.array_split(rows, -(-len(rows) // size))
        ]
        return np.concatenate(parts)[np.arange(len(rows)), fold]

    def explained(self) -> float:
        """The share of the outcome's variance that the covariates predict. It takes no notice of the arms."""
        y = self._study.y
        baseline = self._baseline(
            np.arange(len(y)), np.ones(len(y)), self._folds(stream(self._seed, "folds"))
        )
        return float(1 - (y - baseline).var() / y.var())

    def _in_centred_block(self) -> np.ndarray:
        """A block is centred only if the rest of it has both arms, whichever row is left out."""
        blocks, mask, propensity = self._blocks, self._mask, self._study.propensity
        if blocks is None or propensity is None:
            return np.zeros(len(mask.step), dtype=bool)
        chance, sizes = mask.per_unit(propensity, np.arange(len(mask.step))), np.bincount(blocks.stratum)
        return blocks.small & (np.minimum(chance, 1 - chance) * sizes[blocks.stratum] > 2 - 1e-9)

    def _strata_part(
        self, blocks: Blocks, units: np.ndarray, values: np.ndarray, arm: np.ndarray, chance: np.ndarray
    ) -> np.ndarray:
        """What each unit's tested outcome owes to the level of its stratum."""
        part, small = np.zeros(len(units)), blocks.small[units]
        centred = ~small | self._in_centred_block()[units]
        if centred.any() and not (arm % 1).any():
            values, arm, chance, most = (
                each[centred] for each in (values, arm, chance, np.where(small, np.inf, _MOST_SHRINKAGE))
            )
            centre = outcomes.stratum_centre(values, arm, chance, blocks.stratum[units][centred], most)
            part[centred] = outcomes.ipw(centre, arm, chance)
        return part

    def sample(self, gain: np.ndarray, step: int, earlier_steps: Sequence[int] = ()) -> Sample:
        """The units that were masked after ``step`` reveals. Earlier tests of ``gain`` ran at the others."""
        study, mask = self._study, self._mask
        units = mask.masked_at(step)
        rows = mask.rows_of(units)
        arm = chance = block = None
        if study.treatment is not None and study.propensity is not None:
            arm, chance = (mask.per_unit(part[rows], units) for part in (study.treatment, study.propensity))
            if mask.cluster is not None and (arm % 1).any():
                arm = chance = None
        overlap = {}
        if mask.block is not None and len(units):
            codes, block = np.unique(mask.block[units], return_inverse=True)

            def sums(among: np.ndarray) -> np.ndarray:
                return np.bincount(mask.block[among], gain[among] - gain[among].mean())[codes]  # type: ignore[index]

            now = sums(units)
            overlap = {
                len(then): float(sums(then) @ now / (now @ now + 1e-300))
                for then in map(mask.masked_at, earlier_steps)
            }
        y = mask.per_unit(study.y[rows], units)
        return Sample(gain[units], y, arm, chance, self.cutoff, self.sign, block, overlap)

    def skew(self, rows: np.ndarray) -> float:
        """The skewness of the gains of these rows, or of their clusters."""
        study = self._study
        values = study.y[rows]
        if study.treatment is not None and study.propensity is not None:
            arm = study.treatment[rows].astype(int)
            means = np.bincount(arm, values, 2) / np.maximum(np.bincount(arm, minlength=2), 1)
            values = outcomes.ipw(values - means[arm], arm, study.propensity[rows])
        if study.cluster is not None:
            sizes = np.bincount(study.cluster[rows])
            values = np.bincount(study.cluster[rows], values)[sizes > 0] / sizes[sizes > 0]
        return skewness(self.sign * values)
