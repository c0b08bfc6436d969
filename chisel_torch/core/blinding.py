"""Let a scorer prepare a study's covariates without seeing any outcome or arm."""

from collections.abc import Callable

import numpy as np

from chisel_torch.core.randomness import stream
from chisel_torch.data.study import Study
from chisel_torch.errors import InputError


def prepared_blind(study: Study, prepare: Callable[[Study], Study]) -> Study:
    """``prepare`` gets made-up outcomes and arms, which pass any check should it build a study of its own."""
    rng, arms = stream(0, "blinding"), None
    if study.propensity is not None:
        draws = rng.random(study.n_units)
        arms = 1.0 * ((draws if study.cluster is None else draws[study.cluster]) < study.propensity)
    y = rng.random(len(study))
    y = y.round() if ((study.y == 0) | (study.y == 1)).all() else y
    blind = study._with_rows(y.copy(), arms)
    for each in (blind, blind.source):
        each._unseen, each.weights, each.follow_up, each.choice = np.zeros(0, dtype=int), None, None, None
    prepared = prepare(blind)
    if not np.array_equal(prepared.y, y):
        raise InputError(
            "A scorer's prepare may change the covariates only, as it is shown no true outcome. Change "
            "outcomes or drop rows before building the Study."
        )
    prepared = prepared._with_rows(study.y, study.treatment)
    kept = (
        "propensity",
        "weights",
        "follow_up",
        "choice",
        "strata",
        "cluster",
        "cluster_name",
        "n_units",
        "outcome_name",
        "notes",
        "doubts",
        "_where",
        "_written",
        "_dropped",
        "_unseen",
    )
    for each in (prepared, prepared.source):
        vars(each).update({name: getattr(study, name) for name in kept})
    return prepared
