"""Where the verdict may say what a run would most likely have found (docs/results.md has the simulations)."""

import numpy as np

from chisel_torch.designs.part import Method
from chisel_torch.scorers.default import DefaultScorer
from chisel_torch.statistics.base import skewness
from chisel_torch.strategies.base import Job

#: A smaller subgroup of a normal outcome in equal arms leaves too few rows both to learn from and to test.
_FEWEST_ROWS = 200
#: The smallest subgroup and the widest table that were simulated.
_LEAST_SHARE = 0.1
_MOST_COLUMNS = 50


def findable_share(job: Job) -> float | None:
    """For the default strategy, the smallest share of the population that it may be said of, or None."""
    study = job.study
    is_default = type(job.scorer) is DefaultScorer and job.max_share == 1
    is_narrow = study.source.schema.is_table and len(study.schema.columns) <= _MOST_COLUMNS
    if not (is_default and is_narrow and study.design.permits(Method.FINDABLE_EFFECT)):
        return None
    # With rare events or a long tail, an effect brings more noise than the study shows without it.
    rows = _FEWEST_ROWS * (1 + skewness(study.y) ** 2)
    if study.propensity is not None:
        rows *= float(np.mean(1 / (4 * study.propensity * (1 - study.propensity))))
    return max(rows / len(study), _LEAST_SHARE) if rows <= len(study) else None
