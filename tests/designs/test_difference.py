"""A cutoff must be one that the outcome could beat, and could miss."""

import numpy as np
import pytest
from helpers import rng

import chisel_torch as ct
from chisel_torch.simulation.designs import censored

X, EVENTS, ARM = rng().random((300, 1)), rng(1).random(300) < 0.3, np.arange(300) % 2
STUDIES = {
    "trial": lambda: ct.Study(X, EVENTS, ARM, 0.5),
    "one arm": lambda: ct.Study(X, EVENTS),
    "survival": lambda: censored(rng(), 300).study(),
    "rmst": lambda: ct.Study(X, 50 * rng(2).random(300), ARM, 0.5, event=EVENTS, horizon=30, measure="rmst"),
}


@pytest.mark.parametrize(
    ("study", "cutoff", "direction", "message"),
    [
        ("trial", 5, "above", "between -1 and 1. For 5%, give 0.05"),
        ("trial", 1, "below", "For 1%, give 0.01"),
        ("trial", -20, "below", "For -20%, give -0.2"),
        ("one arm", 30, "below", "between 0 and 1. For 30%, give 0.3"),
        ("one arm", 0, "below", "between 0 and 1. Give it in the outcome's units"),
        ("survival", 10, "above", "For 10%, give 0.1"),
        ("rmst", 45, "above", "between -30 and 30. Give it in the outcome's units"),
    ],
)
def test_a_cutoff_beyond_the_outcomes_range_is_refused(study, cutoff, direction, message):
    with pytest.raises(ct.InputError, match=message):
        ct.Chiseler(STUDIES[study](), cutoff, direction=direction)


@pytest.mark.parametrize(
    ("study", "cutoff", "test"), [("one arm", 0, "auto"), ("rmst", 5, "auto"), ("trial", 5, "risk-ratio")]
)
def test_a_cutoff_within_it_is_taken(study, cutoff, test):
    assert ct.Chiseler(STUDIES[study](), cutoff, test=test).cutoff == cutoff
