"""The methods that the paper compares with."""

from dataclasses import dataclass, replace

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.designs.part import Method
from chisel_torch.errors import InputError
from chisel_torch.results.region import Region
from chisel_torch.results.result import Finding
from chisel_torch.scorers.base import Scorer
from chisel_torch.statistics.outcomes import FOLDS, cross_fitted_centre
from chisel_torch.statistics.simultaneous import simultaneous_binary, simultaneous_bootstrap
from chisel_torch.strategies.base import Job, Runnable, State, Strategy, check_shares
from chisel_torch.strategies.records import SearchRecord
from chisel_torch.strategies.spending import adjust, first_split, learn_arms, spare_rows, spend_up_to

#: The smallest region that simultaneous splitting tests, as in the paper.
_FEWEST_ROWS = 30


@dataclass(frozen=True)
class GlobalTest(Strategy):
    """Test the whole population, and nothing else. With ``test="normal"`` it is the global t-test.

    With ``choose_arm``, the arms are first chosen from half of the rows.
    """

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        if chiseler.against_rest:
            raise InputError(
                "GlobalTest tests everyone, which leaves no rest to compare with. Use the default."
            )
        learn_arms(chiseler, scorer, 0.5)
        spend_up_to(chiseler, chiseler.alpha)
        return False


@dataclass(frozen=True)
class DataSplitting(Strategy):
    """Fit on a random ``split`` of the rows, and test once where the model beats the cutoff."""

    split: float = 0.5

    def __post_init__(self) -> None:
        check_shares(self, "split")

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
        chiseler.reveal_random(first_split(chiseler, self.split))
        model = scorer.fit(chiseler)
        chiseler.shrink(model.score(chiseler), cap=0.0)
        adjust(chiseler, model)
        spend_up_to(chiseler, chiseler.alpha)
        return False


@dataclass(frozen=True)
class SimultaneousSplitting(Runnable):
    """Fit on a random ``split``, test nested regions at once on the rest, and report the largest that passes.

    One binary arm is calibrated by simulation at the cutoff, and anything else by the bootstrap. Both are
    approximate, and this baseline takes no clusters.

    Args:
        split: the share of rows that is revealed at random first.
        regions: how many nested regions to test.
    """

    split: float = 0.5
    regions: int = 10

    def __post_init__(self) -> None:
        check_shares(self, "split")

    def run(self, job: Job) -> SearchRecord:
        job.study.design.require(Method.SIMULTANEOUS_SPLITTING, "Use DataSplitting.")
        chiseler = job.chiseler()
        if chiseler.ratio:
            raise InputError("Simultaneous splitting takes no risk ratios. Use DataSplitting.")
        chiseler.reveal_random(first_split(chiseler, self.split))
        held_out = chiseler.n_masked
        rng = chiseler.rng("simultaneous")
        nested = self._nested_regions(chiseler, job.scorer)
        record = SearchRecord.of(chiseler.finish())
        facts = record.facts.updated(
            test="simultaneous", exact=False, guarantee="approximate", alpha_spent=job.alpha
        )
        record = replace(record, facts=facts)
        if not nested:
            return record

        # Rows that left last, or never, come first: each region is then a run of leading rows.
        step = np.where(record.reveal_step < 0, np.inf, record.reveal_step)
        values = _pseudo_outcomes(job, np.argsort(-step, kind="stable")[:held_out], rng)
        sizes = np.array(sorted(nested))
        means = np.cumsum(values)[sizes - 1] / sizes
        sign = chiseler.sign
        if chiseler.test_name == "binomial":
            good, rate = (values, job.cutoff) if sign > 0 else (1 - values, 1 - job.cutoff)
            critical = np.full(len(sizes), np.nan)
            passed = simultaneous_binary(good, sizes, rate, job.alpha, rng)
        else:
            critical = simultaneous_bootstrap(
                sign * (values[: sizes[-1]] - job.cutoff), sizes, job.alpha, rng
            )
            passed = sign * (means - job.cutoff) > critical

        tests = []
        found = []
        for k in reversed(range(len(sizes))):
            n = int(sizes[k])
            mean = float(means[k])
            bar = float(job.cutoff + sign * critical[k])
            tests.append((n, job.alpha, mean, bar, bool(passed[k]), n / held_out))
            if passed[k]:
                found.append(Finding(nested[n], mean, n / held_out, n, job.cutoff + mean - bar))
        return replace(record, tests=tuple(tests), findings=tuple(found[:1]))

    def _nested_regions(self, chiseler: Chiseler, scorer: Scorer) -> dict[int, Region]:
        """Ever smaller regions under one score, by their number of masked rows."""
        score = scorer.fit(chiseler).score(chiseler)
        chiseler.shrink(score, cap=0.0)
        nested = {}
        for size in np.linspace(chiseler.n_masked, _FEWEST_ROWS, self.regions).round():
            chiseler.shrink(score, max(min(chiseler.n_masked - int(size), spare_rows(chiseler)), 0))
            if chiseler.n_masked >= _FEWEST_ROWS:
                nested[chiseler.n_masked] = chiseler.region
        return nested


def _pseudo_outcomes(job: Job, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Those of held-out rows, which the baseline reads once the run is over."""
    contrast = job.study.design.contrast(rows)
    y = job.study.y[rows]
    if contrast.treatment is not None and contrast.propensity is not None and job.outcome != "ipw":
        fold = rng.permutation(len(rows)) % FOLDS
        y = y - cross_fitted_centre(y, contrast.treatment, contrast.propensity, fold)
    return contrast.pseudo_outcomes(y)
