"""Missing outcomes that count against the claim."""

import pytest
from helpers import frame_study, run, trial_frame

import chisel_torch as ct


@pytest.mark.parametrize(("direction", "cutoff"), [("above", -0.5), ("below", 0.5)])
def test_the_worst_case_counts_each_gap_against_the_claim(direction, cutoff):
    frame = trial_frame()
    lost, harmful = frame.index % 7 == 0, (frame["arm"] == "drug") == (direction == "below")
    studies = (
        frame_study(frame.assign(cured=frame["cured"].mask(lost)), missing_outcome="worst"),
        frame_study(frame.assign(cured=frame["cured"].mask(lost, 1 * harmful))),
    )
    worst, by_hand = (run(study, cutoff, direction=direction, scorer=None) for study in studies)
    assert worst.bound == by_hand.bound and "86 rows with a missing outcome" in worst.summary()
    assert ct.Chiseler(studies[0], direction=direction)._study.y.tolist() == studies[1].y.tolist()
    with pytest.raises(ct.InputError, match="needs an outcome of 0 and 1"):
        frame_study(frame.assign(cured=frame["age"].mask(lost) / 2), missing_outcome="worst")
