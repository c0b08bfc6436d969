"""Regions that are nominated, and tested together at the end."""

import numpy as np
import pytest
from helpers import first, trial

import chisel_torch as ct
from chisel_torch.statistics import NormalTest, PairsTest


@pytest.mark.parametrize("others", [1.6, 0.6])
def test_with_a_risk_ratio_the_finding_with_more_total_gain_leads(others):
    x, arm = np.repeat([0.0, 1.0], 200)[:, None], np.arange(400) % 2
    y = np.arange(400) // 2 % 50 < 50 * np.where(arm, np.where(x[:, 0], 0.95, 0.3 * others), 0.3)
    chiseler = ct.Chiseler(ct.Study(x, y, arm, 0.5), 1.1, test=PairsTest(ratio=True, grid=21))
    chiseler.nominate(0.025)
    chiseler.shrink(first, 200)
    chiseler.nominate(0.025)
    assert [each.share for each in chiseler.finish().findings] == ([1, 0.5] if others > 1.1 else [0.5, 1])


def test_3_a_nomination_is_paid_for():
    chiseler = ct.Chiseler(trial(), cutoff=5)
    chiseler.nominate(0.03)
    assert chiseler.alpha_left == pytest.approx(0.02)
    for spend in (chiseler.nominate, chiseler.test):
        with pytest.raises(ct.ProtocolError, match="overspends"):
            spend(0.021)


@pytest.mark.parametrize("change", ["adjust", "second nomination"])
def test_4_a_nomination_stops_lending_when_it_may_not(change):
    lent = []

    class Watching(NormalTest):
        def decide(self, sample, alpha, earlier, uniform):
            lent.append(len(earlier))
            return super().decide(sample, alpha, earlier, uniform)

    chiseler = ct.Chiseler(trial(), cutoff=5, test=Watching())
    chiseler.nominate(0.01)
    chiseler.adjust(lambda x: x[:, :2]) if change == "adjust" else chiseler.nominate(0.01)
    chiseler.test(0.01)
    assert lent[-1] == 0
