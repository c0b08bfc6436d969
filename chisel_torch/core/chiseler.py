"""The interactive protocol: reveal, cut and test, in any order, with the guarantee intact."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch.utils.data import DataLoader

from chisel_torch.core.conclusion import conclude
from chisel_torch.core.cutting import Cutter
from chisel_torch.core.examiner import Examiner
from chisel_torch.core.family import Candidate, FamilyExaminer, as_candidates
from chisel_torch.core.mask import Mask
from chisel_torch.core.nuisance import Nuisance
from chisel_torch.core.observational import for_scorers
from chisel_torch.core.outcome import OutcomeValues
from chisel_torch.core.question import Question, check_max_share
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.core.ranks import Ranks
from chisel_torch.core.record import Family
from chisel_torch.core.rows import Batch, RevealedRows, Rows, masking_loader, rows_among
from chisel_torch.core.scoring import Scoring
from chisel_torch.core.tested import TestedOutcome
from chisel_torch.data.arguments import as_column
from chisel_torch.data.study import Study
from chisel_torch.designs.guardrails import Guardrail
from chisel_torch.designs.part import Method
from chisel_torch.display import card
from chisel_torch.errors import InputError, ProtocolError
from chisel_torch.results.region import Region, TieBreak, best_arms
from chisel_torch.results.result import Result
from chisel_torch.results.scores import Score
from chisel_torch.statistics.base import Design, SequentialTest
from chisel_torch.statistics.choose import choose_test
from chisel_torch.statistics.intervals import Estimand, mean_interval, median_interval
from chisel_torch.statistics.untruncated import Untruncated
from chisel_torch.storage import checkpoints
from chisel_torch.storage.checkpoints import Saved

if TYPE_CHECKING:
    from pytorch_lightning import LightningDataModule

#: For each treated arm, the rows that must be left over to choose among them by.
_ROWS_TO_CHOOSE_BY = 4


class Chiseler:
    """Shrinks a region, shows the rows that fall out of it, and tests the rows that are still masked.

    Whatever is done through these methods, a region whose mean does not beat the cutoff is certified with
    probability at most ``alpha``. With clusters, every count of rows is a count of clusters.

    Args:
        study: the data.
        cutoff: the mean or effect that a region must beat.
        alpha: the chance of a false claim that is allowed.
        test: ``"auto"``, the name of a test, or a ``SequentialTest``.
        seed: the source of all randomness. Choose it once.
        direction: ``"below"`` if a lower outcome is better.
        outcome: what an asymptotic test of a trial tests: ``"model"`` (residuals of the model given to
            ``adjust``, or else of a cross-fitted regression), ``"intercept"``, ``"ipw"``, or a
            scikit-learn estimator to cross-fit.
        versus: ``"rest"`` if a region must beat everyone outside it by the cutoff.

    Attributes:
        sign: 1 if higher is better, else -1.
        trial: whether there is a treatment.
        ratio: whether the cutoff is a risk ratio.
        relative: whether it is a share of the control mean.
        observational: whether the propensity of revealed rows is an estimate.
        against_rest: whether a region is compared with everyone outside it.
        cuts_reveal: false then, and for rows within clusters. A cut then reveals nothing, and ``n_masked``
            counts all rows that are still hidden.
        binary: whether the outcome is 0 or 1.
        arms: with ``choose_arm``, the labels of the treated arms; otherwise empty.
        schema: the types of the covariates.
    """

    def __init__(
        self,
        study: Study,
        cutoff: float = 0.0,
        alpha: float = 0.05,
        test: str | SequentialTest = "auto",
        seed: int = 0,
        *,
        direction: str = "above",
        outcome: Any = "model",
        versus: str = "cutoff",
    ) -> None:
        if not isinstance(study, Study):
            raise InputError(f"Expected a Study, not {type(study).__name__}. Build one with Study(x, y).")
        question = Question.of(cutoff, alpha, direction, seed)
        study = study.against(question.sign).versus(versus)
        design = study.design
        self._question = question
        self._study = study
        self._outcome = OutcomeValues(study)

        self.cutoff = question.cutoff
        self.sign = question.sign
        self.n = design.units.count
        self.schema = study.schema.naming_only({})
        self.trial = design.assignment.trial
        self.binary = self._outcome.binary
        self.arms = design.assignment.labels[1:]
        simple = design.permits(Method.EXACT_TEST)
        chosen = choose_test(test, Design(self.n, self.cutoff, self.trial, self.binary, simple))
        self.ratio = chosen.ratio
        if not self.ratio:
            limits = design.comparison.limits(*design.outcome.limits())
            design.estimand.check_cutoff(self.cutoff, self.sign, limits, self.trial)

        self.relative = design.estimand.is_relative
        if self.relative and not study.y[study.treatment == 0].any():
            raise InputError(
                "The outcome is 0 in every control row, so no effect is relative to it. Leave scale out."
            )

        blocks = design.blocks(study.context().covariates)
        self.against_rest = design.comparison.needs_the_rest
        self.cuts_reveal = blocks.cuts_reveal
        if not design.truncates:
            chosen = Untruncated(chosen, blocks.fewest)
        self._mask = Mask(study.rank, design.units, blocks)
        self.observational = design.assignment.is_observational
        self._as_seen = for_scorers(study, self._mask)
        self._ranks = Ranks()
        self._tiebreak = TieBreak(draw_seed(stream(seed, "ties")))
        self._scoring = Scoring(study.x, self._ranks)
        self._cutter = Cutter(self._mask, self._scoring)
        self._guardrails = [self._about(each) for each in design.guardrails.each]
        # An estimator of the outcome was chosen for the main one, and may not suit a guardrail.
        others = [each._tested(outcome if isinstance(outcome, str) else "model") for each in self._guardrails]
        self._examiner = Examiner(self._mask, self._tested(outcome), chosen, question, others)
        self._family = FamilyExaminer(self._examiner, self._mask, self._cutter)
        self._result: Result | None = None
        if test == "auto":
            self._examiner.consider_adjusting()

        fewest = self.min_rows + _ROWS_TO_CHOOSE_BY * len(self.arms)
        if self.n < fewest:
            raise InputError(
                f"There are too few rows: the {chosen.name} test needs {fewest} "
                f"{design.weights.described(design.units.name)}, and the study has {self.n}."
            )

    def _tested(self, kind: Any) -> TestedOutcome:
        nuisance = Nuisance(self._study, self._outcome, self._mask, kind, self._question.seed)
        return TestedOutcome(self._study.design, self._outcome, nuisance, self._mask, self._question)

    def _about(self, guardrail: Guardrail) -> "Chiseler":
        """This run, with a guardrail in the place of its outcome. It shares the mask."""
        view = copy.copy(self)
        limit = guardrail.limit
        view._question = replace(self._question, cutoff=limit.cutoff, direction=limit.direction)
        view._study = self._study.with_design(self._study.design.of_guardrail(guardrail))
        view._as_seen = view._study
        view._outcome = OutcomeValues(view._study)
        view._guardrails = []
        view.cutoff = limit.cutoff
        view.sign = view._question.sign
        view.binary = view._outcome.binary
        view.relative = False
        return view

    @property
    def guardrails(self) -> list["Chiseler"]:
        """For each guardrail, this run with that outcome, cutoff and direction, to fit a scorer on."""
        for view in self._guardrails:
            view._examiner = self._examiner
            view._result = self._result
        return self._guardrails

    def __repr__(self) -> str:
        return f"Chiseler({self.n_masked:,} of {self.n:,} masked, alpha left {self.alpha_left:.4g})"

    def _repr_html_(self) -> str:
        """Only what the public methods tell, and so nothing of a masked row."""
        record = self._examiner.record
        facts = {
            "Question": f"{self._question.direction} {self.cutoff:g}, by the {self.test_name} test",
            "Masked": f"{self.n_masked:,} of {self.n:,}; a test needs {self.min_rows:,}",
            "Region": f"{self.region.rule or 'learned'}: about {self.share:.0%} of the population",
            "Alpha": f"{self.alpha_spent:.3g} of {self.alpha:g} spent, {self.alpha_left:.3g} left",
            "Tests": f"{len(record.tests)} run, {len(record.nominated)} nominated",
        }
        return card("A run that is over: call finish()" if self.done else "A run in progress", facts)

    @property
    def test_name(self) -> str:
        return self._examiner.test.name

    @property
    def exact(self) -> bool:
        """Whether the certificate's guarantee holds in finite samples."""
        return bool(self._examiner.test.exact)

    @property
    def asymptotic(self) -> bool:
        """Whether the test says that it rests on a normal approximation, which makes a family cheap."""
        return self._examiner.test.asymptotic

    @property
    def guarantee(self) -> str:
        """The same in words, which tell the certificate from the bound."""
        return "approximate" if self.observational else self._examiner.test.guarantee

    @property
    def n_masked(self) -> int:
        return self._mask.n_hidden

    @property
    def alpha(self) -> float:
        return self._examiner.record.ledger.alpha

    @property
    def alpha_left(self) -> float:
        """The highest level at which the next test may run."""
        return self._examiner.record.ledger.left

    @property
    def alpha_spent(self) -> float:
        return self._examiner.record.ledger.spent

    def level_to_reach(self, total: float) -> float:
        """The level of the one test that brings ``alpha_spent`` to ``total``."""
        return self._examiner.record.ledger.level_to_reach(total)

    @property
    def min_rows(self) -> int:
        """The fewest masked rows that may be tested. It can change as skew is revealed."""
        return self._examiner.min_rows()

    @property
    def min_alpha(self) -> float:
        """The lowest level at which a test may run."""
        return self._examiner.test.min_alpha(self.alpha)

    @property
    def region(self) -> Region:
        """The current region, which is not certified."""
        return Region.of(self._study, tuple(self._cutter.cuts), self._examiner.record.arm_score)

    @property
    def share(self) -> float:
        """The estimated share of the population in the current region."""
        return self._share(self._study.design.weights.per_row)

    @property
    def row_share(self) -> float:
        """The same share if all rows counted equally, whatever their weights."""
        return self._share(None)

    def _share(self, weight: np.ndarray | None) -> float:
        if self.cuts_reveal or not self._cutter.cuts:
            return float(self._mask.shares(weight)[-1])
        rows = self._mask.revealed_rows()
        inside = np.isin(rows, self._cutter.revealed_inside())
        return float(np.average(inside, weights=None if weight is None else weight[rows]))

    @property
    def needs_arms(self) -> bool:
        """Whether ``choose_arms`` has yet to be called before a test."""
        return self._examiner.needs_arms

    @property
    def threshold(self) -> float:
        """The score that a row had to exceed to survive the last cut."""
        return self._cutter.cuts[-1].bands[0][1] if self._cutter.cuts else -math.inf

    @property
    def done(self) -> bool:
        """Whether a test has rejected, regions were tested together, or the run is finished."""
        record = self._examiner.record
        return bool(self._result is not None or record.family or any(each.certified for each in record.tests))

    def rng(self, purpose: str) -> np.random.Generator:
        """A generator that depends only on the seed, the purpose and the number of reveals so far.

        Args:
            purpose: any name. Each has a stream of its own.
        """
        return stream(self._question.seed, f"public {purpose}", self._mask.n_steps)

    def revealed(self) -> Rows:
        """The rows revealed so far."""
        rows = self._mask.revealed_rows()
        at_random = ~np.array(self._mask.cuts, dtype=bool)[self._mask.step_of_rows(rows)]
        return rows_among(rows, self._as_seen, self._outcome, rows, at_random)

    def dataloader(
        self,
        batch_size: int = 64,
        shuffle: bool = True,
        *,
        transform: Callable[[Rows], Any] = Rows.batch,
        **options: Any,
    ) -> DataLoader[Batch]:
        """A DataLoader over revealed rows, which grows with them.

        Args:
            batch_size: the rows in a batch.
            shuffle: take the rows in a new order at each pass.
            transform: makes a batch of some revealed rows.
            options: go to DataLoader. A sampler's positions count rows in the order of their reveal.
        """
        rows = RevealedRows(self._as_seen, self._outcome, self._mask.shared_log(), transform)
        return masking_loader(rows, batch_size, shuffle, self.rng("loader"), **options)

    def datamodule(self, batch_size: int = 64, **options: Any) -> "LightningDataModule":
        """The same rows, for a Lightning Trainer.

        Args:
            batch_size: the rows in a batch.
            options: as for ``dataloader``.
        """
        from chisel_torch.core.datamodule import revealed_data

        return revealed_data(partial(self.dataloader, batch_size, **options))

    def reveal_random(self, rows: int, *, arm: int | None = None) -> int:
        """Reveal masked rows at random, of one ``arm`` if the test allows it. Returns how many.

        Small blocks, such as matched pairs, are revealed whole.

        Args:
            rows: how many to reveal.
            arm: 1 for treated rows only, or 0 for control rows only.
        """
        rows, arm = self._begin((_count(rows), arm))
        if not self.cuts_reveal and any(self._mask.cuts):
            raise ProtocolError(
                "Within clusters or against the rest, rows are revealed at random only before the first cut."
            )
        units = self._mask.masked()
        if arm is not None:
            units = units[self._examiner.in_arm(arm)[units]]
        chosen = self._mask.draw(units, rows, stream(self._question.seed, "reveal", self._mask.n_steps))
        self._mask.reveal(chosen, cut=False)
        return len(chosen)

    def shrink(
        self,
        score: Score | Sequence[Score],
        rows: int | None = None,
        cap: float | None = None,
        *,
        tiebreak: bool = False,
    ) -> int:
        """Cut away the masked rows that score lowest, and reveal them. Returns how many.

        Args:
            score: a module or function that gives one number a row; higher is kept, whatever the direction.
                In a list, each score orders the ties of the one before.
            rows: how many to reveal. Rows that tie with the last one leave with it.
            cap: reveal no row that scores above this.
            tiebreak: order ties at random. Membership of tied rows is then random too.
        """
        scores: list[Score] = list(score) if isinstance(score, list | tuple) else [score]  # type: ignore[list-item]
        if not scores or (rows is None and cap is None) or (cap is not None and math.isnan(cap)):
            raise InputError("A cut needs a score, and a number of rows or a cap (or both).")
        count = self.n + 1 if rows is None else _count(rows)
        count, cap = self._begin((count, math.inf if cap is None else float(cap)))
        if not count or not self.n_masked:
            return 0
        if tiebreak:
            scores.append(self._tiebreak)
        return self._cutter.cut(scores, count, cap)

    def choose_arms(self, score: Score) -> None:
        """With ``choose_arm``, fix each row's arm for good. Every test is then of that policy.

        Args:
            score: a module or function that gives a number for each of ``arms``, (rows, arms). A row gets
                the arm with the highest, whatever the direction. A model's is ``model.arm_score()``.
        """
        self._begin(None)
        if not self.arms:
            raise ProtocolError("There is no arm to choose. Build the Study with choose_arm=True.")
        if not self.needs_arms:
            raise ProtocolError("The arms are chosen once, as all tests must be of one policy.")
        values = self._scoring.values(score, np.arange(len(self._study)), len(self.arms))
        self._examiner.choose_arms(self._scoring.frozen(score), 1 + best_arms(values))

    def adjust(self, outcomes: Score) -> None:
        """Cut the variance of later tests with a model from covariates to (control, treated) outcomes.

        It does nothing where the test has no use for it. Call it before the first test: later, the tests
        so far are charged by plain Bonferroni, and truncate no later test.

        Args:
            outcomes: a module or function that gives two numbers a row. With ``choose_arm``, the second is
                the outcome under the row's chosen arm.
        """
        self._begin(None)
        if self._examiner.takes_model and self.n_masked:
            rows = self._mask.units.rows_of(self._examiner.tested.needed_units())
            self._examiner.adjust(rows, self._scoring.values(outcomes, rows, 2))

    def test(self, alpha: float) -> bool:
        """Test the current region at this level. True certifies it, and ends the run.

        A region that passes but fails a check, as of overlap, gives False and ends the run too.

        Args:
            alpha: from ``min_alpha`` up to ``alpha_left``.
        """
        level = self._begin(float(alpha))
        record = self._examiner.record
        if level == 0:
            return False
        claim = self._examiner.examine(level, tuple(self._cutter.cuts))
        claim = replace(claim, verdict=self._ranks.agree(claim.verdict))
        record.ledger.spend(claim.level)
        record.tests.append(claim)
        return claim.certified and self._ranks.agree(
            self._examiner.judged_test(len(record.tests) - 1).certified
        )

    def test_together(
        self,
        scores: Sequence[Score | Candidate],
        alpha: float,
        *,
        most: int | None = None,
        max_share: float = 1.0,
    ) -> bool:
        """Test many regions within the current one at once, and end the run. True if any is certified.

        All their certificates and bounds hold together. Regions that overlap much cost little more than one.
        An exact test stays exact, and so divides the level among them.

        Args:
            scores: one for each region, which has the rows that it scores above 0; or a ``Candidate``. A
                region with fewer than ``min_rows`` masked rows is left out.
            alpha: the level of the whole family, from ``min_alpha`` up to ``alpha_left``.
            most: how many of the certified regions of each cell to report, by total gain. By default, all.
            max_share: leave out any region whose estimated share of the population is larger.
        """
        candidates = as_candidates(scores, most)
        check_max_share(max_share)
        level, numbers = self._begin((float(alpha), [(each.floor, each.handicap) for each in candidates]))
        candidates = [
            replace(each, floor=floor, handicap=handicap)
            for each, (floor, handicap) in zip(candidates, numbers, strict=True)
        ]
        record = self._examiner.record
        record.ledger.check(level)
        if level == 0:
            return False
        self._examiner.admit(level)
        # No earlier failure truncates these tests, so they get only what the ledger adds for this level.
        added = level * (1 - record.ledger.sequence)
        rng = stream(self._question.seed, "multipliers")
        members = self._family.examine(candidates, added, max_share, rng)
        record.ledger.spend(level)
        record.family = Family(members, most)
        return self._ranks.agree(self._family.has_certificate())

    def nominate(self, alpha: float) -> None:
        """Put the current region forward with this share of alpha, and go on without learning its verdict.

        ``finish`` tests all nominated regions by closed testing, so that several can be certified.

        Args:
            alpha: this region's part of the run's alpha.
        """
        self._examiner.nominate(self._begin(float(alpha)), tuple(self._cutter.cuts))

    def interval(
        self, alpha: float, estimand: Estimand = mean_interval, *, simultaneous: bool = True
    ) -> None:
        """Record an interval for the current region, to be shown in ``result.intervals``.

        A simultaneous interval is paid from the run's alpha, so it holds jointly with all other claims. A
        pointwise one costs nothing, and holds only by itself.

        Args:
            alpha: the chance that the interval misses.
            estimand: a function from the masked ``Sample`` and a level to (estimate, lower, upper).
            simultaneous: pay for it from the run's alpha.
        """
        if self.relative:
            raise InputError("A relative effect has a bound, and no interval. Use a strategy that tests.")
        if estimand is median_interval:
            self._study.design.require(Method.MEDIAN, "Use the mean.")
        self._examiner.estimate(estimand, self._begin(float(alpha)), simultaneous)

    def finish(self, gains: Any = None) -> Result:
        """End the run, and show what the tests saw.

        Args:
            gains: each row's gain over the cutoff by any model, even one of all rows. It ranks the regions
                that ``test_together`` certified. By default, their tested outcomes do.
        """
        if self._result is None:
            gains = None if gains is None else _gains(gains, len(self._study))
            self._result = conclude(
                self._study, self._mask, self._examiner, self._family, self._question, gains
            )
        return self._result

    def distribute(self) -> None:
        """Share this run among the ranks of the process group. Each must make the same calls."""
        self._ranks.join()
        same = self._ranks.agree(self._question) == self._question
        if not self._ranks.gather(lambda _: np.array([same]), np.arange(1)).all():
            raise ProtocolError("The ranks differ in their seed or settings. Give each the same.")

    @property
    def rank(self) -> int:
        """This process's rank in a distributed run, and otherwise 0."""
        return self._ranks.rank

    def agree(self, decision: Any) -> Any:
        """Rank 0's ``decision``, so that all ranks of a distributed run take the same branch."""
        return self._ranks.agree(decision)

    def _begin(self, arguments: Any) -> Any:
        """Refuse to go on with a run that is over. Otherwise, give rank 0's arguments."""
        if self.done:
            ended = "is finished" if self._result is not None else "ended with its last test"
            raise ProtocolError(f"The run {ended}, and going on would void the guarantee. Call finish().")
        return self._ranks.agree(arguments)


def reveal_shared(chiseler: Chiseler, seed: int, start: int, stop: int) -> None:
    """Reveal the rows at these places of a random order that has a ``seed`` of its own.

    So several runs can start from the same rows, or from different ones.
    """
    mask = chiseler._mask
    before, upto = (mask.draw(np.arange(chiseler.n), count, stream(seed, "pilot")) for count in (start, stop))
    units = np.setdiff1d(np.sort(upto), before, assume_unique=True)
    mask.reveal(units[mask.step[units] < 0], cut=False)


def identity(chiseler: Chiseler, settings: str) -> dict[str, Any]:
    """What a run that resumes from a checkpoint must share with the one that saved it."""
    examiner = chiseler._examiner
    return asdict(chiseler._question) | {
        "data": chiseler._study.fingerprint,
        "encoder": repr(chiseler._study.encoder),
        "test": repr((examiner.chosen, examiner.tested.nuisance.kind)),
        "settings": settings,
    }


def saved_state(chiseler: Chiseler, settings: str, extra: Any) -> Saved:
    """The state of a run. It holds masked outcomes, and so is no method that a strategy could call."""
    mask = chiseler._mask
    cuts = chiseler._cutter.cuts
    return Saved(identity(chiseler, settings), mask.step, mask.cuts, cuts, chiseler._examiner.record, extra)


def restore_state(chiseler: Chiseler, folder: Path, settings: str, allow_pickle: bool, module: Any) -> Any:
    """Bring a new Chiseler to any state that is saved in the folder, and give what was saved beside it."""
    saved = checkpoints.read(folder, identity(chiseler, settings), chiseler._study, allow_pickle, module)
    if saved is None:
        return None
    if chiseler.n_masked < chiseler.n or chiseler.alpha_spent or chiseler.done:
        raise ProtocolError("Only a new Chiseler can be restored from a checkpoint.")
    for step, cut in enumerate(saved.kinds):
        chiseler._mask.reveal(np.flatnonzero(saved.step == step), cut=cut)
    chiseler._cutter.cuts = saved.cuts
    chiseler._examiner.resume(saved.record)
    return saved.extra


def _gains(gains: Any, n: int) -> np.ndarray:
    values = np.asarray(as_column(gains, "gains", n, None), dtype=float)
    if not np.isfinite(values).all():
        raise InputError("Some gains are not finite. Give 0 for a row of which the model says nothing.")
    return values


def _count(rows: Any) -> int:
    if not isinstance(rows, Real) or rows < 0 or rows % 1:
        raise InputError(f"The number of rows must be a whole number of 0 or more, not {rows!r}.")
    return int(float(rows))
