"""The outcome that is tested: one number a unit, whose mean over a region is its gain over the cutoff."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from chisel_torch.core.completion import Completion
from chisel_torch.core.mask import Mask
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.arms import Contrast
from chisel_torch.data.blocks import Blocks
from chisel_torch.data.covariates import take
from chisel_torch.data.study import Study
from chisel_torch.data.tabulate import Tabulator
from chisel_torch.errors import InputError
from chisel_torch.statistics import outcomes
from chisel_torch.statistics.base import Sample
from chisel_torch.statistics.censoring import LEAST_FOLLOWED
from chisel_torch.statistics.normal import skewness
from chisel_torch.statistics.weighting import effective_rows

_NAMED = ("model", "intercept", "ipw")
#: A baseline is fitted on at most this many cells, and applied to as many at a time.
_BASELINE_CELLS = 2_000_000
#: A large stratum is centred nearly in full, as its revealed arms tell something of its masked ones.
_MOST_SHRINKAGE = 4.0


class TestedOutcome:
    """Reads masked outcomes, for the examiner alone.

    Args:
        kind: "model", "intercept", "ipw", or a scikit-learn estimator to cross-fit.

    Attributes:
        chosen: with several treated arms, each row's. Until they are chosen, the rows take them in turn.
        counted: about the least share of rows that a test can count, as they had the chosen arm or control.
        effective: the share of those that their weights are worth.
    """

    def __init__(
        self,
        study: Study,
        completion: Completion,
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
        if hasattr(kind, "predict_proba") and not completion.binary:
            raise InputError("A classifier of the outcome needs it to be 0 or 1. Use a regressor.")
        self._study, self._mask, self._blocks, self._seed = study, mask, blocks, seed
        self.completion, self.kind, self.cutoff, self.sign = completion, kind, cutoff, sign
        self.chosen: np.ndarray | None = None
        self.counted = self.effective = 1.0
        if (choice := study.choice) is not None:
            self.chosen = 1 + np.arange(len(study)) % (len(choice.labels) - 1)
            self.counted = float(1 / (1 / (choice.chances[:, :1] + choice.chances[:, 1:])).mean(axis=0).max())
        if study.weights is not None:
            units = np.arange(study.n_units)
            self.effective = effective_rows(mask.per_unit(study.weights, units)) / len(units)

    @property
    def y(self) -> np.ndarray:
        return self.completion.of_all.outcome

    def _contrast(self, rows: np.ndarray) -> Contrast:
        return self._study._contrast(rows, None if self.chosen is None else self.chosen[rows])

    def weights(self, units: np.ndarray) -> np.ndarray | None:
        """What each of ``units`` counts for: the mean of its rows' weights."""
        weight = self._contrast(self._mask.rows_of(units)).weight
        return None if weight is None else self._mask.per_unit(weight, units)

    def _means(self, values: np.ndarray, weight: np.ndarray | None, units: np.ndarray) -> np.ndarray:
        """The weighted mean in each of ``units`` of values that are given for their rows."""
        mask = self._mask
        if weight is None or mask.cluster is None:
            return mask.per_unit(values, units)
        return mask.per_unit(weight * values, units) / mask.per_unit(weight, units).clip(1e-300)

    def offset(self, rows: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """Per row of the study, what to subtract from the outcome, given ``rows``' predicted ``arms``."""
        offset, chance = np.zeros(len(self._study)), self._contrast(rows).propensity
        assert chance is not None
        offset[rows] = outcomes.offset(arms[:, 0], arms[:, 1], chance)
        return offset

    def units(self) -> np.ndarray:
        """Those whose residuals are needed: the masked ones, and the rest of any block that is centred."""
        return np.flatnonzero((self._mask.step < 0) | self._in_centred_block())

    def gain(self, offset: np.ndarray | None, plain: bool) -> np.ndarray:
        """Per unit, NaN unless it is masked.

        Args:
            offset: per row, what a model of revealed rows says to subtract from the outcome.
            plain: cross-fit no baseline in the place of such a model.
        """
        mask, units = self._mask, self.units()
        rows = mask.rows_of(units)
        values, (arm, chance, weight) = self.y[rows], self._contrast(rows)
        if arm is not None and chance is not None:
            values = self._residuals(rows, arm, chance, weight, offset, plain)
            if self._blocks is not None and self.kind != "ipw":
                values = values - self._strata_part(self._blocks, units, values, chance)
            values = outcomes.ipw(values, arm, chance)
        gain = np.full(len(mask.step), math.nan)
        gain[units] = self.sign * (self._means(values, weight, units) - self.cutoff)
        return np.where(mask.step < 0, gain, math.nan)

    def _residuals(
        self,
        rows: np.ndarray,
        arm: np.ndarray,
        chance: np.ndarray,
        weights: np.ndarray | None,
        offset: np.ndarray | None,
        plain: bool,
    ) -> np.ndarray:
        study, rng = self._study, stream(self._seed, "folds")
        values, fold = self.y[rows], self._folds(rng)[rows]
        weight = np.ones(len(rows)) if weights is None else weights
        if not isinstance(self.kind, str):
            x = take(study.x, rows)
            x = Tabulator.fit(x, study.schema, as_given=True).dense(x)
            counted = np.where(weight > 0, arm, math.nan)
            arms = outcomes.cross_fitted_arms(self.kind, x, values, counted, fold, draw_seed(rng))
            return values - outcomes.offset(arms[:, 0], arms[:, 1], chance)
        if self.kind == "ipw":
            return values
        if offset is not None:
            values = values - offset[rows]
        elif (
            self.kind == "model" and study.schema.is_table and not plain and self.completion.known is not None
        ):
            # A censored outcome gets no baseline, so that its estimate for everyone is Kaplan and Meier's.
            values = values - self._baseline(rows, outcomes.ipw(weight, arm, chance) ** 2, fold)
        return values - outcomes.cross_fitted_centre(values, arm, chance, fold, weight)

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
        slopes = outcomes.cross_fitted_slopes(tabulator(x), self.y[rows[some]], weight[some], fold[some])
        if not slopes.any():
            return np.zeros(len(rows))
        parts = [
            tabulator(take(study.x, part)) @ slopes.astype(np.float32)
            for part in np.array_split(rows, -(-len(rows) // size))
        ]
        return np.concatenate(parts)[np.arange(len(rows)), fold]

    def explained(self) -> float:
        """The share of the outcome's variance that the covariates predict. It takes no notice of the arms."""
        y = self.y
        baseline = self._baseline(
            np.arange(len(y)), np.ones(len(y)), self._folds(stream(self._seed, "folds"))
        )
        return float(1 - (y - baseline).var() / y.var())

    def _in_centred_block(self) -> np.ndarray:
        """A block is centred only if the rest of it has both arms, whichever row is left out."""
        blocks, mask, study = self._blocks, self._mask, self._study
        if blocks is None or study.propensity is None:
            return np.zeros(len(mask.step), dtype=bool)
        chances = (
            np.c_[1 - study.propensity, study.propensity] if study.choice is None else study.choice.chances
        )
        rarest, sizes = (
            mask.per_unit(chances.min(axis=1), np.arange(len(mask.step))),
            np.bincount(blocks.stratum),
        )
        return blocks.small & (rarest * sizes[blocks.stratum] > 2 - 1e-9)

    def _strata_part(
        self, blocks: Blocks, units: np.ndarray, values: np.ndarray, chance: np.ndarray
    ) -> np.ndarray:
        """What the outcome of each row of ``units`` owes to the level of its stratum."""
        study, mask, small = self._study, self._mask, blocks.small[units]
        assert study.treatment is not None
        rows, centred = mask.rows_of(units), ~small | self._in_centred_block()[units]
        code = (study.treatment if study.choice is None else study.choice.code)[rows]
        arm, owner = (
            mask.per_unit(code, units),
            units.searchsorted(mask.per_row(np.arange(len(mask.step)))[rows]),
        )
        levels = np.zeros((len(units), 2 if study.choice is None else len(study.choice.labels)))
        if centred.any() and (arm[owner] == code).all():
            levels[centred] = outcomes.stratum_levels(
                mask.per_unit(values, units)[centred],
                arm[centred].astype(int),
                levels.shape[1],
                blocks.stratum[units][centred],
                np.where(small, np.inf, _MOST_SHRINKAGE)[centred],
            )
        treated = levels[owner, 1 if self.chosen is None else self.chosen[rows]]
        return outcomes.offset(levels[owner, 0], treated, chance)

    def _counted_at(self, step: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The units that were masked after ``step`` reveals and count for anything, and their weights."""
        units = self._mask.masked_at(step)
        weight = self.weights(units)
        return (units, None) if weight is None else (units[weight > 0], weight[weight > 0])

    def sample(self, gain: np.ndarray, step: int, earlier_steps: Sequence[int] = ()) -> Sample:
        """The units that were masked after ``step`` reveals. Earlier tests of ``gain`` ran at the others."""
        mask, (units, weight) = self._mask, self._counted_at(step)
        rows, block, overlap = mask.rows_of(units), None, {}
        arm, chance, of_rows = self._contrast(rows)
        if arm is not None and chance is not None:
            arm, chance = self._means(arm, of_rows, units), self._means(chance, of_rows, units)
            if mask.cluster is not None and (arm % 1).any():
                arm = chance = None
        if (blocks := mask.block) is not None and len(units):
            codes, block = np.unique(blocks[units], return_inverse=True)

            def sums(among: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
                centred = gain[among] - np.average(gain[among], weights=weight)
                return np.bincount(blocks[among], centred if weight is None else weight * centred)[codes]

            now = sums(units, weight)
            overlap = {
                len(then[0]): float(sums(*then) @ now / (now @ now + 1e-300))
                for then in map(self._counted_at, earlier_steps)
            }
        y, gains = (
            self._means(self.y[rows], of_rows, units),
            gain[units] * (1.0 if weight is None else weight),
        )
        return Sample(gains, y, arm, chance, self.cutoff, self.sign, block, overlap, weight)

    def skew(self, rows: np.ndarray, y: np.ndarray) -> float:
        """The skewness of the gains of these rows, or of their clusters. ``y`` is every row's outcome."""
        return skewness(self._centred_gains(rows, y))

    def plain_error(self) -> float:
        """The standard error of the whole study's estimate, with no help from covariates."""
        gains = self._centred_gains(np.arange(len(self._study)), self.y)
        weights = self.weights(np.arange(len(self._mask.step)))
        return math.sqrt(gains @ gains) / float(len(gains) if weights is None else weights.sum())

    def _centred_gains(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        if (weight := self._contrast(rows).weight) is not None:
            rows = rows[weight > 0]
        values, (treatment, chance, weight), cluster = y[rows], self._contrast(rows), self._study.cluster
        arm = np.zeros(len(rows), dtype=int) if treatment is None else treatment.astype(int)
        weight = np.ones(len(rows)) if weight is None else weight
        means = np.bincount(arm, weight * values, 2) / np.bincount(arm, weight, 2).clip(1e-300)
        values = weight * (values - means[arm])
        values = values if chance is None else outcomes.ipw(values, arm, chance)
        if cluster is not None:
            sizes = np.bincount(cluster[rows])
            values = np.bincount(cluster[rows], values)[sizes > 0] / sizes[sizes > 0]
        return self.sign * values

    def unfollowed(self, step: int) -> float:
        """The share of an arm's tested rows with little chance of being followed, where it is most."""
        follow_up, rows = self._study.follow_up, self._mask.rows_of(self._counted_at(step)[0])
        if follow_up is None or not len(rows):
            return 0.0
        group, unlikely = follow_up.group[rows], self.completion.of_all.followed[rows] < LEAST_FOLLOWED
        return float((np.bincount(group, unlikely) / np.bincount(group).clip(1)).max())
