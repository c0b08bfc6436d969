"""The full-data model. It ranks, skips, predicts and describes, and never steers a search (rule 12)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import nn

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.randomness import draw_seed, stream
from chisel_torch.data.batches import Selection, take
from chisel_torch.data.study import Study
from chisel_torch.results.contents import as_stored
from chisel_torch.results.predictor import Predictor
from chisel_torch.results.region import Region, best_arms, members_among
from chisel_torch.results.result import Result
from chisel_torch.results.scores import evaluate
from chisel_torch.scorers.base import module_of
from chisel_torch.scorers.guardrails import unguarded
from chisel_torch.scorers.models import Gain, Model
from chisel_torch.scorers.neural.model import PipelineModel
from chisel_torch.scorers.neural.network import Network
from chisel_torch.scorers.policy import pooled_model
from chisel_torch.scorers.rules.box import BoxModel
from chisel_torch.scorers.targets import pseudo_outcomes
from chisel_torch.statistics.weighting import TINY
from chisel_torch.strategies.base import Job
from chisel_torch.strategies.copies import fresh_learner
from chisel_torch.strategies.naming import identified

#: Enough units to tell apart two regions whose gains differ by a percent.
_RANKED_UNITS = 4000
#: The same for texts and images that a network reads, where each row costs more.
_RANKED_ITEMS = 1000


@dataclass(frozen=True)
class Ranker:
    """What a model says that each of some ``rows`` of the study would gain by being in the subgroup.

    Attributes:
        gains: over the cutoff, under each treated arm, (rows, arms). None if there is no model.
        weight: what each row counts for in the population.
        z_score: about that of the model's best region, if all rows were to test it.
    """

    study: Study
    rows: np.ndarray
    weight: np.ndarray
    gains: np.ndarray | None = None
    z_score: float = 0.0

    @classmethod
    def of(cls, study: Study, seed: int) -> "Ranker":
        """Whole units at random, with no model yet."""
        units = study.design.units
        most = _RANKED_UNITS if study.schema.is_table else _RANKED_ITEMS
        drawn = stream(seed, "ranking").permutation(units.count)[:most]
        rank = study.rank if units.codes is None else study.ranked_cluster
        rows = study.order[np.isin(rank[study.order], drawn)]
        unit = units.of_rows(rows)
        return cls(study, rows, study.design.weights.per_row[rows] / np.bincount(unit)[unit])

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
        gains = gains.astype(float)
        best = gains.max(axis=1).clip(0)
        share = np.average(best > 0, weights=self.weight)
        error = pseudo_outcomes(chiseler.revealed()).std() * math.sqrt(share / chiseler.n)
        z_score = np.average(best, weights=self.weight) / max(error, TINY)
        return replace(self, gains=gains, z_score=float(z_score))

    def by_row(self) -> np.ndarray | None:
        """The gain of each row of the study under its best arm, or 0 if it is not ranked."""
        if self.gains is None:
            return None
        return np.bincount(self.rows, self.gains.max(axis=1), len(self.study))

    def members(self, result: Result) -> np.ndarray:
        """Which of the rows are in the result's region. Those that were never revealed need no scoring."""
        inside = np.full(len(self.rows), result.certified)
        revealed = result.reveal_step[self.rows] >= 0
        if result.region.cuts and revealed.any():
            rows = self.rows[revealed]
            unit = self.study.design.units.of_rows(rows)
            # Texts and images are read a batch at a time.
            x = take(self.study.x, rows) if self.study.schema.is_table else Selection(self.study.x, rows)
            inside[revealed] = members_among(result.region, x, unit)
        return inside

    def gain(self, region: Region, inside: np.ndarray) -> float | None:
        """The gain of a region with these members, as a share of the most that the model sees."""
        if self.gains is None:
            return None
        arm = np.zeros(inside.sum(), dtype=int)
        if region.arm_score is not None and inside.any():
            arm = best_arms(evaluate(region.arm_score, self.study.x, self.rows[inside], None))
        most = self.weight @ self.gains.max(axis=1).clip(0)
        # Where the model sees nothing to gain, the ratio must still order the regions.
        scale = most or self.weight @ np.abs(self.gains).max(axis=1)
        return float(self.weight[inside] @ self.gains[inside, arm] / max(scale, TINY))

    def overlap(self, one: np.ndarray, other: np.ndarray) -> float:
        """The intersection of two sets of members over their union."""
        return float(self.weight @ (one & other) / max(self.weight @ (one | other), TINY))


def fit_all_rows(job: Job) -> tuple[Predictor, Ranker]:
    """Fit a copy of the scorer on every row. If a user's scorer cannot do that, the predictor says why."""
    job = replace(job, seed=draw_seed(stream(job.seed, "all rows")))
    study = job.study
    predictor = Predictor(as_stored(study.source.schema, []), study.encoder)
    ranker = Ranker.of(study, job.seed)
    scorer = fresh_learner(job.scorer)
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
        reason = f"The scorer could not be fitted on all rows ({type(error).__name__}: {error})."
        return replace(predictor, reason=reason), ranker
    if job.checkpoint and saved is None:
        job.checkpoint.save(chiseler, model, settings)
    model = unguarded(model)
    if isinstance(model, BoxModel):
        model = model.without_rows()
    return Predictor(
        as_stored(study.source.schema, [model]), study.encoder, model, _trained_module(model)
    ), ranker


def without_model(result: Result, reason: str) -> Result:
    """The result, with the ``reason`` why it cannot predict."""
    return replace(result, predictor=Predictor(result.region.schema, reason=reason))


def _trained_module(model: Model) -> nn.Module | None:
    model = pooled_model(model)
    if isinstance(model, PipelineModel):
        return model.network.module if isinstance(model.network, Network) else None
    module = module_of(model)
    return module if isinstance(module, nn.Module) else None
