"""The verdict in words: rule 10 of docs/guarantee.md."""

import numpy as np
import pytest
from helpers import frame_study, run, trial_frame

import chisel_torch as ct
from chisel_torch.strategies import GlobalTest


def test_10_the_verdict_names_whom_it_is_about():
    frame = trial_frame(900).assign(ward=np.arange(900) // 3)
    frame.loc[::10, "cured"] = np.nan
    with pytest.warns(ct.ChiselWarning, match="dropped"):
        study = frame_study(frame, missing_outcome="drop", cluster="ward")
    summary = run(study, -0.3, strategy=GlobalTest()).summary()
    assert (
        "population of clusters whose outcome was seen." in summary
        and "Each cluster counts equally" in summary
    )
