"""One search of a table in an engine: learn from the revealed rows, and test a family on the others."""

import math
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from chisel_torch.core.chiseler import Chiseler
from chisel_torch.core.family import Candidate
from chisel_torch.core.question import Question, require_cutoff
from chisel_torch.core.randomness import stream
from chisel_torch.data.remote import EngineStudy
from chisel_torch.data.study import Study
from chisel_torch.designs.columns import codes_of
from chisel_torch.engines.learning import with_more_rows
from chisel_torch.engines.roles import Roles
from chisel_torch.engines.splitting import Split
from chisel_torch.engines.testing import require_enough, tested
from chisel_torch.engines.totals import MaskedRows
from chisel_torch.errors import DesignError, InputError
from chisel_torch.results.contents import as_stored
from chisel_torch.results.predictor import Predictor
from chisel_torch.results.region import Region
from chisel_torch.results.result import Result
from chisel_torch.scorers.alternatives import Draws
from chisel_torch.scorers.base import Scorer
from chisel_torch.scorers.families import family_of
from chisel_torch.scorers.models import Model
from chisel_torch.scorers.targets import pseudo_outcomes, row_weights
from chisel_torch.scorers.tuning import FAMILY
from chisel_torch.statistics.groups import crossed

#: Each region is one more test of every row.
_MOST_REGIONS = 12


def search_in_engine(
    study: EngineStudy,
    cutoff: float,
    question: Question,
    scorer: Scorer,
    test: Any,
    versus: str,
    max_share: float,
    progress: bool,
) -> Result:
    """The arguments are those of ``chisel``. Its ``cutoff`` says whether one was given."""
    split, frame, sample = _revealed(study, question.seed, progress)
    sample = sample.versus(versus).in_content_order()
    require_cutoff(sample, cutoff)
    if sample.prepared_blind(scorer.prepare, stream(0, "blinding")).encoder is not None:
        raise InputError("In an engine, a scorer reads the table's own columns. Use one with no encoder.")
    roles = Roles.of(split, sample, frame)
    del frame

    chiseler = Chiseler(
        sample, question.cutoff, question.alpha, test, question.seed, direction=question.direction
    )
    chiseler.reveal_random(chiseler.n)
    scorer = scorer.clone()
    teacher = scorer.effect_scorer()
    model, learned = with_more_rows(teacher.fit(chiseler), chiseler, split, roles, progress)
    teacher.finish()
    masked = round(len(sample) / split.revealed_share * (1 - learned))
    family = _family(chiseler, scorer, model, masked, max_share)
    totals = MaskedRows(split, roles, sample, learned, progress).totals(family)
    result = tested(totals, family, sample, question, test, max_share)

    n_tested = int(totals["rows"].sum())
    n_rows = round(n_tested / (1 - learned)) if learned > split.revealed_share else n_tested + len(sample)
    facts = result.facts.updated(denominator=None, effective_rows=None)
    facts = facts.updated(**sample.design.facts(sample.context())).updated(
        n_rows=n_rows, within_clusters=None, max_share=max_share if max_share < 1 else None, key=study.key
    )
    how = f"The search learned from {len(sample):,} rows that left the engine"
    how += f", and from its sums over {learned:.0%} of all rows" * (learned > split.revealed_share)
    how += f". It tested {n_tested:,} others, in random groups by {' and '.join(map(repr, split.unit))}."
    share = result.share or 1.0
    return replace(
        result,
        nowhere=Region.of(sample, None),
        reveal_step=np.zeros(len(sample), dtype=int),
        settings=facts.as_dict(),
        notes=[*sample.notes, how],
        study=sample,
        path={
            "revealed": [0.0, learned, learned],
            "share": [1.0, 1.0, share],
            "tests": [(2, each[4]) for each in result.tests],
        },
        predictor=Predictor(as_stored(sample.schema, [model]), None, model.without_rows()),
    )


def _revealed(study: EngineStudy, seed: int, progress: bool) -> tuple[Split, pd.DataFrame, Study]:
    """The revealed rows, as a study that has passed its checks. If they show clusters, those are drawn."""
    split = Split.of(study, seed, progress)
    frame = split.revealed(progress)
    require_enough(len(frame))
    options = dict(study.options)
    options["within_clusters"] = bool(options["cluster"])
    options["exclude"] = [*options["exclude"], study.key]
    sample = Study.from_frame(frame, **options)
    if sample.cluster is None or options["cluster"]:
        if sample.cluster is not None and not _is_within(
            sample.cluster, frame.loc[sample.x.index, split.unit]
        ):
            raise DesignError(
                "Some clusters lie in several small strata. Leave the strata out, or the clusters."
            )
        return split, frame, sample
    names = _naming(sample.cluster, frame.loc[sample.x.index])
    split, frame, again = _revealed(
        replace(study, options={**study.options, "cluster": names}), seed, progress
    )
    again.notes.append(
        f"Rows that share {' and '.join(map(repr, names))} may depend on one another, and so count as a "
        "cluster. To choose otherwise, give cluster= (--cluster or --no-cluster)."
    )
    return split, frame, again


def _is_within(cluster: np.ndarray, columns: pd.DataFrame) -> bool:
    """Whether no cluster has two values of any of these columns."""
    return all(crossed(cluster, codes_of(each) + 1).max() == cluster.max() for _, each in columns.items())


def _naming(cluster: np.ndarray, frame: pd.DataFrame) -> list[Any]:
    """The column, or the two, whose values are the clusters."""
    codes = {name: codes_of(frame[name]) + 1 for name in frame if _is_within(cluster, frame[[name]])}
    for names in (*combinations(codes, 1), *combinations(codes, 2)):
        if crossed(codes[names[0]], codes[names[-1]]).max() == cluster.max():
            return list(names)
    raise DesignError(
        "Some rows seem to depend on one another, and no column names their clusters. Give the unit that was "
        "sampled as cluster= (--cluster). If the rows are independent, say so with cluster=False "
        "(--no-cluster)."
    )


def _family(
    chiseler: Chiseler, scorer: Scorer, model: Model, masked: int, max_share: float
) -> list[Candidate]:
    rows = chiseler.revealed()
    draws = Draws.of(model, chiseler, rows[: FAMILY.most_rows[1]], max_share)
    error = float(pseudo_outcomes(rows).std()) / math.sqrt(max(masked * row_weights(rows).mean(), 1))
    family = family_of(chiseler, scorer, draws, error, 1, masked, _MOST_REGIONS)
    return family or [Candidate(draws.mean, -math.inf)]
