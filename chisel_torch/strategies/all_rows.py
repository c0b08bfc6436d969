"""The full-data model. It ranks, skips, predicts and describes, and never steers a search (rule 12)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.batches import Selection, take
from chisel_torch.data.study import Study
from chisel_torch.results.contents import as_stored
from chisel_torch.results.precision import is_out_of_memory
from chisel_torch.results.predictor import Predictor
from chisel_torch.results.region import Region, best_arms, members_among
from chisel_torch.results.scores import evaluate
from chisel_torch.scorers.base import module_of
from chisel_torch.scorers.guardrails import unguarded
from chisel_torch.scorers.models import Gain, Model
from chisel_torch.scorers.neural.model import PipelineModel
from chisel_torch.scorers.neural.network import Network
from chisel_torch.scorers.policy import pooled_model
from chisel_torch.statistics.weighting import TINY
from chisel_torch.strategies.base import Job
from chisel_torch.strategies.naming import identified
from chisel_torch.strategies.records import SearchRecord

#: Enough units to tell apart two regions whose gains differ by a percent.
_RANKED_UNITS = 4000
#: The same for texts and images that a network reads, where each row costs more.
_RANKED_ITEMS = 1000
#: A share is counted again on the ranked rows if those are this many times the rows that estimated it.
_MORE_ROWS = 2


@dataclass(frozen=True)
class Ranker:
    """What a model says that each of some ``rows`` of the study would gain by being in the subgroup.

    Attributes:
        gains: over the cutoff, under each treated arm, (rows, arms). None if there is no model.
        weight: what each row counts for in the population.
        max_share: the largest share of it that a region may have.
    """

    study: Study
    rows: np.ndarray
    weight: np.ndarray
    max_share: float
    gains: np.ndarray | None = None

    @classmethod
    def of(cls, study: Study, seed: int, max_share: float) -> "Ranker":
        """Whole units at random, with no model yet."""
        units = study.design.units
        most = _RANKED_UNITS if study.schema.is_table else _RANKED_ITEMS
        drawn = stream(seed, "ranking").permutation(units.count)[:most]
        rank = study.rank if units.codes is None else study.ranked_cluster
        rows = study.order[np.isin(rank[study.order], drawn)]
        unit = units.of_rows(rows)
        return cls(study, rows, study.design.weights.per_row[rows] / np.bincount(unit)[unit], max_share)

    @property
    def n_units(self) -> int:
        """How many rows are ranked, or with clusters how many of those."""
        return len(np.unique(self.study.design.units.of_rows(self.rows)))

    def with_model(self, model: Model, chiseler: Chiseler) -> "Ranker":
        """With the gains of a model that was fitted on this ``chiseler``, in which every row is revealed."""
        sign = chiseler.sign
        cutoff = chiseler.cutoff
        if (by_arm := model.arm_score()) is not None:
            gains = evaluate(by_arm, self.study.x, self.rows, None) - sign * cutoff
        else:
            gains = evaluate(Gain.of_run(model, chiseler), self.study.x, self.rows, None)
        if not np.isfinite(gains).all():
            raise ValueError("its predictions are not finite")
        return replace(self, gains=gains.astype(float))

    def by_row(self) -> np.ndarray | None:
        """The gain of each row of the study under its best arm, or 0 if it is not ranked."""
        if self.gains is None:
            return None
        return np.bincount(self.rows, self.gains.max(axis=1), len(self.study))

    def ranked(self, record: SearchRecord, agree: Callable[[Any], Any]) -> SearchRecord:
        """The record with its members and their gain, on which all ranks of a run are made to ``agree``."""
        if not record.findings:
            return record
        leader, *others = record.disjoint_findings
        # Rows that were never revealed are in the leading region, and need no scoring.
        revealed = record.reveal_step[self.rows] >= 0
        leading = ~revealed | self._members(leader.region, revealed)
        members = np.any([leading, *(self._members(each.region, revealed) for each in others)], axis=0)
        record = replace(record, members=members, gain=agree(self.gain(leader.region, members)))
        # A search estimates shares from the rows that it left to test, which may be few.
        if others or not leading.any() or _MORE_ROWS * leader.n > leader.share * self.n_units:
            return record
        share = float(np.average(leading, weights=self.weight))
        everyone = np.ones(len(self.rows), dtype=bool)
        nested = (
            replace(each, share=float(np.average(self._members(each.region, everyone), weights=self.weight)))
            for each in record.nested
        )
        return replace(
            record,
            findings=(replace(leader, share=share), *record.findings[1:]),
            nested=tuple(nested),
            tests=tuple((*row[:-1], share) if row[-1] == leader.share else row for row in record.tests),
        )

    def _members(self, region: Region, among: np.ndarray) -> np.ndarray:
        """Which of the rows are both ``among`` these and in the region."""
        inside = among.copy()
        if region.cuts and among.any():
            rows = self.rows[among]
            # Texts and images are read a batch at a time.
            x = take(self.study.x, rows) if self.study.schema.is_table else Selection(self.study.x, rows)
            inside[among] = members_among(region, x, self.study.design.units.of_rows(rows))
        return inside

    def gain(self, region: Region, inside: np.ndarray) -> float | None:
        """The gain of a region with these members, as a share of the most that the model sees."""
        if self.gains is None:
            return None
        arm = np.zeros(inside.sum(), dtype=int)
        if region.arm_score is not None and inside.any():
            arm = best_arms(evaluate(region.arm_score, self.study.x, self.rows[inside], None))
        best = self.gains.max(axis=1).clip(0)
        order = np.argsort(-best)
        within_budget = order[self.weight[order].cumsum() <= self.max_share * self.weight.sum() * (1 + 1e-9)]
        most = self.weight[within_budget] @ best[within_budget]
        # Where the model sees nothing to gain, the ratio must still order the regions.
        scale = most or self.weight @ np.abs(self.gains).max(axis=1)
        return float(self.weight[inside] @ self.gains[inside, arm] / max(scale, TINY))

    def overlap(self, one: SearchRecord, other: SearchRecord) -> float:
        """The intersection of the members of two records over their union."""
        assert one.members is not None and other.members is not None
        either = self.weight @ (one.members | other.members)
        return float(self.weight @ (one.members & other.members) / max(either, TINY))


def fit_all_rows(job: Job) -> tuple[Predictor, Ranker]:
    """Fit a copy of the scorer on every row. If a user's scorer cannot do that, the predictor says why."""
    job = replace(job, seed=draw_seed(stream(job.seed, "all rows")))
    study = job.study
    predictor = Predictor(as_stored(study.source.schema, []), study.encoder)
    ranker = Ranker.of(study, job.seed, job.max_share)
    scorer = job.scorer.clone().effect_scorer()
    scorer.set_up_search(logs=False, normal_scores=True)
    chiseler = job.chiseler()
    scorer.attach(chiseler)
    settings = identified(job.scorer)
    saved = job.checkpoint.restore(chiseler, settings, module_of(scorer)) if job.checkpoint else None
    model = saved
    try:
        if model is None:
            chiseler.reveal_random(chiseler.n)
            model = scorer.fit(chiseler)
            scorer.finish()
        ranker = ranker.with_model(model, chiseler)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        reason = f"The scorer could not be fitted on all rows ({type(error).__name__}: {error})."
        return replace(predictor, reason=reason), ranker
    if job.checkpoint and saved is None:
        job.checkpoint.save(chiseler, model, settings)
    model = unguarded(model).without_rows()
    return Predictor(
        as_stored(study.source.schema, [model]), study.encoder, model, _trained_module(model)
    ), ranker


def _trained_module(model: Model) -> nn.Module | None:
    model = pooled_model(model)
    if isinstance(model, PipelineModel):
        return model.network.module if isinstance(model.network, Network) else None
    module = module_of(model)
    return module if isinstance(module, nn.Module) else None
