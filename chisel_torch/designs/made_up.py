"""A made-up design, for code that may see a study's covariates and nothing else."""

import numpy as np

from chisel_torch.designs.assignments.base import Assignment
from chisel_torch.designs.assignments.randomized import Randomized
from chisel_torch.designs.assignments.single_arm import SingleArm
from chisel_torch.designs.design import Design
from chisel_torch.designs.estimands.difference import Difference
from chisel_torch.designs.outcomes.observed import Observed
from chisel_torch.designs.sampling.base import Units
from chisel_torch.designs.sampling.clusters import Clusters
from chisel_torch.designs.sampling.population import Population
from chisel_torch.designs.sampling.rows import SingleRows
from chisel_torch.designs.sampling.strata import Strata, Unstratified
from chisel_torch.designs.sampling.weights import EqualWeights
from chisel_torch.statistics.outcomes import is_binary


def made_up(design: Design, rng: np.random.Generator) -> Design:
    """A design of new, plain parts, with random outcomes and arms that pass the checks of a study.

    No part of ``design`` is in it, so one that is added later cannot leak. It keeps only what was fixed
    before any treatment (clusters, strata and the stated propensity), and whether the outcome is 0 or 1.
    """
    n = len(design.outcome.y)
    units: Units = SingleRows(n)
    if design.units.codes is not None:
        units = Clusters(design.units.codes.copy(), design.units.column)

    strata = Unstratified()
    if design.strata.codes is not None:
        strata = Strata(design.strata.codes.copy())

    assignment: Assignment = SingleArm()
    if design.assignment.trial:
        propensity = design.assignment.stated_propensity(n).copy()
        draws = units.per_row(rng.random(units.count))
        assignment = Randomized(1.0 * (draws < propensity), propensity)

    y = rng.random(n)
    if is_binary(design.outcome.y):
        y = y.round()
    return Design(Observed(y), assignment, Difference(), strata, units, EqualWeights(n), Population())
