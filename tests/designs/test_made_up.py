"""What a scorer's prepare is shown: rule 1 of docs/proofs.md."""

import gc
import types
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import rng, run, trial

import chisel_torch as ct
from chisel_torch.designs.assignments.base import Assignment, Contrast
from chisel_torch.designs.part import Part
from chisel_torch.scorers import QuickScorer
from chisel_torch.simulation.designs import several_arms
from chisel_torch.strategies import GlobalTest


def test_prepare_sees_no_event_arm_or_weight():
    class Spy(QuickScorer):
        def prepare(self, study, progress=False):
            assert study.follow_up is study.choice is study.weights is None
            return study

    draw = several_arms(rng(), 600)
    options = {"choose_arm": True, "horizon": 1.0}
    timed = replace(
        draw, y=np.abs(draw.y), event=rng().random(600) < 0.8, weights=rng(1).random(600), options=options
    )
    assert {"horizon", "arms", "effective_rows"} <= set(run(timed.study(), scorer=Spy()).settings)


def test_1_prepare_is_shown_no_true_outcome_or_arm():
    shown = []

    class Rebuilding(QuickScorer):
        def prepare(self, study, progress=False):
            shown.extend([study.y, study.treatment, study.source.y, study.source.treatment])
            return ct.Study(2 * study.x, study.y, study.treatment, study.propensity)

    class Logging(QuickScorer):
        def prepare(self, study, progress=False):
            return ct.Study(study.x, np.log(study.y), study.treatment, study.propensity)

    study = trial()
    assert run(study, scorer=Rebuilding()).estimate == pytest.approx(
        run(study, scorer=type("Plain", (QuickScorer,), {})()).estimate
    )
    run(trial(seed=1), scorer=Rebuilding())
    assert all(map(np.array_equal, shown[:4], shown[4:]))
    with pytest.raises(ct.InputError, match="covariates only"):
        run(study, scorer=Logging())


def reachable(root):
    """All data that attributes and containers lead to."""
    found, waiting = {}, [root]
    while waiting:
        each = waiting.pop()
        if id(each) not in found and not isinstance(each, type | types.ModuleType | types.FunctionType):
            found[id(each)] = each
            waiting += gc.get_referents(each)
    return list(found.values())


@dataclass(frozen=True, eq=False)
class Estimated(Assignment):
    """An assignment that was written later, whose propensity is fitted to the arms."""

    treatment: np.ndarray
    propensity: np.ndarray

    def contrast(self, rows, chosen):
        return Contrast.unweighted(len(rows), self.treatment[rows], self.propensity[rows])


@pytest.mark.parametrize("encoded", [False, True])
@pytest.mark.parametrize("kind", list(vars(trial().design)))
def test_1_a_part_that_is_added_later_cannot_reach_prepare(kind, encoded):
    study, secret, shown = trial(), rng(5).uniform(0.4, 0.6, 600), []
    plain = getattr(study.design, kind)
    later = object.__new__(type("Later", (type(plain),), {}))
    vars(later).update(vars(plain), secret=secret)
    study = study.with_parts(**{kind: Estimated(study.treatment, secret) if kind == "assignment" else later})
    study.added_later = secret
    study = study.encoded(pd.DataFrame, pd.DataFrame(study.x)) if encoded else study

    def leaks(root):
        arrays = [each for each in reachable(root) if isinstance(each, np.ndarray)]
        return any(
            np.array_equal(each, true) for each in arrays for true in (secret, study.y, study.treatment)
        )

    class Spy(QuickScorer):
        def prepare(self, study, progress=False):
            shown.append(study)
            return study

    result = run(study, scorer=Spy(), strategy=GlobalTest())
    parts = [each for each in reachable(shown[0]) if isinstance(each, Part)]
    assert parts and not {id(each) for each in parts} & {id(each) for each in study.design.parts}
    assert not leaks(shown[0]) and leaks(study) and result.study.design is study.design
