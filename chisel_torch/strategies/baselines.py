"""The methods that the paper compares with."""

from dataclasses import dataclass, replace

import numpy as np

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.errors import InputError
from chisel_torch.results.result import Finding, Result
from chisel_torch.scorers.base import Scorer
from chisel_torch.statistics.outcomes import FOLDS, cross_fitted_centre, ipw
from chisel_torch.statistics.simultaneous import simultaneous_binary, simultaneous_bootstrap
from chisel_torch.strategies.base import Job, Procedure, State, Strategy, check_shares
from chisel_torch.strategies.spending import adjust, first_split, learn_arms, spare_rows, spend_up_to

_FEWEST_ROWS = 30


@dataclass(frozen=True)
class GlobalTest(Strategy):
    """Test the whole population, and nothing else. With ``test="normal"`` it is the global t-test.

    With ``choose_arm``, the arms are first chosen from half of the rows.
    """

    def step(self, chiseler: Chiseler, scorer: Scorer, state: State) -> bool:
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
class SimultaneousSplitting(Procedure):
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

    def run(self, job: Job) -> Result:
        study, chiseler = job.study, job.chiseler()
        parts = study.cluster, study.weights, study.follow_up, study.choice
        if chiseler.ratio or any(part is not None for part in parts):
            raise InputError(
                "Simultaneous splitting takes no clusters, risk ratios, weights, follow-up times or choice "
                "of arm. Use DataSplitting."
            )
        chiseler.reveal_random(first_split(chiseler, self.split))
        held_out, rng = chiseler.n_masked, chiseler.rng("simultaneous")
        score = job.scorer.fit(chiseler).score(chiseler)
        chiseler.shrink(score, cap=0.0)
        nested = {}
        for size in np.linspace(chiseler.n_masked, _FEWEST_ROWS, self.regions).round():
            chiseler.shrink(score, max(min(chiseler.n_masked - int(size), spare_rows(chiseler)), 0))
            if chiseler.n_masked >= _FEWEST_ROWS:
                nested[chiseler.n_masked] = chiseler.region
        result = chiseler.finish()
        result = replace(
            result,
            settings=result.settings | {"test": "simultaneous", "exact": False, "alpha_spent": job.alpha},
        )
        if not nested:
            return result

        # Rows that left last, or never, come first: each region is then a run of leading rows.
        step = np.where(result.reveal_step < 0, np.inf, result.reveal_step)
        rows, sizes = np.argsort(-step, kind="stable")[:held_out], np.array(sorted(nested))
        values = study.y[rows]
        if study.treatment is not None and study.propensity is not None:
            arm, chance = study.treatment[rows], study.propensity[rows]
            if job.outcome != "ipw":
                values = values - cross_fitted_centre(values, arm, chance, rng.permutation(held_out) % FOLDS)
            values = ipw(values, arm, chance)
        means, sign = np.cumsum(values)[sizes - 1] / sizes, chiseler.sign
        if chiseler.test_name == "binomial":
            good, rate = (values, job.cutoff) if sign > 0 else (1 - values, 1 - job.cutoff)
            critical, passed = (
                np.full(len(sizes), np.nan),
                simultaneous_binary(good, sizes, rate, job.alpha, rng),
            )
        else:
            critical = simultaneous_bootstrap(
                sign * (values[: sizes[-1]] - job.cutoff), sizes, job.alpha, rng
            )
            passed = sign * (means - job.cutoff) > critical
        columns = (sizes.tolist(), means.tolist(), (job.cutoff + sign * critical).tolist(), passed.tolist())
        tests = [
            (n, job.alpha, mean, bar, ok, n / held_out) for n, mean, bar, ok in zip(*columns, strict=True)
        ][::-1]
        found = [
            Finding(nested[n], mean, share, n, job.cutoff + mean - bar)
            for n, _, mean, bar, ok, share in tests
            if ok
        ]
        return replace(result, tests=tests, findings=found[:1])
