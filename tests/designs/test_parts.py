"""A part that the core has never heard of gets its say everywhere, and cautious defaults elsewhere."""

from dataclasses import dataclass

import pytest
from helpers import run, trial

import chisel_torch as ct
from chisel_torch.designs import Outcome
from chisel_torch.scorers import NeuralScorer, QuickScorer
from chisel_torch.statistics import median_interval
from chisel_torch.strategies import Intervals, SimultaneousSplitting


@dataclass(frozen=True, eq=False)
class Above(Outcome):
    threshold: float

    def known(self):
        return 1.0 * (self.y > self.threshold)

    def statements(self):
        return [f"The outcome is whether it passed {self.threshold}."]

    def facts(self, context):
        return {"threshold": self.threshold}

    def revealed(self, rows):
        return {"excess": self.y[rows] - self.threshold}


def above(threshold=0.3):
    study = trial(900)
    return study.with_parts(outcome=Above(study.y, threshold))


@pytest.mark.parametrize("scorer", [None, NeuralScorer(epochs=2)])
def test_a_new_outcome_is_what_is_learned_tested_and_saved(scorer, tmp_path):
    study = above()
    by_hand = ct.Study(study.x, study.y > 0.3, study.treatment, 0.5)
    result, expected = (run(each, scorer=scorer, test="robust") for each in (study, by_hand))
    assert result.guaranteed and result.history.equals(expected.history) and result.bound == expected.bound
    result.save(tmp_path / "run")
    loaded = ct.load(tmp_path / "run")
    assert loaded.settings["threshold"] == 0.3 and "whether it passed 0.3" in loaded.summary()


def test_revealed_rows_carry_its_number_and_its_columns():
    chiseler = ct.Chiseler(study := above())
    chiseler.reveal_random(50)
    rows, batch = chiseler.revealed(), next(iter(chiseler.dataloader(50, shuffle=False))).to("cpu")
    assert batch.outcome.tolist() == rows.outcome.tolist() == (study.y[rows.index] > 0.3).tolist()
    assert batch.extras["excess"].numpy() == pytest.approx(study.y[rows.index] - 0.3, abs=1e-6)


def test_it_allows_no_method_that_it_does_not_name():
    assert ct.Chiseler(above(), outcome="ipw").test_name == "robust"
    for strategy in (SimultaneousSplitting(), Intervals(estimand=median_interval)):
        with pytest.raises(ct.InputError, match="takes no Above"):
            run(above(), scorer=QuickScorer(), strategy=strategy)


def test_the_fingerprint_covers_its_fields():
    assert above().fingerprint == above().fingerprint
    assert len({each.fingerprint for each in (trial(900), above(), above(0.4))}) == 3


def test_its_doubt_is_a_refusal():
    class Doubting(Above):
        def doubts(self, context):
            return [f"There is a doubt about {context.outcome_name}."]

    study = trial(900)
    with pytest.raises(ct.DesignError, match="doubt about the outcome"):
        study.with_parts(outcome=Doubting(study.y, 0.3))
