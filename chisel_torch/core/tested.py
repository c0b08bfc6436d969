"""The outcome that is tested: one number a unit, whose mean over a region is its gain over the cutoff."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from chisel_torch.core.mask import Mask
from chisel_torch.core.nuisance import Nuisance
from chisel_torch.core.outcome import OutcomeValues
from chisel_torch.core.question import Question
from chisel_torch.designs.assignments.base import Contrast
from chisel_torch.designs.design import Design
from chisel_torch.statistics.base import Ratios, Sample, skewness
from chisel_torch.statistics.outcomes import aipw_offset
from chisel_torch.statistics.ratios import against_the_rest, as_ratios
from chisel_torch.statistics.weighting import TINY


class TestedOutcome:
    """Reads masked outcomes, for the examiner alone.

    Attributes:
        chosen: the treated arm that each row is tested under.
    """

    def __init__(
        self, design: Design, outcome: OutcomeValues, nuisance: Nuisance, mask: Mask, question: Question
    ) -> None:
        if (fitted := nuisance.confounding) is not None:
            design = replace(design, assignment=design.assignment.with_propensity(lambda: fitted.propensity))
        self.design = design
        self.outcome = outcome
        self.nuisance = nuisance
        self.chosen = design.assignment.arms_in_turn(len(mask.rank))[mask.rank]
        self._units = design.units
        self._centring = design.centring()
        self._mask = mask
        self._question = question
        self._control_factor = design.estimand.control_factor(question.cutoff)

    @property
    def y(self) -> np.ndarray:
        return self.outcome.of_all.values

    def _contrast(self, rows: np.ndarray) -> Contrast:
        return self.design.contrast(rows, self.chosen[rows])

    def _compared(self, y: np.ndarray, contrast: Contrast) -> np.ndarray:
        """The outcomes as the arms are compared on them. For a relative effect, control's are scaled."""
        return y if self._control_factor == 1 else np.where(contrast.arm == 1, y, self._control_factor * y)

    def _control_parts(self, rows: np.ndarray, contrast: Contrast) -> np.ndarray:
        """One number a row whose mean is that of the control outcome."""
        assert contrast.propensity is not None
        inverse = (1 - contrast.arm) / (1 - contrast.propensity)
        y = self.y[rows]
        mean = (contrast.weight * inverse) @ y / max(contrast.weight @ inverse, TINY)
        if self.nuisance.confounding is not None:
            mean = self.nuisance.confounding.arms[rows, 0]
        return mean + inverse * (y - mean)

    def weights(self, units: np.ndarray) -> np.ndarray:
        """What each of ``units`` counts for: the mean of its rows' weights."""
        return self._units.means(self._contrast(self._units.rows_of(units)).weight, units)

    def needed_units(self) -> np.ndarray:
        """Those whose residuals are needed: the masked ones, and any that help to centre them."""
        return np.flatnonzero(self._mask.hidden() | self._centring.always_needed)

    def predicted(self, rows: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """What to subtract from each outcome of the study, given the predicted ``arms`` of ``rows``."""
        predicted = np.zeros(len(self.chosen))
        propensity = self._contrast(rows).propensity
        assert propensity is not None
        predicted[rows] = aipw_offset(self._control_factor * arms[:, 0], arms[:, 1], propensity)
        return predicted

    def gain(self, predicted: np.ndarray | None, regress: bool) -> np.ndarray:
        """Each unit's gain over the cutoff, or NaN unless it is hidden. The arguments go to ``Nuisance``."""
        units = self.needed_units()
        rows = self._units.rows_of(units)
        contrast = self._contrast(rows)
        values = self._compared(self.y[rows], contrast)
        if contrast.propensity is not None and self.nuisance.kind != "ipw":
            # The models are fitted on rows in the order of their rank, as some are scaled by the first rows.
            ranked = np.argsort(self._mask.rank[rows])
            given = rows[ranked], values[ranked], self._contrast(rows[ranked])
            values = self.nuisance.residuals(*given, predicted, regress, self._control_factor)[
                ranked.argsort()
            ]
            values = self._centring.centred(values, units, self.chosen[rows], contrast.propensity)
        effects = self._units.means(contrast.pseudo_outcomes(values), units, contrast.weight)
        gain = np.full(self._units.count, math.nan)
        gain[units] = self._question.sign * self.design.estimand.excess(effects, self._question.cutoff)
        if self.nuisance.confounding is not None:
            gain -= self.nuisance.confounding.allowance * (1 + self._control_factor) / 2
        return np.where(self._mask.hidden(), gain, math.nan)

    def ratio_gain(self) -> np.ndarray:
        """For a test of a risk ratio: each row's treated risk, less the cutoff times its control risk."""
        contrast = self._contrast(np.arange(len(self.y)))
        scale = np.where(contrast.arm == 1, 1.0, self._question.cutoff)
        return self._question.sign * contrast.pseudo_outcomes(self.y) * scale

    def counted(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the ``units`` that count for anything, and their weights."""
        weight = self.weights(units)
        counts = weight > 0
        if self._ratios is not None:
            counts &= np.any([each[:, units].any(axis=0) for each in self._ratios], axis=0)
        return units[counts], weight[counts]

    @cached_property
    def _ratios(self) -> Ratios | None:
        """For an outcome of ratios, each unit's part in them. In a trial, each arm has its own."""
        estimated = self.outcome.of_all
        if estimated.ratios is None:
            return None
        everyone = np.arange(self._units.count)
        rows = self._units.rows_of(everyone)
        contrast = self._contrast(rows)
        sizes = np.bincount(self._units.of_rows(rows)) if estimated.of_totals else 1
        signed = contrast.pseudo_outcomes(contrast.weight)
        arms = [signed] if contrast.treatment is None else [signed.clip(0), signed.clip(max=0)]

        def by_unit(values: np.ndarray, weights: list[np.ndarray]) -> np.ndarray:
            means = [self._units.means(arm * each[rows], everyone) for arm in weights for each in values]
            return sizes * np.array(means)

        numerators, denominators = estimated.ratios
        return Ratios(by_unit(numerators, arms), by_unit(denominators, list(map(np.abs, arms))))

    def compared(self, units: np.ndarray) -> np.ndarray:
        """All units that a test of the region of these ``units`` reads."""
        return np.flatnonzero(self._mask.hidden()) if self.design.comparison.needs_the_rest else units

    def rest_of(self, units: np.ndarray) -> np.ndarray:
        """The hidden units outside the region of these ``units``."""
        is_outside = self._mask.hidden()
        is_outside[units] = False
        return np.flatnonzero(is_outside)

    def sample(self, gain: np.ndarray, units: np.ndarray, earlier_steps: Sequence[int] = ()) -> Sample:
        """The masked ``units`` of a region. Earlier tests of ``gain`` ran after so many reveals."""
        if not self.design.comparison.needs_the_rest:
            return self.by_itself(gain, units, earlier_steps)
        sides = [self.counted(each)[0] for each in (units, self.rest_of(units))]
        block = self._mask.blocks.shared_by(np.concatenate(sides))
        block = None if block is None else np.unique(block, return_inverse=True)[1]
        return against_the_rest(self.by_itself(gain, sides[0]), self.by_itself(gain, sides[1]), block)

    def by_itself(self, gain: np.ndarray, units: np.ndarray, earlier_steps: Sequence[int] = ()) -> Sample:
        """The same, for a claim that owes nothing to the units outside."""
        units, weight = self.counted(units)
        rows = self._units.rows_of(units)
        contrast = self._contrast(rows)
        treatment, propensity = self._arms_of(units, contrast)
        group, overlap = self._dependence(gain, units, weight, earlier_steps)
        control = None
        if self.design.estimand.is_relative:
            control = weight * self._units.means(self._control_parts(rows, contrast), units, contrast.weight)
        sample = Sample(
            gain[units] * weight,
            self._units.means(self.y[rows], units, contrast.weight),
            treatment,
            propensity,
            self._question.cutoff,
            self._question.sign,
            group,
            overlap,
            weight if contrast.weighted else None,
            self.outcome.of_all.inflation(rows),
            self._by_row(rows) if treatment is None and contrast.treatment is not None else None,
            control,
        )
        if self._ratios is None:
            return sample
        return as_ratios(sample, Ratios(*(each[:, units] for each in self._ratios)))

    def _by_row(self, rows: np.ndarray) -> Sample:
        """These rows as if each were a unit, with the weight that it has in its own."""
        rows = rows[self._contrast(rows).weight > 0]
        contrast = self._contrast(rows)
        unit = self._units.of_rows(rows)
        weight = contrast.weight / np.bincount(unit)[unit]
        y = self.y[rows]
        compared = self._compared(y, contrast)
        means = _arm_means(compared, contrast)
        effects = contrast.pseudo_outcomes(compared - means[contrast.arm]) + means[1] - means[0]
        question = self._question
        gain = question.sign * self.design.estimand.excess(effects, question.cutoff)
        sample = Sample(gain, y, contrast.treatment, contrast.propensity, question.cutoff, question.sign)
        if self.design.estimand.is_relative:
            control = self._control_parts(rows, contrast)
            sample = replace(sample, control=control * weight if np.ptp(weight) else control)
        return replace(sample, gain=gain * weight, weight=weight) if np.ptp(weight) else sample

    def _arms_of(self, units: np.ndarray, contrast: Contrast) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each unit's treatment and propensity, if each has one arm."""
        if contrast.treatment is None or contrast.propensity is None:
            return None, None
        treatment = self._units.means(contrast.treatment, units, contrast.weight)
        if ((treatment > 0) & (treatment < 1)).any():
            return None, None
        return treatment, self._units.means(contrast.propensity, units, contrast.weight)

    def _dependence(
        self, gain: np.ndarray, units: np.ndarray, weight: np.ndarray, earlier_steps: Sequence[int]
    ) -> tuple[np.ndarray | None, dict[int, float]]:
        """Codes that dependent units share, and the slope of each earlier test's sum on this one's."""
        shared_by = self._mask.blocks.shared_by
        if (group := shared_by(units)) is None or not len(units):
            return None, {}
        codes, group = np.unique(group, return_inverse=True)

        def sums(among: np.ndarray, weight: np.ndarray) -> np.ndarray:
            centred = gain[among] - np.average(gain[among], weights=weight)
            return np.bincount(np.asarray(shared_by(among)), weight * centred)[codes]

        now = sums(units, weight)
        overlap = {}
        for step in earlier_steps:
            among, weight_then = self.counted(self._mask.masked_at(step))
            overlap[len(among)] = float(sums(among, weight_then) @ now / (now @ now + TINY))
        return group, overlap

    def skew(self, rows: np.ndarray, y: np.ndarray) -> float:
        """The skewness of the gains of the units of these rows. ``y`` is every row's outcome."""
        rows = rows[self._contrast(rows).weight > 0]
        return skewness(self._units.means_among(self._centred_by_row(rows, y), rows))

    def plain_error(self) -> float:
        """The standard error of the whole study's estimate, with no help from covariates."""
        gains = self.plain_gains()
        everyone = np.arange(self._units.count)
        if not self._mask.blocks.cuts_reveal:
            gains = np.bincount(self._mask.blocks.numbered(), gains)
        total = float(self.weights(everyone).sum())
        if self.design.estimand.is_relative:
            total *= max(_arm_means(self.y, self._contrast(np.arange(len(self.y))))[0], TINY)
        return math.sqrt(gains @ gains) / total

    def plain_gains(self) -> np.ndarray:
        """Each unit's part in the error of the whole study's estimate, with no help from covariates."""
        everyone = np.arange(self._units.count)
        return self._units.means(self._centred_by_row(np.arange(len(self.y)), self.y), everyone)

    def _centred_by_row(self, rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        contrast = self._contrast(rows)
        compared = self._compared(y[rows], contrast)
        residuals = compared - _arm_means(compared, contrast)[contrast.arm]
        return self._question.sign * contrast.pseudo_outcomes(contrast.weight * residuals)


def _arm_means(y: np.ndarray, contrast: Contrast) -> np.ndarray:
    """The weighted mean of the control rows, and that of the treated."""
    totals = np.bincount(contrast.arm, contrast.weight * y, 2)
    return totals / np.bincount(contrast.arm, contrast.weight, 2).clip(TINY)
